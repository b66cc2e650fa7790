"""Completing a frame whose holes are wide and keep moving.

Nothing near the middle of such a hole is seen, so the best guide is what it showed last. The seen
pixels' changes are filled in as usual, but a lost pixel takes only a share of that: the correlation
of the changes over its distance from a seen one, and less if it was seen more lately than they
were. Where the seen pixels are going back to the background, the lost ones nearby follow.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear, dot, view
from fastttkf.kernels.jit import Floats, entry, kernel
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Reals
from fastttkf.runtime.packing import buffer
from fastttkf.video.local_regression import Slopes, around, interpolate, slopes_for
from fastttkf.video.prediction import PURPOSE, Bytes, Sample
from fastttkf.video.pyramid import FLAT, Pyramid, row_of

#: The age of a pixel that has never been seen, without a given background and with one.
NEVER, GIVEN = 255, 254

_DEEP = 3  # the level at which a cell with no seen pixel around it lies deep in a hole
# These were tuned on simulated scenes and on later parts of the public video.
_NEARER = 0.3  # levels, by which the fill's sources lie nearer than a variogram's pairs
_AGEING = 0.35  # the power of an age by which a change grows
# What a pixel shows at first sight is no change, and may be none if a background was given.
_FIRST_SIGHT, _FIRST_CHECK, _GIVEN_AGE = 100.0, 5.0, 4
_NO_BETTER = 1.2  # times the background's squared error
_OWN_DOUBT, _COMMON_DOUBT = 0.3, 0.1  # of the squared changes, in the regression on the background
_FULL, _FEW = 400, 20  # sampled pixels in and around a cell
_FURTHEST = 1.5  # times the changes nearby, by which a pixel goes back to the background

#: What is summed over each cell's seen pixels.
PRODUCT, AHEAD, CHANGE, COUNT = range(4)


class Holding(NamedTuple):
    """What all colours share."""

    ages: Bytes  # turns of the mask, from each pixel's last sight to the earlier frame
    depths: Bytes  # steps along rows and columns, to the nearest seen pixel
    by_age: Floats  # (256,): the two factors of a lost pixel's share
    by_depth: Floats
    returns: Slopes  # of the changes, on the way back to the background
    limits: Slopes


def holding_for(height: int, width: int, age: int) -> Holding:
    """Take the memory for frames of this size, whose pixels all have this age."""
    ages, depths = np.full((2, height, width), age, np.uint8)
    by_age, by_depth = buffer((2, NEVER + 1), np.float32)
    returns, limits = slopes_for(height, width, COUNT + 1), slopes_for(height, width, 0)
    returns.level[0] = limits.level[0] = 4
    return Holding(ages, depths, by_age, by_depth, returns, limits)


@kernel
def deep_pixels(pyramid: Pyramid) -> int:
    """Count the pixels that lie deep in a hole, roughly."""
    cells = 0
    for i in range(pyramid.levels[_DEEP, 1] if len(pyramid.levels) > _DEEP else 0):
        for nearby in row_of(pyramid, pyramid.nearby, _DEEP, i):
            cells += nearby == 0
    return int(cells * 4**_DEEP)


@entry(PURPOSE)
def grow_older(ages: Bytes, mask: Bytes) -> None:
    """Make the frame that had this mask the earlier one."""
    flat, seen = view(ages, 0, (ages.size,)), view(mask, 0, (mask.size,))
    for j in range(len(flat)):
        age = flat[j]
        flat[j] = (age + (age < GIVEN - 1)) * (seen[j] == 0)


@kernel
def _deepen(row: Bytes, beside: Bytes) -> None:
    for j in range(len(row)):
        row[j] = min(row[j], beside[j] + 1)


@entry(PURPOSE)
def survey(holding: Holding, sample: Sample, mask: Bytes) -> None:
    """Work out the depths and the factors by age, for a frame with this mask."""
    for i, row in enumerate(holding.depths):
        seen, depth = mask[i], NEVER
        for j in range(len(row)):
            depth = 0 if seen[j] else depth + 1
            row[j] = min(depth, NEVER)
        for j in range(len(row) - 1, -1, -1):
            row[j] = depth = min(depth + 1, row[j])
        _deepen(row, holding.depths[max(i - 1, 0)])
    for i in range(len(mask) - 2, -1, -1):
        _deepen(holding.depths[i], holding.depths[i + 1])

    ages, count = view(holding.ages, 0, (mask.size,)), sample.starts[-1]
    total, new = 0.0, 0.0
    for place in sample.places[:count]:
        age = ages[place]
        total += 1 + (age if age != GIVEN else _GIVEN_AGE)
        new += _FIRST_SIGHT * (age == NEVER) + _FIRST_CHECK * (age == GIVEN)
    holding.by_age[GIVEN] = 1.0
    for age in range(GIVEN):
        share = min((age + 1) * count / total, 1.0) ** _AGEING
        holding.by_age[age] = share / (1 + new / count)


@kernel
def regress_returns(
    holding: Holding, sample: Sample, frame: Floats, earlier: Floats, background: Floats
) -> bool:
    """Find in each cell which share of the way to the background the seen pixels have gone.

    Tell whether the earlier frame still fits them as well as the background does.
    """
    sums, level = holding.returns.sums, holding.returns.level[0]
    height, width = frame.shape
    changes = left = 0.0
    clear(sums)
    for i in range(height):
        for j in sample.places[sample.starts[i] : sample.starts[i + 1]]:
            j -= i * width
            if holding.ages[i, j] != NEVER:
                change, ahead = frame[i, j] - earlier[i, j], background[i, j] - earlier[i, j]
                cell = sums[1 + (i >> level), 1 + (j >> level)]
                for kind, term in enumerate((change * ahead, ahead * ahead, change * change)):
                    cell[kind] += term
                cell[COUNT] += 1
                changes, left = changes + change * change, left + (change - ahead) ** 2
    common = _COMMON_DOUBT * _FULL * changes / max(sample.starts[-1], 1) + FLAT
    for i in range(len(holding.returns.values)):
        for j in range(holding.returns.values.shape[1]):
            own, count = around(sums, i, j, CHANGE), around(sums, i, j, COUNT)
            doubt = _OWN_DOUBT * own + common
            share = around(sums, i, j, PRODUCT) / (around(sums, i, j, AHEAD) + doubt)
            holding.returns.values[i, j] = min(max(share, 0.0), 1.0)
            holding.limits.values[i, j] = _FURTHEST * math.sqrt(own / (count + _FEW))
    return bool(changes <= _NO_BETTER * left + FLAT)


@vectorised
def _compare(frame: Reals, seen: Reals, earlier: Reals, changes: Reals) -> None:
    for lanes in cover(frame, frame.size):
        changes[lanes] = seen.streamed(lanes) * (frame.streamed(lanes) - earlier.streamed(lanes))


@kernel
def compare(frame: Floats, seen: Bytes, earlier: Floats, changes: Floats) -> float:
    """Write the changes of a row's seen pixels, and return their energy."""
    _compare(frame, seen, earlier, changes)
    return dot(changes, changes)


@kernel
def weigh_depths(holding: Holding, variogram: Floats, energy: float) -> None:
    """Work out the factors by depth, given the changes' mean square."""
    last, nearest = len(variogram) - 3, max(1 - variogram[0] / max(energy, FLAT), 0.0)
    share = 1.0
    for depth in range(1, NEVER + 1):
        place = min(max(math.log2(depth) - _NEARER, 0.0), last)
        level = int(place)
        apart = variogram[level] + (place - level) * (variogram[level + 1] - variogram[level])
        share = min(share, max(1 - apart / max(energy, FLAT), 0.0) / (nearest + 2e-3))
        holding.by_depth[depth] = share


@kernel
def settle(holding: Holding, i: int, rows: tuple[Floats, Floats, Floats], filled: Floats) -> None:
    """Write the lost pixels of row i, given those rows of the frame, earlier and background."""
    frame, earlier, background = rows
    ages, depths = holding.ages[i], holding.depths[i]
    for slopes in (holding.returns, holding.limits):
        interpolate(slopes, i, len(holding.ages))
    for j in range(len(frame)):
        if depths[j]:
            share = (
                1.0 if ages[j] == NEVER else holding.by_age[ages[j]] * holding.by_depth[depths[j]]
            )
            limit = holding.limits.row[j]
            way = min(max(holding.returns.row[j] * (background[j] - earlier[j]), -limit), limit)
            frame[j] = earlier[j] + way + share * (filled[j] - way)
