"""The step of a controller that is a linear map of a few running averages.

    y = residual - reference - interaction @ applied     the open-loop slopes
    z ← transition @ z + inflow · (front @ y)            the memory, a few fields of each signal
    commands = basis @ map @ z + what the resonators add

For a large mirror the map gives slopes instead, and an iteration finds the commands that make them.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, copy, scale, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.packed import Packed, add_input, apply, present
from fastttkf.kernels.product import multiply_vector
from fastttkf.kernels.simd import cover, loop, tile, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable
from fastttkf.kernels.values import Index, Indices, Real, Reals
from fastttkf.methods.controller.delay_line import on_mirror, send

#: A further stage, beside those of kernels.status: go on from the state of another plan.
ADOPT = 4


class Sensing(NamedTuple):
    """From residual slopes to the signals that are remembered."""

    interaction: Packed
    reference: Floats
    front: Packed  # if absent, the signals are the open-loop slopes
    newer_share: float  # of the two commands that a fractional delay leaves on the mirror
    gap_pull: float  # how far a missing slope moves toward that of a perfect correction


class Memory(NamedTuple):
    """The fields that are kept of each signal."""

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


class Solve(NamedTuple):
    """One step of x ← x + (fine + up @ coarse @ down) @ (back @ slopes - normal @ x)."""

    back: Packed
    normal: Packed
    fine: Packed
    down: Packed
    coarse: Packed
    up: Packed


class Resonators(NamedTuple):
    """w ← transition @ w + inflow @ y, and commands += outflow @ w."""

    transition: Floats
    inflow: Floats  # (states, slopes)
    outflow: Floats  # (states, commands)
    filled: Floats  # (states, slopes): the state under a constant y


class Law(NamedTuple):
    """All that a plan fixes."""

    sensing: Sensing
    memory: Memory
    map: Packed
    basis: Packed  # if absent, the map gives the commands themselves
    stencils: Stencils
    solve: Solve
    resonators: Resonators
    limit: Floats  # of each command
    runaway: Floats  # the size past which a command has diverged
    fading: float  # what a step leaves of the difference to an earlier plan


class State(NamedTuple):
    """Views of `whole`, so that one copy makes a draft or commits it."""

    whole: Floats
    started: Floats  # (1,)
    opened: Floats  # the last open-loop slopes
    applied: Floats  # the commands that were on the mirror for those
    mirror_slopes: Floats  # and their share of the residual
    signals: Floats  # and the last signals
    fields: Floats  # (fields, signals)
    resonance: Floats
    solved: Floats  # the commands before the resonators, the offset and the limit
    offset: Floats  # to the commands of an earlier plan
    sent: Floats  # the delay line, (whole frames of delay + 1, commands)


class Work(NamedTuple):
    """What the caller writes, and the space of a step."""

    y: Floats
    u: Floats
    modes: Floats
    grid: Floats
    wanted_slopes: Floats
    gradient: Floats
    spare: Floats  # as long as the commands
    coarse_gradient: Floats
    coarse_change: Floats
    commands: Floats


@vectorised
def _open(y: Reals, reference: Reals, mirror: Reals, pull: Real, opened: Reals) -> None:
    for lanes in cover(y, y.size):
        last = opened[lanes]
        residual = y[lanes]
        guess = last - pull * (last + mirror[lanes])
        seen = residual - reference[lanes] - mirror[lanes]
        opened[lanes] = seen.where(residual.equals(residual), guess)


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


@vectorised
def _overshoot(commands: Reals, runaway: Reals) -> Real:
    """Return by how much the commands have run away."""
    ((beyond,),) = tile(commands, 1, 1)
    for lanes in cover(commands, commands.size):
        beyond += (abs(commands[lanes]) - runaway[lanes]).at_least(0.0)
    return beyond.total()


@kernel
def _sense(sensing: Sensing, state: State, work: Work) -> None:
    """Turn work.y into open-loop slopes and signals."""
    apply(sensing.interaction, state.applied, work.spare, state.mirror_slopes)
    _open(work.y, sensing.reference, state.mirror_slopes, sensing.gap_pull, state.opened)
    if present(sensing.front):
        apply(sensing.front, state.opened, work.spare, state.signals)
    else:
        copy(state.opened, state.signals)


@spliced
def _remember(memory: Memory, old: State, new: State) -> None:
    for j in range(len(new.fields)):
        scale(memory.inflow[j], new.signals, new.fields[j])
        for k in range(len(new.fields)):
            if memory.transition[j, k] != 0:
                add(memory.transition[j, k], old.fields[k], new.fields[j])


@spliced
def _start(memory: Memory, state: State) -> None:
    """Fill the memory as if the signals had always been as they are."""
    for j in range(len(state.fields)):
        scale(memory.filled[j], state.signals, state.fields[j])
        add(1 - memory.filled[j], memory.resting, state.fields[j])


@spliced
def _resonate(resonators: Resonators, old: State, new: State, started: bool) -> None:
    multiply_vector(resonators.inflow if started else resonators.filled, new.opened, new.resonance)
    for k in range(len(new.resonance) if started else 0):
        for j in range(len(new.resonance)):
            new.resonance[k] += resonators.transition[k, j] * old.resonance[j]


@kernel
def _command(law: Law, state: State, work: Work) -> None:
    """Write the commands that the memory calls for, without offset or limit."""
    stencils = law.stencils
    solve = law.solve
    fields = state.fields
    if present(law.map):
        mapped = work.modes if present(law.basis) else state.solved
        apply(law.map, view(fields, 0, (fields.size,)), work.spare, mapped)
        if present(law.basis):
            apply(law.basis, mapped, work.spare, state.solved)
    else:
        for i in range(fields.shape[1]):
            cell = view(work.grid, stencils.places[i], (len(fields),))
            for j in range(len(fields)):
                cell[j] = stencils.gains[i] * fields[j, i]
        corners, kinds, weights, pitch = stencils[2:]
        _apply_stencils(work.grid, corners, kinds, weights, pitch, work.wanted_slopes)
        apply(solve.back, work.wanted_slopes, work.spare, work.gradient)
        apply(solve.normal, state.solved, work.spare, work.commands)
        add(-1.0, work.commands, work.gradient)
        apply(solve.down, work.gradient, work.spare, work.coarse_gradient)
        apply(solve.coarse, work.coarse_gradient, work.spare, work.coarse_change)
        add_input(solve.up, work.coarse_change, work.spare, work.commands, state.solved)
        add_input(solve.fine, work.gradient, work.spare, work.commands, state.solved)
    copy(state.solved, work.commands)
    for k in range(len(state.resonance)):
        add(state.resonance[k], law.resonators.outflow[k], work.commands)


@spliced
def _adopt(law: Law, state: State, work: Work) -> None:
    """Move another plan's state to this one's signals, and hide the step in the commands.

    The fields hold their differences from the old signals, and work.y the last residual.
    """
    _sense(law.sensing, state, work)
    for j in range(len(state.fields)):
        add(1.0, state.signals, state.fields[j])
    for k in range(len(state.resonance)):
        multiply_vector(law.resonators.filled[k : k + 1], state.opened, work.spare)
        state.resonance[k] += work.spare[0]
    _command(law, state, work)
    copy(state.sent[0], state.offset)
    add(-1.0, work.commands, state.offset)


@entry("method 'controller'")
def step(bound: Bound[Law, State, State, Work], stages: int) -> int:
    """Take a frame, send commands, or both. The state is left as it was unless the status is OK."""
    law, state, draft, work = arguments(bound)
    if not (inputs_usable(work.y, work.u[:0]) and inputs_usable(work.u, work.u[:0])):
        return BAD_INPUT
    copy(state.whole, draft.whole)
    if stages & ADOPT:
        _adopt(law, draft, work)
    if stages & UPDATE:
        on_mirror(work.u, law.sensing.newer_share, state.sent[-2], state.sent[-1], draft.applied)
        _sense(law.sensing, draft, work)
        if state.started[0]:
            _remember(law.memory, state, draft)
        else:
            _start(law.memory, draft)
        _resonate(law.resonators, state, draft, state.started[0] != 0)
        draft.started[0] = 1
    if stages & PREDICT:
        _command(law, draft, work)
        scale(law.fading, draft.offset, draft.offset)
        add(1.0, draft.offset, work.commands)
        if _overshoot(work.commands, law.runaway) != 0:
            return NOT_FINITE
        send(work.commands, law.limit, draft.sent)
    if not all_finite(draft.whole):
        return NOT_FINITE
    copy(draft.whole, state.whole)
    return OK
