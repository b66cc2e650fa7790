"""Predicting a frame from the background and from an earlier frame.

The prediction is  g · background + a · (earlier - g · background).  The gain g follows the light,
and falls to zero after a cut. The weight a is near 1 where nothing has moved. Both are regressed on
differences between nearby seen pixels, since what is smooth will be filled in anyway.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import add, clear, dot, view
from fastttkf.kernels.jit import Floats, Ints, inline, kernel
from fastttkf.video.local_regression import Slopes, around, believed, level_for, slopes_for

Bytes = NDArray[np.uint8]
PURPOSE = "video completion"

# A weight counts once it is this many squared standard errors from its default.
_GAIN_EVIDENCE = 16.0  # for g
_WEIGHT_EVIDENCE = 6.0  # for a
_HEAVIEST = 0.98  # so that no error lasts for ever
_FOR_GAIN = 4096  # pixels on which g is regressed
_REWEIGHTINGS = 8  # passes of that regression

#: What is summed over each cell's pairs.
PRODUCT, EARLIER, PRESENT, WEIGHT, SQUARED_WEIGHT, PAIRS = range(6)
SUMS = 6


class Sample(NamedTuple):
    """Some of the seen pixels, row by row, and the regression's work space."""

    places: Ints  # flat
    starts: Ints  # (height + 1,): where each row's places begin
    apart: Ints  # (1,): the places between the two pixels of a pair
    relevance: Floats  # (2,): of a pixel that the earlier frame had lost, and of one that it saw
    weights: Slopes  # a
    table: Floats  # (5, _FOR_GAIN)


def sample_for(height: int, width: int) -> Sample:
    """Take the memory for frames of this size."""
    room = min(height * width, max(height * width // 16, 8192), 2**15)
    places = np.zeros(room + width + 1, np.int64)
    starts = np.zeros(height + 1, np.int64)
    weights = slopes_for(height, width, SUMS)
    table = np.zeros((5, _FOR_GAIN))
    return Sample(places, starts, np.zeros(1, np.int64), np.zeros(2), weights, table)


@kernel
def choose_pixels(sample: Sample, mask: Bytes) -> None:
    """Take the seen pixels of as many rows, evenly spread, as there is room for."""
    height, width = mask.shape
    places = sample.places
    count = 0
    room = len(places) - width - 1
    for i in range(height):
        if count * height <= room * i:
            for j in range(width):
                places[count] = i * width + j
                count += mask[i, j]
        sample.starts[i + 1] = count
    sample.weights.level[0] = level_for(max(count, 1) / mask.size)


@kernel
def background_gain(sample: Sample, frame: Floats, background: Floats) -> tuple[float, float]:
    """Return g, and the usual frame - g · background. Both arrays are flat.

    Each is reweighted toward the least absolute errors, so that no passer-by moves it.
    """
    count = sample.starts[-1]
    apart = sample.apart[0]
    table = sample.table
    taken = 0
    for k in range(0, count, count // table.shape[1] + 1):
        own = sample.places[k]
        other = sample.places[max(k - apart, 0)]
        table[0, taken] = background[own]
        table[1, taken] = frame[own]
        table[2, taken] = background[own] - background[other]
        table[3, taken] = frame[own] - frame[other]
        table[4, taken] = 1.0
        taken += 1
    known = table[0, :taken]
    present = table[1, :taken]
    ones = table[4, :taken]
    gain, variance = robust_slope(table[2, :taken], table[3, :taken])
    gain = min(max(1 + believed(gain - 1, variance, _GAIN_EVIDENCE), 0.0), 8.0)
    add(-gain, known, present)
    return gain, robust_slope(ones, present)[0]


@kernel
def robust_slope(x: Floats, y: Floats) -> tuple[float, float]:
    """Return the slope of y on x and its variance, which is infinite if x is all but zero."""
    known = dot(x, x)
    present = dot(y, y)
    if not known > 1e-30 * present:
        return 1.0, math.inf
    slope = dot(x, y) / known
    least = 0.02 * math.sqrt(max(present - slope**2 * known, 0.0) / len(x)) + 1e-30
    typical = 0.0
    for _ in range(_REWEIGHTINGS):
        product = weighted = typical = 0.0
        for k in range(len(x)):
            error = abs(y[k] - slope * x[k]) + least
            share = x[k] / error
            product = product + share * y[k]
            weighted = weighted + share * x[k]
            typical = typical + error
        slope = product / weighted
    return slope, 2 * (typical / len(x)) ** 2 / known


@inline
def bend(picture: Floats, left: int, own: int, right: int) -> float:
    """Return how far a pixel lies from the line between two others."""
    share = np.float32(own - left) / np.float32(right - left)
    return float(picture[own] - picture[left] - share * (picture[right] - picture[left]))


@kernel
def weigh_earlier(
    sample: Sample, frame: Floats, background: Floats, gain: float, earlier: Floats, saw: Bytes
) -> None:
    """Regress a for each cell, on the pairs in it and around it. `saw` is the earlier mask."""
    height, width = saw.shape
    apart = sample.apart[0]
    shift = sample.weights.level[0]
    places = sample.places
    sums = sample.weights.sums
    relevance = sample.relevance
    seen = view(saw, 0, (saw.size,))
    starts = sample.starts
    clear(sums)
    for i in range(height):
        for k in range(max(starts[i], apart), min(starts[i + 1], starts[-1] - apart)):
            left, own, right = places[k - apart], places[k], places[k + apart]
            known = gain * bend(background, left, own, right)
            x = bend(earlier, left, own, right) - known
            y = bend(frame, left, own, right) - known
            weight = relevance[seen[own]] * (relevance[seen[left]] + relevance[seen[right]]) / 2
            cell = sums[1 + (i >> shift), 1 + ((own - i * width) >> shift)]
            cell[PRODUCT] += weight * x * y
            cell[EARLIER] += weight * x * x
            cell[PRESENT] += weight * y * y
            cell[WEIGHT] += weight
            cell[SQUARED_WEIGHT] += weight * weight
            cell[PAIRS] += 1
    for i in range(((height - 1) >> shift) + 1):
        for j in range(((width - 1) >> shift) + 1):
            sample.weights.values[i, j] = _weight(sums, i, j)


@kernel
def _weight(sums: Floats, i: int, j: int) -> float:
    product = around(sums, i, j, PRODUCT)
    earlier = around(sums, i, j, EARLIER)
    if not (product > 0 and earlier > 0):
        return 0.0
    weight = around(sums, i, j, WEIGHT)
    pairs = weight**2 / around(sums, i, j, SQUARED_WEIGHT)
    unexplained = max(around(sums, i, j, PRESENT) - product**2 / earlier, 0.0)
    found = believed(product / earlier, unexplained / (earlier * pairs), _WEIGHT_EVIDENCE)
    # Pairs that are not like the lost pixels say little about them.
    return float(min(found, _HEAVIEST) * min(2 * weight / around(sums, i, j, PAIRS), 1.0))
