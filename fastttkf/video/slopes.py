"""A regression whose slope varies over the picture.

Sums are taken in square cells. Each cell's slope comes from its own sums and its neighbours', and
is interpolated between the cells' centres.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.jit import Floats, Ints, inline, kernel

_SMALLEST_CELL, _SAMPLES_IN_CELL = 16, 24


class Slopes(NamedTuple):
    """The first two arrays have room for the smallest cells."""

    sums: Floats  # (cells down + 2, cells across + 2, kinds), with a border of zeros
    values: Floats  # (cells down, cells across)
    row: Floats  # (width,): the slope along a row of pixels
    level: Ints  # (1,): log₂ of a cell's side


def slopes_for(height: int, width: int, kinds: int) -> Slopes:
    """Take the memory for frames of this size, and for this many sums in a cell."""
    down, across = (-(-size // _SMALLEST_CELL) for size in (height, width))
    sums, values = np.zeros((down + 2, across + 2, kinds)), np.zeros((down, across), np.float32)
    return Slopes(sums, values, np.zeros(width, np.float32), np.zeros(1, np.int64))


@inline
def level_for(share: float) -> int:
    """Return the level whose cells hold enough samples, if this share of the pixels are such."""
    return math.ceil(math.log2(max(_SAMPLES_IN_CELL / share, _SMALLEST_CELL**2)) / 2)


@inline
def believed(estimate: float, variance: float, evidence: float) -> float:
    """Shrink an estimate toward zero, as James and Stein do."""
    return estimate - evidence * variance / estimate if estimate**2 > evidence * variance else 0.0


@inline
def around(sums: Floats, i: int, j: int, kind: int) -> float:
    """Return a cell's sum, with a quarter of that of each cell beside it."""
    total = 0.0
    for k in range(3):
        row = sums[i + k, j, kind] + 4 * sums[i + k, j + 1, kind] + sums[i + k, j + 2, kind]
        total += row if k == 1 else row / 4
    return total / 4


@kernel
def spread(slopes: Slopes, row: int, height: int) -> None:
    """Interpolate the slopes along one row of pixels, into slopes.row."""
    level, values, out = slopes.level[0], slopes.values, slopes.row
    side, last = 1 << level, (len(out) - 1) >> level
    place = min(max((row + 0.5) / side - 0.5, 0.0), (height - 1) >> level)
    upper = int(place)
    lower, down = min(upper + 1, (height - 1) >> level), np.float32(place - upper)
    right = values[upper, 0] + down * (values[lower, 0] - values[upper, 0])
    for cell in range(last + 2):
        j, left = min(cell, last), right
        right = values[upper, j] + down * (values[lower, j] - values[upper, j])
        part = out[max(cell * side - side // 2, 0) : cell * side + side // 2]
        step = (right - left) / np.float32(side)
        for k in range(len(part)):
            part[k] = left + step * np.float32(np.int32(k))
