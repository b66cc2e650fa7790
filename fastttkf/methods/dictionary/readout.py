"""Reading the estimate out of a dictionary."""

import numpy as np
import scipy.linalg

from fastttkf.checks import Array, refuse_dense
from fastttkf.methods.dictionary.kernels import CLOCK, COUNT, DRIFT, PRIOR, Dictionary
from fastttkf.tt import TT, TTMatrix, access, compute


class Span:
    """The rows in use, and what is known along them. It shares their memory unless `copied`."""

    def __init__(self, book: Dictionary, copied: bool = False) -> None:
        count = book.counters[COUNT]
        used = book.rows[:count], book.gram_root[:count, :count], book.root[:count, :count]
        parts = (np.array(part, copy=copied) for part in (*used, book.mean[:, :count]))
        self.rows, self._gram_root, self._root, self._coordinates = parts
        self._prior = book.variances[PRIOR] + book.counters[CLOCK] * book.variances[DRIFT]
        self._factors = np.split(self.rows, np.cumsum(book.pieces)[:-1], axis=1) * book.power

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not len(self.rows):
            return right
        return scipy.linalg.solve_triangular(self._gram_root, right, int(transposed))

    def weights(self) -> Array:
        """Return each row's weight in each mean."""
        return self._solve(self._coordinates.T)

    def train(self) -> TT | TTMatrix:
        """Return the mean, as a train with diagonal cores."""
        factors = self._factors
        weights = self.weights()
        modes = [factor.shape[1] for factor in factors]
        if not len(weights):
            factors = [np.zeros((1, n)) for n in modes]
            weights = np.zeros((1, weights.shape[1]))
        refuse_dense("the mean's cores", (len(weights), len(weights), sum(modes)))
        first, *rest = access.wrapped(TTMatrix, compute.row_kronecker(factors)).T.cores
        return access.from_matrix_cores([np.einsum("anib,iv->anvb", first, weights), *rest])

    def entries(self, indices: Array) -> Array:
        """Return the entries of every row at these flat indices, as (rows, indices)."""
        rest = indices.ravel()
        entries = np.ones((len(self.rows), indices.size))
        for factor in reversed(self._factors):
            rest, digit = np.divmod(rest, factor.shape[1])
            entries *= factor[:, digit]
        return entries

    def variance_along(self, inner: Array, lengths: Array) -> Array:
        """Return the variance along directions, from their inner products with the rows."""
        coordinates = self._solve(inner, transposed=True)
        outside = np.maximum(lengths - (coordinates**2).sum(axis=0), 0)
        return ((np.triu(self._root) @ coordinates) ** 2).sum(axis=0) + self._prior * outside
