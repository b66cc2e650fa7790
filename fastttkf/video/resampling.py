"""Halving and doubling rows of a picture, in whole vectors.

Rows must be followed by two vectors of margin. Halving keeps a margin of zeros as it is.
"""

from fastttkf.kernels.simd import either, loop, vectorised
from fastttkf.kernels.values import BUILDER, Index, Lanes, Real, Reals, positions


def _picked(first: Real, second: Real, order: list[int]) -> Real:
    """Return these lanes of two vectors that lie end to end."""
    return Real(BUILDER.get().shuffle_vector(first.code, second.code, positions(order)))


@vectorised
def halve(upper: Reals, stride: Index, squared: Index, out: Reals) -> None:
    """Write the sums, or sums of squares, over 2×2 cells of a row and the one below it."""
    width = out.lanes
    for squares in either(squared > 0):
        for j in loop(0, out.size, width):
            pairs = [[upper.vector(2 * j + k + row) for row in (0, stride)] for k in (0, width)]
            first, second = (a * a + b * b if squares else a + b for a, b in pairs)
            even, odd = (_picked(first, second, list(range(k, 2 * width, 2))) for k in (0, 1))
            out[Lanes(j, width)] = even + odd


@vectorised
def mix(own: Reals, other: Reals, out: Reals) -> None:
    """Write the row that lies a quarter of the way from one to another, with its ends repeated."""
    for j in loop(0, own.size, own.lanes):
        out[Lanes(j, own.lanes)] = own.vector(j) * 0.75 + other.vector(j) * 0.25
    out[-1], out[own.size] = out[0], out[own.size - 1]


@vectorised
def double(row: Reals, out: Reals) -> None:
    """Interpolate a row from `mix` onto cells half as wide."""
    width = row.lanes
    order = [lane // 2 + lane % 2 * width for lane in range(2 * width)]
    for j in loop(0, row.size, width):
        left, right = (row.vector(j) * 0.75 + row.vector(j + k) * 0.25 for k in (-1, 1))
        for k in (0, width):
            out[Lanes(2 * j + k, width)] = _picked(left, right, order[k : k + width])
