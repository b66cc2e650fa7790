"""The step of a learnt controller.

    s = residual - reference - interaction @ applied     the open-loop slopes
    commands = flat + law(s) + what the resonators add

The bold law is that of averages.py or of layers.py. guard.py says when the cautious one takes its
place:

    commands ← flat + leak · (commands - flat) + integrator @ (residual - reference)

An update sends the commands. A prediction does ahead of time what the next update would otherwise
have to, and changes no result.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, scale
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, by_class, entry, inline, kernel, spliced
from fastttkf.kernels.monitor import FALLBACK, LAST, LOST, WILD, Monitor, count_seen, is_news
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.product import multiply_vector
from fastttkf.kernels.simd import cover, total_of, vectorised
from fastttkf.kernels.status import BAD_INPUT, DOUBTFUL, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.values import Real, Reals
from fastttkf.methods.controller import averages, guard, layers
from fastttkf.methods.controller.averages import Averages, Solve
from fastttkf.methods.controller.delay_line import send
from fastttkf.methods.controller.guard import BOLD, DARK, FALLEN, LAW, SKIPPED, Guard
from fastttkf.methods.controller.layers import Layers
from fastttkf.methods.controller.mirror import Mirror, Shape, follow, take_over

_LARGEST = 1e15  # of a slope or a command, so that their squares stay finite
_SMALLEST = 1e-25
_LONG = 1e6  # frames

_look_ahead = by_class({Averages: averages.look_ahead, Layers: layers.rest})
_warm = by_class({Averages: averages.warm, Layers: layers.rest})
_respond = by_class({Averages: averages.respond, Layers: layers.respond})
_recall = by_class({Averages: averages.recall, Layers: layers.recall})
_keep = by_class({Averages: averages.keep, Layers: layers.rest})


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
    law: Averages | Layers
    resonators: Resonators
    guard: Guard
    integrator: Solve
    leak: float
    runaway: Floats  # the size past which a command has diverged
    fading: float  # what a step leaves of the difference to an earlier law


class Frame(NamedTuple):
    """The state that a step writes anew, beside the law's own."""

    shape: Shape
    opened: Floats  # the open-loop slopes
    resonance: Floats
    offset: Floats  # to the commands of an earlier law
    started: Floats  # (1,): 0 while the memory is empty
    watch: Floats


class Work(NamedTuple):
    """What the caller writes, and the space of a step."""

    y: Floats
    u: Floats
    slopes: Floats
    astray: Floats
    commands: Floats
    ready: Ints  # (2,): whether the law, and the mirror, have looked ahead
    sink: Floats  # (3,): for sums
    lost: Floats  # for `guard.has_lost_slopes`


@vectorised
def _open(y: Reals, reference: Reals, mirror: Reals, pull: Real, last: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        residual = y[lanes]
        guess = last[lanes] - pull * (last[lanes] + mirror[lanes])
        seen = residual - reference[lanes] - mirror[lanes]
        out[lanes] = seen.where(residual.equals(residual), guess)


@vectorised
def _excess(x: Reals) -> Real:
    """Return 0 unless an entry is infinite or huge. NaN does not count."""
    return total_of(
        x, lambda at: (abs(x[at]) - _LARGEST).at_least(0.0).where(x[at].equals(x[at]), 0.0)
    )


@vectorised
def _fade(factor: Real, x: Reals, out: Reals) -> None:
    """Write factor · x, and zero before that becomes subnormal, which would be slow."""
    for lanes in cover(x, x.size):
        gone = (abs(x[lanes]) - _SMALLEST).at_least(0.0).equals(0.0)
        out[lanes] = x.zeros(lanes.width).where(gone, factor * x[lanes])


@vectorised
def _seen_difference(y: Reals, reference: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        out[lanes] = (y[lanes] - reference[lanes]).where(y[lanes].equals(y[lanes]), 0.0)


@vectorised
def _overshoot(commands: Reals, bounds: Reals) -> Real:
    """Return by how much the commands exceed their bounds."""
    return total_of(commands, lambda at: (abs(commands[at]) - bounds[at]).at_least(0.0))


@kernel
def _move_mirror(loop: Loop, u: Floats, line: Floats, old: Frame, new: Frame, work: Work) -> bool:
    """Write the coming frame's shape, and tell whether the caller's commands are not ours."""
    astray = follow(loop.mirror, u, line, old.shape, new.shape, work.astray)
    apply(loop.sensing.interaction, new.shape.applied, work.slopes, new.shape.mirror_slopes)
    return astray


@spliced
def _resonate(resonators: Resonators, old: Frame, new: Frame, commands: Floats) -> None:
    started = new.started[0] != 0
    multiply_vector(resonators.inflow if started else resonators.filled, new.opened, new.resonance)
    for k in range(len(new.resonance)):
        for j in range(len(new.resonance) if started else 0):
            new.resonance[k] += resonators.transition[k, j] * old.resonance[j]
        add(new.resonance[k], resonators.outflow[k], commands)


@kernel
def _inspect(loop: Loop, last: Floats, old: Frame, new: Frame, work: Work, astray: bool) -> None:
    """Show work.y to the guard, and blank it if it is of no use.

    Leave in work.slopes what the cautious law should answer, if that may be needed.
    """
    limits, watch, y = loop.guard, new.watch, work.y
    residual = guard.measure(limits, y, work.sink)
    lit = residual >= 0
    if lit and astray and (residual > limits.residual or watch[LAW] != BOLD or not new.started[0]):
        # The mirror is not ours to move, so what counts is the residual that we would have left.
        y = work.slopes
        apply(loop.sensing.interaction, work.astray, y, y)
        add(1.0, work.y, y)
        residual = max(guard.measure(limits, y, work.sink), 0.0)
    if lit and (guard.is_night(watch) or not new.started[0]):
        new.started[0] = 0
        if watch[LAW] != FALLEN:
            guard.lock_anew(watch, residual)
    watch[DARK] = 0 if lit else min(watch[DARK] + 1, _LONG) if new.started[0] else _LONG
    watch[SKIPPED] = lit and guard.is_wild(limits, watch, residual)
    if watch[DARK] or watch[SKIPPED]:
        work.y[:] = math.nan
        clear(work.slopes)
        return
    move = guard.energy(new.shape.mirror_slopes, old.shape.mirror_slopes, limits.weights)
    crowd = guard.crowding(last, loop.mirror.low, loop.mirror.high)
    guard.review(limits, watch, residual, move, crowd)
    if watch[LAW] != BOLD or watch[guard.WAITED]:
        _seen_difference(y, loop.sensing.reference, work.slopes)


@kernel
def _cautious(loop: Loop, last: Floats, watch: Floats, residual: Floats, commands: Floats) -> None:
    """Write the integrator's commands from the flat, or let the last ones relax toward that."""
    copy(last, commands)
    add(-1.0, loop.mirror.flat, commands)
    futile = guard.is_futile(loop.guard, watch, _overshoot(commands, loop.guard.reach) != 0)
    if futile or guard.is_night(watch):
        _fade(loop.fading, commands, commands)
    else:
        scale(loop.leak, commands, commands)
        averages.iterate(loop.integrator, residual, commands)


@inline
def _choose(loop: Loop, line: Floats, old: Frame, new: Frame, work: Work) -> bool:
    """Turn the bold law's commands into those to send, from the flat. False if they ran away."""
    watch, commands = new.watch, work.commands
    sound = _overshoot(commands, loop.runaway) == 0  # NaN overshoots too.
    if not sound and not len(loop.guard.weights):
        return False
    if not sound:
        watch[LAW], new.started[0] = FALLEN, 0
        clear(new.resonance)
        _seen_difference(work.y, loop.sensing.reference, work.slopes)
    if watch[LAW] != BOLD or guard.is_night(watch):
        _cautious(loop, line[0], watch, work.slopes, commands)
        clear(new.offset)
        return all_finite(commands)
    _fade(loop.fading, old.offset, new.offset)
    if watch[guard.WAITED]:  # The bold law takes over, from where the cautious one would be.
        _cautious(loop, line[0], watch, work.slopes, new.offset)
        add(-1.0, commands, new.offset)
        watch[guard.WAITED] = 0
    add(1.0, new.offset, commands)
    return True


@spliced
def _commit(new: Frame, old: Frame) -> None:
    copy(new.shape.given, old.shape.given)
    copy(new.shape.applied, old.shape.applied)
    copy(new.shape.mirror_slopes, old.shape.mirror_slopes)
    copy(new.opened, old.opened)
    copy(new.resonance, old.resonance)
    copy(new.offset, old.offset)
    copy(new.started, old.started)
    copy(new.watch, old.watch)


@inline
def _update(
    loop: Loop, line: Floats, old: Frame, new: Frame, work: Work, monitor: Monitor, given: bool
) -> int:
    u = work.u if given else work.u[:0]
    if len(u) and not old.started[0]:
        take_over(loop.mirror, u, line, old.shape)
    astray = False
    if len(u) or not work.ready[1]:
        astray = _move_mirror(loop, u, line, old, new, work)
    work.ready[1] = 0
    copy(old.watch, new.watch)
    new.started[0] = old.started[0]
    if len(loop.guard.weights):
        _inspect(loop, line[0], old, new, work, astray)
        if new.watch[LAW] == FALLEN and is_news(monitor, FALLBACK):
            return DOUBTFUL
        passed = old.watch[SKIPPED] and new.watch[guard.LAST] < loop.guard.residual
        if passed and not new.watch[DARK] and is_news(monitor, WILD):
            return DOUBTFUL
        usable = not (new.watch[DARK] or new.watch[SKIPPED])
        lost = usable and guard.has_lost_slopes(loop.guard, work.y, work.sink[2], work.lost)
        if lost and is_news(monitor, LOST):
            return DOUBTFUL

    sensing = loop.sensing
    _open(
        work.y, sensing.reference, new.shape.mirror_slopes, sensing.gap_pull, old.opened, new.opened
    )
    if not work.ready[0]:
        _look_ahead(loop.law)
    work.ready[0] = 0
    _respond(loop.law, work.y, new.opened, not new.started[0], work.commands)
    _resonate(loop.resonators, old, new, work.commands)
    new.started[0] = 1
    if not _choose(loop, line, old, new, work):
        return NOT_FINITE
    add(1.0, loop.mirror.flat, work.commands)
    send(work.commands, loop.mirror.low, loop.mirror.high, line)
    if new.started[0]:
        _keep(loop.law)
    _commit(new, old)
    return OK


@entry("method 'controller'")
def step(bound: Bound[Loop, Floats, Frame, Frame, Work, Monitor], stages: int) -> int:
    """Take a frame and send commands, look ahead, or both. A call that fails changes nothing."""
    loop, line, old, new, work, monitor = arguments(bound)
    lost = stages == PREDICT and monitor.flags[LAST] != UPDATE
    if lost:
        work.y[:] = math.nan
    if stages & UPDATE or lost:
        given = count_seen(work.u) > 0
        if _excess(work.y) != 0 or (given and _excess(work.u) != 0):
            return BAD_INPUT
        status = _update(loop, line, old, new, work, monitor, given)
        if status != OK:
            return status
    if stages == PREDICT:
        _look_ahead(loop.law)
        _move_mirror(loop, work.u[:0], line, old, new, work)
        work.sink[0] = _warm(loop.law)
        work.ready[:] = 1
    if stages:
        monitor.flags[LAST] = PREDICT if stages & PREDICT else UPDATE
    return OK


@entry("method 'controller'")
def recall(bound: Bound[Averages | Layers, Floats], _: int) -> int:
    """Write the commands that a law's state calls for, as if it had just taken its last frame."""
    law, commands = arguments(bound)
    _recall(law, commands)
    return OK
