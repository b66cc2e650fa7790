"""A control loop of an AOT file, as the arguments of `ao.learn`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike, about
from fastttkf.readers.aot.frames import aligned, slopes_of
from fastttkf.readers.aot.mirrors import (
    flat_of,
    joint_modes,
    level_of,
    mirrors_of,
    positions_of,
    stroke_of,
)
from fastttkf.readers.aot.opening import by_slope, data_of, listed, system_of, width_of


def read_aot(
    path: PathLike, name: str | None = None, given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the keywords of `ao.learn` for the loop of this name, or for the high-order one.

    `given` holds keywords that replace the file's. The slopes keep the file's order of
    subapertures, one dimension after the other, since the running loop will supply them so.
    """
    found = dict(given or {})
    with about(path):
        loops = system_of(path).loops
        loop, *others = _on_one_sensor(loops, name)
        slopes = slopes_of(loop)
        mirrors = mirrors_of([loop, *others], slopes, found)
        if passed := [each.uid for each in loops if all(each is not o for o in (loop, *others))]:
            caution(f"the loop {loop.uid!r} is used, and not {listed(passed)}; --loop chooses")
        sent = [mirror.sent or level_of(mirror) for mirror in mirrors]
        found["slopes"], found["commands"] = aligned(slopes, sent)
        found["interaction"] = np.hstack([mirror.interaction for mirror in mirrors])
        found["modes"] = joint_modes(mirrors, found.get("modes"))
        if found["modes"] is not None:
            found["interaction"] = np.nan_to_num(found["interaction"]) @ found["modes"]
        readers = {
            "valid": lambda: _valid(loop.input_sensor),
            "actuators": lambda: positions_of(loop.commanded_corrector),
            "delay": lambda: _delay([mirror.loop for mirror in mirrors]),
            "reference": lambda: _reference(loop, slopes.rows),
            "flat": lambda: flat_of(mirrors),
        }
        found |= {key: read() for key, read in readers.items() if key not in found}
        limit = found.get("limit", {})
        if isinstance(limit, Mapping) and len(limit) < 2:
            strokes = np.concatenate([np.full(width_of(m.loop), stroke_of(m)) for m in mirrors])
            if np.isfinite(strokes).any():
                found["limit"] = {"low": -strokes, "high": strokes, **limit}
    return {key: value for key, value in found.items() if value is not None or key == "commands"}


def _on_one_sensor(loops: list[Any], name: str | None) -> list[Any]:
    """Return the chosen control loop, and then those by which its sensor feeds other mirrors."""
    control = [loop for loop in loops if hasattr(loop, "input_sensor")]
    if not control:
        raise InputError("has no control loop; save the slopes alone, and give --interaction")
    if name is None:
        sizes = [
            (width_of(c), c.input_sensor.n_valid_subapertures, bool(c.closed)) for c in control
        ]
        chosen = [loop for loop, size in zip(control, sizes, strict=True) if size == max(sizes)]
    else:
        chosen = [loop for loop in control if loop.uid == name]
    if len(chosen) != 1:
        fault = "several high-order loops" if chosen else f"no control loop named {name!r}"
        names = listed([loop.uid for loop in chosen or control])
        raise InputError(f"has {fault}; give --loop with one of {names}")
    for loop in control:
        new = all(loop.commanded_corrector is not each.commanded_corrector for each in chosen)
        if new and loop.input_sensor is chosen[0].input_sensor:
            chosen.append(loop)
    return chosen


def _valid(sensor: Any) -> Array | None:
    cells, count = data_of(sensor.subaperture_mask), sensor.n_valid_subapertures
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
        caution(f"a plan has one delay, so {first.delay:g} is taken for {listed(differing)} too")
    return float(first.delay)


def _reference(loop: Any, slopes: Array) -> Array | None:
    if (data := data_of(loop.input_sensor.ref_measurements)) is None:
        return None
    advice = "give --reference"
    target = by_slope(data[None], loop.input_sensor, "the reference measurements", advice)[0]
    mean = np.ma.masked_invalid(slopes).mean(axis=0, dtype=float)
    if loop.closed and ((mean - target) ** 2).sum() > 4 * (mean**2).sum():
        caution(
            "the closed loop's measurements rest near zero and not near their reference; "
            "if that was already subtracted, give --reference 0"
        )
    return target
