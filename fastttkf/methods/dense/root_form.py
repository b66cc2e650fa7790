"""The covariance's recursion on a root U, with P = Uᵀ U.

Both halves of a step stack some rows and make them triangular by reflections, so P is symmetric
and positive semidefinite in any precision, and its variances may span twice as many decades.

The state is mean + Uᵀ z for a z of unit variance. The update finds a root T of z's covariance,
starting from T = I. With Z = U Cᵀ, R = Rᵣᵀ Rᵣ and Q = Qᵣᵀ Qᵣ:

    update:   [ Rᵣ   0 ]     [ F  G ]          predict:  [ Qᵣ   ]     [ U ]
              [ T Z  T ]  →  [ 0  T ]                    [ U Aᵀ ]  →  [ 0 ]

If R is diagonal, that is done for one block of outputs after another, at a cost linear in their
number. At the end the rows of the gain are G U, and U becomes T U.
"""

import math

import numpy as np

from fastttkf.kernels import lapack
from fastttkf.kernels.arrays import add, clear, copy, scale, view
from fastttkf.kernels.factor import column_energies
from fastttkf.kernels.jit import Floats, Ints, inline, kernel, spliced
from fastttkf.kernels.packed import apply_to_rows
from fastttkf.kernels.product import multiply
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.system import System
from fastttkf.kernels.values import Real, Reals, Sum
from fastttkf.methods.dense.workspace import NOISE_FREE, Exact

#: The columns from which the stack outgrows the cache, and LAPACK's blocking starts to pay.
LAPACK_FROM = 240
_TOGETHER = 8  # vectors of columns, whose sums hide one another's latency
_ROUNDING = 64  # times the precision: a share of a deviation that cannot be told from zero


@vectorised
def _reflect_columns(vector: Reals, tau: Real, top: Reals, below: Reals) -> None:
    """Add tau v vᵀ, with v = (1, vector), times the columns under top, to those columns."""
    rows, stride = below.shape
    for group in cover_in_groups(top, top.size, _TOGETHER):
        sums = [Sum(top[lanes]) for lanes in group]
        for i in loop(0, rows):
            for j, lanes in enumerate(group):
                sums[j] += vector[i] * below[lanes.moved(i * stride)]
        changes = [tau * total for total in sums]
        for i in loop(0, rows):
            weight = vector[i]
            for lanes, change in zip(group, changes, strict=True):
                below[lanes.moved(i * stride)] += weight * change
        for lanes, change in zip(group, changes, strict=True):
            top[lanes] += change


@kernel
def triangularise(a: Floats, leading: int, work: Floats) -> None:
    """Reflect the rows of a until at least its leading columns are triangular.

    Rows past the number of columns are left in ruins.
    """
    rows, columns = a.shape
    if columns >= LAPACK_FROM:
        lapack.gelqf((columns, rows, a, columns, work, work[columns:], work.size - columns))
        for j in range(1, columns):
            clear(view(a, j * columns, (j,)))
        return
    for j in range(leading):
        # Rows that are zero in this column are untouched, and most of a triangular block's are.
        first = j + 1
        while first < rows and a[first, j] == 0:
            first += 1
        count = rows - first
        below = 0.0
        if not count:
            continue
        reflector = view(work, 0, (count,))
        for i in range(count):
            reflector[i] = a[first + i, j]
            below += np.float64(reflector[i]) ** 2
        pivot = -math.copysign(math.sqrt(np.float64(a[j, j]) ** 2 + below), a[j, j])
        head = a[j, j] - pivot
        if pivot == 0:
            continue
        for i in range(count):
            reflector[i] *= 1 / head
        top = view(a, j * columns + j + 1, (columns - j - 1,))
        rest = first * columns + j + 1
        _reflect_columns(reflector, head / pivot, top, view(a, rest, (count, columns)))
        a[j, j] = pivot
        for i in range(first, rows):
            a[i, j] = 0


@kernel
def take_root(a: Floats, variances: Floats) -> bool:
    """Overwrite a symmetric matrix with its upper root. False unless it plainly is a covariance.

    What rounding has left of a singular covariance is dropped. variances is work space.
    """
    n = len(a)
    noise = 8 * n * np.finfo(a.dtype).eps
    plain = True
    for i in range(n):
        variances[i] = a[i, i]
    for i in range(n):
        row = view(a, i * (n + 1), (n - i,))
        if row[0] > noise * variances[i] >= 0:
            scale(1 / math.sqrt(row[0]), row, row)
            for j in range(1, n - i):
                if row[j] != 0:
                    add(-row[j], view(row, j, (n - i - j,)), view(a, (i + j) * (n + 1), (0,)))
        else:
            for j in range(n - i):
                plain &= abs(row[j]) <= noise * math.sqrt(variances[i] * variances[i + j])
            clear(row)
        clear(view(a, i * n, (i,)))
    return plain


@spliced
def _stack_block(exact: Exact, seen: Ints, rows: int) -> None:
    """Lay out [[root of R, 0], [T Z, T]], for these outputs and with `rows` rows for R."""
    p, n = exact.C.shape
    m = seen.size
    noise = exact.noise.root
    products = view(exact.gain.rows, 0, (n, p))
    stack = view(exact.stack, 0, (rows + n, m + n))
    chosen = view(exact.chosen, 0, (n, m))
    clear(view(stack, 0, (rows, m + n)))
    for k in range(m):
        if exact.noise.full[0]:
            for i in range(seen[k] + 1):
                stack[i, k] = noise[i * p + seen[k]]
        else:
            stack[k, k] = noise[seen[k]]
    for i in range(n):
        for k in range(m):
            chosen[i, k] = products[i, seen[k]]
        copy(exact.white[i], view(stack, (rows + i) * (m + n) + m, (n,)))
    multiply(exact.white, chosen, stack[rows:, :m])


@spliced
def _first_known(exact: Exact, seen: Ints, stack: Floats, variances: Floats) -> int:
    """Return the first noise-free output that only repeats what is known, or -1."""
    p = len(exact.C)
    tiny = (_ROUNDING * np.finfo(stack.dtype).eps) ** 2
    found = -1
    for k in range(seen.size - 1, -1, -1):
        output = seen[k]
        if exact.noise.root[output * (p + 1 if exact.noise.full[0] else 1)] == 0:
            before = 0.0
            for j in range(exact.spans[output, 0], exact.spans[output, 1]):
                before += np.float64(exact.C[output, j]) ** 2 * variances[j]
            for i in range(k):
                before += np.float64(stack[i, k]) ** 2
            if np.float64(stack[k, k]) ** 2 <= tiny * before:
                found = k
    return found


@spliced
def _take_block(exact: Exact, first: int, count: int, together: int, variances: Floats) -> None:
    """Condition T on a block of the seen outputs. Those that are known already go to its end."""
    p, n = exact.C.shape
    seen = view(exact.gain.seen, first, (count,))
    m = count
    while True:
        rows = p if exact.noise.full[0] else m
        stack = view(exact.stack, 0, (rows + n, m + n))
        _stack_block(exact, view(seen, 0, (m,)), rows)
        triangularise(stack, m if rows == m else m + n, exact.work)
        known = _first_known(exact, view(seen, 0, (m,)), stack, variances)
        if known < 0:
            break
        m -= 1
        for k in range(known, m):
            seen[k], seen[k + 1] = seen[k + 1], seen[k]

    for k in range(count):
        factor = view(exact.gain.factors, (first + k) * together, (together,))
        gain = exact.white_gains[first + k]
        clear(factor)
        clear(gain)
        if k < m:
            copy(view(stack, k * (m + n), (m,)), factor)
            copy(view(stack, k * (m + n) + m, (n,)), gain)
    for i in range(n):
        copy(view(stack, (m + i) * (m + n) + m, (n,)), exact.white[i])


@inline
def update(system: System, exact: Exact, count: int, together: int) -> None:
    """Condition the draft on the first `count` seen outputs, and write their gain.

    The variances before and after are left in vectors[1] and vectors[2].
    """
    p, n = exact.C.shape
    root = exact.draft
    before, after = exact.vectors[1], exact.vectors[2]
    column_energies(root, before)
    clear(exact.white)
    for i in range(n):
        exact.white[i, i] = 1
    apply_to_rows(system.C, root, system.work, view(exact.gain.rows, 0, (n, p)))
    for first in range(0, count, together):
        _take_block(exact, first, min(together, count - first), together, before)
    multiply(view(exact.white_gains, 0, (count, n)), root, view(exact.gain.rows, 0, (count, n)))
    moved = view(exact.stack, 0, (n, n))
    multiply(exact.white, root, moved)
    copy(moved, root)

    # Rounding must not leave a state that is now known exactly with a trace of variance.
    column_energies(root, after)
    tiny = (_ROUNDING * np.finfo(root.dtype).eps) ** 2
    for j in range(n):
        if exact.flags[NOISE_FREE] and after[j] <= tiny * before[j]:
            root[:, j] = 0


@spliced
def predict(system: System, exact: Exact) -> None:
    """Write the root of the draft's prediction to the start of the stack."""
    n = len(exact.draft)
    stack = view(exact.stack, 0, (2 * n, n))
    if exact.process.full[0]:
        copy(exact.process.root, stack)
    else:
        clear(view(stack, 0, (n, n)))
        for i in range(n):
            stack[i, i] = exact.process.root[i]
    apply_to_rows(system.A, exact.draft, system.work, view(stack, n * n, (n, n)))
    triangularise(stack, n, exact.work)
