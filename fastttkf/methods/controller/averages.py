"""The law that is a linear map of a few running averages of the open-loop slopes s.

    z ← transition @ z + inflow · (front @ s)            the memory, a few fields of each signal
    commands = basis @ map @ z

In some stored plans, stencils give slopes instead, and an iteration finds the commands for those.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, copy, scale, view
from fastttkf.kernels.jit import Floats, Ints, kernel, spliced
from fastttkf.kernels.packed import Packed, add_input, apply, present
from fastttkf.kernels.simd import loop, tile, vectorised
from fastttkf.kernels.values import Index, Indices, Reals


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


class Averages(NamedTuple):
    """The whole law, with one filter's work space."""

    memory: Memory
    map: Packed
    basis: Packed  # if absent, the map gives the commands themselves
    stencils: Stencils
    solve: Solve
    modes: Floats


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


@spliced
def sense(memory: Memory, opened: Floats, signals: Floats) -> None:
    """Write the signals of some open-loop slopes."""
    if present(memory.front):
        apply(memory.front, opened, signals, signals)
    else:
        copy(opened, signals)


@spliced
def remember(memory: Memory, signals: Floats, old: Floats, new: Floats) -> None:
    """Write the next fields."""
    for j in range(len(new)):
        scale(memory.inflow[j], signals, new[j])
        for k in range(len(new)):
            if memory.transition[j, k] != 0:
                add(memory.transition[j, k], old[k], new[j])


@spliced
def start(memory: Memory, signals: Floats, fields: Floats) -> None:
    """Fill the memory as if the signals had always been as they are."""
    for j in range(len(fields)):
        scale(memory.filled[j], signals, fields[j])
        add(1 - memory.filled[j], memory.resting, fields[j])


@kernel
def command(law: Averages, fields: Floats, solved: Floats) -> None:
    """Write the commands that the memory calls for, over the last ones."""
    if present(law.map):
        mapped = law.modes if present(law.basis) else solved
        apply(law.map, view(fields, 0, (fields.size,)), mapped, mapped)
        if present(law.basis):
            apply(law.basis, mapped, solved, solved)
        return
    places, gains, corners, kinds, weights, pitch, grid, slopes = law.stencils
    for i in range(fields.shape[1]):
        cell = view(grid, places[i], (len(fields),))
        for j in range(len(fields)):
            cell[j] = gains[i] * fields[j, i]
    _apply_stencils(grid, corners, kinds, weights, pitch, slopes)
    iterate(law.solve, slopes, solved)
