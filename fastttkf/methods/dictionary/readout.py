"""Reading the estimate out of a dictionary of rows."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.arrays import dot
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.exchange import Entries
from fastttkf.kernels.jit import Floats, entry
from fastttkf.methods.dictionary.basis import CLOCK, COUNT, write_weights
from fastttkf.methods.dictionary.kernels import DRIFT, PRIOR, Dictionary
from fastttkf.methods.dictionary.span import Span, sum_as_train
from fastttkf.tt import TT, TTMatrix


@entry("a dictionary's entries")
def read_mean(bound: Bound[Dictionary, Floats], entries: Entries) -> None:
    """Write entries of each state vector's mean. The work space is two numbers for each row."""
    book, work = arguments(bound)
    indices, out = entries
    count, vectors = book.basis.counters[COUNT], len(book.basis.mean)
    weights, terms = work[0, :count], work[1, :count]
    for vector in range(vectors):
        write_weights(book.basis, vector, weights)
        for at, rest in enumerate(indices):
            terms[:] = 1.0
            for _ in range(book.power):
                first = book.rows.shape[1]
                for length in book.pieces[::-1]:
                    first -= length
                    rest, digit = divmod(rest, length)
                    for i in range(count):
                        terms[i] *= book.rows[i, first + digit]
            out[at * vectors + vector] = dot(terms, weights)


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
