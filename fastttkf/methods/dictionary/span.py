"""A basis as Python sees it: its memory, its checks, and what it knows of the state."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fastttkf.checks import Array, refuse_dense
from fastttkf.errors import InputError
from fastttkf.methods.dictionary.basis import COUNT, WORK, Basis
from fastttkf.runtime.packing import buffer
from fastttkf.tt import TT, TTMatrix, access, compute

MOST_ROWS = 2**14


def empty_basis(room: int, vectors: int) -> tuple[Basis, dict[str, Array]]:
    """Return a basis, and those of its arrays that a checkpoint holds."""
    state = {
        "gram_root": buffer((room, room), np.float64),
        "root": buffer((room, room), np.float64),
        "mean": buffer((vectors, room), np.float64),
        "inverse_diagonal": buffer(room, np.float64),
        "counters": buffer(2, np.int64),
    }
    forecast, work = buffer(vectors + 1, np.float64), buffer((len(WORK), room), np.float64)
    return Basis(**state, forecast=forecast, work=work), state


def check(basis: Basis, rank: int) -> None:
    """Refuse a basis from a checkpoint that the kernels could not go on with."""
    count, clock = basis.counters
    if not (0 <= count <= rank and 0 <= clock < 2**62):
        raise InputError("counters is out of range")
    if not basis.gram_root.diagonal()[:count].all():
        raise InputError("gram_root is singular")


class Span:
    """What is known along a basis, and `prior` outside it. It shares its memory unless `copied`."""

    def __init__(self, basis: Basis, prior: float, copied: bool = False) -> None:
        self.count = count = int(basis.counters[COUNT])
        used = basis.gram_root[:count, :count], basis.root[:count, :count], basis.mean[:, :count]
        self._gram_root, self._root, self._mean = (np.array(part, copy=copied) for part in used)
        self._prior = prior

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not self.count:
            return right
        return scipy.linalg.solve_triangular(self._gram_root, right, int(transposed))

    def weights(self) -> Array:
        """Return each vector's weight in each mean."""
        return self._solve(self._mean.T)

    def variances(self, inner: Array, lengths: Array) -> Array:
        """Return the variance along directions, from columns of their inner products with it."""
        coordinates = self._solve(inner, transposed=True)
        outside = np.maximum(lengths - (coordinates**2).sum(axis=0), 0)
        return ((np.triu(self._root) @ coordinates) ** 2).sum(axis=0) + self._prior * outside

    def covariance(self, inner: Array, gram: Array) -> Array:
        """Return the covariance among directions whose own inner products are `gram`."""
        coordinates = self._solve(inner, transposed=True)
        spread = np.triu(self._root) @ coordinates
        return spread.T @ spread + self._prior * (gram - coordinates.T @ coordinates)


def sum_as_train(factors: Sequence[Array], weights: Array) -> TT | TTMatrix:
    """Return mixtures of the Kronecker products of the factors' rows, with diagonal cores."""
    modes = [factor.shape[1] for factor in factors]
    if not len(weights):
        factors = [np.zeros((1, n)) for n in modes]
        weights = np.zeros((1, weights.shape[1]))
    refuse_dense("the mean's cores", (len(weights), len(weights), sum(modes)))
    first, *rest = access.wrapped(TTMatrix, compute.row_kronecker(factors)).T.cores
    return access.from_matrix_cores([np.einsum("anib,iv->anvb", first, weights), *rest])
