"""What `ao.learn` is told of the mirror, checked: its actuators, modes, flat and limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, densified, finite_array, real_array, size_text
from fastttkf.errors import InputError

Limit = ArrayLike | Mapping[str, ArrayLike]


class Actuators(NamedTuple):
    """Where the first commands act."""

    places: Array  # (actuators, 2), in pitches
    mask: Array | None  # if they were given on a grid


def actuators_of(given: ArrayLike) -> Actuators:
    """Return the actuators of a mask, or of (actuators, 2) positions in any unit."""
    array = finite_array("actuators", given)
    if array.ndim == 2 and array.shape[1] == 2 and len(array) > 2:
        return Actuators(_in_pitches(array), None)
    if (
        array.ndim != 2
        or not np.isin(array, (0, 1)).all()
        or min(array.shape) < 3
        or not array.any()
    ):
        raise InputError(
            f"actuators is {size_text(array.shape)}; it must be a mask of 0 and 1, at least 3x3, "
            "with an actuator in it, or a row of two coordinates for each actuator"
        )
    return Actuators(np.argwhere(array), array.astype(bool))


def _in_pitches(positions: Array) -> Array:
    """Return them scaled, turned and moved so that those of a square grid are whole numbers."""
    gaps, nearest = (each[:, 1] for each in scipy.spatial.KDTree(positions).query(positions, 2))
    if not gaps.all():
        raise InputError("actuators has two positions that are the same, or is too narrow a mask")
    points = positions @ np.array([1, 1j]) / np.median(gaps)
    points *= np.exp(-0.25j * np.angle(np.sum((points[nearest] - points) ** 4)))
    places = np.c_[points.real, points.imag]
    places -= np.angle(np.exp(2j * np.pi * places).sum(axis=0)) / (2 * np.pi)
    return (places - np.floor(places.min(axis=0) + 1e-6)).clip(0)


def modes_of(given: ArrayLike, columns: int) -> tuple[Array, Array]:
    """Return (actuators, modes), and the matrix that takes commands to their modes."""
    modes = finite_array("modes", densified(given)).astype(float)
    if modes.ndim != 2 or modes.shape[1] != columns:
        raise InputError(
            f"modes is {size_text(modes.shape)} but interaction has {counted(columns, 'column')}; "
            "it must have a row for each actuator and a column for each of those"
        )
    sizes = np.linalg.norm(modes, axis=0)
    if not sizes.all() or np.linalg.matrix_rank(modes / sizes, 1e-6) < columns:
        raise InputError("the columns of modes must be independent of each other, and not zero")
    return modes, np.linalg.pinv(modes / sizes) / sizes[:, None]


def for_each(name: str, given: ArrayLike, count: int) -> Array:
    """Return one number for each command."""
    values = real_array(name, given).astype(float).ravel()
    if values.size not in (1, count) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or one for each of {count} commands")
    return np.broadcast_to(values, count)


def limits_of(limit: Limit | None, count: int) -> tuple[Array, Array]:
    """Return the lowest and the highest value of each command."""
    if not isinstance(limit, Mapping):
        size = for_each("limit", np.inf if limit is None else limit, count)
        if not (size > 0).all():
            raise InputError(
                "limit must be above 0; for unequal limits give {'low': ..., 'high': ...}"
            )
        return -size, size
    if not limit or not limit.keys() <= {"low", "high"}:
        raise InputError("a limit with names takes 'low' and 'high', and no others")
    low = for_each("the low limit", limit.get("low", -np.inf), count)
    high = for_each("the high limit", limit.get("high", np.inf), count)
    if (low > high).any() or (low == high).all():
        raise InputError("the low limit must lie below the high one")
    return low, high
