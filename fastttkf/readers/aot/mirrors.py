"""The mirrors that one sensor of an AOT file drives, side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from fastttkf.checks import Array, counted, size_text
from fastttkf.errors import InputError, caution
from fastttkf.readers.aot.frames import Stream, commands_of
from fastttkf.readers.aot.opening import by_slope, data_of, listed, width_of

_METRES = {"": 1.0, "m": 1.0, "mm": 1e-3, "um": 1e-6, "micron": 1e-6, "nm": 1e-9}


class Mirror(NamedTuple):
    """What one control loop adds to the columns."""

    loop: Any
    interaction: Array  # (slopes, actuators)
    modes: Array | None
    sent: Stream | None
    flat: Array | None


def mirrors_of(loops: list[Any], slopes: Stream, given: Mapping[str, Any]) -> list[Mirror]:
    """Return the first loop's mirror, and those of the others that are described well enough."""
    shared = {key: given[key] for key in ("commands", "interaction") if key in given}
    if "interaction" in given and "modes" in given:
        shared["interaction"] = _per_actuator(given["interaction"], given["modes"], "--modes")
    edges = np.cumsum([width_of(loop) for loop in loops])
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
        names = (f"{width_of(m.loop)} for {m.loop.commanded_corrector.uid!r}" for m in mirrors)
        caution(f"the commands are {', then '.join(names)}")
    return mirrors


def _mirror(
    loop: Any, slopes: Stream, own: Mapping[str, Array], flags: Mapping[str, Any]
) -> Mirror:
    count, outputs = width_of(loop), slopes.rows.shape[1]
    matrix = own["interaction"] if "interaction" in own else _interaction(loop)
    modal = matrix.shape[1] != count or ("interaction" not in own and _is_modal(loop))
    modes = data_of(loop.modes_to_commands)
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
    flat = None if "flat" in flags else data_of(loop.ref_commands)
    if flat is not None and (flat.size != count or not np.isfinite(flat).all()):
        raise InputError(f"must have {count} finite reference commands; give --flat")
    return Mirror(loop, matrix, modes, commands_of(loop, slopes, own.get("commands")), flat)


def _is_modal(loop: Any) -> bool:
    return data_of(loop.interaction_matrix) is None


def _interaction(loop: Any) -> Array:
    data = data_of(loop.modes_to_measurements if _is_modal(loop) else loop.interaction_matrix)
    if data is None:
        raise InputError("has no interaction matrix; give --interaction")
    try:
        # The standard has (subapertures, dimensions, actuators), the reverse of the measurements.
        return by_slope(data.T, loop.input_sensor, "it", "give --interaction").T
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


def joint_modes(mirrors: list[Mirror], given: Array | None) -> Array | None:
    """Return the modes of all the mirrors, or None if they allow any commands."""
    widths = [width_of(mirror.loop) for mirror in mirrors]
    if given is not None and len(given) == sum(widths):
        return given
    if given is not None and len(given) != widths[0]:
        raise InputError(f"its mirror has {widths[0]} actuators but --modes has {len(given)} rows")
    blocks = [] if given is None else [given]
    for mirror in mirrors[len(blocks) :]:
        modes = np.eye(width_of(mirror.loop)) if mirror.modes is None else mirror.modes
        blocks.append(modes[:, _independent(modes)])
    joint = scipy.linalg.block_diag(*blocks)
    return joint if given is not None or joint.shape[1] < len(joint) else None


def level_of(mirror: Mirror) -> Array:
    """Return a mirror's reference commands, or else its mean ones, or else zeros."""
    if mirror.flat is not None:
        return mirror.flat.ravel()
    if mirror.sent is None:
        return np.zeros(width_of(mirror.loop), np.float32)
    return np.ma.masked_invalid(mirror.sent.rows).mean(axis=0).filled(0)


def flat_of(mirrors: list[Mirror]) -> Array | None:
    """Return the reference commands of all the mirrors, if any has them."""
    unknown = [mirror.loop.uid for mirror in mirrors if mirror.flat is None]
    if len(unknown) == len(mirrors):
        return None
    if unknown:
        caution(f"{listed(unknown)} has no reference commands, so its mean is its flat; see --flat")
    return np.concatenate([level_of(mirror) for mirror in mirrors])


def positions_of(corrector: Any) -> Array | None:
    """Return the actuators' coordinates, down and across."""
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


def stroke_of(mirror: Mirror) -> float:
    """Return how far the commands may go from zero, in their own unit."""
    corrector, image = mirror.loop.commanded_corrector, mirror.loop.commands
    if (stroke := getattr(corrector, "stroke", None)) is None:
        return np.inf
    unit = str(getattr(image, "unit", None) or "")
    size = stroke / _METRES.get(unit, np.nan)
    reached = [level_of(mirror), *([mirror.sent.rows] if mirror.sent else [])]
    if size > 0 and not any((abs(each) > 1.001 * size).any() for each in reached):
        return float(size)
    fault = f"are in {unit!r}" if unit not in _METRES else "exceed it"
    caution(
        f"the stroke of {corrector.uid!r}, {stroke:g} m, is not used, since the commands {fault}; "
        "give --limit, or --low and --high"
    )
    return np.inf
