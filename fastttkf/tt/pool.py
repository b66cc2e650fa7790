"""Tensor trains in one pool of numbers, and how to read and fill them.

Every train is a TT-matrix here: a vector has one column in each core.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import clear, copy, dot, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.exchange import Entries
from fastttkf.kernels.jit import Floats, Ints, apart, entry, inline, kernel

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


@kernel
def _entry_at(pool: Pool, slot: int, row: int, column: int, work: Floats) -> float:
    """Multiply the cores' matrices from the last to the first. work holds two ranks."""
    right, following = work[: work.size // 2], work[work.size // 2 :]
    right[0] = 1.0
    for k in range(pool.dims.shape[1] - 2, -1, -1):
        rank, n, m, next_rank, start = core_at(pool, slot, k)
        row, i = divmod(row, n)
        column, j = divmod(column, m)
        core = view(pool.data, start, (rank, n, m, next_rank))
        for a in range(rank):
            following[a] = dot(core[a, i, j], right)
        right, following = following, right
    return float(right[0])


@entry("a tensor train's entries")
def extract(pool: Pool, slot: int, rows: Ints, columns: Ints, work: Floats, out: Floats) -> None:
    """Write the entries at the flat positions (rows[i], columns[i])."""
    for at in range(len(out)):
        out[at] = _entry_at(pool, slot, rows[at], columns[at], work)


@entry("a tensor train's entries")
def read_rows(bound: Bound[Pool, int, Floats], entries: Entries) -> None:
    """Write whole rows of the train in a slot, all of whose columns are in its first core."""
    pool, slot, work = arguments(bound)
    rows, out = entries
    width = pool.dims[slot, 0, COLUMNS]
    for at, row in enumerate(rows):
        for column in range(width):
            out[at * width + column] = _entry_at(pool, slot, row, column, work)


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


@entry("row-wise Kronecker products")
def take_rows(bound: Bound[Pool, int, int], entries: Entries) -> None:
    """Fill a slot with this many such rows."""
    pool, slot, count = arguments(bound)
    pieces = entries[1]
    fill_row_kronecker(view(pieces, 0, (count, pieces.size // count)), pool, slot)
