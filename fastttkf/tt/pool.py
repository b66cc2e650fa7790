"""Tensor trains in one pool of numbers, and how to read and fill them.

Every train is a TT-matrix here: a vector has one column in each core.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, clear, copy, view
from fastttkf.kernels.jit import Floats, Ints, apart, entry, inline

#: A train's dims has d + 1 rows: each core's left rank, rows, columns and offset, and then
#: (1, 0, 0, length). Its cores lie one after the other.
RANK, ROWS, COLUMNS, OFFSET = range(4)


class Pool(NamedTuple):
    """Trains with the same number of cores, each in a slot that is large enough for it."""

    dims: Ints  # (slots, d + 1, 4)
    starts: Ints  # (slots,), into data
    data: Floats


@inline
def core_at(pool: Pool, slot: int, k: int) -> tuple[int, int, int, int, int]:
    """Return the shape of a core, and where it starts in the pool's data."""
    dims = pool.dims[slot]
    start = pool.starts[slot] + dims[k, OFFSET]
    return dims[k, RANK], dims[k, ROWS], dims[k, COLUMNS], dims[k + 1, RANK], start


@inline
def place_core(dims: Ints, k: int, rows: int, columns: int, next_rank: int) -> int:
    """Record the shape of core k, whose left rank and offset are known, and return that offset."""
    if k == 0:
        dims[0, RANK], dims[0, OFFSET] = 1, 0
    dims[k, ROWS], dims[k, COLUMNS], dims[k + 1, RANK] = rows, columns, next_rank
    dims[k + 1, OFFSET] = dims[k, OFFSET] + dims[k, RANK] * rows * columns * next_rank
    return int(dims[k, OFFSET])


@apart
def assign(dims: Ints, data: Floats, pool: Pool, slot: int) -> None:
    """Copy a train into a slot."""
    for k in range(len(dims)):
        for field in range(4):
            pool.dims[slot, k, field] = dims[k, field]
    copy(view(data, 0, (dims[-1, OFFSET],)), pool.data[pool.starts[slot] :])


@apart
def swap_middle(source: Floats, out: Floats) -> None:
    """Write a four-way array to out with its two middle axes exchanged."""
    outer, first, second, inner = source.shape
    target = view(out, 0, (outer, second, first, inner))
    for a in range(outer):
        for i in range(first):
            if inner == 1:
                for j in range(second):
                    target[a, j, i, 0] = source[a, i, j, 0]
            else:
                for j in range(second):
                    copy(source[a, i, j], target[a, j, i])


@entry("a tensor train's entries")
def extract(pool: Pool, slot: int, rows: Ints, columns: Ints, work: Floats, out: Floats) -> None:
    """Write the entries at the flat positions (rows[i], columns[i]). work holds two ranks."""
    cores = pool.dims.shape[1] - 1
    half = work.size // 2
    height = width = 1
    for k in range(cores):
        height *= pool.dims[slot, k, ROWS]
        width *= pool.dims[slot, k, COLUMNS]
    for at in range(len(out)):
        below, beyond = height, width
        work[0] = 1.0
        for k in range(cores):
            rank, n, m, next_rank, start = core_at(pool, slot, k)
            below = below // n
            beyond = beyond // m
            i = rows[at] // below % n
            j = columns[at] // beyond % m
            core = view(pool.data, start, (rank, n, m, next_rank))
            following = view(work, (k + 1) % 2 * half, (next_rank,))
            clear(following)
            for a in range(rank):
                add(work[k % 2 * half + a], core[a, i, j], following)
        out[at] = work[cores % 2 * half]


@entry("row-wise Kronecker products")
def fill_row_kronecker(factors: Floats, pool: Pool, slot: int) -> None:
    """Make the slot the matrix whose row i is the Kronecker product of row i's pieces.

    factors[i] holds one piece for each core, as long as the slot's columns there. All rows are
    in the first core, and the rank is their number.
    """
    dims = pool.dims[slot]
    count = len(factors)
    piece = 0
    cores = len(dims) - 1
    for k in range(cores):
        columns = dims[k, COLUMNS]
        last = k == cores - 1
        next_rank = 1 if last else count
        offset = place_core(dims, k, count if k == 0 else 1, columns, next_rank)
        core = view(pool.data, pool.starts[slot] + offset, (count, columns, next_rank))
        clear(core)
        for i in range(count):
            for j in range(columns):
                core[i, j, 0 if last else i] = factors[i, piece + j]
        piece += columns
