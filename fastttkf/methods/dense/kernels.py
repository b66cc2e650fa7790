"""The exact Kalman filter in square-root form.

The covariance is U.T @ U. Both halves of a step stack some rows and make them triangular by
reflections, so it is symmetric and positive semidefinite in any precision. With
R = Rᵣᵀ Rᵣ, Q = Qᵣᵀ Qᵣ and the innovation covariance S = Sᵣᵀ Sᵣ:

    update:   [ Rᵣ    0 ]     [ Sᵣ  G ]         predict:  [ Qᵣ   ]     [ U ]
              [ U Cᵀ  U ]  →  [ 0   U ]                   [ U Aᵀ ]  →  [ 0 ]

and the mean gains Gᵀ Sᵣ⁻ᵀ (y - C x - D u).
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels import lapack
from fastttkf.kernels.arrays import add, all_finite, clear, copy, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.packed import apply_to_rows
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.kernels.values import Real, Reals, Sum

_LAPACK_FROM = 240  # columns, where the stack outgrows the cache and blocking starts to pay
_TOGETHER = 8  # vectors of columns, whose sums hide one another's latency


class Exact(NamedTuple):
    """The roots of the noises, and the buffers of a step."""

    process_root: Floats  # (n, n), or (1, n) for a diagonal
    noise_root: Floats  # (p, p), or (1, p) for a diagonal
    stack: Floats  # (n + p)² + n p numbers, and at least 2 n²
    draft: Floats  # like the state
    innovation: Floats
    seen: Ints
    work: Floats  # 65 (n + p) numbers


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
def triangularise(a: Floats, work: Floats) -> None:
    """Overwrite the top of a with R of its QR decomposition. The rows below are left in ruins."""
    rows, columns = a.shape
    if columns >= _LAPACK_FROM:
        lapack.gelqf((columns, rows, a, columns, work, work[columns:], work.size - columns))
        for j in range(1, columns):
            clear(view(a, j * columns, (j,)))
        return
    for j in range(columns):
        # Rows that are zero in this column are untouched, and most of a triangular block's are.
        first = j + 1
        while first < rows and a[first, j] == 0:
            first += 1
        count, below = rows - first, 0.0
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
        top, rest = view(a, j * columns + j + 1, (columns - j - 1,)), first * columns + j + 1
        _reflect_columns(reflector, head / pivot, top, view(a, rest, (count, columns)))
        a[j, j] = pivot
        for i in range(first, rows):
            a[i, j] = 0


@spliced
def _stack_update(system: System, exact: Exact, root: Floats, seen: Ints) -> None:
    """Lay out [[root of R, 0], [U Cᵀ, U]], with the columns of the seen outputs only."""
    n, p, m = root.shape[0], system.y.size, seen.size
    noise = exact.noise_root
    stack = view(exact.stack, 0, (p + n, m + n))
    products = view(exact.stack, (p + n) ** 2, (n, p))
    apply_to_rows(system.C, root, system.work, products)
    clear(view(stack, 0, (p * (m + n),)))
    for k in range(m):
        if len(noise) == 1:
            stack[k, k] = noise[0, seen[k]]
        else:
            for i in range(seen[k] + 1):
                stack[i, k] = noise[i, seen[k]]
    for i in range(n):
        for k in range(m):
            stack[p + i, k] = products[i, seen[k]]
        copy(root[i], view(stack, (p + i) * (m + n) + m, (n,)))


@spliced
def _update(system: System, exact: Exact, mean: Floats, root: Floats) -> float:
    """Condition mean and root on the measurement, and return its log-likelihood."""
    n, p, m = mean.size, system.y.size, 0
    innovation, seen, tiny = exact.innovation, exact.seen, (64 * np.finfo(mean.dtype).eps) ** 2
    for i in range(p):
        seen[m] = i
        m += system.y[i] == system.y[i]
    while m:
        stack = view(exact.stack, 0, (p + n, m + n))
        _stack_update(system, exact, root, view(seen, 0, (m,)))
        triangularise(stack, exact.work)
        # A noise-free output that repeats what is known has a zero pivot. Go on without it.
        repeated = -1
        for k in range(m):
            if exact.noise_root[min(seen[k], len(exact.noise_root) - 1), seen[k]] == 0:
                column = 0.0
                for i in range(k + 1):
                    column += np.float64(stack[i, k]) ** 2
                if np.float64(stack[k, k]) ** 2 <= tiny * column:
                    repeated = k
                    break
        if repeated < 0:
            break
        m -= 1
        for k in range(repeated, m):
            seen[k] = seen[k + 1]
    if not m:
        return 0.0

    innovate(system, mean, innovation)
    stack, cost = view(exact.stack, 0, (p + n, m + n)), m * math.log(2 * math.pi)
    for k in range(m):
        white = innovation[seen[k]] / stack[k, k]
        for i in range(k + 1, m):
            innovation[seen[i]] -= white * stack[k, i]
        add(white, view(stack, k * (m + n) + m, (n,)), mean)
        cost += np.float64(white) ** 2 + 2 * math.log(abs(stack[k, k]))
    for i in range(n):
        copy(view(stack, (m + i) * (m + n) + m, (n,)), root[i])
    return -cost / 2


@spliced
def _predict(system: System, exact: Exact, mean: Floats, root: Floats) -> None:
    n = mean.size
    moved = view(exact.work, 0, (n,))
    propagate(system, mean, moved)
    copy(moved, mean)
    stack = view(exact.stack, 0, (2 * n, n))
    if len(exact.process_root) == n:
        copy(exact.process_root, stack)
    else:
        clear(view(stack, 0, (n, n)))
        for i in range(n):
            stack[i, i] = exact.process_root[0, i]
    apply_to_rows(system.A, root, system.work, view(stack, n * n, (n, n)))
    triangularise(stack, exact.work)
    copy(view(stack, 0, (n, n)), root)


@entry("method 'dense'")
def step(bound: Bound[System, Exact, Floats, Floats], stages: int) -> int:
    """Update, predict, or both. Row 0 of state is the mean, and the other rows are U."""
    system, exact, state, likelihood = arguments(bound)
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    draft, n, gained = exact.draft, state.shape[1], 0.0
    copy(state, draft)
    mean, root = draft[0], view(draft, n, (n, n))
    if stages & UPDATE:
        gained = _update(system, exact, mean, root)
    if stages & PREDICT:
        _predict(system, exact, mean, root)
    if not (all_finite(draft) and math.isfinite(gained)):
        return NOT_FINITE
    copy(draft, state)
    likelihood[0] += gained
    return OK
