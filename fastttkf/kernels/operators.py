"""Products of a vector with a diagonal, dense, sparse or tensor-train matrix."""

from typing import NamedTuple

from fastttkf.kernels import fortran
from fastttkf.kernels.arrays import add, dot, multiply, view
from fastttkf.kernels.jit import Floats, Ints, inline, kernel, spliced
from fastttkf.kernels.simd import fma, lanes, load, splat, store
from fastttkf.kernels.tiles import multiply_cached

ABSENT, DIAGONAL, DENSE, RUNS, STRIPS, TRAIN = range(6)
HEADER = 4


class Packed(NamedTuple):
    """A matrix for kernels. layout starts with its kind, rows, columns and number of parts.

    RUNS is a sparse matrix. Each part is a run of rows that repeat one stencil, moved one column
    a row: layout holds its length, its number of entries and its first row's columns.

    STRIPS is the same for rows that repeat only the pattern: values holds each entry for all of a
    run's rows.

    TRAIN has one part for each core: layout holds (r, rows, columns, r') and values holds the
    core as a (rows · r') × (r · columns) matrix, transposed for the last core.
    """

    layout: Ints
    values: Floats


@inline
def present(matrix: Packed) -> bool:
    """Tell whether there is a matrix."""
    return bool(matrix.layout[0] != ABSENT)


@kernel
def _apply_runs(matrix: Packed, x: Floats, out: Floats) -> None:
    layout, values, width = matrix.layout, matrix.values, lanes(x)
    row, at, entry = 0, HEADER, 0
    for _ in range(layout[3]):
        length, count = layout[at], layout[at + 1]
        columns, weights = view(layout, at + 2, (count,)), view(values, entry, (count,))
        if length == 1:
            out[row] = 0
            for k in range(count):
                out[row] += weights[k] * x[columns[k]]
        else:
            # Two vectors at a time, so that one's additions hide the latency of the other's.
            for i in range(0, length, 2 * width):
                first, second = splat(x, 0.0), splat(x, 0.0)
                for k in range(count):
                    weight, start = splat(x, weights[k]), columns[k]
                    first = fma(weight, load(x, start + i, start + length), first)
                    second = fma(weight, load(x, start + i + width, start + length), second)
                store(out, row + i, row + length, first)
                store(out, row + i + width, row + length, second)
        row, at, entry = row + length, at + 2 + count, entry + count


@kernel
def _apply_strips(matrix: Packed, x: Floats, out: Floats) -> None:
    layout, values = matrix.layout, matrix.values
    row, at, entry = 0, HEADER, 0
    for _ in range(layout[3]):
        length, count = layout[at], layout[at + 1]
        columns = view(layout, at + 2, (count,))
        if length == 1:
            weights, total = view(values, entry, (count,)), 0.0
            for k in range(count):
                total += weights[k] * x[columns[k]]
            out[row] = total
        else:
            for i in range(0, length, lanes(x)):
                even, odd = splat(x, 0.0), splat(x, 0.0)
                for k in range(count):
                    part, start = load(x, columns[k] + i, columns[k] + length), entry + k * length
                    even, odd = odd, fma(load(values, start + i, start + length), part, even)
                store(out, row + i, row + length, fma(splat(x, 1.0), even, odd))
        row, at, entry = row + length, at + 2 + count, entry + count * length


@kernel
def _apply_train(matrix: Packed, x: Floats, work: Floats, out: Floats) -> None:
    layout, cores = matrix.layout, matrix.layout[3]
    source, done, rest, entry = x, 1, layout[2], 0
    for k in range(cores):
        rank, rows, columns, next_rank = view(layout, HEADER + 4 * k, (4,))
        tall, wide = rows * next_rank, rank * columns
        rest //= columns
        if k == cores - 1:
            core = view(matrix.values, entry, (wide, tall))
            multiply_cached(view(source, 0, (done, wide)), core, view(out, 0, (done, tall)))
            return
        target = view(work, k % 2 * (work.size // 2), (done * tall * rest,))
        core = view(matrix.values, entry, (tall, wide))
        for i in range(done):
            block = view(source, i * wide * rest, (wide, rest))
            multiply_cached(core, block, view(target, i * tall * rest, (tall, rest)))
        source, done, entry = target, done * rows, entry + tall * wide


@kernel
def apply(matrix: Packed, x: Floats, work: Floats, out: Floats) -> None:
    """Write matrix @ x to the start of out. work holds two partial products of a train."""
    kind, rows, columns = matrix.layout[0], matrix.layout[1], matrix.layout[2]
    values = matrix.values
    if kind == RUNS:
        _apply_runs(matrix, x, out)
    elif kind == STRIPS:
        _apply_strips(matrix, x, out)
    elif kind == TRAIN:
        _apply_train(matrix, x, work, out)
    elif kind == DIAGONAL:
        for i in range(rows):
            out[i] = values[i] * x[i]
    elif values.size > 1024:
        fortran.gemv((fortran.TRANSPOSE, columns, rows, 1.0, values, columns, x, 1, 0.0, out, 1))
    else:
        for i in range(rows):
            out[i] = dot(view(values, i * columns, (columns,)), x)


@spliced
def add_input(matrix: Packed, u: Floats, work: Floats, spare: Floats, out: Floats) -> None:
    """Add matrix @ u to out, if there is such a matrix. spare is at least as long as out."""
    if present(matrix):
        apply(matrix, u, work, spare)
        add(1.0, view(spare, 0, (matrix.layout[1],)), out)


@spliced
def apply_to_rows(matrix: Packed, x: Floats, work: Floats, out: Floats) -> None:
    """Write x @ matrix.T to the first columns of out. Both are contiguous."""
    rows, columns = matrix.layout[1], matrix.layout[2]
    if matrix.layout[0] == DENSE:
        multiply(x, view(matrix.values, 0, (rows, columns)).T, out[:, :rows])
    else:
        for i in range(x.shape[0]):
            apply(matrix, x[i], work, out[i])
