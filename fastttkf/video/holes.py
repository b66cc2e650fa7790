"""Bridging a hole from its rim, along the rows, the columns and the diagonals.

Coarse levels of the pyramid blur what crosses a hole, and smear what lies beside it. A line between
two seen cells does neither. It counts for more the shorter it is, and the better its ends agree,
since then it runs along an edge and not across. But it carries the rim's noise, so what it adds to
a smooth estimate is dropped unless that stands out from the noise.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import clear
from fastttkf.kernels.jit import Floats, inline, kernel

_REACH = 12.0  # cells from the rim, where the bridge and the pyramid count alike
#: Each line's step down and across, and its weight at the distance of one step.
_LINES = ((0.0, 1.0, 1.0), (1.0, 0.0, 1.0), (1.0, 1.0, 0.1), (1.0, -1.0, 0.1))
_ONE_ENDED = 0.3  # the agreement of a line that leaves the picture
#: What is summed over the lines through a cell.
_VALUE, _WEIGHT, _NEARNESS = range(3)
SUMS = 3
#: The smooth estimate's cells are this many levels coarser.
COARSER = 2


class Holes(NamedTuple):
    """One level of the pyramid. The first three arrays may be wider than the picture."""

    counts: Floats  # zero in a hole
    totals: Floats  # of the seen pixels in a cell
    estimate: Floats
    smooth: Floats
    sums: Floats  # (height, width, SUMS)


@inline
def _state(holes: Holes, i: int, j: int) -> int:
    """Return 1 for a seen cell, 0 for an empty one and -1 outside the picture."""
    height, width, _ = holes.sums.shape
    return int(holes.counts[i, j] != 0) if 0 <= i < height and 0 <= j < width else -1


@inline
def _mean(holes: Holes, i: int, j: int) -> float:
    """Return a line's end. The estimate will not do for that, as it overshoots beside an edge."""
    return float(holes.totals[i, j] / holes.counts[i, j])


@inline
def _span(holes: Holes, i: int, j: int, line: tuple[float, ...], contrast: float) -> None:
    """Weigh the ends of the run of empty cells along a line, if it starts at this cell."""
    down, across, length = int(line[0]), int(line[1]), 1
    opening = _state(holes, i - down, j - across)
    if opening == 0:
        return
    while _state(holes, i + length * down, j + length * across) == 0:
        length += 1
    closing = _state(holes, i + length * down, j + length * across)
    first = _mean(holes, i - down, j - across) if opening > 0 else 0.0
    last = _mean(holes, i + length * down, j + length * across) if closing > 0 else 0.0
    agreement = (
        contrast / (contrast + 2 * (first - last) ** 2) if opening == closing else _ONE_ENDED
    )
    for k in range(length if max(opening, closing) > 0 else 0):
        to_first = line[2] * (opening > 0) / (k + 1) ** 2
        to_last = line[2] * (closing > 0) / (length - k) ** 2
        cell = holes.sums[i + k * down, j + k * across]
        cell[_VALUE] += agreement * (to_first * first + to_last * last)
        cell[_WEIGHT] += agreement * (to_first + to_last)
        cell[_NEARNESS] += to_first + to_last


@inline
def _interpolated(smooth: Floats, i: int, j: int) -> float:
    height, width = smooth.shape
    y, x = (
        min(max((i + 0.5) / 2**COARSER - 0.5, 0.0), height - 1),
        min(max((j + 0.5) / 2**COARSER - 0.5, 0.0), width - 1),
    )
    upper, lower = smooth[int(y)], smooth[min(int(y) + 1, height - 1)]
    left, right, down, across = int(x), min(int(x) + 1, width - 1), y - int(y), x - int(x)
    above = upper[left] + across * (upper[right] - upper[left])
    below = lower[left] + across * (lower[right] - lower[left])
    return float(above + down * (below - above))


@kernel
def bridge(holes: Holes, share: float, noise: float, contrast: float) -> None:
    """Move the empty cells up to this share of the way. The last two are variances."""
    (height, width, _), counts, x = holes.sums.shape, holes.counts, holes.estimate
    clear(holes.sums)
    for i in range(height):
        empty = False
        for j in range(width):
            empty |= counts[i, j] == 0
        for j in range(width if empty else 0):
            if counts[i, j]:
                continue
            # All lines lead down or to the right, so those through this cell have now started.
            for line in _LINES:
                _span(holes, i, j, line, contrast)
            (value, weight, nearness), smooth = holes.sums[i, j], _interpolated(holes.smooth, i, j)
            own = x[i, j] - smooth
            if weight:
                own += share * (value / weight - x[i, j]) * nearness / (nearness + _REACH**-2)
            x[i, j] = smooth + own**3 / (own**2 + noise)
