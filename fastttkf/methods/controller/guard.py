"""The guard: which law drives the mirror, judged from how the loop is doing.

A loop is closed by the cautious law, an integrator. Once it has locked, and the bold law has had
time to fill its memory, that one takes over. Each frame then has a *strain*: the largest of the
residual's energy, the energy of the mirror's last move, and the share of the commands at a limit,
each over its alarm level. Page's sum of the strain's logarithm decides when to fall back for good.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import dot
from fastttkf.kernels.jit import Floats, inline, kernel
from fastttkf.kernels.simd import cover, tile, total_of, vectorised
from fastttkf.kernels.values import Lanes, Real, Reals

BOLD, LOCKING, FALLEN = range(3)
#: The entries of a watch: the law in use; the evidence against the bold one; the last energy of the
#: residual, its running mean, and the least of that while locking; the frames of locking, and since
#: it last gained; the frames without light; whether the last frame was left out as wild; and the
#: energy that commands beyond their reach must stay below.
LAW, EVIDENCE, LAST, RUNNING, BEST, WAITED, STALLED, DARK, SKIPPED, AT_REACH = WATCHED = range(10)

NEVER = 1e30
LEVELS = ("trusted", "residual", "move", "crowd", "wild", "warming")

# A frame adds from the first to the second of these, so it takes four bad ones to fall back.
_LEAST, _MOST, _ENOUGH = -0.5, 2.0, 8.0
_CROWDED = 1.3  # Clipping alone is no danger, so that takes thirty frames.
_NEWEST = 1 / 8  # frame's weight in the running mean
_PATIENCE = 40  # frames
_PROGRESS, _FALLING = 0.8, 0.96
_DUSK = 20  # frames without light, after which the mirror relaxes
_LIT = 0.1  # the share of the slopes that makes a frame
_MANY, _FOR_GOOD = 0.04, 500  # a share of the slopes, and the frames after which they are lost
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
    warming: float = 0.0  # the frames that the bold law needs to fill its memory
    live: float = 1.0  # the number of weights that are not zero


@vectorised
def _survey(y: Reals, centre: Reals, weights: Reals, out: Reals) -> None:
    """Write Σ (weights · (y - centre))², Σ |y| and the number of weighted entries, without NaN."""
    (sums,) = tile(y, 1, 3)
    for lanes in cover(y, y.size):
        weight, seen = weights[lanes], y[lanes].equals(y[lanes])
        off = (weight * (y[lanes] - centre[lanes])).where(seen, 0.0)
        sums[0] += off * off
        sums[1] += abs(y[lanes]).where(seen, 0.0)
        sums[2] += weight.where(weight.equals(0.0), 1.0).where(seen, 0.0)
    for k, total in enumerate(sums):
        out[k] = total.total()


@vectorised
def energy(x: Reals, centre: Reals, weights: Reals) -> Real:
    """Return Σ (weights · (x - centre))²."""

    def square(at: Lanes) -> Real:
        off = weights[at] * (x[at] - centre[at])
        return off * off

    return total_of(x, square)


@vectorised
def _at_limits(commands: Reals, low: Reals, high: Reals) -> Real:
    """Count the commands at one limit. A dead actuator's is at both."""

    def at_one(at: Lanes) -> Real:
        none = commands.zeros(at.width)
        above, below = (none.where(commands[at].equals(each[at]), 1.0) for each in (low, high))
        return abs(above - below)

    return total_of(commands, at_one)


@inline
def crowding(commands: Floats, low: Floats, high: Floats) -> float:
    """Return the share of the commands that sit at a limit."""
    return float(_at_limits(commands, low, high) / len(commands))


@kernel
def measure(guard: Guard, y: Floats, spare: Floats) -> float:
    """Return a frame's energy, or -1 if it had no light."""
    _survey(y, guard.centre, guard.weights, spare)
    share = spare[2] / guard.live
    return float(spare[0] / share if share >= _LIT and spare[1] > 0 else -1.0)


@vectorised
def _keep_missing(y: Reals, weights: Reals, marks: Reals) -> None:
    for lanes in cover(y, y.size):
        none = y.zeros(lanes.width)
        missing = none.where(y[lanes].equals(y[lanes]), marks[lanes])
        marks[lanes] = none.where(weights[lanes].equals(0.0), missing)


@kernel
def has_lost_slopes(guard: Guard, y: Floats, seen: float, lost: Floats) -> bool:
    """Tell whether many slopes have been missing throughout the latest frames with light.

    `lost` marks those slopes, and ends with the number of these frames.
    """
    marks, many = lost[:-1], _MANY * guard.live
    if guard.live - seen <= many:
        lost[-1] = 0
        return False
    if not lost[-1]:
        marks[:] = 1
    _keep_missing(y, guard.weights, marks)
    lost[-1] = (lost[-1] + 1) * (dot(marks, marks) > many)
    return bool(lost[-1] > _FOR_GOOD)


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
        crowded = min(crowd / guard.crowd, _CROWDED)
        strain = max(residual / guard.residual, move / guard.move, crowded, 1e-9)
        watch[EVIDENCE] = max(watch[EVIDENCE] + min(max(math.log(strain), _LEAST), _MOST), 0.0)
        if watch[EVIDENCE] >= _ENOUGH:
            watch[LAW] = FALLEN
    elif watch[LAW] == LOCKING and guard.trusted:
        watch[WAITED] += 1
        watch[STALLED] += 1
        if watch[RUNNING] < max(_PROGRESS * watch[BEST], guard.residual):
            watch[BEST], watch[STALLED] = watch[RUNNING], 0
        if watch[WAITED] >= guard.warming and watch[RUNNING] < guard.residual:
            watch[LAW] = BOLD
        elif watch[STALLED] >= _PATIENCE:
            watch[LAW] = FALLEN
