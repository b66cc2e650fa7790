"""Products of a vector with a diagonal, dense, sparse or tensor-train matrix."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels import sparse
from fastttkf.kernels.arrays import add, times, view
from fastttkf.kernels.jit import Floats, inline, kernel, spliced
from fastttkf.kernels.product import multiply, multiply_vector

ABSENT, DIAGONAL, DENSE, SPARSE, TRAIN = range(5)
HEADER = 4


class Packed(NamedTuple):
    """A matrix for kernels. table starts with its kind, rows, columns and number of parts.

    TRAIN has one part for each core: table holds (r, rows, columns, r') and values holds the
    core as a (rows · r') × (r · columns) matrix, transposed for the last core.

    SPARSE is read by `sparse.multiply`.
    """

    table: NDArray[np.int32]
    values: Floats

    @property
    def rows(self) -> int:
        return int(self.table[1])

    @property
    def columns(self) -> int:
        return int(self.table[2])


@inline
def present(matrix: Packed) -> bool:
    """Tell whether there is a matrix."""
    return bool(matrix.table[0] != ABSENT)


@spliced
def apply_train(
    matrix: Packed, x: Floats, width: int, wanted: int, work: Floats, out: Floats
) -> None:
    """Write at least the first `wanted` rows of matrix @ x to out, which has room for all.

    x has `width` columns, and work is that many times as long as for one.
    """
    table = matrix.table
    cores = matrix.table[3]
    source = view(x, 0, (x.size,))
    done = 1
    rest = np.int64(table[2]) * width
    at = 0
    for k in range(cores):
        rank, rows, columns, next_rank = view(table, HEADER + 4 * k, (4,))
        tall = rows * next_rank
        wide = rank * columns
        rest //= columns
        last = k == cores - 1
        if last and width == 1:
            core = view(matrix.values, at, (wide, tall))
            multiply(view(source, 0, (done, wide)), core, view(out, 0, (done, tall)))
            break
        if k == 0 and not last:
            rows = (np.int64(wanted) * rows + table[1] - 1) // table[1]
        needed = rows * next_rank
        size = (done * needed * rest,)
        target = view(out, 0, size) if last else view(work, k % 2 * (work.size // 2), size)
        for i in range(done):
            slab = view(source, i * wide * rest, (wide, rest))
            product = view(target, i * needed * rest, (needed, rest))
            if last:
                multiply(view(matrix.values, at, (wide, tall)).T, slab, product)
            else:
                multiply(view(matrix.values, at, (needed, wide)), slab, product)
        source = target
        done *= rows
        at += tall * wide


@kernel
def apply(matrix: Packed, x: Floats, work: Floats, out: Floats) -> None:
    """Write matrix @ x to the start of out. work holds two partial products of a train."""
    kind, rows, columns = matrix.table[0], matrix.table[1], matrix.table[2]
    values = matrix.values
    if kind == SPARSE:
        sparse.multiply(view(matrix.table, HEADER, (0,)), values, x, view(out, 0, (rows,)))
    elif kind == TRAIN:
        apply_train(matrix, x, 1, rows, work, out)
    elif kind == DIAGONAL:
        times(view(values, 0, (rows,)), x, out)
    else:
        multiply_vector(view(values, 0, (rows, columns)), view(x, 0, (columns,)), out)


@spliced
def add_input(matrix: Packed, u: Floats, work: Floats, spare: Floats, out: Floats) -> None:
    """Add matrix @ u to out, if there is such a matrix. spare is at least as long as out."""
    if present(matrix):
        apply(matrix, u, work, spare)
        add(1.0, view(spare, 0, (matrix.table[1],)), out)


@spliced
def apply_to_rows(matrix: Packed, x: Floats, work: Floats, out: Floats) -> None:
    """Write x @ matrix.T to the first columns of out. Both are contiguous."""
    rows, columns = matrix.table[1], matrix.table[2]
    if matrix.table[0] == DENSE:
        multiply(x, view(matrix.values, 0, (rows, columns)).T, out[:, :rows])
    else:
        for i in range(x.shape[0]):
            apply(matrix, x[i], work, out[i])
