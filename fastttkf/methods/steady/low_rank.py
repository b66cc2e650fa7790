"""The low-rank term of a compressed gain.

Its factors are too large for the cache as floating-point numbers, so they are stored as 8- and
16-bit integers, each in the order in which it is read. Columns that are all zero, as outside a
pupil, are left out.

Converting the integers takes twice as long as multiplying them. Where all states have one unit,
their partners are rounded to 16 bits instead (int16.py), and the products are taken in integers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.jit import Floats, Ints, spliced
from fastttkf.kernels.simd import either, loop, vectorised
from fastttkf.kernels.target import TARGET
from fastttkf.kernels.values import Index, Indices, Lanes, Real, Reals, Sum
from fastttkf.methods.steady import int16

#: Terms are applied, and so padded, in groups of this many.
GROUP = 4
# The vectors of the result that are summed together, to hide the latency of each sum.
_BUNDLE = 4


class LowRank(NamedTuple):
    """The matrix left.T @ diag(scales) @ right.

    If `rounded`, each lane of left holds two terms, and each lane of right two vectors.
    """

    left: NDArray[np.int8]  # (bundles, groups, _BUNDLE vectors, GROUP · lanes)
    right: NDArray[np.int16]  # (groups, couples of vectors, GROUP, 2 · lanes)
    scales: Floats
    left_starts: Ints  # the first column of each vector
    right_starts: Ints
    rounded: bool

    @property
    def work_size(self) -> int:
        """The numbers that `add_product` needs for the terms' strengths and the rounded x."""
        return len(self.scales) + self.right.shape[1] * self.right.shape[3]


def lay_out(
    left: NDArray[np.int8], right: NDArray[np.int16], scales: Floats, rounded: bool
) -> LowRank:
    """Return factors of shape (terms, columns) as `add_product` reads them."""
    lanes = TARGET.vector_bytes // scales.itemsize
    groups = -(-len(scales) // GROUP)
    lefts, left_starts = _vectors(left, lanes, _BUNDLE)
    rights, right_starts = _vectors(right, lanes, 2)
    bundles = len(left_starts) // _BUNDLE
    couples = len(right_starts) // 2
    lefts = lefts.reshape(groups, GROUP // 2, 2, bundles, _BUNDLE, lanes).transpose(
        3, 0, 4, 1, 2, 5
    )
    rights = rights.reshape(groups, GROUP, couples, 2, lanes).swapaxes(1, 2)
    if rounded:
        lefts = lefts.swapaxes(-1, -2)
        rights = rights.swapaxes(-1, -2)
    return LowRank(
        lefts.reshape(bundles, groups, _BUNDLE, GROUP * lanes),
        rights.reshape(groups, couples, GROUP, 2 * lanes),
        np.pad(scales, (0, -len(scales) % GROUP)),
        left_starts,
        right_starts,
        rounded,
    )


def _vectors(factor: NDArray[Any], lanes: int, multiple: int) -> tuple[NDArray[Any], Ints]:
    """Return vectors that cover the columns which are not zero, and where each starts."""
    starts = []
    covered = 0
    for column in np.flatnonzero(factor.any(axis=0)).tolist():
        if column >= covered:
            starts.append(column)
            covered = column + lanes
    first = np.array(starts + [factor.shape[1]] * (-len(starts) % multiple), np.int64)
    padded = np.pad(factor, ((0, -len(factor) % GROUP), (0, lanes)))
    return padded[:, first[:, None] + np.arange(lanes)], first


def _project(x: Reals, right: Reals, starts: Indices, work: Reals, rounded: bool) -> None:
    """Write right @ x to the start of work."""
    width = x.lanes
    groups, couples, *_ = right.shape
    ready = work.after(groups * GROUP)

    def couple(source: Reals, first: Index, second: Index) -> list[Real]:
        return [source[Lanes(start, width)] for start in (first, second)]

    if rounded:
        for k in loop(0, couples):
            step, words = int16.rounded(couple(x, starts[2 * k], starts[2 * k + 1]))
            ready[Lanes(2 * k * width, width)] = step
            ready[Lanes((2 * k + 1) * width, width)] = words[0]
    for group in loop(0, groups):
        sums = [Sum(x.zeros()) for _ in range(GROUP)]
        for k in loop(0, couples):
            if rounded:
                step, word = couple(ready, 2 * k * width, (2 * k + 1) * width)
            else:
                first, second = couple(x, starts[2 * k], starts[2 * k + 1])
            for term in range(GROUP):
                own = right.after(((group * couples + k) * GROUP + term) * 2 * width)
                if rounded:
                    sums[term] += step * int16.inner(own, [word])
                else:
                    even, odd = couple(own, Index(0), Index(width))
                    sums[term] += first * even + second * odd
        for term, total in enumerate(sums):
            work[group * GROUP + term] = total.total()


def _expand(
    scales: Reals, left: Reals, starts: Indices, work: Reals, out: Reals, rounded: bool
) -> None:
    """Add left.T @ (scales * work) to out."""
    width = out.lanes
    bundles, groups, *_ = left.shape
    for first in loop(0, groups * GROUP, GROUP):
        strengths = [scales[first + term] * work[first + term] for term in range(GROUP)]
        if rounded:
            step, words = int16.rounded(strengths)
            strengths = [step, *words]
        for k, strength in enumerate(strengths):
            work[first + k] = strength
    for bundle in loop(0, bundles):
        sums = [Sum(out.zeros()) for _ in range(_BUNDLE)]
        for group in loop(0, groups):
            strengths = [work[group * GROUP + term] for term in range(GROUP)]
            for j in range(_BUNDLE):
                own = left.after(((bundle * groups + group) * _BUNDLE + j) * GROUP * width)
                if rounded:
                    sums[j] += strengths[0] * int16.inner(own, strengths[1 : 1 + GROUP // 2])
                else:
                    for term, strength in enumerate(strengths):
                        sums[j] += strength * own[Lanes(Index(term * width), width)]
        for j, total in enumerate(sums):
            out[Lanes(starts[bundle * _BUNDLE + j], width)] += total


@vectorised
def _add_product(
    x: Reals,
    left: Reals,
    right: Reals,
    scales: Reals,
    left_starts: Indices,
    right_starts: Indices,
    rounded: Index,
    work: Reals,
    out: Reals,
) -> None:
    for in_integers in either(rounded > 0) if int16.fit_in(x) else [False]:
        _project(x, right, right_starts, work, in_integers)
        _expand(scales, left, left_starts, work, out, in_integers)


@spliced
def add_product(matrix: LowRank, x: Floats, work: Floats, out: Floats) -> None:
    """Add matrix @ x to out. Both must be followed by a vector of zeros, as a `buffer` is."""
    left, right, scales, left_starts, right_starts, rounded = matrix
    _add_product(x, left, right, scales, left_starts, right_starts, rounded, work, out)
