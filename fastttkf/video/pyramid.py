"""Filling in a picture from scattered pixels, scale by scale.

The picture is taken for a sum of independent parts, one for each level of a pyramid whose cells
double in size. How much each part varies is read from the seen pixels' variogram. From the coarsest
level to the finest, the estimate x is enlarged and then corrected a few times by

    x ← x + G (sums - counts · x) / (G counts + λ)

where G blurs over 3×3 cells, and λ grows with the finer parts' variance over this one's. That is a
Kalman update of each cell from its neighbourhood, repeated as in Barnes's analysis (1964). Nothing
is inverted, so no mask makes it ill-conditioned.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear, view
from fastttkf.kernels.jit import Floats, Ints, inline, kernel, spliced
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Index, Real, Reals, Sum
from fastttkf.runtime.packing import buffer
from fastttkf.video.holes import COARSER, Holes, bridge, find_upper_ends, holes_for
from fastttkf.video.resampling import double, halve, mix

_MARGIN = 16  # zeros before and after each row, which keep it on a cache line
_CORRECTIONS = 3  # of each level but the finest
_FINEST_CORRECTIONS = 2
#: How many rows the finest estimate lags behind `advance`.
LAG = _FINEST_CORRECTIONS
# Three residuals for each correction, the last rows of the finest estimate, and one spare.
_ESTIMATES = 3 * _CORRECTIONS
_SPARE = _ESTIMATES + 4
_WORK_ROWS = _SPARE + 1
#: The least variance, whose inverse is still a float32.
FLAT = 1e-36
_SAMPLED_CELLS = 2**15  # of a level, for its variogram
# With few pairs of pixels, a level's variogram is taken for this share of the next one's.
_USUAL_SHARE = 0.6
_FEW_PAIRS = 20.0  # That guess counts as much as this many pairs.
_BRIDGED = 0.95  # the weight of a bridge whose rim has no noise
_NOISY = 20.0  # A bridge carries its rim's noise, so at this λ it counts half.
_RIM_NOISE = 0.7  # of the variogram between neighbouring pixels
_ROUGH_AT_LEAST = 0.25  # of a level's variance, however smooth the picture seems


class Pyramid(NamedTuple):
    """The levels lie end to end in each of the first five arrays, with a border of zeros."""

    counts: Floats  # of the seen pixels in each cell
    nearby: Floats  # G counts
    sums: Floats  # of their values
    squares: Floats  # and of the squares of those, from level 1 on
    estimate: Floats  # from level 1 on
    levels: Ints  # (levels, 4): start, height, width and stride
    rows: Floats  # (_WORK_ROWS, the finest stride)
    variogram: Floats  # (levels + 2,): half the mean square difference between neighbouring cells
    holes: Holes  # for level 1


def pyramid_for(height: int, width: int) -> Pyramid:
    """Take the memory for pictures of this size."""
    levels: list[tuple[int, int, int, int]] = []
    size = 0
    while len(levels) < 3 or max(levels[-1][1:3]) > 1:
        stride = -(-width // _MARGIN) * _MARGIN + 2 * _MARGIN
        levels.append((size + stride + _MARGIN, height, width, stride))
        size += (height + 2) * stride
        height = -(-height // 2)
        width = -(-width // 2)
    counts, nearby, sums, squares, estimate = (buffer(size, np.float32) for _ in range(5))
    work = buffer((_WORK_ROWS, levels[0][3]), np.float32)
    variogram = np.zeros(len(levels) + 2)
    table = np.array(levels)
    holes = holes_for(*levels[1][1:3])
    return Pyramid(counts, nearby, sums, squares, estimate, table, work, variogram, holes)


@spliced
def row_of(pyramid: Pyramid, array: Floats, level: int, i: int) -> Floats:
    """Return a row of one of the pyramid's arrays. Rows -1 and `height` are the border."""
    table = pyramid.levels
    return view(array, table[level, 0] + i * table[level, 3], (table[level, 2],))


@spliced
def _work_row(pyramid: Pyramid, k: int, width: int) -> Floats:
    return view(pyramid.rows, k * pyramid.rows.shape[1] + _MARGIN, (width,))


@spliced
def estimate_of(pyramid: Pyramid, level: int, i: int) -> Floats:
    """Return a row of the estimate. Of the finest level only the last few are kept."""
    if level:
        return row_of(pyramid, pyramid.estimate, level, i)
    return _work_row(pyramid, _ESTIMATES + i % 4, pyramid.levels[0, 2])


@spliced
def _add_up(
    pyramid: Pyramid, source: Floats, squared: bool, level: int, i: int, out: Floats
) -> None:
    """Set a row of out to the sums, or sums of squares, over 2×2 cells of the level before."""
    upper = row_of(pyramid, source, level - 1, 2 * i)
    stride = pyramid.levels[level - 1, 3]
    halve(upper, stride, squared, row_of(pyramid, out, level, i))


@kernel
def pass_up(pyramid: Pyramid, i: int) -> None:
    """Hand row i of the finest sums to the coarser levels. Call this for each row in turn."""
    for level in range(1, len(pyramid.levels)):
        if not (i % 2 or i == pyramid.levels[level - 1, 1] - 1):
            break
        i //= 2
        _add_up(pyramid, pyramid.sums, False, level, i, pyramid.sums)
        finer = pyramid.squares if level > 1 else pyramid.sums
        _add_up(pyramid, finer, level == 1, level, i, pyramid.squares)


@vectorised
def _blur(x: Reals, stride: Index, out: Reals) -> None:
    for lanes in cover(x, x.size):
        rows = (x.after(stride * k) for k in (-1, 0, 1))
        above, own, below = (
            row[lanes] + (row[lanes.moved(-1)] + row[lanes.moved(1)]) * 0.5 for row in rows
        )
        out[lanes] = own + (above + below) * 0.5


@kernel
def count_seen(pyramid: Pyramid) -> None:
    """Work out all that follows from the finest level of counts."""
    for level in range(len(pyramid.levels)):
        for i in range(pyramid.levels[level, 1] if level else 0):
            _add_up(pyramid, pyramid.counts, False, level, i, pyramid.counts)
        for i in range(pyramid.levels[level, 1]):
            counts = row_of(pyramid, pyramid.counts, level, i)
            _blur(counts, pyramid.levels[level, 3], row_of(pyramid, pyramid.nearby, level, i))


@vectorised
def _pairs(counts: Reals, apart: Index) -> Real:
    total = Sum(counts.zeros())
    for lanes in cover(counts, counts.size):
        total += counts[lanes] * counts[lanes.moved(apart)]
    return total.total()


@vectorised
def _cell_differences(counts: Reals, sums: Reals, squares: Reals, apart: Index) -> Real:
    """Return the squared differences of all pairs of pixels in cells that lie this far apart."""
    total = Sum(counts.zeros())
    for own in cover(counts, counts.size):
        other = own.moved(apart)
        products = sums[own] * sums[other] * 2.0
        total += counts[own] * squares[other] + counts[other] * squares[own] - products
    return total.total()


@vectorised
def _pixel_differences(counts: Reals, values: Reals, apart: Index) -> Real:
    total = Sum(counts.zeros())
    for own in cover(counts, counts.size):
        other = own.moved(apart)
        difference = values[own] - values[other]
        total += counts[own] * counts[other] * difference * difference
    return total.total()


@spliced
def _measure(pyramid: Pyramid, share: float, noise: float) -> None:
    """Work out the variogram, given the share of the pixels that were seen and their noise."""
    count = len(pyramid.levels) - 1  # The top is a single cell.
    variogram = pyramid.variogram
    for level in range(count - 1, -1, -1):
        _, height, width, stride = pyramid.levels[level]
        cells = height * width * min(1.0, 4 * share * 4**level)
        differences = pairs = 0.0
        for i in range(0, height, int(cells // _SAMPLED_CELLS) | 1):
            counts = row_of(pyramid, pyramid.counts, level, i)
            sums = row_of(pyramid, pyramid.sums, level, i)
            for apart in (1, stride):
                pairs += _pairs(counts, apart)
                if level:
                    squares = row_of(pyramid, pyramid.squares, level, i)
                    differences += _cell_differences(counts, sums, squares, apart)
                else:
                    differences += _pixel_differences(counts, sums, apart)
        if level == count - 1:
            variogram[level + 1] = variogram[level + 2] = differences / max(2 * pairs, 1)
        expected = _FEW_PAIRS * _USUAL_SHARE * variogram[level + 1] * (level < count - 1)
        weight = pairs + _FEW_PAIRS if level < count - 1 else max(pairs, 1)
        variogram[level] = max((differences / 2 + expected) / weight, noise, FLAT)


@inline
def contrast_of(pyramid: Pyramid) -> float:
    """Return the height of the last picture's variogram. Its coarsest levels are too noisy."""
    highest = pyramid.variogram[0]
    for level in range(len(pyramid.levels) - 3):
        highest = max(highest, pyramid.variogram[level])
    return float(highest)


@inline
def mean_square_of(pyramid: Pyramid) -> float:
    """Return that of the last picture's seen pixels."""
    top = pyramid.levels[-1, 0]
    return float(pyramid.squares[top] / pyramid.counts[top])


@inline
def _damping(variogram: Floats, level: int) -> float:
    """Return λ. A slope makes the variogram grow fourfold, and coarser levels have taken that."""
    own = max(variogram[level + 1] - variogram[level], 0.0)
    following = max(variogram[level + 2] - variogram[level + 1], 0.0)
    rough = min(max((4 * own - following) / 2, _ROUGH_AT_LEAST * own), own)
    return float(0.8 * max(variogram[level] / max(rough, 1e-4 * variogram[level]), 0.1) ** 2)


@kernel
def _enlarge(pyramid: Pyramid, level: int, i: int) -> None:
    """Interpolate a row of the estimate from the next coarser level."""
    _, height, width, _ = pyramid.levels[level + 1]
    between = _work_row(pyramid, _SPARE, width)
    own = estimate_of(pyramid, level + 1, i // 2)
    other = estimate_of(pyramid, level + 1, min(max(i // 2 + i % 2 * 2 - 1, 0), height - 1))
    mix(own, other, between)
    double(between, estimate_of(pyramid, level, i))


@vectorised
def _residual_across(sums: Reals, counts: Reals, x: Reals, out: Reals) -> None:
    """Write sums - counts · x, blurred along the row."""
    for lanes in cover(x, x.size):
        left, right = (sums[at] - counts[at] * x[at] for at in map(lanes.moved, (-1, 1)))
        own = sums.streamed(lanes) - counts.streamed(lanes) * x[lanes]
        out[lanes] = own + (left + right) * 0.5


@vectorised
def _add_correction(
    above: Reals, own: Reals, below: Reals, nearby: Reals, damping: Real, x: Reals
) -> None:
    for lanes in cover(x, x.size):
        blurred = own[lanes] + (above[lanes] + below[lanes]) * 0.5
        x[lanes] += blurred * (1.0 / (nearby.streamed(lanes) + damping))


@kernel
def advance(pyramid: Pyramid, level: int, i: int, corrections: int) -> None:
    """Enlarge row i, and take each correction one row further. It finishes row i - corrections."""
    _, height, width, _ = pyramid.levels[level]
    damping = _damping(pyramid.variogram, level)
    if i < height:
        _enlarge(pyramid, level, i)
    for k in range(corrections):
        row = i - k
        if not 0 <= row <= height:
            continue
        above = _work_row(pyramid, 3 * k + (row + 1) % 3, width)
        own = _work_row(pyramid, 3 * k + (row + 2) % 3, width)
        below = _work_row(pyramid, 3 * k + row % 3, width)
        if row < height:
            sums = row_of(pyramid, pyramid.sums, level, row)
            counts = row_of(pyramid, pyramid.counts, level, row)
            _residual_across(sums, counts, estimate_of(pyramid, level, row), below)
        else:
            clear(below)
        if row:
            nearby = row_of(pyramid, pyramid.nearby, level, row - 1)
            _add_correction(
                above, own, below, nearby, damping, estimate_of(pyramid, level, row - 1)
            )
        else:
            clear(own)


@spliced
def _smooth(pyramid: Pyramid, level: int, out: Floats) -> None:
    """Write the mean of the seen pixels around each cell, or the estimate where there are none."""
    for i in range(len(out)):
        _blur(row_of(pyramid, pyramid.sums, level, i), pyramid.levels[level, 3], out[i])
        nearby = row_of(pyramid, pyramid.nearby, level, i)
        x = estimate_of(pyramid, level, i)
        for j in range(len(x)):
            out[i, j] = out[i, j] / nearby[j] if nearby[j] else x[j]


@spliced
def _bridge_holes(pyramid: Pyramid) -> None:
    _, height, _, stride = pyramid.levels[1]
    work = pyramid.holes
    _smooth(pyramid, min(1 + COARSER, len(pyramid.levels) - 1), work.smooth)
    share = _BRIDGED / (1 + _damping(pyramid.variogram, 1) / _NOISY)
    settings = share, _RIM_NOISE * pyramid.variogram[0], contrast_of(pyramid)
    for i in range(height):
        counts = row_of(pyramid, pyramid.counts, 1, i)
        totals = row_of(pyramid, pyramid.sums, 1, i)
        find_upper_ends(work, counts, totals, i, stride)
    for i in range(height - 1, -1, -1):
        counts = row_of(pyramid, pyramid.counts, 1, i)
        totals = row_of(pyramid, pyramid.sums, 1, i)
        bridge(work, (counts, totals, estimate_of(pyramid, 1, i)), i, stride, settings)


@kernel
def descend(pyramid: Pyramid, share: float, solid: bool, noise: float) -> None:
    """Estimate all levels but the finest, which `advance` then gives row by row.

    `solid` says that seen pixels lie together, so that an empty cell is part of a hole.
    """
    _measure(pyramid, share, noise)
    top = len(pyramid.levels) - 1
    mean = row_of(pyramid, pyramid.sums, top, 0)[0] / row_of(pyramid, pyramid.counts, top, 0)[0]
    estimate_of(pyramid, top, 0)[0] = mean
    for level in range(top - 1, 0, -1):
        for i in range(pyramid.levels[level, 1] + _CORRECTIONS):
            advance(pyramid, level, i, _CORRECTIONS)
    if solid:
        _bridge_holes(pyramid)
