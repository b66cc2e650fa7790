"""What was on the mirror during a frame, by the commands sent and by what the caller says.

The caller counts by the delay that they gave when learning, which need not be the bench's own.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import copy
from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.simd import cover, tile, vectorised
from fastttkf.kernels.values import Real, Reals

_ROUNDING = 1e-5  # of a command, by which the caller's copy of it may differ


class Mirror(NamedTuple):
    """How a mirror follows its commands."""

    flat: Floats
    low: Floats
    high: Floats
    delay: float
    lag: float  # the share of its last shape that it keeps in each frame
    told: float  # the delay by which the caller counts


class Shape(NamedTuple):
    """The mirror's part of the state."""

    sent: Floats  # the delay line
    given: Floats  # the commands of `told` frames ago, by the caller or else by that line
    astray: Floats  # the line's less those
    applied: Floats  # on the mirror, less the flat


@vectorised
def _mix(share: Real, newer: Reals, older: Reals, out: Reals) -> None:
    for lanes in cover(out, out.size):
        out[lanes] = older[lanes] + share * (newer[lanes] - older[lanes])


@vectorised
def _reconcile(u: Reals, lead: Real, given: Reals, astray: Reals, due: Reals) -> Real:
    """Take the line's commands by both delays, in astray and due, and return how far u is off."""
    ((off,),) = tile(u, 1, 1)
    for lanes in cover(u, u.size):
        own = astray[lanes]
        theirs = u[lanes].where(u[lanes].equals(u[lanes]), own)
        beyond = (abs(theirs - own) - abs(own) * _ROUNDING).at_least(0.0)
        # Other commands than the line's are carried over to the true delay along their last step.
        shift = (due[lanes] - own).where(beyond.equals(0.0), lead * (theirs - given[lanes]))
        due[lanes], given[lanes], astray[lanes] = theirs + shift, theirs, own - theirs
        off += beyond
    return off.total()


@vectorised
def _settle(due: Reals, flat: Reals, lag: Real, applied: Reals) -> None:
    for lanes in cover(due, due.size):
        wanted = due[lanes] - flat[lanes]
        applied[lanes] = wanted + lag * (applied[lanes] - wanted)


@kernel
def _delayed(line: Floats, delay: float, out: Floats) -> None:
    _mix(1 - delay % 1, line[int(delay) - 1], line[int(delay)], out)


@kernel
def take_over(mirror: Mirror, u: Floats, shape: Shape) -> None:
    """Go on as if the mirror had always held u, where that is given."""
    for i in range(len(u)):
        if u[i] == u[i]:
            shape.sent[0, i] = u[i]
    for age in range(1, len(shape.sent)):
        copy(shape.sent[0], shape.sent[age])
    copy(shape.sent[0], shape.given)
    _settle(shape.given, mirror.flat, 0.0, shape.applied)


@kernel
def follow(mirror: Mirror, u: Floats, shape: Shape, due: Floats) -> bool:
    """Move the mirror on by a frame, and tell whether it held other commands than the line's."""
    _delayed(shape.sent, mirror.told, shape.astray)
    _delayed(shape.sent, mirror.delay, due)
    off = _reconcile(u, mirror.told - mirror.delay, shape.given, shape.astray, due)
    _settle(due, mirror.flat, mirror.lag, shape.applied)
    return bool(off != 0)
