"""The Kalman recursion on tensor trains, for outputs that are few enough to factorise S.

They are all of a short measurement, or one block of it after another. With
G = P Cᵀ and C G + R = L Lᵀ (Batselier and Wong, 2018), and each line rounded:

    x ← x + (G L⁻ᵀ) L⁻¹ (y - C x - D u)        x ← A x + B u
    P ← P - (G L⁻ᵀ) (G L⁻ᵀ)ᵀ                   P ← A P Aᵀ + Q
"""

from typing import NamedTuple

from fastttkf.kernels import factor
from fastttkf.kernels.arrays import add, clear, copy, dot, scale, scale_and_add, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, apart, entry, inline, spliced
from fastttkf.kernels.monitor import Monitor, count_seen, judge
from fastttkf.kernels.status import BAD_INPUT, NOT_POSITIVE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable
from fastttkf.methods.tt.interpreter import (
    DISCARDED,
    Machine,
    Routine,
    duplicate,
    execute,
    trailing_factor,
)
from fastttkf.methods.tt.positivity import (
    EARLIER,
    LATEST,
    Guard,
    check_correction,
    margin,
    restart,
    settle,
    weigh,
)
from fastttkf.tt.pool import COLUMNS, Pool, core_at, fill_row_kronecker, place_core


class Recursion(NamedTuple):
    """The slots and routines that every form of the update has."""

    mean: int
    covariance: int
    x: int  # Drafts of the two, which replace them only when a whole call has succeeded.
    P: int
    C: int
    u: int
    predict: Routine  # Only what measures its rounding comes after it.
    guard: Guard


class Inputs(NamedTuple):
    """What the caller writes before a step, and what turns it into innovations and watches them."""

    y: Floats  # (outputs · state vectors,)
    u: Floats
    D: Floats  # (outputs, inputs), or without columns
    innovation: Floats  # like y
    monitor: Monitor


class Blocks(NamedTuple):
    """The update with all outputs of a block in the first core."""

    project: Routine  # G = P Cᵀ, S = C G, forecast = C x and overlap = C Cᵀ
    correct: Routine  # x += G V and P -= G Gᵀ
    G: int
    S: int
    forecast: int
    first_forecast: int  # from the mean before all blocks; it is `forecast` if there is one block
    overlap: int
    picked: int  # the rows of the identity that stand for C, or that pick its rows
    V: int
    noise: Floats  # R: (outputs, outputs), or (1, outputs) for a diagonal
    selected: Ints  # the state or the row that each output picks; empty if all are taken at once
    weights: Floats  # and C's entry there
    rows: Ints  # the outputs of this block
    pieces: Floats  # (block, sum of the modes)


@inline
def _shape_small(pool: Pool, slot: int, rows: int, columns: int) -> None:
    """Make the slot a small matrix, whose entries are those of its first core."""
    dims = pool.dims[slot]
    place_core(dims, 0, rows, columns, 1)
    for k in range(1, len(dims) - 1):
        pool.data[pool.starts[slot] + place_core(dims, k, 1, 1, 1)] = 1.0


@spliced
def begin(machine: Machine, slots: Recursion, stages: int) -> None:
    """Open the drafts, and forget what the roundings of these stages discarded last time."""
    duplicate(machine.pool, slots.mean, slots.x)
    duplicate(machine.pool, slots.covariance, slots.P)
    errors = slots.guard.errors
    copy(slots.guard.kept_errors, errors)
    if stages & UPDATE:
        errors[EARLIER] = errors[LATEST]
        errors[LATEST] = 0.0
    for line in range(len(machine.code)):
        if stages & (UPDATE if line < slots.predict[0] else PREDICT):
            machine.numbers[line, DISCARDED] = 0.0


@spliced
def finish(machine: Machine, slots: Recursion, inputs: Inputs, energy: float, stages: int) -> int:
    """Predict if that was asked for, and let the drafts take over. energy is vᵀ S⁻¹ v."""
    pool = machine.pool
    y, u = inputs.y, inputs.u
    outcome = weigh(slots.guard, inputs.monitor, energy, y) if stages & UPDATE else OK
    if outcome == OK and stages & PREDICT:
        vectors = pool.dims[slots.u, 0, COLUMNS]
        known = view(pool.data, pool.starts[slots.u], (u.size, vectors))
        for i in range(u.size):
            for j in range(vectors):
                known[i, j] = u[i]
        outcome = execute(machine, slots.predict)
        if outcome == OK:
            outcome = settle(machine, slots.guard, slots.guard.predicted, slots.P)
    if outcome == OK:
        outcome = judge(inputs.monitor, stages, y, inputs.innovation, energy, count_seen(y))
    if outcome == OK:
        copy(slots.guard.errors, slots.guard.kept_errors)
        duplicate(pool, slots.x, slots.mean)
        duplicate(pool, slots.P, slots.covariance)
    return outcome


@inline
def _any_seen(values: Floats) -> bool:
    seen = False
    for value in values:
        seen |= value == value
    return seen


@apart
def _select(pool: Pool, slot: int, blocks: Blocks, count: int) -> None:
    """Make the slot those rows of a selecting C that belong to this block."""
    pieces = view(blocks.pieces, 0, (count, blocks.pieces.shape[1]))
    dims = pool.dims[slot]
    clear(pieces)
    for i in range(count):
        index = blocks.selected[blocks.rows[i]]
        at = pieces.shape[1]
        for k in range(len(dims) - 2, -1, -1):
            at -= dims[k, COLUMNS]
            pieces[i, at + index % dims[k, COLUMNS]] = 1.0 if k else blocks.weights[blocks.rows[i]]
            index //= dims[k, COLUMNS]
    fill_row_kronecker(pieces, pool, slot)


@apart
def _whiten(
    pool: Pool, inputs: Inputs, blocks: Blocks, y: Floats, count: int, extra: float
) -> bool:
    """With S + R + extra · C Cᵀ = L Lᵀ, turn G into G L⁻ᵀ and set V to L⁻¹ times the innovation."""
    rows, noise = blocks.rows, blocks.noise
    vectors = y.shape[1]
    S = view(pool.data, pool.starts[blocks.S], (count, count))
    scale(trailing_factor(pool, blocks.S), S, S)
    forecast = view(pool.data, pool.starts[blocks.forecast], (count, vectors))
    scale(trailing_factor(pool, blocks.forecast), forecast, forecast)
    first = view(pool.data, pool.starts[blocks.first_forecast], (count, vectors))
    if blocks.first_forecast != blocks.forecast:
        scale(trailing_factor(pool, blocks.first_forecast), first, first)
    _shape_small(pool, blocks.V, count, vectors)
    V = view(pool.data, pool.starts[blocks.V], (count, vectors))
    _, height, _, rank, start = core_at(pool, blocks.G, 0)
    G = view(pool.data, start, (height, count, rank))

    for i in range(count):
        known = dot(inputs.D[rows[i]], inputs.u)
        for j in range(vectors):
            measured = y[rows[i], j]
            V[i, j] = measured - known - forecast[i, j] if measured == measured else 0.0
            inputs.innovation[rows[i] * vectors + j] = measured - known - first[i, j]
        if len(noise) == 1:
            S[i, i] += noise[0, rows[i]]
        else:
            for j in range(i + 1):
                S[i, j] += noise[rows[i], rows[j]]
    # The same with a quarter of the extra noise must be positive too, or S is nearly singular.
    trial = view(pool.data, pool.starts[blocks.overlap], (count, count))
    if extra > 0:
        extra *= trailing_factor(pool, blocks.overlap)
        add(extra, trial, S)
        scale_and_add(-0.75 * extra, S, trial)
    for i in range(count):
        if not _any_seen(y[rows[i]]):
            for j in range(count):
                S[i, j] = S[j, i] = trial[i, j] = trial[j, i] = i == j
            for j in range(height):
                clear(G[j, i])
    if not (factor.cholesky(S) and (extra == 0 or factor.cholesky(trial))):
        return False
    for j in range(height + 1):
        factor.solve_triangular(S, False, G[j] if j < height else V)
    return True


@entry("method 'tt'")
def step(bound: Bound[Machine, Recursion, Inputs, Blocks], stages: int) -> int:
    """Update, predict, or both. Mean and covariance stay as they were unless the status is OK."""
    machine, slots, inputs, blocks = arguments(bound)
    if not inputs_usable(inputs.y, inputs.u):
        return BAD_INPUT
    begin(machine, slots, stages)
    outputs = len(inputs.D)
    selecting = len(blocks.selected) > 0
    y = view(inputs.y, 0, (outputs, inputs.y.size // outputs))
    row = 0 if stages & UPDATE and _any_seen(inputs.y) else outputs
    energy = 0.0
    while True:
        count = 0
        while row < outputs and count < len(blocks.rows):
            blocks.rows[count] = row
            count += not selecting or _any_seen(y[row])
            row += 1
        if count == 0:
            return finish(machine, slots, inputs, energy, stages)
        if selecting:
            _select(machine.pool, blocks.picked, blocks, count)
        V = view(machine.pool.data, machine.pool.starts[blocks.V], (count * y.shape[1],))
        for again in (False, True):
            outcome = restart(machine, slots.guard, inputs.monitor, slots.P) if again else OK
            if outcome == OK:
                outcome = execute(machine, blocks.project)
            if outcome != OK:
                return outcome
            positive = _whiten(machine.pool, inputs, blocks, y, count, margin(slots.guard))
            outcome = (
                check_correction(machine, slots.guard, dot(V, V)) if positive else NOT_POSITIVE
            )
            if outcome != NOT_POSITIVE:
                break
        if outcome == OK:
            energy += dot(V, V)
            outcome = execute(machine, blocks.correct)
        if outcome == OK:
            outcome = settle(machine, slots.guard, slots.guard.updated, slots.P)
        if outcome != OK:
            return outcome
