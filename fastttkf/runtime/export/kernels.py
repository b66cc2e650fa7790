"""What a `Runner` does around an engine's kernel, for a caller in C.

The last argument of each kernel is that caller's own: numbers, and addresses that may be 0.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import all_finite, array_at, clear, copy
from fastttkf.kernels.binding import Bound, Call, arguments, invoke
from fastttkf.kernels.exchange import Mean, write_mean
from fastttkf.kernels.jit import Floats, Ints, entry, inline
from fastttkf.kernels.monitor import DOUBT
from fastttkf.kernels.status import BAD_INPUT, DOUBTFUL, OK, UPDATE

#: What only a caller in C can be told. It never sees DOUBTFUL, so that number is free.
BAD_ARGUMENT, BAD_MEMORY, NOT_INITIALISED, WRONG_PROCESSOR, INTERNAL = range(DOUBTFUL, DOUBTFUL + 5)
#: The words that a filter's memory starts with: the sign that `init` has run, and as bits the
#: doubts that the caller has yet to read.
STAMP, PENDING = HEAD = range(2)

_PURPOSE = "an export"


class Ports(NamedTuple):
    """What a step passes through."""

    head: Ints
    y: Floats
    u: Floats
    absent_input: float
    run: Call
    flags: Ints  # the monitor's
    written: int  # the entries of the mean, or 0 if they are too many to write out


@inline
def _receive(address: int, absent: float, buffer: Floats) -> None:
    if address:
        copy(array_at(address, buffer, len(buffer)), buffer)
    else:
        buffer[:] = absent


@inline
def _all_below(indices: Ints, limit: int) -> bool:
    inside = True
    for index in indices:
        inside &= 0 <= index < limit
    return inside


@entry(_PURPOSE)
def advance(bound: Bound[Ports, Mean], given: tuple[int, int, int, int]) -> int:
    """Run the stages on a y and a u, keep any doubts for later, and write out the mean."""
    ports, mean = arguments(bound)
    stages, y, u, out = given
    if out and not ports.written:
        return BAD_ARGUMENT
    if stages & UPDATE:
        _receive(y, math.nan, ports.y)
    _receive(u, ports.absent_input, ports.u)
    while True:
        outcome = invoke(ports.run, stages)
        if outcome != DOUBTFUL:
            break
        ports.head[PENDING] |= ports.flags[DOUBT]
    if outcome != OK:
        clear(ports.y)  # A prediction would look at it again.
    elif out:
        write_mean(mean, array_at(out, ports.y, ports.written))
    return outcome


@entry(_PURPOSE)
def values(bound: Bound[Mean], given: tuple[int, int, int]) -> int:
    """Write the mean's entries at some indices."""
    (mean,) = arguments(bound)
    places, count, out = given
    indices = array_at(places, np.int64, count)
    if count < 0 or (count and not (places and out)) or not _all_below(indices, mean.states):
        return BAD_ARGUMENT
    invoke(mean.read, (indices, array_at(out, mean.whole, count * mean.vectors)))
    return OK


@entry(_PURPOSE)
def set_C(bound: Bound[Call, Mean, int, int], given: tuple[int, int]) -> int:
    """Hand an `Intake` its indices and its numbers, if they are usable."""
    take, mean, points, count = arguments(bound)
    places, numbers = given
    entries = array_at(places, np.int64, points), array_at(numbers, mean.whole, count)
    if not numbers or (points and not places) or not _all_below(entries[0], mean.states):
        return BAD_ARGUMENT
    if not all_finite(entries[1]):
        return BAD_INPUT
    invoke(take, entries)
    return OK
