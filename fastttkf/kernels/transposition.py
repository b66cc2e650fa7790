"""Transposing a matrix, a square of vectors at a time."""

from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.simd import vectorised
from fastttkf.kernels.target import TARGET
from fastttkf.kernels.values import Index, Lanes, Real, Reals

_VECTOR_BYTES = TARGET.vector_bytes
_TILE = 64  # rows and columns, which stay in the cache while they are read and written


def transposed(rows: list[Real]) -> list[Real]:
    """Write the code that transposes a square of vectors."""
    half = len(rows) // 2
    for _ in range(half.bit_length()):
        rows = [part for i in range(half) for part in rows[i].interleaved(rows[i + half])]
    return rows


@vectorised
def _transpose_square(x: Reals, start: Index, out: Reals, target: Index) -> None:
    """Move the square that is one vector wide from this flat index to that one, transposed."""
    width = x.lanes
    rows = [x.vector(start + i * x.shape[1]) for i in range(width)]
    for i, row in enumerate(transposed(rows)):
        out[Lanes(target + i * out.shape[1], width)] = row


@kernel
def _transpose_below(x: Floats, out: Floats, reach: int) -> None:
    """Set out[j, i] to x[i, j] for each j < i + reach."""
    rows, columns = x.shape
    width = _VECTOR_BYTES // x.itemsize
    whole = rows - rows % width
    for top in range(0, whole, _TILE):
        for left in range(0, min(top + _TILE + reach, columns), _TILE):
            for i in range(top, min(top + _TILE, whole), width):
                for j in range(left, min(left + _TILE, columns, i + width + reach), width):
                    if j + width <= min(columns, i + reach):
                        _transpose_square(x, i * columns + j, out, j * rows + i)
                    else:
                        for row in range(i, i + width):
                            for column in range(j, min(j + width, columns, row + reach)):
                                out[column, row] = x[row, column]
    for row in range(whole, rows):
        for column in range(min(columns, row + reach)):
            out[column, row] = x[row, column]


@kernel
def transpose(x: Floats, out: Floats) -> None:
    """Set out to x.T. Both are contiguous."""
    _transpose_below(x, out, x.shape[1])


@kernel
def mirror(a: Floats) -> None:
    """Copy the lower triangle of a contiguous square matrix to the upper."""
    _transpose_below(a, a, 0)
