"""Bridging a hole from its rim, along the rows, the columns and the diagonals.

Coarse levels of the pyramid blur what crosses a hole, and smear what lies beside it. A line between
two seen cells does neither. It counts for more the shorter it is, and the better its ends agree,
since then it runs along an edge and not across. But it carries the rim's noise, so what it adds to
a smooth estimate is dropped unless that stands out from the noise.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear, copy, view
from fastttkf.kernels.jit import Floats, Ints, inline, kernel, spliced
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Index, Real, Reals
from fastttkf.runtime.packing import buffer

_REACH = 12.0  # cells from the rim, where the bridge and the pyramid count alike
_DIAGONAL = 0.1  # a diagonal line's weight, beside that of as many cells along a row
_ONE_ENDED = 0.3  # the agreement of a line that leaves the picture
_SEARCHED = 8  # cells at once
#: The smooth estimate's cells are this many levels coarser.
COARSER = 2


class Holes(NamedTuple):
    """The work space for one level of the pyramid.

    A line's end is a value and a distance, or two zeros if it has none. `ends` and `upper` have
    one for each empty cell and each of the three lines that cross rows.
    """

    ends: Floats  # (2, 3, 2, width + 2), for the even rows and the odd ones, in a border of zeros
    upper: Floats  # (3, 2, length) for each run in turn, so that few cache lines hold them all
    starts: Ints  # (height + 1,): where each row's runs begin in that
    sideways: Floats  # (2, 2, width + 2): the left ends and the right ones, along a run
    sums: Floats  # (4, width): of the lines' values, weights and nearness; and the smooth estimate
    smooth: Floats  # the coarser cells


def holes_for(height: int, width: int) -> Holes:
    """Take the memory for a level of this size."""
    shapes = (2, 3, 2, width + 2), 6 * height * width, (2, 2, width + 2), (4, width)
    coarse = -(-height // 2**COARSER), -(-width // 2**COARSER)
    ends, upper, *rest = (buffer(shape, np.float32) for shape in (*shapes, coarse))
    return Holes(ends, upper, np.zeros(height + 1, np.int64), *rest)


@inline
def _next_run(counts: Floats, start: int) -> tuple[int, int]:
    """Return where a row's next run of empty cells starts, and its length, or else zero."""
    while start + _SEARCHED <= len(counts):
        part = view(counts, start, (_SEARCHED,))
        empty = False
        for k in range(_SEARCHED):
            empty |= part[k] == 0
        if empty:
            break
        start += _SEARCHED
    while start < len(counts) and counts[start]:
        start += 1
    stop = start
    while stop < len(counts) and not counts[stop]:
        stop += 1
    return start, stop - start


@vectorised
def _extend(counts: Reals, totals: Reals, ends: Reals, apart: Index, out: Reals) -> None:
    """Find the ends of a run's lines from the cells one step along them.

    Distances lie `apart` entries after their values. The estimate will not do for a value, as it
    overshoots beside an edge.
    """
    for lanes in cover(counts, counts.size):
        count = counts[lanes]
        distance = ends[lanes.moved(apart)]
        empty = count.equals(0.0)
        further = distance.where(distance.equals(0.0), distance + 1.0)
        out[lanes] = ends[lanes].where(empty, totals[lanes] * (1.0 / count.at_least(1.0)))
        out[lanes.moved(apart)] = further.where(empty, 1.0)


@vectorised
def _weigh(
    first: Reals,
    first_apart: Index,
    last: Reals,
    last_apart: Index,
    weight: Real,
    contrast: Real,
    sums: Reals,
) -> None:
    """Add one line through each cell of a run to the first three rows of sums."""
    for lanes in cover(first, first.size):
        pairs = (first, first_apart), (last, last_apart)
        ends = [(end[lanes], end[lanes.moved(apart)]) for end, apart in pairs]
        (a, to_a), (b, to_b) = (
            (value, far.where(far.equals(0.0), weight * (1.0 / (far * far)))) for value, far in ends
        )
        agreement = contrast * (1.0 / (contrast + (a - b) * (a - b) * 2.0))
        one_ended = (to_a * to_b).equals(0.0)
        agreement = (a * 0.0 + _ONE_ENDED).where(one_ended, agreement)
        terms = agreement * (to_a * a + to_b * b), agreement * (to_a + to_b), to_a + to_b
        for row, term in enumerate(terms):
            sums[lanes.moved(sums.strides[0] * row)] += term


@vectorised
def _settle(sums: Reals, share: Real, noise: Real, x: Reals) -> None:
    """Move a run of the estimate toward its bridges, and clear the sums."""
    for lanes in cover(x, x.size):
        places = [lanes.moved(sums.strides[0] * row) for row in range(4)]
        value, weight, nearness, smooth = (sums[place] for place in places)
        way = value * (1.0 / weight.at_least(1e-30)) - x[lanes]
        own = x[lanes] - smooth + share * way * nearness * (1.0 / (nearness + _REACH**-2))
        x[lanes] = smooth + own * (own * own * (1.0 / (own * own + noise)))
        for place in places:
            sums[place] = x.zeros(lanes.width)


@spliced
def _lay_sideways(holes: Holes, counts: Floats, totals: Floats, j: int, length: int) -> None:
    """Write the ends of the run's own line."""
    for side, end in enumerate((j - 1, j + length)):
        there = 0 <= end < len(counts)
        value = totals[end] / counts[end] if there else 0.0
        for k in range(length):
            holes.sideways[side, 0, k] = value
            holes.sideways[side, 1, k] = there * abs(j + k - end)


@inline
def _between(place: int, size: int) -> tuple[int, int, float]:
    """Return the coarser cells on each side of a cell, and how far it lies toward the second."""
    first, rest = divmod(place - 2 ** (COARSER - 1), 2**COARSER)
    return max(first, 0), min(first + 1, size - 1), (rest + 0.5) / 2**COARSER


@spliced
def _lay_smooth(holes: Holes, i: int, j: int, length: int) -> None:
    above, below, down = _between(i, len(holes.smooth))
    upper, lower = holes.smooth[above], holes.smooth[below]
    out = holes.sums[3]
    for k in range(length):
        left, right, across = _between(j + k, len(upper))
        first = upper[left] + down * (lower[left] - upper[left])
        out[k] = first + across * (upper[right] + down * (lower[right] - upper[right]) - first)


@kernel
def find_upper_ends(holes: Holes, counts: Floats, totals: Floats, i: int, stride: int) -> None:
    """Take row i of the seen pixels' counts and totals, whose rows lie `stride` apart."""
    own, above = holes.ends[i % 2], holes.ends[1 - i % 2]
    at = holes.starts[i]
    if i == 0:
        clear(above)
    j, length = _next_run(counts, 0)
    while length:
        kept = view(holes.upper, at, (3, 2, length))
        for line in range(3):
            near = j + line - 1 - stride
            found = own[line, 0, j + 1 :]
            rim = view(counts, near, (length,)), view(totals, near, (length,))
            _extend(rim[0], rim[1], above[line, 0, j + line :], own.shape[2], found)
        for line in range(3):
            for part in range(2):
                copy(own[line, part, j + 1 : j + 1 + length], kept[line, part])
        at += kept.size
        j, length = _next_run(counts, j + length)
    holes.starts[i + 1] = at


@kernel
def bridge(
    holes: Holes,
    rows: tuple[Floats, Floats, Floats],
    i: int,
    stride: int,
    settings: tuple[float, float, float],
) -> None:
    """Bridge row i. Call this for each row from the last to the first, after `find_upper_ends`.

    rows has its counts, totals and estimate. The settings are the largest share of the way that the
    estimate moves, the rim's noise and the picture's contrast, both as variances.
    """
    counts, totals, x = rows
    share, noise, contrast = settings
    own, below = holes.ends[i % 2], holes.ends[1 - i % 2]
    side = holes.sideways
    apart = side.shape[2]
    sums = holes.sums
    at = holes.starts[i]
    if i == len(holes.starts) - 2:
        clear(below)
    j, length = _next_run(counts, 0)
    while length:
        upper = view(holes.upper, at, (3, 2, length))
        at += upper.size
        _lay_sideways(holes, counts, totals, j, length)
        _weigh(side[0, 0, :length], apart, side[1, 0], apart, 1.0, contrast, sums)
        for line in range(3):
            near = j + 1 - line + stride
            lower = own[line, 0, j + 1 :]
            rim = view(counts, near, (length,)), view(totals, near, (length,))
            _extend(rim[0], rim[1], below[line, 0, j + 2 - line :], apart, lower)
            weight = 1.0 if line == 1 else _DIAGONAL
            _weigh(upper[line, 0], length, lower, apart, weight, contrast, sums)
        _lay_smooth(holes, i, j, length)
        _settle(sums, share, noise, x[j : j + length])
        j, length = _next_run(counts, j + length)
