"""The step of the exact Kalman filter.

The covariance does not depend on the measurements. So each update first finds its gain, in one of
two forms, and then applies that to the mean. The covariance form is the quicker. The root form
takes over while that would lose half of the digits: when an output's noise is tiny beside the
variance of the states that it sees, or a wide state flows into a narrow one.

When a whole update and a prediction leave P as it was, it has settled. Steps then apply the same
gain again, until a gap, a second update or a retuned matrix takes P up where it stood. The test
compares a signature of P: its diagonal, and the product of its correlations with a fixed vector.
"""

import math

import numpy as np

from fastttkf.kernels.arrays import all_finite, clear, copy, fill_from, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.factor import column_energies
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel, spliced
from fastttkf.kernels.monitor import DIGITS, LAST, SWAMPED, Monitor, count_seen, is_news, judge
from fastttkf.kernels.product import add_mixture, multiply, multiply_vector
from fastttkf.kernels.status import BAD_INPUT, DOUBTFUL, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, inputs_usable, propagate
from fastttkf.methods.dense import covariance_form, root_form
from fastttkf.methods.dense.correction import correct
from fastttkf.methods.dense.workspace import (
    C_BIT,
    CALM,
    CHANGES,
    DRAFT_SQUARED,
    MAY_SETTLE,
    MAY_SQUARE,
    NOISE_FREE,
    Q_BIT,
    R_BIT,
    READY,
    SEEN,
    SETTLED,
    SPARSE,
    SQUARED,
    STALE,
    TOGETHER,
    Exact,
    Noise,
    State,
)

_MOST_LOST = 1e8  # the factor by which the covariance form may lose precision
# P has settled when its relative change in a step is next to nothing, or has long been tiny.
_STILL = 1e-13
_TINY = 1e-10
_CALM_STEPS = 100
_SETTLED_BLOCK = 8  # outputs: small blocks take longer to find, and are quicker to apply
_SPARSE_BELOW = 1 / 8  # of C's entries


@spliced
def _square(noise: Noise, size: int) -> None:
    if noise.full[0]:
        root = view(noise.root, 0, (size, size))
        multiply(root.T, root, view(noise.covariance, 0, (size, size)))


@kernel
def _prepare(exact: Exact, finest: Floats) -> None:
    """Work out what the forms need to know of new matrices."""
    p, n = exact.C.shape
    flags = exact.flags
    if flags[STALE] & (C_BIT | R_BIT):
        filled = 0
        flags[NOISE_FREE] = 0
        for i in range(p):
            row = exact.C[i]
            first, stop, count = n, 0, 0
            for j in range(n):
                if row[j] != 0:
                    first = min(first, j)
                    stop = j + 1
                    count += 1
            exact.spans[i, 0] = min(first, stop)
            exact.spans[i, 1] = stop
            exact.leading[i] = row[first] if count else 0.0
            filled += count
            deviation = np.float64(exact.noise.root[i * (p + 1 if exact.noise.full[0] else 1)])
            flags[NOISE_FREE] |= deviation == 0
            for j in range(first, stop if deviation else 0):
                finest[j] = max(finest[j], min(count * (row[j] / deviation) ** 2, 1e300))
        flags[SPARSE] = filled < _SPARSE_BELOW * n * p
    if flags[MAY_SQUARE] and flags[STALE] & Q_BIT:
        _square(exact.process, n)
    if flags[MAY_SQUARE] and flags[STALE] & R_BIT:
        _square(exact.noise, p)
    flags[STALE] = 0


@inline
def _write_variances(exact: Exact, matrix: Floats, squared: int, out: Floats) -> None:
    if not squared:
        column_energies(matrix, exact.vectors[1])
    for j in range(len(matrix)):
        out[j] = max(matrix[j, j], 0.0) if squared else exact.vectors[1, j]


@inline
def _bears_update(exact: Exact, finest: Floats, variances: Floats) -> bool:
    """Tell whether the covariance form could update these variances."""
    bears = exact.flags[NOISE_FREE] == 0
    for j in range(len(finest)):
        bears &= variances[j] * finest[j] <= _MOST_LOST
    return bool(bears)


@inline
def _floods(exact: Exact, before: Floats, after: Floats) -> bool:
    """Tell whether a prediction has buried some state's variance under a far larger one."""
    n = len(before)
    floods = False
    for j in range(n):
        if exact.process.full[0]:
            noise = np.float64(exact.process.covariance[j * (n + 1)])
        else:
            noise = np.float64(exact.process.root[j]) ** 2
        floods |= after[j] > _MOST_LOST * (before[j] + noise) > 0
    return floods


@inline
def _turn_to_root(exact: Exact) -> None:
    root_form.take_root(exact.draft, exact.work)
    exact.flags[DRAFT_SQUARED] = 0


@kernel
def _find_gain(system: System, exact: Exact, state: State, count: int) -> None:
    """Condition the draft on the first `count` seen outputs, and write all of their gain."""
    gain, variances = exact.gain, exact.variances[2]
    if exact.flags[DRAFT_SQUARED]:
        _write_variances(exact, exact.draft, 1, variances)
        if not _bears_update(exact, state.finest, variances):
            _turn_to_root(exact)
    together = len(exact.C) if exact.noise.full[0] else min(exact.block, len(exact.C))
    if state.mode[SETTLED] and exact.flags[DRAFT_SQUARED] and not exact.noise.full[0]:
        together = min(together, _SETTLED_BLOCK)
    exact.flags[TOGETHER] = together
    if exact.flags[DRAFT_SQUARED]:
        covariance_form.update(exact, count, together)
    else:
        root_form.update(system, exact, count, together)
    clear(gain.totals)
    for k in range(count):
        deviation = gain.factors[k * together + k % together]
        gain.inverses[k] = 1 / deviation if deviation else 0.0
        if deviation:
            gain.totals[0] += 1
            gain.totals[1] += math.log(2 * math.pi) + 2 * math.log(abs(np.float64(deviation)))


@inline
def _predict_covariance(system: System, exact: Exact, finest: Floats) -> int:
    """Write the draft's prediction to the stack with its variances, and return if it is squared."""
    n = len(finest)
    result = view(exact.stack, 0, (n, n))
    before, after = exact.variances[2], exact.variances[0]
    _write_variances(exact, exact.draft, exact.flags[DRAFT_SQUARED], before)
    if exact.flags[DRAFT_SQUARED]:
        covariance_form.predict(system, exact)
        _write_variances(exact, result, 1, after)
        if not _floods(exact, before, after):
            return 1
        _turn_to_root(exact)
    root_form.predict(system, exact)
    _write_variances(exact, result, 0, after)
    may = exact.flags[MAY_SQUARE] and _bears_update(exact, finest, after)
    if not may or _floods(exact, before, after):
        return 0
    root = view(exact.stack, n * n, (n, n))
    copy(result, root)
    multiply(root.T, root, result)
    return 1


@inline
def _change(exact: Exact, squared: int, signature: Floats) -> float:
    """Complete the signature of the prediction, and return how far it is from the last one."""
    n = len(exact.probe)
    result = view(exact.stack, 0, (n, n))
    variances, products = exact.variances[0], exact.variances[1]
    scaled, image = exact.vectors[1], exact.vectors[2]
    for j in range(n):
        size = variances[j] + exact.floors[j]
        products[j] = 1 / math.sqrt(size) if size > 0 else 0.0
        scaled[j] = products[j] * exact.probe[j]
    multiply_vector(result, scaled, image)
    if not squared:
        copy(image, scaled)
        clear(image)
        add_mixture(scaled, result, 1.0, image)
    change = 0.0
    for j in range(n):
        if variances[j] != signature[0, j]:
            size = max(variances[j], signature[0, j]) + exact.floors[j]
            change = max(change, abs(variances[j] - signature[0, j]) / size)
        products[j] *= image[j]
        change = max(change, abs(products[j] - signature[1, j]) / (4 + abs(products[j])))
    return change


@spliced
def _note_prediction(exact: Exact, state: State) -> None:
    """Keep the signature of the new P, and decide whether it has settled."""
    mode = state.mode
    change = _change(exact, mode[SQUARED], state.signature)
    tiny = max(_TINY, 32 * float(np.finfo(state.mean.dtype).eps))
    calm = exact.flags[MAY_SETTLE] and mode[CHANGES] == 1 and change <= tiny
    mode[CALM] = mode[CALM] + 1 if calm else 0
    mode[SETTLED] = mode[CALM] >= (1 if change <= _STILL else _CALM_STEPS)
    mode[CHANGES] = 0
    copy(view(exact.variances, 0, state.signature.shape), state.signature)


@inline
def _lacks_digits(mean: Floats, variances: Floats) -> bool:
    """Tell whether rounding the mean adds more than its variance."""
    eps = np.float64(np.finfo(mean.dtype).eps)
    lacks = False
    for j in range(len(mean)):
        lacks |= (eps * mean[j]) ** 2 > variances[j] > 0
    return lacks


@inline
def _is_swamped(exact: Exact, finest: Floats) -> bool:
    """Tell whether the root form's update has left a deviation fewer than two digits."""
    if exact.flags[DRAFT_SQUARED]:
        return False
    most = (0.01 / np.float64(np.finfo(exact.draft.dtype).eps)) ** 2
    before, after = exact.vectors[1], exact.vectors[2]
    swamped = False
    for j in range(len(finest)):
        swamped |= before[j] * finest[j] > most and before[j] > most * after[j]
    return swamped and not exact.flags[NOISE_FREE]


@spliced
def _take_up(system: System, exact: Exact, state: State, whole: bool) -> int:
    """Copy the covariance to the draft, and list the seen outputs, or all. Return how many."""
    copy(state.matrix, exact.draft)
    exact.flags[DRAFT_SQUARED] = state.mode[SQUARED]
    count = 0
    for i in range(system.y.size):
        exact.gain.seen[count] = i
        count += whole or system.y[i] == system.y[i]
    return count


@inline
def unsettle(exact: Exact, monitor: Monitor, state: State) -> None:
    """Let P move again, from where it stands. After a settled update, that is in the draft."""
    if state.mode[SETTLED] and monitor.flags[LAST] == UPDATE:
        copy(exact.draft, state.matrix)
        state.mode[SQUARED] = exact.flags[DRAFT_SQUARED]
    state.mode[SETTLED] = 0


@entry("method 'dense'")
def step(bound: Bound[System, Exact, Monitor, State], stages: int) -> int:
    """Update, predict, or both. The estimate is left as it was unless the status is OK."""
    system, exact, monitor, state = arguments(bound)
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    flags, mode = exact.flags, state.mode
    p, n = exact.C.shape
    if flags[STALE]:
        _prepare(exact, state.finest)
    if mode[SETTLED] and not flags[READY]:
        _find_gain(system, exact, state, _take_up(system, exact, state, True))
        flags[READY] = 1
    if not stages:
        return OK

    flags[SEEN] = count = count_seen(system.y) if stages & UPDATE else 0
    updated = monitor.flags[LAST] == UPDATE
    if mode[SETTLED] and not (count == p and not updated if stages & UPDATE else updated):
        unsettle(exact, monitor, state)
        mode[CHANGES] = updated
    moving = not mode[SETTLED]
    if moving:
        flags[READY] = 0
        _take_up(system, exact, state, False)
        if count:
            _find_gain(system, exact, state, count)
            if _is_swamped(exact, state.finest) and is_news(monitor, SWAMPED):
                return DOUBTFUL

    mean = exact.vectors[0]
    copy(state.mean, mean)
    energy = correct(system, exact, count, mean) if count else 0.0
    result, squared = exact.draft, flags[DRAFT_SQUARED]
    if stages & PREDICT:
        propagate(system, mean, exact.vectors[1])
        copy(exact.vectors[1], mean)
        if moving:
            squared = _predict_covariance(system, exact, state.finest)
            result = view(exact.stack, 0, (n, n))
    if not (all_finite(mean) and energy == energy and (not moving or all_finite(result))):
        return NOT_FINITE

    if mean.itemsize < 8:
        if moving:
            _write_variances(exact, result, squared, exact.variances[2])
        variances = exact.variances[2] if moving else state.signature[0]
        if _lacks_digits(mean, variances) and is_news(monitor, DIGITS):
            return DOUBTFUL
    terms = max(int(exact.gain.totals[0]), int(energy == math.inf)) if count else 0
    outcome = judge(monitor, stages, system.y, exact.innovation, energy, terms)
    if outcome != OK:
        return outcome

    copy(mean, state.mean)
    if count:
        state.log_likelihood[0] -= (exact.gain.totals[1] + energy) / 2
    if moving:
        copy(result, state.matrix)
        mode[SQUARED] = squared
        if count:
            mode[CHANGES] += 1 if count == p else 2
        if stages & PREDICT:
            _note_prediction(exact, state)
    return OK


@entry(None)
def note_variances(bound: Bound[Exact, Floats, Ints, Floats], frame: int) -> int:
    """Write a row of variances, from P or from its root."""
    exact, matrix, squared, out = arguments(bound)
    _write_variances(exact, matrix, squared[0], exact.variances[2])
    fill_from(out[frame], exact.variances[2])
    return OK
