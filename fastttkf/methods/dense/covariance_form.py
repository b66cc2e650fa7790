"""The covariance's recursion on P itself, which profits from a sparse or Kronecker A and C.

For one block of outputs after another, with its own rows of C and its own part of R:

    update:   Fᵀ F = C P Cᵀ + R,   W = F⁻ᵀ C P,   P ← P - Wᵀ W
    predict:  P ← A P Aᵀ + Q

The subtraction loses as many digits as the update gains, so kernels.py takes this form only while
half of them are left.
"""

import math

from fastttkf.kernels.arrays import add, clear, copy, dot, scale, view
from fastttkf.kernels.jit import Floats, Ints, inline, kernel, spliced
from fastttkf.kernels.packed import DENSE, TRAIN, apply_train
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.system import System
from fastttkf.kernels.transposition import mirror, transpose
from fastttkf.kernels.values import Index, Indices, Reals, Sum
from fastttkf.methods.dense.workspace import SPARSE, Exact

_PANEL = 16  # rows of F that are finished one by one, between two matrix products
_STRIP = 96  # rows or columns of P that one product gives, as far as the diagonal
_TOGETHER = 4  # vectors, whose sums hide one another's latency


@spliced
def _project(exact: Exact, seen: Ints, F: Floats, W: Floats) -> None:
    """Set W to C P, and the upper triangle of F to C P Cᵀ + R, for these outputs."""
    p, n = exact.C.shape
    m = len(seen)
    P, spans = exact.draft, exact.spans
    if exact.flags[SPARSE]:
        clear(W)
        for k in range(m):
            for j in range(spans[seen[k], 0], spans[seen[k], 1]):
                if exact.C[seen[k], j] != 0:
                    add(exact.C[seen[k], j], P[j], W[k])
        for k in range(m):
            first, stop = spans[seen[k]]
            row = view(exact.C, seen[k] * n + first, (stop - first,))
            for i in range(k + 1):
                F[i, k] = dot(row, view(W, i * n + first, (0,)))
    else:
        chosen = view(exact.chosen, 0, (m, n))
        for k in range(m):
            copy(exact.C[seen[k]], chosen[k])
        multiply(chosen, P, W)
        multiply(chosen, W.T, F[:, :m])
    for k in range(m):
        if exact.noise.full[0]:
            for j in range(k, m):
                F[k, j] += exact.noise.covariance[seen[k] * p + seen[j]]
        else:
            F[k, k] += exact.noise.root[seen[k]] ** 2


@spliced
def _eliminate(F: Floats, W: Floats) -> None:
    """Turn F into its upper Cholesky factor, and W into F⁻ᵀ W."""
    m, stride = F.shape
    for top in range(0, m, _PANEL):
        stop = min(top + _PANEL, m)
        if top:
            weights = F[:top, top:stop].T
            multiply_add(-1.0, weights, F[:top, top:m], 1.0, F[top:stop, top:m])
            multiply_add(-1.0, weights, W[:top], 1.0, W[top:stop])
        for k in range(top, stop):
            row = view(F, k * stride + k, (m - k,))
            inverse = 1 / math.sqrt(row[0])
            scale(inverse, row, row)
            scale(inverse, W[k], W[k])
            for i in range(k + 1, stop):
                if F[k, i] != 0:
                    add(-F[k, i], view(row, i - k, (m - i,)), view(F, i * stride + i, (0,)))
                    add(-F[k, i], W[k], W[i])


@inline
def update(exact: Exact, count: int, together: int) -> None:
    """Condition the draft on the first `count` seen outputs, and write their gain."""
    P, gain = exact.draft, exact.gain
    n = len(P)
    for first in range(0, count, together):
        m = min(together, count - first)
        F = view(gain.factors, first * together, (m, together))
        W = view(gain.rows, first * n, (m, n))
        _project(exact, view(gain.seen, first, (m,)), F, W)
        _eliminate(F, W)
        columns = view(exact.chosen, 0, (n, m))
        transpose(W, columns)
        for top in range(0, n, _STRIP):
            stop = min(top + _STRIP, n)
            multiply_add(-1.0, columns[top:stop], W[:, :stop], 1.0, P[top:stop, :stop])
        mirror(P)


@vectorised
def _combine(
    starts: Indices, columns: Indices, weights: Reals, x: Reals, out: Reals, first: Index
) -> None:
    """Set out to as many rows of A x as it has, from the first on. A is in CSR form."""
    rows, width = out.shape
    for i in loop(0, rows):
        for group in cover_in_groups(x, width, _TOGETHER):
            sums = [Sum(x.zeros(lanes.width)) for lanes in group]
            for k in loop(starts[first + i], starts[first + i + 1]):
                row = x.after(columns[k] * width)
                for j, lanes in enumerate(group):
                    sums[j] += weights[k] * row[lanes]
            for lanes, total in zip(group, sums, strict=True):
                out[lanes.moved(i * width)] = total


@kernel
def _move(system: System, exact: Exact, x: Floats, first: int, out: Floats) -> None:
    """Set out to some rows of A x. Those of a train start at 0, and out has room for them all."""
    if system.A.table[0] == TRAIN:
        apply_train(system.A, x, x.shape[1], len(out), exact.train_work, out)
    else:
        starts, columns, weights = exact.sparse_A
        _combine(starts, columns, weights, x, out, first)


@spliced
def _move_both_sides(system: System, exact: Exact, half: Floats, result: Floats) -> None:
    """Set result to A P Aᵀ, a strip of rows at a time, which stays in the cache meanwhile."""
    P = exact.draft
    n = len(P)
    one, other = exact.strips[0], exact.strips[1]
    height = len(one) // n
    train = system.A.table[0] == TRAIN
    # A train gives no rows of A P without the rest, so it first gives all of its columns.
    for top in range(0, n if train else 0, height):
        width = min(height, n - top)
        transpose(view(P, top * n, (width, n)), view(one, 0, (n, width)))
        moved = view(other, 0, (n, width))
        _move(system, exact, view(one, 0, (n, width)), 0, moved)
        for i in range(n):
            copy(moved[i], view(half, i * n + top, (0,)))
    for top in range(0, n, height):
        width = min(height, n - top)
        stop = top + width
        rows = view(half, top * n if train else 0, (width, n))
        if not train:
            _move(system, exact, P, top, rows)
        transpose(rows, view(one, 0, (n, width)))
        _move(system, exact, view(one, 0, (n, width)), 0, view(other, 0, (stop, width)))
        lower = view(one, 0, (width, stop))
        transpose(view(other, 0, (stop, width)), lower)
        for i in range(width):
            copy(lower[i], result[top + i])
    mirror(result)


@spliced
def predict(system: System, exact: Exact) -> None:
    """Write the draft's prediction to the start of the stack."""
    n = len(exact.draft)
    result = view(exact.stack, 0, (n, n))
    half = view(exact.stack, n * n, (n, n))
    if system.A.table[0] == DENSE:
        A = view(system.A.values, 0, (n, n))
        multiply(A, exact.draft, half)
        for top in range(0, n, _STRIP):
            stop = min(top + _STRIP, n)
            multiply(A[top:], half[top:stop].T, result[top:, top:stop])
        mirror(result)
    else:
        _move_both_sides(system, exact, half, result)
    if exact.process.full[0]:
        add(1.0, exact.process.covariance, result)
    else:
        for i in range(n):
            result[i, i] += exact.process.root[i] ** 2
