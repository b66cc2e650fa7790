"""The step of a learnt controller.

    s = residual - reference - interaction @ applied     the open-loop slopes
    commands = flat + law(s) + what the resonators add

The law is that of averages.py. guard.py says when the cautious one takes its place:

    commands ← flat + leak · (commands - flat) + integrator @ (residual - reference)
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, scale
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, kernel, spliced
from fastttkf.kernels.monitor import FALLBACK, WILD, Monitor, is_news
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.product import multiply_vector
from fastttkf.kernels.simd import cover, tile, vectorised
from fastttkf.kernels.status import BAD_INPUT, DOUBTFUL, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable
from fastttkf.kernels.values import Real, Reals
from fastttkf.methods.controller import averages, guard
from fastttkf.methods.controller.averages import Averages, Solve
from fastttkf.methods.controller.delay_line import send
from fastttkf.methods.controller.guard import BOLD, DARK, FALLEN, LAW, SKIPPED, Guard
from fastttkf.methods.controller.mirror import Mirror, Shape, follow, take_over

#: A further stage, beside those of kernels.status: go on from the state of another plan.
ADOPT = 4


class Sensing(NamedTuple):
    """From residual slopes to open-loop ones."""

    interaction: Packed
    reference: Floats
    gap_pull: float  # how far a missing slope moves toward that of a perfect correction


class Resonators(NamedTuple):
    """w ← transition @ w + inflow @ s, and commands += outflow @ w."""

    transition: Floats
    inflow: Floats  # (states, slopes)
    outflow: Floats  # (states, commands)
    filled: Floats  # (states, slopes): the state under a constant s


class Loop(NamedTuple):
    """All that a plan fixes."""

    sensing: Sensing
    mirror: Mirror
    law: Averages
    resonators: Resonators
    guard: Guard
    integrator: Solve
    leak: float
    runaway: Floats  # the size past which a command has diverged
    fading: float  # what a step leaves of the difference to an earlier law


class State(NamedTuple):
    """Views of `whole`, so that one copy makes a draft or commits it."""

    whole: Floats
    shape: Shape
    started: Floats  # (1,)
    opened: Floats  # the last open-loop slopes
    mirror_slopes: Floats  # the mirror's share of the residual
    unanswered: Floats  # the residual that the cautious law has yet to act on
    signals: Floats
    fields: Floats  # (fields, signals)
    resonance: Floats
    solved: Floats  # the law's commands
    offset: Floats  # to the commands of an earlier law
    watch: Floats


class Work(NamedTuple):
    """What the caller writes, and the space of a step."""

    y: Floats
    u: Floats
    slopes: Floats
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
def _seen_difference(y: Reals, reference: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        out[lanes] = (y[lanes] - reference[lanes]).where(y[lanes].equals(y[lanes]), 0.0)


@vectorised
def _overshoot(commands: Reals, bounds: Reals) -> Real:
    """Return by how much the commands exceed their bounds."""
    ((beyond,),) = tile(commands, 1, 1)
    for lanes in cover(commands, commands.size):
        beyond += (abs(commands[lanes]) - bounds[lanes]).at_least(0.0)
    return beyond.total()


@kernel
def _sense(loop: Loop, y: Floats, state: State) -> None:
    """Turn residual slopes into open-loop slopes and signals."""
    _open(y, loop.sensing.reference, state.mirror_slopes, loop.sensing.gap_pull, state.opened)
    averages.sense(loop.law.memory, state.opened, state.signals)


@spliced
def _resonate(resonators: Resonators, old: State, new: State, started: bool) -> None:
    multiply_vector(resonators.inflow if started else resonators.filled, new.opened, new.resonance)
    for k in range(len(new.resonance) if started else 0):
        for j in range(len(new.resonance)):
            new.resonance[k] += resonators.transition[k, j] * old.resonance[j]


@kernel
def _inspect(loop: Loop, old: State, new: State, work: Work, astray: bool) -> None:
    """Show the frame in work.y to the guard, and blank it if it is of no use."""
    limits, watch = loop.guard, new.watch
    share, y = guard.light(limits, work.y), work.y
    residual = guard.energy(y, limits.centre, limits.weights) / max(share, 1e-9)
    if astray and (residual > limits.residual or watch[LAW] != BOLD or not new.started[0]):
        # The mirror is not ours to move, so what counts is the residual that we would have left.
        y = work.slopes
        apply(loop.sensing.interaction, new.shape.astray, y, y)
        add(1.0, work.y, y)
        residual = guard.energy(y, limits.centre, limits.weights) / max(share, 1e-9)
    if share and (guard.is_night(watch) or not new.started[0]):
        new.started[0] = 0
        if watch[LAW] != FALLEN:
            guard.lock_anew(watch, residual)
    watch[DARK] = 0 if share else min(watch[DARK] + 1, 1e6)
    watch[SKIPPED] = share and guard.is_wild(limits, watch, residual)
    if watch[DARK] or watch[SKIPPED]:
        work.y[:] = math.nan
        return
    move = guard.energy(new.mirror_slopes, old.mirror_slopes, limits.weights)
    crowd = guard.crowding(new.shape.sent[0], loop.mirror.low, loop.mirror.high)
    guard.review(limits, watch, residual, move, crowd)
    if watch[LAW] != BOLD or old.watch[LAW] != BOLD:
        _seen_difference(y, loop.sensing.reference, new.unanswered)


@spliced
def _update(loop: Loop, old: State, new: State, work: Work) -> None:
    if not old.started[0]:
        take_over(loop.mirror, work.u, new.shape)
    astray = follow(loop.mirror, work.u, new.shape, work.commands)
    apply(loop.sensing.interaction, new.shape.applied, work.slopes, new.mirror_slopes)
    if len(loop.guard.weights):
        _inspect(loop, old, new, work, astray)
    _sense(loop, work.y, new)
    if new.started[0]:
        averages.remember(loop.law.memory, new.signals, old.fields, new.fields)
    else:
        averages.start(loop.law.memory, new.signals, new.fields)
    _resonate(loop.resonators, old, new, new.started[0] != 0)
    new.started[0] = 1


@kernel
def _bold(loop: Loop, state: State, commands: Floats) -> None:
    """Write the commands that the memory calls for, from the flat and without the offset."""
    averages.command(loop.law, state.fields, state.solved)
    copy(state.solved, commands)
    for k in range(len(state.resonance)):
        add(state.resonance[k], loop.resonators.outflow[k], commands)


@kernel
def _cautious(loop: Loop, state: State, commands: Floats) -> None:
    """Write the integrator's commands from the flat, or let the last ones relax toward that."""
    copy(state.shape.sent[0], commands)
    add(-1.0, loop.mirror.flat, commands)
    futile = guard.is_futile(loop.guard, state.watch, _overshoot(commands, loop.guard.reach) != 0)
    if futile or guard.is_night(state.watch):
        scale(loop.fading, commands, commands)
    else:
        scale(loop.leak, commands, commands)
        averages.iterate(loop.integrator, state.unanswered, commands)
    clear(state.unanswered)


@spliced
def _bridge(loop: Loop, state: State, work: Work) -> None:
    """Make the offset, which holds other commands, their difference from the bold law's."""
    _bold(loop, state, work.commands)
    add(-1.0, work.commands, state.offset)


@spliced
def _adopt(loop: Loop, state: State, work: Work) -> None:
    """Move another plan's state to this one's signals, and hide the step in the commands.

    The memory holds its differences from that of a constant frame, and work.y the last residual.
    """
    apply(loop.sensing.interaction, state.shape.applied, work.slopes, state.mirror_slopes)
    _sense(loop, work.y, state)
    for j in range(len(state.fields)):
        add(1.0, state.signals, state.fields[j])
    for k in range(len(state.resonance)):
        multiply_vector(loop.resonators.filled[k : k + 1], state.opened, work.commands)
        state.resonance[k] += work.commands[0]
    copy(state.shape.sent[0], state.offset)
    add(-1.0, loop.mirror.flat, state.offset)
    _bridge(loop, state, work)


@spliced
def _predict(loop: Loop, state: State, work: Work) -> bool:
    """Send the next commands, unless they have run away."""
    if state.watch[LAW] != BOLD or guard.is_night(state.watch):
        _cautious(loop, state, work.commands)
    else:
        if state.watch[guard.WAITED]:  # The bold law takes over now.
            _cautious(loop, state, state.offset)
            _bridge(loop, state, work)
            state.watch[guard.WAITED] = 0
        else:
            _bold(loop, state, work.commands)
        scale(loop.fading, state.offset, state.offset)
        add(1.0, state.offset, work.commands)
    if _overshoot(work.commands, loop.runaway) != 0:
        return False
    add(1.0, loop.mirror.flat, work.commands)
    send(work.commands, loop.mirror.low, loop.mirror.high, state.shape.sent)
    return True


@entry("method 'controller'")
def step(bound: Bound[Loop, State, State, Work, Monitor], stages: int) -> int:
    """Take a frame, send commands, or both. The state is left as it was unless the status is OK."""
    loop, state, draft, work, monitor = arguments(bound)
    if not (inputs_usable(work.y, work.u[:0]) and inputs_usable(work.u, work.u[:0])):
        return BAD_INPUT
    copy(state.whole, draft.whole)
    if stages & ADOPT:
        _adopt(loop, draft, work)
    if stages & UPDATE:
        _update(loop, state, draft, work)
        if draft.watch[LAW] == FALLEN and is_news(monitor, FALLBACK):
            return DOUBTFUL
        passed = state.watch[SKIPPED] and draft.watch[guard.LAST] < loop.guard.residual
        if passed and not draft.watch[DARK] and is_news(monitor, WILD):
            return DOUBTFUL
    if stages & PREDICT and not _predict(loop, draft, work):
        return NOT_FINITE
    if not all_finite(draft.whole):
        return NOT_FINITE
    copy(draft.whole, state.whole)
    return OK
