"""The tensor-train matrix."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from fastttkf.checks import Array, finite_array, refuse_dense, size_text
from fastttkf.errors import InputError


class TTMatrix:
    """A matrix as a train of cores of shape (r, rows, columns, r')."""

    def __init__(self, cores: Iterable[Any]) -> None:
        self.cores = tuple(finite_array(f"core {k}", core) for k, core in enumerate(cores))
        rank = 1
        for k, core in enumerate(self.cores):
            if core.ndim != 4 or core.shape[0] != rank or not core.size:
                raise InputError(f"core {k} is {size_text(core.shape)}; it must start with {rank}")
            rank = core.shape[-1]
        if rank != 1 or not self.cores:
            raise InputError("the last core must end with rank 1")
        self.ranks = (1, *(core.shape[-1] for core in self.cores))
        self.row_modes = tuple(core.shape[1] for core in self.cores)
        self.column_modes = tuple(core.shape[2] for core in self.cores)
        self.shape = (math.prod(self.row_modes), math.prod(self.column_modes))

    @property
    def T(self) -> "TTMatrix":
        """The transpose."""
        return TTMatrix(core.transpose(0, 2, 1, 3) for core in self.cores)

    def to_dense(self) -> Array:
        """Return the matrix as an array."""
        refuse_dense("the matrix", self.shape)
        result = np.ones((1, 1, 1))
        for core in self.cores:
            result = np.tensordot(result, core, 1).transpose(0, 2, 1, 3, 4)
            result = result.reshape(result.shape[0] * core.shape[1], -1, core.shape[3])
        return result[:, :, 0]

    def __matmul__(self, x: Array) -> Array:
        return apply_cores(self.cores, x.reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])


def apply_cores(cores: Iterable[Array], vectors: Array) -> Array:
    """Apply the TT-matrix with these cores to each row of vectors, in the cores' own precision."""
    state = vectors
    done = len(vectors)
    for core in cores:
        rank, rows, columns, next_rank = core.shape
        matrix = core.transpose(1, 3, 0, 2).reshape(rows * next_rank, rank * columns)
        state = state.reshape(done, rank * columns, -1)
        state = state[:, :, 0] @ matrix.T if state.shape[2] == 1 else matrix @ state
        done *= rows
    return state.reshape(len(vectors), -1)


def kron(*factors: Any) -> TTMatrix:
    """Return numpy.kron of the factors as a TTMatrix."""
    dense = (f.toarray() if scipy.sparse.issparse(f) else np.asarray(f) for f in factors)
    return TTMatrix(factor[None, :, :, None] for factor in dense)


def bounded_ranks(sizes: Sequence[int], cap: int) -> list[int]:
    """Return the d + 1 ranks of a train, each at most cap and at most what can be of use."""
    return [min(cap, math.prod(sizes[:k]), math.prod(sizes[k:])) for k in range(len(sizes) + 1)]


def prime_factors(size: int) -> list[int]:
    """Return the prime factors of size, smallest first."""
    factors, prime = [], 2
    while prime * prime <= size:
        while size % prime == 0:
            factors.append(prime)
            size //= prime
        prime += 1
    return factors + [size] * (size > 1 or not factors)


def split_size(size: int, count: int) -> tuple[int, ...]:
    """Return `count` mode sizes that multiply to size and are as equal as its factors allow."""
    if count == 1:
        return (size,)
    first = next(n for n in range(int(size ** (1 / count) + 1e-9), 0, -1) if size % n == 0)
    return (first, *split_size(size // first, count - 1))
