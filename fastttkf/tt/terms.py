"""Sums of products of trains, applied to a matrix one core at a time.

The core of such a sum is block diagonal, and each block is a Kronecker product. It is never
formed: `pull` and `push` multiply by it from its factors.
"""

from fastttkf.kernels.arrays import copy, view
from fastttkf.kernels.jit import Floats, Ints, apart, inline, spliced
from fastttkf.kernels.product import multiply
from fastttkf.tt.pool import COLUMNS, RANK, ROWS, Pool, core_at, swap_middle
from fastttkf.tt.workspace import HALF, PRODUCT, SPARE

#: A row of `terms` stands for left @ right, or left @ right.T. left may be NONE.
LEFT, RIGHT, TRANSPOSED = range(3)
NONE = -1


@inline
def joint_rank(pool: Pool, terms: Ints, k: int) -> int:
    """Return the rank of the sum to the left of core k. At both ends it is the number of terms."""
    rank = 0
    for t in range(len(terms)):
        left = 1 if terms[t, LEFT] == NONE else pool.dims[terms[t, LEFT], k, RANK]
        rank += left * pool.dims[terms[t, RIGHT], k, RANK]
    return rank


@inline
def joint_mode(pool: Pool, terms: Ints, k: int) -> tuple[int, int]:
    """Return the rows and columns of the sum's core k."""
    right = pool.dims[terms[0, RIGHT], k]
    rows, columns = right[ROWS], right[COLUMNS]
    if terms[0, TRANSPOSED]:
        rows, columns = columns, rows
    return rows if terms[0, LEFT] == NONE else pool.dims[terms[0, LEFT], k, ROWS], columns


@spliced
def _swapped(core: Floats, spare: Floats) -> Floats:
    """Return a core with its rows and columns exchanged. That of a vector need not move."""
    rank, rows, columns, next_rank = core.shape
    swapped = view(core, 0, (rank, columns, rows, next_rank))
    if min(rows, columns) > 1:
        swap_middle(core, spare)
        swapped = view(spare, 0, swapped.shape)
    return swapped


@apart
def pull(pool: Pool, terms: Ints, k: int, right: Floats, scratch: Floats, out: Floats) -> None:
    """Write core @ right, of shape (R, rows, columns, q), where right is (R', q)."""
    q = right.shape[1]
    below, at = 0, 0
    for t in range(len(terms)):
        plain = terms[t, LEFT] == NONE
        transposed = terms[t, TRANSPOSED] != 0
        s, n, m, s_next, start = core_at(pool, terms[t, RIGHT], k)
        b = view(pool.data, start, (s, n, m, s_next))
        if plain == transposed:
            b = _swapped(b, scratch[SPARE])
        if plain:
            part = view(right, below * q, (s_next, q))
            multiply(view(b, 0, (s * n * m, s_next)), part, view(out, at, (s * n * m, q)))
            below += s_next
            at += s * n * m * q
            continue
        r, rows, inner, r_next, start = core_at(pool, terms[t, LEFT], k)
        columns = b.shape[1]
        wide = inner * s_next
        a = view(pool.data, start, (r * rows * inner, r_next))
        part = view(right, below * q, (r_next, s_next * q))
        multiply(a, part, view(scratch[HALF], 0, (len(a), s_next * q)))
        factor = view(b, 0, (s * columns, wide))
        if q == 1:
            half = view(scratch[HALF], 0, (r * rows, wide))
            multiply(half, factor.T, view(scratch[PRODUCT], 0, (r * rows, s * columns)))
        else:
            for i in range(r * rows):
                half = view(scratch[HALF], i * wide * q, (wide, q))
                multiply(
                    factor, half, view(scratch[PRODUCT], i * s * columns * q, (s * columns, q))
                )
        swap_middle(view(scratch[PRODUCT], 0, (r, rows, s, columns * q)), out[at:])
        below += r_next * s_next
        at += r * s * rows * columns * q


@apart
def _scatter(block: Floats, before: int, out: Floats) -> None:
    """Write block[a, α, j, β] to out[(a, j), before + (α, β)]."""
    count, rank, columns, inner = block.shape
    for a in range(count):
        for alpha in range(rank):
            for j in range(columns):
                at = (a * columns + j) * out.shape[1] + before + alpha * inner
                copy(block[a, alpha, j], view(out, at, (inner,)))


@apart
def push(pool: Pool, terms: Ints, k: int, left: Floats, scratch: Floats, out: Floats) -> None:
    """Set out, of shape (q · rows · columns, R'), to left @ core, where left is (q, R)."""
    q = len(left)
    before, after = 0, 0
    for t in range(len(terms)):
        s, n, m, s_next, start = core_at(pool, terms[t, RIGHT], k)
        b = view(pool.data, start, (s, n, m, s_next))
        if terms[t, TRANSPOSED]:
            b = _swapped(b, scratch[SPARE])
            n, m = m, n
        plain = terms[t, LEFT] == NONE
        r, rows, _, r_next, start = (1, n, n, 1, 0) if plain else core_at(pool, terms[t, LEFT], k)
        for i in range(q):
            copy(view(left, i * left.shape[1] + before, (r * s,)), scratch[HALF, i * r * s :])
        wide = m * s_next
        direct = plain and len(terms) == 1
        target = (
            view(out, 0, (q * r, n * wide))
            if direct
            else view(scratch[PRODUCT], 0, (q * r, n * wide))
        )
        multiply(view(scratch[HALF], 0, (q * r, s)), view(b, 0, (s, n * wide)), target)
        if not plain:
            swap_middle(view(pool.data, start, (r, rows, n, r_next)), scratch[SPARE])
            a = view(scratch[SPARE], 0, (r * n, rows * r_next))
            tall = rows * r_next
            for i in range(q):
                half = view(scratch[PRODUCT], i * r * n * wide, (r * n, wide))
                multiply(a.T, half, view(scratch[HALF], i * tall * wide, (tall, wide)))
        if not direct:
            _scatter(
                view(scratch[PRODUCT if plain else HALF], 0, (q * rows, r_next, m, s_next)),
                after,
                out,
            )
        before += r * s
        after += r_next * s_next
