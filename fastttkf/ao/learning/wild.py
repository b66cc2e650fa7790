"""Values in a record that no sensor or mirror made, such as a cosmic ray's or a bad packet's."""

import warnings

import numpy as np

from fastttkf.checks import Array

_COLUMNS = 256  # at a time
_SAMPLED = 2000  # frames, from which a column's sizes are taken
# Times the size that nine in ten stay below: for a value's distance from the column's median, and
# for a spike's height over the second differences.
_FAR, _SUDDEN = 20.0, 6.0


def without_wild(values: Array) -> tuple[Array, int]:
    """Return (frames, signals) with NaN for the wild values, and their count. It may be a copy."""
    found = [
        np.argwhere(_is_wild(np.asarray(values[:, at : at + _COLUMNS], np.float64)))
        + np.array([0, at])
        for at in range(0, values.shape[1], _COLUMNS)
    ]
    places = np.concatenate(found)
    if len(places):
        values = values.astype(np.result_type(values, np.float32))
        values[*places.T] = np.nan
    return values, len(places)


def _is_wild(values: Array) -> Array:
    some = slice(None, None, len(values) // _SAMPLED + 1)
    rises = np.diff(values, axis=0)
    with warnings.catch_warnings(action="ignore"):  # of columns that are all NaN
        off = abs(values - np.nanmedian(values[some], axis=0))
        spread, bend = (
            np.nanquantile(each, 0.9, axis=0)
            for each in (off[some], abs(np.diff(rises, axis=0))[some])
        )
    # A column that mostly rests has no size to judge by.
    wild = (off > _FAR * spread) & (spread > 0)
    heights = np.minimum(abs(rises[:-1]), abs(rises[1:])) * (rises[:-1] * rises[1:] < 0)
    wild[1:-1] |= (heights > _SUDDEN * bend) & (bend > 0)
    return wild
