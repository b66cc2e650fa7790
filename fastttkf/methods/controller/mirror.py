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
    """The mirror during one frame."""

    given: Floats  # the commands of `told` frames ago, by the caller or else by the delay line
    applied: Floats  # on the mirror, less the flat
    mirror_slopes: Floats  # its share of the residual


@vectorised
def _mix(share: Real, newer: Reals, older: Reals, out: Reals) -> None:
    for lanes in cover(out, out.size):
        out[lanes] = older[lanes] + share * (newer[lanes] - older[lanes])


@vectorised
def _reconcile(u: Reals, lead: Real, last: Reals, given: Reals, astray: Reals, due: Reals) -> Real:
    """Take the line's commands by both delays, in given and due, and return how far u is off."""
    ((off,),) = tile(u, 1, 1)
    for lanes in cover(u, u.size):
        own = given[lanes]
        theirs = u[lanes].where(u[lanes].equals(u[lanes]), own)
        beyond = (abs(theirs - own) - abs(own) * _ROUNDING).at_least(0.0)
        # Other commands than the line's are carried over to the true delay along their last step.
        shift = (due[lanes] - own).where(beyond.equals(0.0), lead * (theirs - last[lanes]))
        due[lanes], given[lanes], astray[lanes] = theirs + shift, theirs, own - theirs
        off += beyond
    return off.total()


@vectorised
def _settle(flat: Reals, lag: Real, last: Reals, applied: Reals) -> None:
    """Turn the commands that are due into what is on the mirror."""
    for lanes in cover(flat, flat.size):
        wanted = applied[lanes] - flat[lanes]
        applied[lanes] = wanted + lag * (last[lanes] - wanted)


@kernel
def _delayed(line: Floats, delay: float, out: Floats) -> None:
    _mix(1 - delay % 1, line[int(delay) - 1], line[int(delay)], out)


@kernel
def take_over(mirror: Mirror, u: Floats, line: Floats, shape: Shape) -> None:
    """Go on as if the mirror had always held u, where that is given."""
    for i in range(len(u)):
        line[:, i] = u[i] if u[i] == u[i] else line[0, i]
    copy(line[0], shape.given)
    copy(line[0], shape.applied)
    _settle(mirror.flat, 0.0, shape.given, shape.applied)


@kernel
def follow(mirror: Mirror, u: Floats, line: Floats, old: Shape, new: Shape, astray: Floats) -> bool:
    """Move the mirror on by a frame, and tell whether it held other commands than the line's.

    With an empty u it held those. Otherwise `astray` gets the line's commands less u.
    """
    _delayed(line, mirror.told, new.given)
    _delayed(line, mirror.delay, new.applied)
    off = _reconcile(u, mirror.told - mirror.delay, old.given, new.given, astray, new.applied)
    _settle(mirror.flat, mirror.lag, old.applied, new.applied)
    return bool(off != 0)
