"""A regression whose slope varies over the picture.

Sums are taken in square cells. Each cell's slope comes from its own sums and its neighbours', and
is interpolated between the cells' centres.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.jit import Floats, Ints, inline, kernel
from fastttkf.runtime.packing import buffer

_SMALLEST_CELL = 16
_SAMPLES_IN_CELL = 24


class Slopes(NamedTuple):
    """The first two arrays have room for the smallest cells."""

    sums: Floats  # (cells down + 2, cells across + 2, kinds), with a border of zeros
    values: Floats  # (cells down, cells across)
    row: Floats  # (width,): the slope along a row of pixels
    ends: Floats  # (2, width): and along the centres of the cells above and below it
    level: Ints  # (1,): log₂ of a cell's side


def slopes_for(height: int, width: int, kinds: int) -> Slopes:
    """Take the memory for frames of this size, and for this many sums in a cell."""
    down, across = (-(-size // _SMALLEST_CELL) for size in (height, width))
    sums = np.zeros((down + 2, across + 2, kinds))
    values = np.zeros((down, across), np.float32)
    row = buffer(width, np.float32)
    ends = buffer((2, width), np.float32)
    return Slopes(sums, values, row, ends, np.zeros(1, np.int64))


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


@inline
def _across(values: Floats, level: int, out: Floats) -> None:
    """Interpolate one row of cells along its length."""
    side = 1 << level
    last = (len(out) - 1) >> level
    for cell in range(last + 2):
        left = values[max(cell - 1, 0)]
        right = values[min(cell, last)]
        part = out[max(cell * side - side // 2, 0) : cell * side + side // 2]
        step = (right - left) / np.float32(side)
        for k in range(len(part)):
            part[k] = left + step * np.float32(np.int32(k))


@kernel
def interpolate(slopes: Slopes, i: int, height: int) -> None:
    """Interpolate the slopes along row i of the pixels. Call this for each row in turn."""
    level = slopes.level[0]
    upper, lower = slopes.ends[0], slopes.ends[1]
    side = 1 << level
    below, down = divmod(i + side // 2, side)
    if i == 0 or down == 0:
        _across(slopes.values[max(below - 1, 0)], level, upper)
        _across(slopes.values[min(below, (height - 1) >> level)], level, lower)
    share = np.float32((down + 0.5) / side)
    out = slopes.row
    for j in range(len(out)):
        out[j] = upper[j] + share * (lower[j] - upper[j])
