"""The exact Kalman filter in square-root form.

The covariance is Uᵀ U, and the state is x = mean + Uᵀ z for a z of unit variance. Both halves of a
step stack some rows and make them triangular by reflections, so the covariance is symmetric and
positive semidefinite in any precision.

The update estimates z, from Z = U Cᵀ and the innovation v = y - C mean - D u. It starts from z = 0
and a root T = I of z's covariance. With R = Rᵣᵀ Rᵣ and Q = Qᵣᵀ Qᵣ:

    update:   [ Rᵣ   0 ]     [ Sᵣ  G ]         predict:  [ Qᵣ   ]     [ U ]
              [ T Z  T ]  →  [ 0   T ]                   [ U Aᵀ ]  →  [ 0 ]

and z gains Gᵀ Sᵣ⁻ᵀ (v - Zᵀ z). If R is diagonal, that is done for one block of outputs after
another, at a cost linear in their number. At the end the mean gains Uᵀ z, and U becomes T U.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels import lapack
from fastttkf.kernels.arrays import add, all_finite, clear, copy, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.packed import apply_to_rows
from fastttkf.kernels.product import multiply
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.kernels.values import Real, Reals, Sum

_LAPACK_FROM = 240  # columns, where the stack outgrows the cache and blocking starts to pay
_BLOCK = 24
_TOGETHER = 8  # vectors of columns, whose sums hide one another's latency


class Root(NamedTuple):
    """The root of a noise's covariance."""

    values: Floats  # its diagonal, or an upper triangle by rows
    full: Ints  # (1,): 1 for the triangle


class Exact(NamedTuple):
    """The noises, and the buffers of a step."""

    process: Root
    noise: Root
    block: int  # the outputs that are taken together if R is diagonal
    stack: Floats  # (n + outputs taken together)² numbers, and at least 2 n²
    products: Floats  # Z, (n, p)
    chosen: Floats  # (n + 1) · outputs taken together
    white: Floats  # (n + 1, n): z, and then T
    draft: Floats  # like the state
    innovation: Floats
    seen: Ints
    work: Floats  # 65 (n + outputs taken together) numbers


def block_size(states: int) -> int:
    """Return the number of outputs to take together."""
    return _BLOCK if states + _BLOCK < _LAPACK_FROM else states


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
    if columns >= _LAPACK_FROM:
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


@spliced
def _stack_block(exact: Exact, seen: Ints, rows: int) -> None:
    """Lay out [[root of R, 0], [T Z, T]], for these outputs and with `rows` rows for R."""
    n, p = exact.products.shape
    m = seen.size
    noise = exact.noise.values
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
            chosen[i, k] = exact.products[i, seen[k]]
        copy(exact.white[1 + i], view(stack, (rows + i) * (m + n) + m, (n,)))
    multiply(view(exact.white, n, (n, n)), chosen, stack[rows:, :m])


@spliced
def _repeated(exact: Exact, seen: Ints, stack: Floats) -> int:
    """Return the first noise-free output that only repeats what is known, or -1."""
    n, p = exact.products.shape
    tiny = (64 * np.finfo(stack.dtype).eps) ** 2
    found = -1
    for k in range(seen.size - 1, -1, -1):
        if exact.noise.values[seen[k] * (p + 1 if exact.noise.full[0] else 1)] == 0:
            before = 0.0
            for i in range(n):
                before += np.float64(exact.products[i, seen[k]]) ** 2
            for i in range(k):
                before += np.float64(stack[i, k]) ** 2
            if np.float64(stack[k, k]) ** 2 <= tiny * before:
                found = k
    return found


@spliced
def _take_block(exact: Exact, seen: Ints) -> float:
    """Condition z and T on these outputs, and return their log-likelihood."""
    n, p = exact.products.shape
    m = seen.size
    z = exact.white[0]
    while True:
        rows = p if exact.noise.full[0] else m
        stack = view(exact.stack, 0, (rows + n, m + n))
        _stack_block(exact, view(seen, 0, (m,)), rows)
        triangularise(stack, m if rows == m else m + n, exact.work)
        repeated = _repeated(exact, view(seen, 0, (m,)), stack)
        if repeated < 0:
            break
        m -= 1
        for k in range(repeated, m):
            seen[k] = seen[k + 1]

    surprise = view(exact.chosen, n * m, (m,))
    cost = m * math.log(2 * math.pi)
    for k in range(m):
        surprise[k] = exact.innovation[seen[k]]
    for i in range(n):
        add(-z[i], view(exact.chosen, i * m, (m,)), surprise)
    for k in range(m):
        unit = surprise[k] / stack[k, k]
        add(-unit, view(stack, k * (m + n), (m,)), surprise)
        add(unit, view(stack, k * (m + n) + m, (n,)), z)
        cost += np.float64(unit) ** 2 + 2 * math.log(abs(stack[k, k]))
    for i in range(n):
        copy(view(stack, (m + i) * (m + n) + m, (n,)), exact.white[1 + i])
    return -cost / 2


@spliced
def _update(system: System, exact: Exact, mean: Floats, root: Floats) -> float:
    """Condition mean and root on the measurement, and return its log-likelihood."""
    n = mean.size
    p = system.y.size
    m, gained = 0, 0.0
    for i in range(p):
        exact.seen[m] = i
        m += system.y[i] == system.y[i]
    clear(exact.white)
    for i in range(n):
        exact.white[1 + i, i] = 1
    if m:
        innovate(system, mean, exact.innovation)
        apply_to_rows(system.C, root, system.work, exact.products)
        together = p if exact.noise.full[0] else exact.block
        for first in range(0, m, together):
            gained += _take_block(exact, view(exact.seen, first, (min(together, m - first),)))
        moved = view(exact.stack, 0, (n + 1, n))
        multiply(exact.white, root, moved)
        add(1.0, moved[0], mean)
        copy(view(moved, n, (n, n)), root)
    return gained


@spliced
def _predict(system: System, exact: Exact, mean: Floats, root: Floats) -> None:
    n = mean.size
    moved = view(exact.work, 0, (n,))
    propagate(system, mean, moved)
    copy(moved, mean)
    stack = view(exact.stack, 0, (2 * n, n))
    if exact.process.full[0]:
        copy(exact.process.values, stack)
    else:
        clear(view(stack, 0, (n, n)))
        for i in range(n):
            stack[i, i] = exact.process.values[i]
    apply_to_rows(system.A, root, system.work, view(stack, n * n, (n, n)))
    triangularise(stack, n, exact.work)
    copy(view(stack, 0, (n, n)), root)


@entry("method 'dense'")
def step(bound: Bound[System, Exact, Floats, Floats], stages: int) -> int:
    """Update, predict, or both. Row 0 of state is the mean, and the other rows are U."""
    system, exact, state, likelihood = arguments(bound)
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    draft = exact.draft
    n = state.shape[1]
    gained = 0.0
    copy(state, draft)
    mean = draft[0]
    root = view(draft, n, (n, n))
    if stages & UPDATE:
        gained = _update(system, exact, mean, root)
    if stages & PREDICT:
        _predict(system, exact, mean, root)
    if not (all_finite(draft) and math.isfinite(gained)):
        return NOT_FINITE
    copy(draft, state)
    likelihood[0] += gained
    return OK
