"""Keeping a rounded covariance fit to divide by.

Rounding leaves P slightly indefinite. The next update divides by S = C P Cᵀ + R, which magnifies
that without bound where S is small. So the rounding counts as noise of the measurement:

    S = C P Cᵀ + R + share · ‖E‖₂ · C Cᵀ

where E is the largest error of a rounding since the update before. If S is still not safely
positive, P starts again from the multiple of the identity that has its norm, and the share
doubles.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import dot, scale, view
from fastttkf.kernels.factor import normalise
from fastttkf.kernels.jit import Floats, Ints, inline, kernel
from fastttkf.kernels.status import DOUBTFUL, NOT_POSITIVE, OK
from fastttkf.methods.tt.interpreter import (
    DISCARDED,
    WEIGHTS,
    Machine,
    Routine,
    duplicate,
    execute,
    last_core,
)
from fastttkf.tt.pool import COLUMNS, OFFSET, place_core
from fastttkf.tt.rounding import draw

_ITERATIONS, _MOST_DOUBLINGS = 3, 4
_NEGLIGIBLE = 1e-10  # as the relative error of a rounding


class Rounded(NamedTuple):
    """A rounding of the covariance that is made beside P, so that its error E can be measured."""

    line: int
    result: int
    probe: int  # a row vector
    multiply: Routine  # probe ← probe E; empty if P was rounded in place


class Guard(NamedTuple):
    """What keeps S positive."""

    share: float
    updated: Rounded
    predicted: Rounded
    restart: Routine  # P = weight · I; empty if P is never restarted
    root_states: float
    errors: Floats  # the largest ‖E‖₂ before this update began, and since; the doublings
    kept_errors: Floats  # as the last call that succeeded left them
    told: Ints  # (1,): whether the user knows of a restart


@inline
def margin(guard: Guard) -> float:
    """Return the factor of C Cᵀ in S."""
    return float(guard.share * 2 ** guard.errors[2] * max(guard.errors[0], guard.errors[1]))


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
    pool, (first, stop) = machine.pool, rounded.multiply
    if first == stop:
        return OK
    if machine.numbers[rounded.line, DISCARDED] > _NEGLIGIBLE:
        dims, size = pool.dims[rounded.probe], 0.0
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
        guard.errors[1] = max(guard.errors[1], size)
    duplicate(pool, rounded.result, P)
    return OK


@kernel
def restart(machine: Machine, guard: Guard, P: int) -> int:
    """Replace P by a multiple of the identity, once the user has been told."""
    line, stop = guard.restart
    if line == stop:
        return NOT_POSITIVE
    if not guard.told[0]:
        guard.told[0] = 1
        return DOUBTFUL
    guard.errors[2] = min(guard.errors[2] + 1, _MOST_DOUBLINGS)
    machine.numbers[line, WEIGHTS] = _take_norm(machine, P) / guard.root_states
    return execute(machine, guard.restart)
