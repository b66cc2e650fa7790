"""What NetCDF-4 adds to an HDF5 file: missing values and packing, by the CF conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array

# What NetCDF's library leaves in entries that were never written, by their type.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_UNWRITTEN |= {"i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
_MARKS = ("_FillValue", "missing_value")
_KNOWN = {*_MARKS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset"}


def is_axis(attributes: Mapping[str, Any]) -> bool:
    """Tell whether a dataset is a dimension, or the coordinates along one."""
    return bool(np.array_equal(attributes.get("CLASS", b""), b"DIMENSION_SCALE"))


def decoded(stored: Array, attributes: Mapping[str, Any]) -> Array:
    """Return a variable's values, with NaN for those that are marked as missing."""
    of_netcdf = "DIMENSION_LIST" in attributes or "_Netcdf4Dimid" in attributes
    if stored.dtype.kind not in "iuf" or not (of_netcdf or _KNOWN & attributes.keys()):
        return stored
    given = {name: np.ravel(attributes[name]) for name in _KNOWN & attributes.keys()}
    if of_netcdf and "_FillValue" not in given and stored.dtype.str[1:] in _UNWRITTEN:
        given["_FillValue"] = np.array([_UNWRITTEN[stored.dtype.str[1:]]])
    missing = np.zeros(stored.shape, bool)
    for name in given.keys() & set(_MARKS):
        with np.errstate(all="ignore"):
            marks = given[name].astype(stored.dtype) if stored.dtype.kind == "f" else given[name]
        missing |= np.isin(stored, marks)
    limits = [given.get("valid_min", [-np.inf])[0], given.get("valid_max", [np.inf])[0]]
    values, (low, high) = stored.astype(np.float64), given.get("valid_range", limits)
    if stored.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        span = 2.0 ** (8 * stored.itemsize)
        values %= span
        low, high = (float(end) % span if np.isfinite(end) else end for end in (low, high))
    missing |= (values < low) | (values > high)
    values = values * given.get("scale_factor", [1])[0] + given.get("add_offset", [0])[0]
    return np.where(missing, np.nan, values)
