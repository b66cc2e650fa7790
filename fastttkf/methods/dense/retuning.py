"""Giving a running exact filter new matrices, in about a microsecond."""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import add, all_finite, clear, copy, scale, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, inline, kernel
from fastttkf.kernels.system import System
from fastttkf.methods.dense.kernels import Exact, Root


class Drafts(NamedTuple):
    """The new matrices. Bit k of `accept`'s argument says that field k holds one."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    Q: Floats
    R: Floats


@kernel
def _take_root(a: Floats, variances: Floats) -> bool:
    """Overwrite a covariance with its upper root. False unless it plainly is a covariance."""
    n = len(a)
    noise = 8 * len(a) * np.finfo(a.dtype).eps
    for i in range(n):
        variances[i] = a[i, i]
        for j in range(i):
            if not (a[i, j] - a[j, i]) ** 2 <= noise**2 * a[i, i] * a[j, j]:
                return False
    for i in range(n):
        row = view(a, i * (n + 1), (n - i,))
        if row[0] > noise * variances[i] >= 0:
            scale(1 / math.sqrt(row[0]), row, row)
            for j in range(1, n - i):
                add(-row[j], view(row, j, (n - i - j,)), view(a, (i + j) * (n + 1), (0,)))
        else:
            # A singular covariance leaves nothing of this row.
            for j in range(n - i):
                if not abs(row[j]) <= noise * math.sqrt(variances[i] * variances[i + j]):
                    return False
            clear(row)
        clear(view(a, i * n, (i,)))
    return True


@inline
def _set_root(draft: Floats, root: Root) -> None:
    n = len(draft)
    beside = 0
    for i in range(n):
        for j in range(i + 1, n):
            beside += draft[i, j] != 0
    root.full[0] = beside > 0
    if beside:
        copy(draft, root.values)
    else:
        for i in range(n):
            root.values[i] = draft[i, i]


@entry("method 'dense'", frees_gil=False)
def accept(bound: Bound[Drafts, System, Exact], given: int) -> bool:
    """Put all the given drafts in place, or none if one needs a closer look."""
    drafts, system, exact = arguments(bound)
    for k in range(6):
        if given >> k & 1 and not (
            all_finite(drafts[k]) and (k < 4 or _take_root(drafts[k], exact.work))
        ):
            return False
    matrices = (system.A, system.B, system.C, system.D)
    roots = (exact.process, exact.noise)
    for k in range(6):
        if given >> k & 1:
            if k < 4:
                copy(drafts[k], matrices[k].values)
            else:
                _set_root(drafts[k], roots[k - 4])
    return True
