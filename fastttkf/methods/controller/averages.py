"""The law that is a linear map of a few running averages of the open-loop slopes s.

    z ← transition @ z + inflow · (front @ s)            the memory, a few fields of each signal
    commands = basis @ map @ z

In some stored plans, stencils give slopes instead, and an iteration finds the commands for those.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, clear, copy, scale, view
from fastttkf.kernels.jit import Floats, Ints, kernel
from fastttkf.kernels.packed import Packed, add_input, apply, present
from fastttkf.kernels.simd import loop, tile, vectorised
from fastttkf.kernels.values import Index, Indices, Reals

_CACHE_LINE = 16  # numbers


class Memory(NamedTuple):
    """The fields that are kept of each signal."""

    front: Packed  # if absent, the signals are the open-loop slopes
    transition: Floats  # (fields, fields)
    inflow: Floats  # (fields,)
    filled: Floats  # (fields,): the share of each that the first frame sets
    resting: Floats  # (signals,): what makes up the rest


class Stencils(NamedTuple):
    """A map from the fields around each lenslet to its two slopes. Without cells there is none.

    The fields are laid out as (row, column, axis, field), so a row of a stencil is one run.
    """

    places: Ints  # of each signal's first field in that grid
    gains: Floats  # of each signal
    corners: Ints  # where each cell's stencil starts
    kinds: Ints  # which of the weights each cell has
    weights: Floats  # (kinds, rows, 2, whole vectors)
    pitch: int  # of the grid
    grid: Floats
    slopes: Floats


class Solve(NamedTuple):
    """One step of x ← x + (fine + up @ coarse @ down) @ (back @ slopes - normal @ x).

    Without `normal` that term is zero, and without `fine` the whole first bracket is 1.
    """

    back: Packed
    normal: Packed
    fine: Packed
    down: Packed
    coarse: Packed
    up: Packed
    work: Floats  # (4, at least the commands and the coarse nodes)


class Recall(NamedTuple):
    """The law's state."""

    signals: Floats
    fields: Floats  # (fields, signals)
    solved: Floats  # the last commands


class Averages(NamedTuple):
    """The law, with one filter's state and work space.

    The map is split, so that only `newest` has to wait for a frame.
    """

    memory: Memory
    newest: Packed  # from the signals
    earlier: Packed  # from the fields but the first, as they would be if the signals were zero
    basis: Packed  # if absent, the map gives the commands themselves
    stencils: Stencils
    solve: Solve
    now: Recall
    coming: Recall  # whose fields lack the newest signals
    mapped: Floats  # (2, rows of the map): the parts from `earlier` and from both


@vectorised
def _apply_stencils(
    grid: Reals, corners: Indices, kinds: Indices, weights: Reals, pitch: Index, out: Reals
) -> None:
    _, rows, _, run = weights.shape
    for cell in loop(0, corners.shape[0]):
        sums = tile(grid, 2, 1)
        for row in loop(0, rows):
            near = grid.after(corners[cell] + row * pitch)
            own = weights.after((kinds[cell] * rows + row) * 2 * run)
            partial = tile(grid, 2, 1)
            for at in loop(0, run, grid.lanes):
                fields = near.vector(at)
                for axis in range(2):
                    partial[axis][0] += fields * own.vector(axis * run + at)
            for axis in range(2):
                sums[axis][0] += partial[axis][0]
        for axis in range(2):
            out[axis * corners.shape[0] + cell] = sums[axis][0].total()


@kernel
def iterate(solve: Solve, slopes: Floats, x: Floats) -> None:
    """Take that step."""
    gradient, spare, coarse, change = solve.work[0], solve.work[1], solve.work[2], solve.work[3]
    apply(solve.back, slopes, spare, gradient)
    if present(solve.normal):
        apply(solve.normal, x, spare, change)
        add(-1.0, change[: len(x)], gradient)
    if not present(solve.fine):
        add(1.0, gradient[: len(x)], x)
        return
    apply(solve.down, gradient, spare, coarse)
    apply(solve.coarse, coarse, spare, change)
    add_input(solve.up, change, spare, coarse, x)
    add_input(solve.fine, gradient, spare, coarse, x)


@kernel
def _map_earlier(law: Averages) -> None:
    if present(law.earlier):
        fields = law.coming.fields
        apply(
            law.earlier, view(fields, fields.shape[1], (fields[1:].size,)), fields[0], law.mapped[0]
        )


@kernel
def look_ahead(law: Averages) -> None:
    """Do all that the next frame's commands need, and that does not need the frame."""
    transition, old, new = law.memory.transition, law.now.fields, law.coming.fields
    for j in range(len(new)):
        clear(new[j])
        for k in range(len(new)):
            if transition[j, k] != 0:
                add(transition[j, k], old[k], new[j])
    _map_earlier(law)


@kernel
def warm(law: Averages) -> float:
    """Bring what the next frame needs back into the cache."""
    return float(law.newest.values[::_CACHE_LINE].sum())


@kernel
def _respond_to_signals(law: Averages, commands: Floats) -> None:
    memory, (signals, fields, solved) = law.memory, law.coming
    if present(law.newest):
        both = law.mapped[1] if present(law.basis) else solved
        apply(law.newest, signals, both, both)
        add(1.0, law.mapped[0], both)
        if present(law.basis):
            apply(law.basis, both, solved, solved)
    else:
        places, gains, corners, kinds, weights, pitch, grid, slopes = law.stencils
        for i in range(len(signals)):
            cell = view(grid, places[i], (len(fields),))
            for j in range(len(fields)):
                cell[j] = gains[i] * (fields[j, i] + memory.inflow[j] * signals[i])
        _apply_stencils(grid, corners, kinds, weights, pitch, slopes)
        copy(law.now.solved, solved)
        iterate(law.solve, slopes, solved)
    copy(solved, commands)


@kernel
def respond(law: Averages, _y: Floats, opened: Floats, afresh: bool, commands: Floats) -> None:
    """Write the commands for some open-loop slopes, guesses too. The state waits for `keep`."""
    memory, (signals, fields, _) = law.memory, law.coming
    if present(memory.front):
        apply(memory.front, opened, signals, signals)
    else:
        copy(opened, signals)
    if afresh:  # Fill the memory as if the signals had always been as they are.
        for j in range(len(fields)):
            scale(memory.filled[j] - memory.inflow[j], signals, fields[j])
            add(1 - memory.filled[j], memory.resting, fields[j])
        _map_earlier(law)
    _respond_to_signals(law, commands)


@kernel
def recall(law: Averages, commands: Floats) -> None:
    """Write the commands for the memory as it is."""
    copy(law.now.signals, law.coming.signals)
    copy(law.now.fields, law.coming.fields)
    for j in range(len(law.now.fields)):
        add(-law.memory.inflow[j], law.now.signals, law.coming.fields[j])
    _map_earlier(law)
    _respond_to_signals(law, commands)


@kernel
def keep(law: Averages) -> None:
    """Take the frame of the last `respond` into the memory."""
    now, coming = law.now, law.coming
    copy(coming.signals, now.signals)
    copy(coming.solved, now.solved)
    copy(coming.fields, now.fields)
    for j in range(len(now.fields)):
        add(law.memory.inflow[j], now.signals, now.fields[j])
