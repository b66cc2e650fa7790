"""Products that skip the zeros at the ends of rows, as band and triangular matrices have them."""

from fastttkf.kernels.arrays import clear, view
from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.product import multiply
from fastttkf.kernels.transposition import transpose

_ROWS = 8  # that share one range of columns: a whole number of tiles on most targets


@kernel
def support(rows: Floats, floor: float) -> tuple[int, int]:
    """Return the range of columns outside which no magnitude is above floor."""
    first, stop = rows.shape[1], 0
    for i in range(len(rows)):
        for j in range(first):
            if abs(rows[i, j]) > floor:
                first = j
                break
        for j in range(rows.shape[1] - 1, stop - 1, -1):
            if abs(rows[i, j]) > floor:
                stop = j + 1
                break
    return min(first, stop), stop


@kernel
def multiply_banded(a: Floats, b: Floats, out: Floats) -> None:
    """Set out to a @ b. All three are contiguous."""
    top = 0
    following = support(a[:_ROWS], 0.0)
    while top < len(a):
        first, stop = following
        bottom = top
        while bottom < len(a) and following == (first, stop):
            bottom = min(bottom + _ROWS, len(a))
            following = support(a[bottom : bottom + _ROWS], 0.0)
        if first < stop:
            multiply(a[top:bottom, first:stop], b[first:stop], out[top:bottom])
        else:
            clear(out[top:bottom])
        top = bottom


@kernel
def multiply_both_sides(left: Floats, x: Floats, right: Floats, work: Floats, out: Floats) -> None:
    """Set out, which may be x, to left @ x @ right.T. Half of work holds any of the products."""
    rows, columns = x.shape
    turned = view(work, 0, (columns, rows))
    half = view(work, work.size // 2, (len(right), rows))
    transpose(x, turned)
    multiply_banded(right, turned, half)
    turned = view(work, 0, (rows, len(right)))
    transpose(half, turned)
    multiply_banded(left, turned, out)
