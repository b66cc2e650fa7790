"""Keeping a rounded covariance fit to divide by.

Rounding leaves P slightly indefinite. The next update divides by S = C P Cᵀ + R, which magnifies
that without bound where S is small. So the rounding counts as noise of the measurement:

    S = C P Cᵀ + R + share · ‖E‖₂ · C Cᵀ

where E is the largest error of a rounding since the update before.

That covers one rounding. Where Q is small the errors of many add up, and updates drive a negative
eigenvalue further down. The higher the rank, the closer P comes to zero, and the sooner that
happens. But K, the rounding to rank 1, is positive if P is. So each rounding is followed by

    P ← (1 - θ) P + θ K        θ = (shrinkage · ‖E‖₂ - uᵀ Q u / m) / (uᵀ (3 P + K) u / 4)

within 0 ≤ θ ≤ 1, where E is largest along the unit vector u, and a step has m updates. Old errors
then fade at the pace at which new ones come. A rank too low to help acts like rank 1, and one
that loses nothing stays exact. P weighs more than K in the divisor, so that θ K covers all of E
where P is near zero.

A positive P also bounds the correction d that an innovation v makes to the mean, by Cauchy and
Schwarz:

    (dᵀ d)² ≤ (vᵀ S⁻¹ v) (dᵀ P d)

If that fails clearly, or S is not safely positive, P starts again from the multiple of the
identity that has its norm, and the share and the shrinkage double.

Rounding can also leave P positive but too small, with a gain that makes the loop unstable. The
innovations then outgrow S. Page's cumulative sum test notices that, and both double again.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import dot, scale, view
from fastttkf.kernels.factor import normalise
from fastttkf.kernels.jit import Floats, apart, inline
from fastttkf.kernels.monitor import ALARM, EVIDENCE, INDEFINITE, MISFIT, Monitor, is_news
from fastttkf.kernels.status import DOUBTFUL, NOT_POSITIVE, OK
from fastttkf.methods.tt.interpreter import (
    DISCARDED,
    WEIGHTS,
    Machine,
    Routine,
    duplicate,
    execute,
    last_core,
    trace,
)
from fastttkf.tt.pool import COLUMNS, OFFSET, place_core
from fastttkf.tt.rounding import draw
from fastttkf.tt.terms import NONE

_ITERATIONS = 3
_MOST_DOUBLINGS = 4
_CLEARLY = 1.5  # times the bound on a correction
_NEGLIGIBLE = 1e-10  # as the relative error of a rounding
# In squared innovations over their variance. With a right S, a false alarm takes some 10⁹ of them.
_TOLERATED, _ALARM = 2.0, 50.0
_MOST_AT_ONCE = 0.3 * _ALARM  # so that a few wild measurements raise no alarm

#: The entries of `Guard.errors`: the largest ‖E‖₂ before this update began, and since; how often
#: the shares have doubled; and the cumulative sum.
EARLIER, LATEST, DOUBLINGS, SURPRISE = range(4)
ERRORS = 4


class Shrinking(NamedTuple):
    """What moves a rounded covariance towards K, its rounding to rank 1."""

    measure_renewal: Routine
    renewal: int  # uᵀ Q u / m; NONE if there is no Q
    measure_level: Routine
    level: int  # uᵀ (3 P + K) u / 4
    mix: Routine  # P = weight · P + weight · K


UNSHRUNK = Shrinking((0, 0), NONE, (0, 0), 0, (0, 0))


class Rounded(NamedTuple):
    """A rounding of the covariance that is made beside P, so that its error E can be measured."""

    line: int
    result: int
    probe: int  # a row vector
    multiply: Routine  # probe ← probe E; empty if P was rounded in place
    shrinking: Shrinking


class Correction(NamedTuple):
    """What measures P along the correction d to the mean."""

    measure: Routine  # empty if P is exact
    d: int  # rounded
    curvature: int  # dᵀ P d


class Guard(NamedTuple):
    """What keeps S positive."""

    share: float
    shrinkage: float
    updated: Rounded
    predicted: Rounded
    correction: Correction
    restart: Routine  # P = weight · I; empty if P is never restarted
    root_states: float
    errors: Floats
    kept_errors: Floats  # as the last call that succeeded left them


@inline
def margin(guard: Guard) -> float:
    """Return the factor of C Cᵀ in S."""
    errors = guard.errors
    return float(guard.share * 2 ** errors[DOUBLINGS] * max(errors[EARLIER], errors[LATEST]))


@inline
def _double_share(guard: Guard, monitor: Monitor, doubt: int) -> int:
    """Double the share and the shrinkage, once the user has been told of this doubt."""
    if is_news(monitor, doubt):
        return DOUBTFUL
    guard.errors[DOUBLINGS] = min(guard.errors[DOUBLINGS] + 1, _MOST_DOUBLINGS)
    return OK


@apart
def _take_norm(machine: Machine, slot: int) -> float:
    """Scale a rounded train to unit norm, and return the norm that it had."""
    core = last_core(machine.pool, slot)
    largest = normalise(core)
    rest = math.sqrt(dot(core, core))
    scale(1 / rest if rest > 0 else 0.0, core, core)
    return float(largest * rest)


@apart
def _shrink(machine: Machine, guard: Guard, rounded: Rounded, error: float, P: int) -> int:
    """Make P the mixture of a rounding's result with K, given ‖E‖₂."""
    pool, shrinking = machine.pool, rounded.shrinking
    lacking = guard.shrinkage * 2 ** guard.errors[DOUBLINGS] * error
    if lacking > 0 and shrinking.renewal != NONE:
        outcome = execute(machine, shrinking.measure_renewal)
        if outcome != OK:
            return outcome
        lacking -= trace(pool, shrinking.renewal)
    if not lacking > 0:
        duplicate(pool, rounded.result, P)
        return OK
    outcome = execute(machine, shrinking.measure_level)
    if outcome != OK:
        return outcome
    share = min(lacking / max(trace(pool, shrinking.level), error), 1.0)
    machine.numbers[shrinking.mix[0], WEIGHTS] = 1 - share
    machine.numbers[shrinking.mix[0], WEIGHTS + 1] = share
    return execute(machine, shrinking.mix)


@apart
def settle(machine: Machine, guard: Guard, rounded: Rounded, P: int) -> int:
    """Measure the error of a rounding by the power method, and let its result become P."""
    pool = machine.pool
    first, stop = rounded.multiply
    if first == stop:
        return OK
    size = 0.0
    if machine.numbers[rounded.line, DISCARDED] > _NEGLIGIBLE:
        dims = pool.dims[rounded.probe]
        for k in range(len(dims) - 1):
            place_core(dims, k, 1, dims[k, COLUMNS], 1)
        draw(machine.work.draws, view(pool.data, pool.starts[rounded.probe], (dims[-1, OFFSET],)))
        for _ in range(_ITERATIONS):
            machine.numbers[stop - 1, DISCARDED] = 0.0
            outcome = execute(machine, rounded.multiply)
            if outcome != OK:
                return outcome
            kept = 1 - machine.numbers[stop - 1, DISCARDED] ** 2
            size = _take_norm(machine, rounded.probe) / math.sqrt(max(kept, 1e-4))
        guard.errors[LATEST] = max(guard.errors[LATEST], size)
    return _shrink(machine, guard, rounded, size, P)


@apart
def check_correction(machine: Machine, guard: Guard, energy: float) -> int:
    """Return NOT_POSITIVE if no positive P makes this correction, given vᵀ S⁻¹ v."""
    pool = machine.pool
    correction = guard.correction
    if margin(guard) == 0:
        return OK
    outcome = execute(machine, correction.measure)
    core = last_core(pool, correction.d)
    square = dot(core, core)
    if outcome != OK or square == 0:
        return outcome
    curvature = trace(pool, correction.curvature) / square + margin(guard)
    return OK if square <= _CLEARLY * energy * curvature else NOT_POSITIVE


@apart
def restart(machine: Machine, guard: Guard, monitor: Monitor, P: int) -> int:
    """Replace P by a multiple of the identity, once the user has been told."""
    line, stop = guard.restart
    if line == stop:
        return NOT_POSITIVE
    if _double_share(guard, monitor, INDEFINITE) != OK:
        return DOUBTFUL
    machine.numbers[line, WEIGHTS] = _take_norm(machine, P) / guard.root_states
    return execute(machine, guard.restart)


@apart
def weigh(guard: Guard, monitor: Monitor, energy: float, y: Floats) -> int:
    """Take in vᵀ S⁻¹ v for the innovation v of an update, and double the share on an alarm."""
    if margin(guard) == 0:  # Nothing was rounded, so a surprise is the model's.
        return OK
    for value in y:
        energy -= _TOLERATED * (value == value)
    total = guard.errors[SURPRISE] + min(energy, _MOST_AT_ONCE)
    guard.errors[SURPRISE] = total if 0 < total < _ALARM else 0.0
    if total < _ALARM:
        return OK
    outcome = _double_share(guard, monitor, MISFIT)
    if outcome == OK:
        monitor.levels[EVIDENCE] = ALARM  # The monitor must not take the filter for recovered.
    return outcome
