"""Keeping a rounded covariance fit to divide by.

Rounding leaves P slightly indefinite. The next update divides by S = C P Cᵀ + R, which magnifies
that without bound where S is small. So the rounding counts as noise of the measurement:

    S = C P Cᵀ + R + share · ‖E‖₂ · C Cᵀ

where E is the largest error of a rounding since the update before. A positive P also bounds
the correction d that an innovation v makes to the mean, by Cauchy and Schwarz:

    (dᵀ d)² ≤ (vᵀ S⁻¹ v) (dᵀ P d)

If that fails clearly, or S is not safely positive, P starts again from the multiple of the
identity that has its norm, and the share doubles.

Rounding can also leave P positive but too small, with a gain that makes the loop unstable. The
innovations then outgrow S. Page's cumulative sum test notices that, and the share doubles too.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import dot, scale, view
from fastttkf.kernels.factor import normalise
from fastttkf.kernels.jit import Floats, inline, kernel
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

_ITERATIONS = 3
_MOST_DOUBLINGS = 4
_CLEARLY = 1.5  # times the bound on a correction
_NEGLIGIBLE = 1e-10  # as the relative error of a rounding
# In squared innovations over their variance. With a right S, a false alarm takes some 10⁹ of them.
_TOLERATED, _ALARM = 2.0, 50.0
_MOST_AT_ONCE = 0.3 * _ALARM  # so that a few wild measurements raise no alarm

#: The entries of `Guard.errors`: the largest ‖E‖₂ before this update began, and since; how often
#: the share has doubled; and the cumulative sum.
EARLIER, LATEST, DOUBLINGS, SURPRISE = range(4)
ERRORS = 4


class Rounded(NamedTuple):
    """A rounding of the covariance that is made beside P, so that its error E can be measured."""

    line: int
    result: int
    probe: int  # a row vector
    multiply: Routine  # probe ← probe E; empty if P was rounded in place


class Correction(NamedTuple):
    """What measures P along the correction d to the mean."""

    measure: Routine  # empty if P is exact
    d: int  # rounded
    curvature: int  # dᵀ P d


class Guard(NamedTuple):
    """What keeps S positive."""

    share: float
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
    """Double the share, once the user has been told of this doubt."""
    if is_news(monitor, doubt):
        return DOUBTFUL
    guard.errors[DOUBLINGS] = min(guard.errors[DOUBLINGS] + 1, _MOST_DOUBLINGS)
    return OK


@kernel
def _take_norm(machine: Machine, slot: int) -> float:
    """Scale a rounded train to unit norm, and return the norm that it had."""
    core = last_core(machine.pool, slot)
    largest = normalise(core)
    rest = math.sqrt(dot(core, core))
    scale(1 / rest if rest > 0 else 0.0, core, core)
    return float(largest * rest)


@kernel
def settle(machine: Machine, guard: Guard, rounded: Rounded, P: int) -> int:
    """Measure the error of a rounding by the power method, and let its result become P."""
    pool = machine.pool
    first, stop = rounded.multiply
    if first == stop:
        return OK
    if machine.numbers[rounded.line, DISCARDED] > _NEGLIGIBLE:
        dims = pool.dims[rounded.probe]
        size = 0.0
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
    duplicate(pool, rounded.result, P)
    return OK


@kernel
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


@kernel
def restart(machine: Machine, guard: Guard, monitor: Monitor, P: int) -> int:
    """Replace P by a multiple of the identity, once the user has been told."""
    line, stop = guard.restart
    if line == stop:
        return NOT_POSITIVE
    if _double_share(guard, monitor, INDEFINITE) != OK:
        return DOUBTFUL
    machine.numbers[line, WEIGHTS] = _take_norm(machine, P) / guard.root_states
    return execute(machine, guard.restart)


@kernel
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
