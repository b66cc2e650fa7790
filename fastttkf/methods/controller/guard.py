"""The guard: which law drives the mirror, judged from how the loop is doing.

A loop is closed by the cautious law, an integrator. Once it has locked, and the bold law has had
time to fill its memory, that one takes over. Each frame then has a *strain*: the largest of the
residual's energy, the energy of the mirror's last move, and the share of the commands at a limit,
each over its alarm level. Page's sum of the strain's logarithm decides when to fall back for good.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.jit import Floats, inline, kernel
from fastttkf.kernels.simd import cover, tile, vectorised
from fastttkf.kernels.values import Real, Reals

BOLD, LOCKING, FALLEN = range(3)
#: The entries of a watch: the law in use; the evidence against the bold one; the last energy of the
#: residual, its running mean, and the least of that while locking; the frames of locking, and since
#: it last gained; the frames without light; whether the last frame was left out as wild; and the
#: energy that commands beyond their reach must stay below.
LAW, EVIDENCE, LAST, RUNNING, BEST, WAITED, STALLED, DARK, SKIPPED, AT_REACH = WATCHED = range(10)

NEVER = 1e30
LEVELS = ("trusted", "residual", "move", "crowd", "wild")

# A frame adds from the first to the second of these, so it takes four bad ones to fall back.
_LEAST, _MOST, _ENOUGH = -0.5, 2.0, 8.0
_NEWEST = 1 / 8  # frame's weight in the running mean
_WARMING, _PATIENCE = 30, 40  # frames
_PROGRESS, _FALLING = 0.8, 0.96
_DUSK = 20  # frames without light, after which the mirror relaxes
_LIT = 0.1  # the share of the slopes that makes a frame
_SUDDEN = 10.0  # times the last frame's energy


class Guard(NamedTuple):
    """The alarm levels. An energy is a mean square under `weights`."""

    weights: Floats  # of the slopes. With none there is no guard
    centre: Floats  # their mean in the record
    reach: Floats  # from the flat, past which commands may go only while that helps
    trusted: float = 0.0  # 1 if the plan has a bold law
    residual: float = NEVER
    move: float = NEVER
    crowd: float = NEVER
    wild: float = NEVER  # the energy that no sound frame has
    live: float = 1.0  # the number of weights that are not zero


@vectorised
def _seen(y: Reals, weights: Reals) -> Real:
    ((count,),) = tile(y, 1, 1)
    for lanes in cover(y, y.size):
        none = y.zeros(lanes.width)
        count += none.where(weights[lanes].equals(0.0), 1.0).where(y[lanes].equals(y[lanes]), 0.0)
    return count.total()


@vectorised
def _size(y: Reals) -> Real:
    ((size,),) = tile(y, 1, 1)
    for lanes in cover(y, y.size):
        size += abs(y[lanes]).where(y[lanes].equals(y[lanes]), 0.0)
    return size.total()


@vectorised
def energy(x: Reals, centre: Reals, weights: Reals) -> Real:
    """Return the sum of (weights · (x - centre))², without the entries that are NaN."""
    ((total,),) = tile(x, 1, 1)
    for lanes in cover(x, x.size):
        off = (weights[lanes] * (x[lanes] - centre[lanes])).where(x[lanes].equals(x[lanes]), 0.0)
        total += off * off
    return total.total()


@vectorised
def _at_limits(commands: Reals, low: Reals, high: Reals) -> Real:
    """Count the commands at one limit. A dead actuator's is at both."""
    ((count,),) = tile(commands, 1, 1)
    for lanes in cover(commands, commands.size):
        none = commands.zeros(lanes.width)
        above, below = (none.where(commands[lanes].equals(a[lanes]), 1.0) for a in (low, high))
        count += abs(above - below)
    return count.total()


@inline
def crowding(commands: Floats, low: Floats, high: Floats) -> float:
    """Return the share of the commands that sit at a limit."""
    return float(_at_limits(commands, low, high) / len(commands))


@kernel
def light(guard: Guard, y: Floats) -> float:
    """Return the share of the slopes that were seen, or 0 if there was no light."""
    share = _seen(y, guard.weights) / guard.live
    return float(share if share >= _LIT and _size(y) > 0 else 0.0)


@inline
def is_wild(guard: Guard, watch: Floats, residual: float) -> bool:
    """Tell whether a frame is a lone accident. Of two in a row, the second is believed."""
    return bool(residual > guard.wild + _SUDDEN * watch[LAST] and not watch[SKIPPED])


@inline
def is_night(watch: Floats) -> bool:
    """Tell whether the light has been gone for so long that the mirror should relax."""
    return bool(watch[DARK] >= _DUSK)


@inline
def is_futile(guard: Guard, watch: Floats, beyond_reach: bool) -> bool:
    """Tell whether commands have gone far, and the residual has not kept falling since."""
    watch[AT_REACH] = _FALLING * watch[AT_REACH] if beyond_reach else watch[LAST]
    return beyond_reach and bool(watch[LAST] > max(guard.residual, watch[AT_REACH]))


@inline
def lock_anew(watch: Floats, residual: float) -> None:
    """Hand the mirror to the cautious law until the loop has locked."""
    watch[LAW] = LOCKING
    watch[EVIDENCE] = watch[WAITED] = watch[STALLED] = 0
    watch[LAST] = watch[RUNNING] = watch[BEST] = residual


@kernel
def review(guard: Guard, watch: Floats, residual: float, move: float, crowd: float) -> None:
    """Take note of a frame, and choose the law for its commands."""
    watch[LAST] = residual
    watch[RUNNING] += _NEWEST * (residual - watch[RUNNING])
    if watch[LAW] == BOLD:
        strain = max(residual / guard.residual, move / guard.move, crowd / guard.crowd, 1e-9)
        watch[EVIDENCE] = max(watch[EVIDENCE] + min(max(math.log(strain), _LEAST), _MOST), 0.0)
        if watch[EVIDENCE] >= _ENOUGH:
            watch[LAW] = FALLEN
    elif watch[LAW] == LOCKING and guard.trusted:
        watch[WAITED] += 1
        watch[STALLED] += 1
        if watch[RUNNING] < max(_PROGRESS * watch[BEST], guard.residual):
            watch[BEST], watch[STALLED] = watch[RUNNING], 0
        if watch[WAITED] >= _WARMING and watch[RUNNING] < guard.residual:
            watch[LAW] = BOLD
        elif watch[STALLED] >= _PATIENCE:
            watch[LAW] = FALLEN
