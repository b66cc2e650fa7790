"""The loop over a record's frames, for every method.

It can stop after any part of a frame, and goes on from there when it is called again.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import copy, fill_from
from fastttkf.kernels.binding import Bound, Call, arguments, invoke
from fastttkf.kernels.exchange import Mean, write_mean
from fastttkf.kernels.jit import Floats, Ints, entry
from fastttkf.kernels.status import ENOUGH, OK, PREDICT, UPDATE

#: The cursor: the frame, its next part, and the frame at which the record ends.
FRAME, PART, END = range(3)
CHANGING, UPDATING, NOTING, PREDICTING, NOTING_LATE = range(5)


class Ports(NamedTuple):
    """A filter, and what is done to it before and after its stages."""

    y: Floats
    u: Floats
    innovation: Floats
    run: Call
    change: Call  # of the frame, as is `note`
    note: Call
    late: int  # whether `note` follows the prediction, and not the update


class Kept(NamedTuple):
    """The results, with a frame in each row. One that is not wanted has no rows."""

    filtered: Floats
    predicted: Floats
    innovations: Floats


@entry("whole records")
def play(bound: Bound[Ports, Mean, Floats, Floats, Kept, Ints], stop: int) -> int:
    """Go on up to the frame `stop`, or return the first status that is not OK."""
    ports, mean, measurements, inputs, kept, cursor = arguments(bound)
    while cursor[FRAME] < min(stop, cursor[END]):
        frame, part, outcome = cursor[FRAME], cursor[PART], OK
        if part == CHANGING:
            outcome = invoke(ports.change, frame)
        elif part == UPDATING:
            fill_from(ports.y, measurements[frame])
            if len(inputs):
                fill_from(ports.u, inputs[frame])
            outcome = invoke(ports.run, UPDATE)
            if len(kept.filtered):
                write_mean(mean, kept.filtered[frame])
            if len(kept.innovations):
                copy(ports.innovation, kept.innovations[frame])
        elif part == PREDICTING:
            outcome = invoke(ports.run, PREDICT)
            if len(kept.predicted):
                write_mean(mean, kept.predicted[frame])
        elif part == (NOTING_LATE if ports.late else NOTING):
            outcome = invoke(ports.note, frame)
        if outcome == ENOUGH:
            cursor[END] = frame + 1
        elif outcome != OK:
            return outcome
        ended = part >= NOTING_LATE
        cursor[FRAME] += ended
        cursor[PART] = CHANGING if ended else part + 1
    return OK


@entry(None)
def answer(bound: Bound[int], _: int) -> int:
    """Do nothing, and give the status that it was bound to."""
    return arguments(bound)[0]
