"""One file in the Adaptive Optics Telemetry (AOT) standard, as the arguments of `ao.learn`."""

import gzip
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from fastttkf.checks import Array, counted, refuse_dense, size_text
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike, about
from fastttkf.host import optional
from fastttkf.readers.compressed import unpacked

_LINK = re.compile(r"(FILE|URL)REF<(.+)>\d*")
_METRES = {"": 1.0, "m": 1.0, "mm": 1e-3, "um": 1e-6, "micron": 1e-6, "nm": 1e-9}


class _Stream(NamedTuple):
    """Rows, and the number of the frame that each belongs to."""

    rows: Array
    frames: Array


class _Mirror(NamedTuple):
    """What one control loop adds to the columns."""

    loop: Any
    interaction: Array  # (slopes, actuators)
    modes: Array | None
    sent: _Stream | None
    flat: Array | None


def is_aot(path: PathLike) -> bool:
    """Tell whether a file is FITS, perhaps gzipped, with the standard's version in its header."""
    try:
        with open(path, "rb") as file:
            start = file.peek(2)[:2]
            head = (gzip.open(file) if start == b"\x1f\x8b" else file).read(2**16)  # noqa: SIM115
    except (OSError, EOFError, zlib.error):
        return False  # The reader of series says what is wrong with it.
    return head.startswith(b"SIMPLE  =") and b"AOT-VERS=" in head


def read_aot(
    path: PathLike, name: str | None = None, given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the keywords of `ao.learn` for the loop of this name, or for the high-order one.

    `given` holds keywords that replace the file's. The slopes keep the file's order of
    subapertures, one dimension after the other, since the running loop will supply them so.
    """
    found = dict(given or {})
    with about(path):
        loops = _system(path).loops
        loop, *others = _on_one_sensor(loops, name)
        slopes = _slopes(loop)
        mirrors = _mirrors([loop, *others], slopes, found)
        if passed := [each.uid for each in loops if all(each is not o for o in (loop, *others))]:
            caution(f"the loop {loop.uid!r} is used, and not {_listed(passed)}; --loop chooses")
        found["slopes"], found["commands"] = _aligned(slopes, mirrors)
        found["interaction"] = np.hstack([mirror.interaction for mirror in mirrors])
        found["modes"] = _joint_modes(mirrors, found.get("modes"))
        if found["modes"] is not None:
            found["interaction"] = np.nan_to_num(found["interaction"]) @ found["modes"]
        readers = {
            "valid": lambda: _valid(loop.input_sensor),
            "actuators": lambda: _positions(loop.commanded_corrector),
            "delay": lambda: _delay([mirror.loop for mirror in mirrors]),
            "reference": lambda: _reference(loop, slopes.rows),
            "flat": lambda: _flat(mirrors),
        }
        found |= {key: read() for key, read in readers.items() if key not in found}
        limit = found.get("limit", {})
        if isinstance(limit, Mapping) and len(limit) < 2:
            strokes = np.concatenate([np.full(_width(m.loop), _stroke(m)) for m in mirrors])
            if np.isfinite(strokes).any():
                found["limit"] = {"low": -strokes, "high": strokes, **limit}
    return {key: value for key, value in found.items() if value is not None or key == "commands"}


def _system(path: PathLike) -> Any:
    aotpy = optional("aotpy", "aot", "reading an AOT file")
    fits = optional("astropy.io.fits", "aot", "reading an AOT file")
    folder = Path(path).resolve().parent
    plain = unpacked(path)
    try:
        # Left to itself, aotpy downloads a linked image, or opens a window to ask for it.
        with fits.open(os.fspath(plain)) as units:
            tables = [unit.data for unit in units if isinstance(unit, fits.BinTableHDU)]
            cells = [cell for table in tables for row in table for cell in row]
        links = [m for cell in cells if isinstance(cell, str) and (m := _LINK.fullmatch(cell))]
        absent = [m[2] for m in links if m[1] == "URL" or not (folder / m[2]).is_file()]
        if absent:
            caution(f"no linked image is read, since {_listed(absent)} is not beside the file")
        externals = {"externals": "ignore" if absent else "enforce", "externals_directory": folder}
        return aotpy.AOSystem.read_from_file(os.fspath(plain), "fits", **externals)
    except MemoryError:
        raise
    except Exception as error:  # Neither library keeps to a class of its own.
        raise InputError(f"is damaged, or breaks the AOT standard: {error}") from None


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _width(loop: Any) -> int:
    return int(loop.commanded_corrector.n_valid_actuators)


def _on_one_sensor(loops: list[Any], name: str | None) -> list[Any]:
    """Return the chosen control loop, and then those by which its sensor feeds other mirrors."""
    control = [loop for loop in loops if hasattr(loop, "input_sensor")]
    if not control:
        raise InputError("has no control loop; save the slopes alone, and give --interaction")
    if name is None:
        sizes = [(_width(c), c.input_sensor.n_valid_subapertures, bool(c.closed)) for c in control]
        chosen = [loop for loop, size in zip(control, sizes, strict=True) if size == max(sizes)]
    else:
        chosen = [loop for loop in control if loop.uid == name]
    if len(chosen) != 1:
        fault = "several high-order loops" if chosen else f"no control loop named {name!r}"
        names = _listed([loop.uid for loop in chosen or control])
        raise InputError(f"has {fault}; give --loop with one of {names}")
    for loop in control:
        new = all(loop.commanded_corrector is not each.commanded_corrector for each in chosen)
        if new and loop.input_sensor is chosen[0].input_sensor:
            chosen.append(loop)
    return chosen


def _data(image: Any) -> Array | None:
    if image is None or image.data is None or not image.data.size:
        return None
    refuse_dense(image.name, image.data.shape)
    return np.array(image.data, np.result_type(image.data.dtype.newbyteorder("="), np.float32))


def _by_slope(array: Array, sensor: Any, what: str, advice: str) -> Array:
    """Flatten the last axes, (dimensions, subapertures), or the reverse if only that fits."""
    shape = (int(sensor.dimensions), int(sensor.n_valid_subapertures))
    if array.shape[1:] != shape and array.shape[1:] == shape[::-1]:
        array = array.swapaxes(1, 2)
    if array.shape[1:] != shape and (shape[0] > 1 or array.shape[1:] != shape[1:]):
        raise InputError(
            f"the shape of {what} does not fit the sensor {sensor.uid!r}, with "
            f"{counted(shape[1], 'subaperture')} and {counted(shape[0], 'dimension')}; {advice}"
        )
    return array.reshape(len(array), -1)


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


def _slopes(loop: Any) -> _Stream:
    sensor = loop.input_sensor
    if (data := _data(sensor.measurements)) is None:
        raise InputError(f"the sensor {sensor.uid!r} has no measurements; --loop chooses another")
    rows = _by_slope(data, sensor, "the measurements", "AOT has frames x dimensions x subapertures")
    frames = _numbered(rows, sensor.measurements, loop, "measurements")
    if frames is None and (sent := _data(loop.commands)) is not None and len(sent) == len(rows):
        frames = _numbered(rows, loop.commands, loop, "commands")
    if frames is None:
        time = sensor.measurements.time or loop.time
        steps = np.diff(np.array(time.timestamps if time else [], float))
        if len(steps) and (jumps := int((steps > 1.5 * np.median(steps)).sum())):
            caution(
                f"the timestamps have {counted(jumps, 'jump')}, but without frame numbers "
                "no frame counts as dropped"
            )
    return _Stream(rows, np.arange(len(rows)) if frames is None else frames)


def _mirrors(loops: list[Any], slopes: _Stream, given: Mapping[str, Any]) -> list[_Mirror]:
    """Return the first loop's mirror, and those of the others that are described well enough."""
    shared = {key: given[key] for key in ("commands", "interaction") if key in given}
    if "interaction" in given and "modes" in given:
        shared["interaction"] = _per_actuator(given["interaction"], given["modes"], "--modes")
    edges = np.cumsum([_width(loop) for loop in loops])
    # An array with a column for every mirror's actuators is shared out; any other is the first's.
    parts = {
        key: np.split(array, edges[:-1], axis=1) if array.shape[1] == edges[-1] else [array]
        for key, array in shared.items()
    }
    mirrors = []
    for k, loop in enumerate(loops):
        own = {key: pieces[k] for key, pieces in parts.items() if k < len(pieces)}
        try:
            mirrors.append(_mirror(loop, slopes, own, given))
        except InputError as error:
            if not k or own:
                raise InputError(f"the loop {loop.uid!r} {error}") from None
            caution(
                f"the mirror {loop.commanded_corrector.uid!r} is left out, so its motion counts as "
                f"turbulence: the loop {loop.uid!r} {error}, with columns for all the mirrors"
            )
    if len(mirrors) > 1:
        names = (f"{_width(m.loop)} for {m.loop.commanded_corrector.uid!r}" for m in mirrors)
        caution(f"the commands are {', then '.join(names)}")
    return mirrors


def _mirror(
    loop: Any, slopes: _Stream, own: Mapping[str, Array], flags: Mapping[str, Any]
) -> _Mirror:
    count, outputs = _width(loop), slopes.rows.shape[1]
    matrix = own["interaction"] if "interaction" in own else _interaction(loop)
    modal = matrix.shape[1] != count or ("interaction" not in own and _is_modal(loop))
    modes = _data(loop.modes_to_commands)
    if modes is not None and (modes.ndim != 2 or len(modes) != count):
        if "modes" not in flags:
            raise InputError(
                f"has {count} actuators but {size_text(modes.shape)} modes_to_commands; "
                "give --modes"
            )
        modes = None
    if len(matrix) != outputs:
        raise InputError(f"has {outputs} slopes but --interaction has {len(matrix)} rows")
    if modal:
        basis = flags.get("modes") if modes is None else modes
        if basis is None or basis.shape != (count, matrix.shape[1]):
            raise InputError(
                f"has {count} actuators, an interaction of {counted(matrix.shape[1], 'column')}, "
                "and no modes that link them; give --modes or --interaction"
            )
        matrix = _per_actuator(matrix, basis, "its modes")
    flat = None if "flat" in flags else _data(loop.ref_commands)
    if flat is not None and (flat.size != count or not np.isfinite(flat).all()):
        raise InputError(f"must have {count} finite reference commands; give --flat")
    return _Mirror(loop, matrix, modes, _sent(loop, slopes, own.get("commands")), flat)


def _is_modal(loop: Any) -> bool:
    return _data(loop.interaction_matrix) is None


def _interaction(loop: Any) -> Array:
    data = _data(loop.modes_to_measurements if _is_modal(loop) else loop.interaction_matrix)
    if data is None:
        raise InputError("has no interaction matrix; give --interaction")
    try:
        # The standard has (subapertures, dimensions, actuators), the reverse of the measurements.
        return _by_slope(data.T, loop.input_sensor, "it", "give --interaction").T
    except InputError as error:
        raise InputError(f"has a {size_text(data.shape)} interaction: {error}") from None


def _independent(modes: Array) -> Array:
    """Return which columns to keep, since a loop's modes may be zero or repeat on one mirror."""
    if not np.isfinite(modes).all() or not modes.any():
        raise InputError("has modes that are all zero, or not finite; give others with --modes")
    sizes = np.linalg.norm(modes.astype(float), axis=0)
    triangle, order = scipy.linalg.qr(modes / np.where(sizes, sizes, 1), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(abs(triangle.diagonal()) > 1e-4)])


def _per_actuator(matrix: Array, modes: Array, what: str) -> Array:
    """Return the interaction of the actuators that has this one along the modes."""
    if modes.shape[1] != matrix.shape[1]:
        raise InputError(f"{what} has {modes.shape[1]} columns and --interaction {matrix.shape[1]}")
    kept = _independent(modes)
    return np.nan_to_num(matrix[:, kept]) @ np.linalg.pinv(modes[:, kept].astype(float))


def _joint_modes(mirrors: list[_Mirror], given: Array | None) -> Array | None:
    """Return the modes of all the mirrors, or None if they allow any commands."""
    widths = [_width(mirror.loop) for mirror in mirrors]
    if given is not None and len(given) == sum(widths):
        return given
    if given is not None and len(given) != widths[0]:
        raise InputError(f"its mirror has {widths[0]} actuators but --modes has {len(given)} rows")
    blocks = [] if given is None else [given]
    for mirror in mirrors[len(blocks) :]:
        modes = np.eye(_width(mirror.loop)) if mirror.modes is None else mirror.modes
        blocks.append(modes[:, _independent(modes)])
    joint = scipy.linalg.block_diag(*blocks)
    return joint if given is not None or joint.shape[1] < len(joint) else None


def _sent(loop: Any, slopes: _Stream, given: Array | None) -> _Stream | None:
    rows = _data(loop.commands) if given is None else given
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
    if rows.shape[1] != _width(loop) or (frames is None and len(rows) != len(slopes.rows)):
        raise InputError(
            f"has {size_text(rows.shape)} commands; give --commands as "
            f"{len(slopes.rows)}x{_width(loop)}, with a row for each row of measurements"
        )
    if frames is not None and np.isin(slopes.frames, frames).mean() < 0.5:
        raise InputError("has commands for under half of the measured frames; give --commands")
    return _Stream(rows, slopes.frames if frames is None else frames)


def _aligned(slopes: _Stream, mirrors: list[_Mirror]) -> tuple[Array, Array | None]:
    """Return slopes and commands with a row for each frame, and NaN where one was dropped."""
    streams = [slopes, *(mirror.sent for mirror in mirrors if mirror.sent)]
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

    def spread(stream: _Stream) -> Array:
        rows = np.full(
            (len(frames), stream.rows.shape[1]), np.nan, np.result_type(stream.rows, "f")
        )
        rows[np.isin(frames, stream.frames)] = stream.rows[np.isin(stream.frames, frames)]
        return rows

    if len(streams) == 1:
        return spread(slopes), None
    resting = [np.broadcast_to(_level(m), (len(frames), _width(m.loop))) for m in mirrors]
    columns = [spread(m.sent) if m.sent else at for m, at in zip(mirrors, resting, strict=True)]
    return spread(slopes), np.hstack(columns)


def _level(mirror: _Mirror) -> Array:
    """Return a mirror's reference commands, or else its mean ones, or else zeros."""
    if mirror.flat is not None:
        return mirror.flat.ravel()
    if mirror.sent is None:
        return np.zeros(_width(mirror.loop), np.float32)
    return np.ma.masked_invalid(mirror.sent.rows).mean(axis=0).filled(0)


def _flat(mirrors: list[_Mirror]) -> Array | None:
    unknown = [mirror.loop.uid for mirror in mirrors if mirror.flat is None]
    if len(unknown) == len(mirrors):
        return None
    if unknown:
        caution(
            f"{_listed(unknown)} has no reference commands, so its mean is its flat; see --flat"
        )
    return np.concatenate([_level(mirror) for mirror in mirrors])


def _valid(sensor: Any) -> Array | None:
    cells, count = _data(sensor.subaperture_mask), sensor.n_valid_subapertures
    if hasattr(sensor, "n_sides") or count == 1:
        if cells is not None:
            caution(f"the mask of {sensor.uid!r} is not used: only an array of lenslets needs one")
        return None
    if cells is None:
        caution(f"{sensor.uid!r} has no subaperture mask; --valid may give a better controller")
        return None
    if np.isin(cells, (0, 1)).all() and cells.sum() == count:
        cells = np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1)
    if cells.ndim != 2 or not np.array_equal(np.sort(cells[cells != -1]), np.arange(count)):
        raise InputError(
            f"the subaperture mask of {sensor.uid!r} must be a grid with each of 0 to {count - 1} "
            "once, and -1 elsewhere; give --valid"
        )
    square = [(0, max(cells.shape) - size) for size in cells.shape]
    return np.pad(cells.astype(np.int64), square, constant_values=-1)


def _positions(corrector: Any) -> Array | None:
    count = corrector.n_valid_actuators
    if count <= 2:
        return None
    if not corrector.actuator_coordinates:
        caution(f"{corrector.uid!r} has no coordinates; --actuators may give a better controller")
        return None
    places = np.array([(each.y, each.x) for each in corrector.actuator_coordinates], float)
    if not np.isfinite(places).all() or not len(np.unique(places, axis=0)) == len(places) == count:
        raise InputError(
            f"{corrector.uid!r} must have {count} different actuator coordinates; give --actuators"
        )
    return places


def _delay(loops: list[Any]) -> float | None:
    """AOT counts from the middle of the exposure to the middle of the command, as we do."""
    first, *others = loops
    if first.delay is None:
        caution(f"the loop {first.uid!r} has no delay, so the search starts at 2; see --delay")
        return None
    if not 1 <= first.delay <= 32:
        raise InputError(
            f"the loop {first.uid!r} has a delay of {first.delay:g}, but it must be from 1 to 32 "
            "frames, from the middle of the exposure to the middle of the command; give --delay"
        )
    if differing := [loop.uid for loop in others if loop.delay not in (None, first.delay)]:
        caution(f"a plan has one delay, so {first.delay:g} is taken for {_listed(differing)} too")
    return float(first.delay)


def _reference(loop: Any, slopes: Array) -> Array | None:
    if (data := _data(loop.input_sensor.ref_measurements)) is None:
        return None
    advice = "give --reference"
    target = _by_slope(data[None], loop.input_sensor, "the reference measurements", advice)[0]
    mean = np.ma.masked_invalid(slopes).mean(axis=0, dtype=float)
    if loop.closed and ((mean - target) ** 2).sum() > 4 * (mean**2).sum():
        caution(
            "the closed loop's measurements rest near zero and not near their reference; "
            "if that was already subtracted, give --reference 0"
        )
    return target


def _stroke(mirror: _Mirror) -> float:
    """Return how far the commands may go from zero, in their own unit."""
    corrector, image = mirror.loop.commanded_corrector, mirror.loop.commands
    if (stroke := getattr(corrector, "stroke", None)) is None:
        return np.inf
    unit = str(getattr(image, "unit", None) or "")
    size = stroke / _METRES.get(unit, np.nan)
    reached = [_level(mirror), *([mirror.sent.rows] if mirror.sent else [])]
    if size > 0 and not any((abs(each) > 1.001 * size).any() for each in reached):
        return float(size)
    fault = f"are in {unit!r}" if unit not in _METRES else "exceed it"
    caution(
        f"the stroke of {corrector.uid!r}, {stroke:g} m, is not used, since the commands {fault}; "
        "give --limit, or --low and --high"
    )
    return np.inf
