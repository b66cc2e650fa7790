"""Reading the estimate out of a dictionary of rows."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.dictionary.basis import CLOCK
from fastttkf.methods.dictionary.kernels import DRIFT, PRIOR, Dictionary
from fastttkf.methods.dictionary.span import Span, sum_as_train
from fastttkf.tt import TT, TTMatrix


class RowSpan(Span):
    """The rows in use, and what is known along them."""

    def __init__(self, book: Dictionary, copied: bool = False) -> None:
        prior = book.variances[PRIOR] + book.basis.counters[CLOCK] * book.variances[DRIFT]
        super().__init__(book.basis, prior, copied)
        self.rows = np.array(book.rows[: self.count], copy=copied)
        self.factors = np.split(self.rows, np.cumsum(book.pieces)[:-1], axis=1) * book.power

    def train(self) -> TT | TTMatrix:
        """Return the mean."""
        return sum_as_train(self.factors, self.weights())

    def entries(self, indices: Array) -> Array:
        """Return the entries of every row at these flat indices, as (rows, indices)."""
        rest = indices.ravel()
        entries = np.ones((len(self.rows), indices.size))
        for factor in reversed(self.factors):
            rest, digit = np.divmod(rest, factor.shape[1])
            entries *= factor[:, digit]
        return entries
