"""The sizes of trains and of the space that rounding them takes, from ranks alone."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels import factor
from fastttkf.kernels.lapack import INTEGER_LIMIT
from fastttkf.tt import rounding
from fastttkf.tt.workspace import (
    SCRATCH,
    Workspace,
)

METHODS = {"svd": rounding.SVD, "otr": rounding.OTR, "rto": rounding.RTO, "tsr": rounding.TSR}
UNCAPPED = 2**40


def bounded_ranks(sizes: Sequence[int], cap: int) -> list[int]:
    """Return the d + 1 ranks of a train, each at most cap and at most what can be of use."""
    total = math.prod(sizes)
    before = itertools.accumulate(sizes, int.__mul__, initial=1)
    return [min(cap, left, total // left) for left in before]


def prime_factors(size: int) -> tuple[int, ...]:
    """Return the prime factors of size, smallest first."""
    factors = []
    prime = 2
    while prime * prime <= size and prime < 2**20:
        while size % prime == 0:
            factors.append(prime)
            size //= prime
        prime += 1
    return (*factors, size) if size > 1 or not factors else tuple(factors)


def split_size(size: int, count: int) -> tuple[int, ...]:
    """Return `count` mode sizes that multiply to size and are as equal as its factors allow."""
    if count == 1:
        return (size,)
    first = next(n for n in range(int(size ** (1 / count) + 1e-9), 0, -1) if size % n == 0)
    return (first, *split_size(size // first, count - 1))


class Shape(NamedTuple):
    """The modes of a TT-matrix and its d + 1 ranks, or upper bounds on them."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    ranks: tuple[int, ...]

    @classmethod
    def capped(cls, rows: tuple[int, ...], columns: tuple[int, ...], cap: int) -> "Shape":
        sizes = [n * m for n, m in zip(rows, columns, strict=True)]
        return cls(rows, columns, tuple(bounded_ranks(sizes, cap)))

    @property
    def T(self) -> "Shape":
        return Shape(self.columns, self.rows, self.ranks)

    @property
    def cores(self) -> list[tuple[int, int, int, int]]:
        return list(zip(self.ranks, self.rows, self.columns, self.ranks[1:], strict=False))

    @property
    def length(self) -> int:
        return sum(map(math.prod, self.cores))

    def dims(self) -> Array:
        """Return the table by which kernels find the cores."""
        offsets = itertools.accumulate(map(math.prod, self.cores), initial=0)
        table = zip(self.ranks, (*self.rows, 0), (*self.columns, 0), offsets, strict=True)
        return np.array(list(table), np.int64)


class Needs(NamedTuple):
    """The numbers in each buffer of a Workspace."""

    condensed: int = 1
    scratch: int = 1
    lapack: int = 1
    result: int = 1

    def joined(self, other: "Needs") -> "Needs":
        return Needs(*map(max, self, other))

    @property
    def nbytes(self) -> int:
        return 8 * (sum(self) + (SCRATCH - 1) * self.scratch)

    def workspace(self, cores: int, seed: int, new: Callable[..., Any] = np.empty) -> Workspace:
        """Take the memory."""
        if max(self.scratch, self.lapack) >= INTEGER_LIMIT:
            raise InputError(
                "this tensor train has a core too large for LAPACK, which counts in 32 bits; "
                "lower the ranks, or use more and smaller modes"
            )
        return Workspace(
            new(self.condensed, np.float64),
            new((SCRATCH, (self.scratch // 8 + 1) * 8), np.float64),
            new(self.lapack, np.float64),
            new(self.result, np.float64),
            np.zeros((cores + 1, 4), np.int64),
            np.zeros((cores + 1, 2), np.int64),
            np.array([first_draw(seed)], np.int64),
        )


def first_draw(seed: int) -> int:
    """Return where a seed starts in the stream of random numbers, far from other seeds."""
    return (seed * 0x2545F4914F6CDD1D + 1) % 2**62


def rounding_needs(
    terms: Sequence[tuple[Shape | None, Shape]], cap: int, method: int
) -> tuple[Shape, Needs]:
    """Return bounds on the rounded sum of these products, and on the space that it takes.

    They hold for operands of any ranks up to the given ones.
    """
    first, second = terms[0]
    rows = (first or second).rows
    columns = second.columns
    cuts = range(len(second.ranks))
    joint = [sum((a.ranks[k] if a else 1) * b.ranks[k] for a, b in terms) for k in cuts]
    ranks = tuple(map(min, Shape.capped(rows, columns, cap).ranks, joint))
    result = Shape(rows, columns, ranks)

    q = 1
    condensed = len(terms)
    scratch, lapack = 1, 1
    for k in reversed(cuts[:-1]):
        size = rows[k] * columns[k]
        carried = 2 * ranks[k] + rounding.PROBES if method == rounding.TSR and k else ranks[k]
        height = carried * size
        pulled = q if k else 0  # The sweep from the right stops short of the first core.
        sizes = [joint[k] * size * pulled, height * max(joint[k + 1], q), carried * joint[k]]
        sizes.append((2 * ranks[k + 1] + rounding.PROBES) * height * (method == rounding.TSR))
        for a, b in terms:
            s, inner, _, s_next = b.cores[k]
            sizes.append(math.prod(b.cores[k]))
            if a is not None:
                r, n, _, _ = a.cores[k]
                halves = (
                    r * n * inner * s_next * pulled,
                    carried * r * inner * columns[k] * s_next,
                )
                sizes += [math.prod(a.cores[k]), r * s * size * pulled, *halves]
        lapack = max(lapack, factor.work_size(q, height), 70 * joint[k] + 4200)
        kept = joint[k] if method <= rounding.OTR else min(joint[k], cap) + rounding.PROBES
        sizes += [q * ranks[k + 1], size * q * min(kept, size * q) * (method > rounding.OTR)]
        q = min(kept, size * q)
        scratch = max(scratch, *sizes)
        condensed += joint[k] * q
    return result, Needs(condensed, scratch, lapack, result.length)


def decomposition_needs(shape: Shape) -> Needs:
    """Return the space that turning a dense array into a train within this shape takes."""
    rest = math.prod(shape.rows + shape.columns)
    condensed, scratch, lapack = 1, 1, 1
    for rank, rows, columns, _ in shape.cores:
        condensed += rank * rest
        scratch = max(scratch, rank * rest)
        rest //= rows * columns
        lapack = max(lapack, factor.work_size(rest, rank * rows * columns))
    return Needs(condensed, scratch, lapack, shape.length)


def in_first_core(size: int, cores: int) -> tuple[int, ...]:
    """Return the modes of an index that the first core holds whole."""
    return (size, *[1] * (cores - 1))


def row_kronecker_shape(count: int, columns: tuple[int, ...]) -> Shape:
    """Return the shape of `count` rows that are each a Kronecker product."""
    return Shape(in_first_core(count, len(columns)), columns, (1, *[count] * (len(columns) - 1), 1))
