"""Completing a frame whose holes are wide and keep moving.

Nothing near the middle of such a hole is seen, so the best guide is what it showed last, as
motion.py moves that on. How the seen pixels differ from this prediction is filled in as usual, but
a lost pixel takes only a share of it: by the correlation of those differences over its distance
from a seen one, and less if it was seen more lately than they were.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import view
from fastttkf.kernels.jit import Floats, entry, kernel
from fastttkf.kernels.simd import total_of, vectorised
from fastttkf.kernels.values import Lanes, Real, Reals
from fastttkf.runtime.packing import buffer
from fastttkf.video.motion import GIVEN, NEVER, Motion, motion_for
from fastttkf.video.prediction import PURPOSE, Bytes, Sample
from fastttkf.video.pyramid import FLAT, Pyramid, row_of

_DEEPEST = 127  # so that a step further still fits a byte
# These were tuned on simulated scenes and on later parts of the public video.
_NEARER = 0.3  # levels, by which the fill's sources lie nearer than a variogram's pairs
_SHARE_POWER = 0.625  # of the correlation
_AGEING = 0.35  # the power of an age by which a change grows
# What a pixel shows at first sight is no change, and may be none if a background was given.
_FIRST_SIGHT, _FIRST_CHECK, _GIVEN_AGE = 100.0, 40.0, 4


class Holding(NamedTuple):
    """What all colours share."""

    ages: Bytes  # turns of the mask, from each pixel's last sight to the earlier frame
    depths: Bytes  # steps along rows and columns, to the nearest seen pixel
    holed: Bytes  # (height,): whether a row has lost a pixel
    spare: Bytes  # a row
    # A lost pixel's share is by_depth[depth, 0] - by_depth[depth, 1] · by_age[age].
    by_age: Floats
    by_depth: Floats
    motion: Motion


def holding_for(height: int, width: int, age: int) -> Holding:
    """Take the memory for frames of this size, whose pixels all have this age."""
    ages, depths = np.full((2, height, width), age, np.uint8)
    tables = buffer(NEVER + 1, np.float32), buffer((_DEEPEST + 1, 2), np.float32)
    holed, spare = (np.zeros(size, np.uint8) for size in (height, width))
    return Holding(ages, depths, holed, spare, *tables, motion_for(height, width))


@kernel
def deep_pixels(pyramid: Pyramid, level: int) -> int:
    """Count the pixels in the cells of this level that have no seen one around them."""
    cells = 0
    for i in range(pyramid.levels[level, 1] if len(pyramid.levels) > level else 0):
        for nearby in row_of(pyramid, pyramid.nearby, level, i):
            cells += nearby == 0
    return int(cells * 4**level)


@entry(PURPOSE)
def grow_older(ages: Bytes, mask: Bytes) -> None:
    """Make the frame that had this mask the earlier one."""
    flat, seen = view(ages, 0, (ages.size,)), view(mask, 0, (mask.size,))
    for j in range(len(flat)):
        age = flat[j]
        flat[j] = (age + (age < GIVEN - 1)) * (seen[j] == 0)


@kernel
def _deepen(row: Bytes, beside: Bytes, steps: int) -> None:
    for j in range(len(row)):
        row[j] = min(row[j], np.uint8(beside[j] + steps))


@kernel
def _measure_depths(holding: Holding, mask: Bytes) -> None:
    """Go along the rows in strides that double, since single steps would not fill a vector."""
    (height, width), depths, spare = mask.shape, holding.depths, holding.spare
    for i in range(height):
        row, seen, deepest = depths[i], mask[i], np.uint8(0)
        for j in range(width):
            row[j] = 0 if seen[j] else _DEEPEST
            deepest = np.uint8(deepest | row[j])
        holding.holed[i], steps = deepest > 0, 1
        while steps < min(width, deepest):
            for j in range(width):
                spare[j] = row[j]
            _deepen(view(row, steps, (width - steps,)), spare, steps)
            _deepen(view(row, 0, (width - steps,)), view(spare, steps, (width - steps,)), steps)
            steps *= 2
        if i:
            _deepen(row, depths[i - 1], 1)
    for i in range(height - 2, -1, -1):
        _deepen(depths[i], depths[i + 1], 1)


@entry(PURPOSE)
def survey(holding: Holding, sample: Sample, mask: Bytes) -> None:
    """Work out the depths and the factors by age, for a frame with this mask."""
    _measure_depths(holding, mask)
    ages, count = view(holding.ages, 0, (mask.size,)), sample.starts[-1]
    total, new = 0.0, 0.0
    for place in sample.places[:count]:
        age = ages[place]
        total += 1 + (age if age != GIVEN else _GIVEN_AGE)
        new += _FIRST_SIGHT * (age == NEVER) + _FIRST_CHECK * (age == GIVEN)
    for age in range(GIVEN):
        share = min((age + 1) * count / total, 1.0) ** _AGEING
        holding.by_age[age] = 1 - share / (1 + new / count)


@vectorised
def _misfit(frame: Reals, seen: Reals, guess: Reals) -> Real:
    def squared(lanes: Lanes) -> Real:
        error = seen[lanes] * (frame[lanes] - guess[lanes])
        return error * error

    return total_of(frame, squared)


@entry(PURPOSE)
def is_fresher(frame: Floats, seen: Bytes, sights: Floats, background: Floats, most: float) -> bool:
    """Tell whether the last sights have at most so many times the background's squared error."""
    changes = left = 0.0
    for i in range(len(frame)):
        changes += _misfit(frame[i], seen[i], sights[i])
        left += _misfit(frame[i], seen[i], background[i])
    return bool(changes <= most * left + FLAT)


@kernel
def weigh_depths(holding: Holding, variogram: Floats, energy: float, sure: int) -> None:
    """Work out the factors by depth, for differences of this mean square. To `sure` they are 1."""
    last, nearest = len(variogram) - 3, max(1 - variogram[0] / max(energy, FLAT), 0.0)
    share = 1.0
    for depth in range(1, _DEEPEST + 1):
        place = min(max(math.log2(depth) - _NEARER, 0.0), last)
        level = int(place)
        apart = variogram[level] + (place - level) * (variogram[level + 1] - variogram[level])
        alike = max(1 - apart / max(energy, FLAT), 0.0)
        if depth <= sure:
            nearest = alike
        else:
            share = min(share, alike / (nearest + 2e-3))
        holding.by_depth[depth, 0] = share**_SHARE_POWER
        # Beside a seen pixel, what that had missed was known from this one, however long ago.
        holding.by_depth[depth, 1] = holding.by_depth[depth, 0] * (1 - 1 / depth)


@kernel
def settle(holding: Holding, i: int, filled: Floats, frame: Floats) -> None:
    """Add to each lost pixel of row i its share of what was filled in."""
    ages, depths = holding.ages[i], holding.depths[i]
    for j in range(len(frame) * holding.holed[i]):
        if depths[j]:
            factors = holding.by_depth[depths[j]]
            share = factors[0] - factors[1] * holding.by_age[ages[j]]
            frame[j] += filled[j] if ages[j] == NEVER else share * filled[j]
