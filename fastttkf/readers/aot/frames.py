"""The slopes and commands of an AOT file, matched by their frame numbers."""

from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array, counted, size_text
from fastttkf.errors import InputError, caution
from fastttkf.readers.aot.opening import by_slope, data_of, width_of


class Stream(NamedTuple):
    """Rows, and the number of the frame that each belongs to."""

    rows: Array
    frames: Array


def _numbered(rows: Array, image: Any, loop: Any, what: str) -> Array | None:
    """Return the rows' frame numbers, from their own clock or else from the loop's."""
    for time in (image.time, loop.time):
        if time is None or not len(time.frame_numbers):
            continue
        frames = np.array(time.frame_numbers, float)
        if len(frames) != len(rows):
            raise InputError(f"has {len(rows)} frames of {what} but {len(frames)} frame numbers")
        if not (np.isfinite(frames).all() and (np.diff(frames) >= 1).all()):
            raise InputError(f"the frame numbers of {what} must rise, but repeat or go back")
        return frames.round().astype(np.int64)
    return None


def slopes_of(loop: Any) -> Stream:
    """Return the measurements of a loop's sensor."""
    sensor = loop.input_sensor
    if (data := data_of(sensor.measurements)) is None:
        raise InputError(f"the sensor {sensor.uid!r} has no measurements; --loop chooses another")
    rows = by_slope(data, sensor, "the measurements", "AOT has frames x dimensions x subapertures")
    frames = _numbered(rows, sensor.measurements, loop, "measurements")
    if frames is None and (sent := data_of(loop.commands)) is not None and len(sent) == len(rows):
        frames = _numbered(rows, loop.commands, loop, "commands")
    if frames is None:
        time = sensor.measurements.time or loop.time
        steps = np.diff(np.array(time.timestamps if time else [], float))
        if len(steps) and (jumps := int((steps > 1.5 * np.median(steps)).sum())):
            caution(
                f"the timestamps have {counted(jumps, 'jump')}, but without frame numbers "
                "no frame counts as dropped"
            )
    return Stream(rows, np.arange(len(rows)) if frames is None else frames)


def commands_of(loop: Any, slopes: Stream, given: Array | None) -> Stream | None:
    """Return the given commands or else the loop's own, or None if it was open."""
    rows = data_of(loop.commands) if given is None else given
    if rows is None:
        if loop.closed:
            raise InputError("was closed but has no commands; give --commands")
        if loop.closed is None:
            caution(f"the loop {loop.uid!r} has no commands, so it is taken to have been open")
        return None
    if given is None and loop.closed is False:
        caution(f"the loop {loop.uid!r} was open, so its commands are not used; see --commands")
        return None
    rows = rows.reshape(len(rows), -1)
    frames = None if given is not None else _numbered(rows, loop.commands, loop, "commands")
    if rows.shape[1] != width_of(loop) or (frames is None and len(rows) != len(slopes.rows)):
        raise InputError(
            f"has {size_text(rows.shape)} commands; give --commands as "
            f"{len(slopes.rows)}x{width_of(loop)}, with a row for each row of measurements"
        )
    if frames is not None and np.isin(slopes.frames, frames).mean() < 0.5:
        raise InputError("has commands for under half of the measured frames; give --commands")
    return Stream(rows, slopes.frames if frames is None else frames)


def aligned(slopes: Stream, sent: list[Stream | Array]) -> tuple[Array, Array | None]:
    """Return slopes and commands with a row for each frame, and NaN where one was dropped.

    Each mirror has a stream of commands, or one row at which it rests.
    """
    streams = [slopes, *(each for each in sent if isinstance(each, Stream))]
    first = max(stream.frames[0] for stream in streams)
    last = min(stream.frames[-1] for stream in streams)
    within = slopes.frames[(slopes.frames >= first) & (slopes.frames <= last)]
    if len(within) < 2 or 4 * len(within) < (last - first) // np.gcd.reduce(np.diff(within)):
        raise InputError(f"holds only {len(within)} of the frames {first} to {last}; record more")
    if (step := np.gcd.reduce(np.diff(within))) > 1:
        caution(f"the frame numbers rise by {step}, which is taken as one frame of the loop")
    frames = np.arange(within[0], within[-1] + 1, step)
    if unused := max(np.count_nonzero(~np.isin(stream.frames, frames)) for stream in streams):
        caution(f"slopes and commands do not share {counted(int(unused), 'frame')}, left out")

    def spread(stream: Stream) -> Array:
        rows = np.full(
            (len(frames), stream.rows.shape[1]), np.nan, np.result_type(stream.rows, "f")
        )
        rows[np.isin(frames, stream.frames)] = stream.rows[np.isin(stream.frames, frames)]
        return rows

    if len(streams) == 1:
        return spread(slopes), None
    columns = [
        spread(each) if isinstance(each, Stream) else np.tile(each, (len(frames), 1))
        for each in sent
    ]
    return spread(slopes), np.hstack(columns)
