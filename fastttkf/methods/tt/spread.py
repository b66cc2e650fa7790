"""The Kalman update on tensor trains whose outputs are spread over all cores.

S = C P Cᵀ + R is then a train too. If C P Cᵀ has rank 1 and R = σ² I, S is diagonal in the
eigenvectors of the cores, which inverts it exactly. Otherwise that inverse, taken from the nearest
rank-1 train, is the start of a Newton-Schulz iteration.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import clear, copy, dot, scale, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.eigen import eigenvectors
from fastttkf.kernels.jit import Floats, Ints, apart, entry, spliced
from fastttkf.kernels.status import BAD_INPUT, NO_SVD, NOT_POSITIVE, OK, UPDATE
from fastttkf.kernels.system import inputs_usable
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
from fastttkf.methods.tt.kernels import Inputs, Recursion, begin, finish
from fastttkf.methods.tt.positivity import check_correction, margin, restart, settle
from fastttkf.tt.decomposition import decompose
from fastttkf.tt.pool import OFFSET, RANK, ROWS, Pool, assign, core_at, extract, place_core
from fastttkf.tt.workspace import SPARE

_NEWTON_STEPS = 60


class Spread(NamedTuple):
    """The routines, slots and buffers of the update."""

    forecasting: Routine  # forecast = C x
    masking: Routine  # seen_C = diagonal C
    project: Routine  # G = P Cᵀ, S = C G + R, and nearest, the rank-1 rounding of C G
    precondition: Routine  # X = nearestᵀ diagonal nearest
    check: Routine  # E = I - S X
    refine: Routine  # X += X E
    weighting: Routine  # X v and energy = vᵀ X v, for v = Y - forecast
    correct: Routine  # x += G X v and P -= G X Gᵀ
    forecast: int
    Y: int
    last_Y: int
    seen_C: int
    diagonal: int
    nearest: int
    X: int
    E: int
    energy: int
    signal_line: int  # which rounds C G + weight · C Cᵀ
    cap: int  # of the inverse and the mask
    noise: Floats  # (1,): the mean of R's diagonal
    lost: Floats  # (2,): what Y discarded, and the inverse's root-mean-square residual
    dense: Floats  # (outputs,)
    place: Ints  # (2, 1)


@apart
def _set_diagonal(dims: Ints, data: Floats, pool: Pool, slot: int) -> None:
    """Make the slot the diagonal matrix of a vector's train."""
    for k in range(len(dims) - 1):
        rank, n, next_rank = dims[k, RANK], dims[k, ROWS], dims[k + 1, RANK]
        start = pool.starts[slot] + place_core(pool.dims[slot], k, n, n, next_rank)
        core = view(pool.data, start, (rank, n, n, next_rank))
        clear(core)
        for a in range(rank):
            for i in range(n):
                at = dims[k, OFFSET] + (a * n + i) * next_rank
                copy(view(data, at, (next_rank,)), core[a, i, i])


@apart
def _invert_nearest(pool: Pool, spread: Spread, values: Floats, work: Floats) -> bool:
    """Turn each core of `nearest` into its eigenvectors, and `dense` into 1 / (λ + σ²)."""
    dense = spread.dense
    size = 1
    dense[0] = 1.0
    for k in range(pool.dims.shape[1] - 1):
        _, n, _, _, start = core_at(pool, spread.nearest, k)
        if not eigenvectors(view(pool.data, start, (n, n)), values, work):
            return False
        for i in range(size - 1, -1, -1):
            scale(dense[i], view(values, 0, (n,)), dense[i * n :])
        size *= n
    floor = spread.noise[0] + 1e-14 * math.sqrt(dot(dense, dense))
    for i in range(size):
        dense[i] = 1 / (max(dense[i], 0.0) + floor)
    return bool(floor > 0)


@spliced
def _with_diagonal(machine: Machine, spread: Spread, routine: Routine) -> int:
    """Make `diagonal` the train of diag(dense), and run a routine that uses it."""
    pool, work = machine.pool, machine.work
    if decompose(spread.dense, spread.cap, 1e-13, False, pool, spread.Y, work)[0] != OK:
        return NO_SVD
    _set_diagonal(work.dims, work.result, pool, spread.diagonal)
    return execute(machine, routine)


@spliced
def _refine_inverse(machine: Machine, spread: Spread) -> int:
    """Iterate X ← X + X (I - S X) until it is exact, or as good as its rank allows."""
    last, rms = math.inf, math.inf
    root = math.sqrt(spread.dense.size)
    for iteration in range(_NEWTON_STEPS):
        if execute(machine, spread.check) != OK:
            return NOT_POSITIVE
        core = last_core(machine.pool, spread.E)
        residual = math.sqrt(dot(core, core))
        if iteration == 0 and residual >= 1:
            # Now S X has no eigenvalue above 1, so the iteration converges if S is positive.
            core = last_core(machine.pool, spread.X)
            scale(1 / (1 + residual), core, core)
            continue
        rms = residual / root
        truncated = machine.numbers[spread.refine[0], DISCARDED] > 1e-9
        stalled = residual > 0.9 * last and (residual < 1e-6 or (truncated and rms < 0.5))
        if rms < 1e-11 or stalled or rms > 10:
            break
        if execute(machine, spread.refine) != OK:
            return NOT_POSITIVE
        last = residual
    spread.lost[1] = rms
    return OK if rms < 0.5 else NOT_POSITIVE


@spliced
def _invert(machine: Machine, slots: Recursion, spread: Spread) -> int:
    """Form S, and make X its inverse."""
    machine.numbers[spread.signal_line, WEIGHTS + 1] = margin(slots.guard)
    outcome = execute(machine, spread.project)
    if outcome != OK:
        return outcome
    if not _invert_nearest(machine.pool, spread, machine.work.scratch[SPARE], machine.work.lapack):
        return NOT_POSITIVE
    outcome = _with_diagonal(machine, spread, spread.precondition)
    return _refine_inverse(machine, spread) if outcome == OK else outcome


@spliced
def _update(machine: Machine, slots: Recursion, inputs: Inputs, spread: Spread) -> int:
    pool, work = machine.pool, machine.work
    dense = spread.dense
    y = inputs.y
    outcome = execute(machine, spread.forecasting)
    missing = 0
    if outcome != OK:
        return outcome
    for i in range(y.size):
        dense[i] = y[i] - dot(inputs.D[i], inputs.u)
        spread.place[0, 0] = i
        forecast = view(inputs.innovation, i, (1,))
        extract(
            pool, spread.forecast, spread.place[0], spread.place[1], work.scratch[SPARE], forecast
        )
        if y[i] != y[i]:  # Its forecast stands in, so that it moves nothing.
            dense[i] = forecast[0]
            missing += 1
        inputs.innovation[i] = dense[i] - forecast[0]
    outcome, spread.lost[0] = decompose(dense, spread.cap, 0.0, True, pool, spread.last_Y, work)
    assign(work.dims, work.result, pool, spread.Y)

    duplicate(pool, slots.C, spread.seen_C)
    if missing:
        for i in range(y.size):
            dense[i] = y[i] == y[i]
        outcome = _with_diagonal(machine, spread, spread.masking)
    if outcome != OK:
        return outcome
    for again in (False, True):
        outcome = restart(machine, slots.guard, inputs.monitor, slots.P) if again else OK
        if outcome == OK:
            outcome = _invert(machine, slots, spread)
        if outcome == OK:
            outcome = execute(machine, spread.weighting)
        if outcome == OK:
            outcome = check_correction(machine, slots.guard, trace(pool, spread.energy))
        if outcome != NOT_POSITIVE:
            break
    if outcome == OK:
        outcome = execute(machine, spread.correct)
    if outcome == OK:
        outcome = settle(machine, slots.guard, slots.guard.updated, slots.P)
    return outcome


@entry("method 'tt'")
def step(bound: Bound[Machine, Recursion, Inputs, Spread], stages: int) -> int:
    """Update, predict, or both. Mean and covariance stay as they were unless the status is OK."""
    machine, slots, inputs, spread = arguments(bound)
    if not inputs_usable(inputs.y, inputs.u):
        return BAD_INPUT
    begin(machine, slots, stages)
    outcome = _update(machine, slots, inputs, spread) if stages & UPDATE else OK
    if outcome == OK:
        energy = trace(machine.pool, spread.energy) if stages & UPDATE else 0.0
        outcome = finish(machine, slots, inputs, max(energy, 0.0), stages)
    if outcome == OK and stages & UPDATE:
        duplicate(machine.pool, spread.Y, spread.last_Y)
    return outcome
