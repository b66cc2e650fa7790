"""Bridging a hole from its rim, along the rows and the columns.

Coarse levels of the pyramid blur what crosses a hole, and smear what lies beside it. The nearest
seen cells to the left, right, top and bottom do neither, but say little far from the rim.
"""

from fastttkf.kernels.arrays import clear
from fastttkf.kernels.jit import Floats, kernel, spliced

_REACH = 12.0  # cells from the rim, where the bridge and the pyramid count alike


@spliced
def _span(counts: Floats, x: Floats, first: int, sums: Floats, weights: Floats) -> None:
    """Weigh the two ends of the run of empty cells that starts at `first` in one line."""
    stop = first
    while stop < len(sums) and counts[stop] == 0:
        stop += 1
    for k in range(first, stop):
        for end in (first - 1, stop):
            if 0 <= end < len(sums):
                weight = 1 / (end - k) ** 2
                sums[k] += weight * x[end]
                weights[k] += weight


@kernel
def bridge(counts: Floats, x: Floats, share: float, work: Floats) -> None:
    """Move empty cells up to this share of the way. work is (2, height, width), and x wider."""
    (_, height, width), sums, weights = work.shape, work[0], work[1]
    clear(work)
    for i in range(height):
        empty = False
        for j in range(width):
            empty |= counts[i, j] == 0
        for j in range(width if empty else 0):
            if counts[i, j] == 0:
                if j == 0 or counts[i, j - 1]:
                    _span(counts[i], x[i], j, sums[i], weights[i])
                if i == 0 or counts[i - 1, j]:
                    _span(counts[:, j], x[:, j], i, sums[:, j], weights[:, j])
                x[i, j] += (
                    share * (sums[i, j] - weights[i, j] * x[i, j]) / (weights[i, j] + _REACH**-2)
                )
