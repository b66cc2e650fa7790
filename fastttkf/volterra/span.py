"""Reading a polynomial out of its dictionary."""

import functools
import math

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.dictionary.kernels import Dictionary
from fastttkf.methods.dictionary.span import Span, sum_as_train
from fastttkf.tt import TT, TTMatrix
from fastttkf.volterra import dictionary


class PolynomialSpan:
    """A copy of what has been learnt. Its methods take regressors, one in each row."""

    def __init__(self, book: dictionary.Book) -> None:
        own: Dictionary = book.own
        linear, prior = dictionary.describe(book)
        self._span, self._degree = Span(own.basis, prior, copied=True), own.power
        self._kept = own.rows[linear : self._span.count].copy()
        # A linear term's row is the sum of `degree` Kronecker products, scaled to length 1.
        self._linear = np.where(np.arange(linear), math.sqrt(own.power), 1.0)

    @functools.cached_property
    def _weights(self) -> Array:
        return self._span.weights()

    def _inner(self, rows: Array) -> Array:
        linear = rows[:, : len(self._linear)] * self._linear
        return np.hstack([linear, (rows @ self._kept.T) ** self._degree])

    def mean(self, rows: Array) -> Array:
        """Return the outputs."""
        return self._inner(rows) @ self._weights

    def variance(self, rows: Array) -> Array:
        """Return the variance of a noise-free output."""
        return self._span.variances(self._inner(rows).T, (rows**2).sum(axis=1) ** self._degree)

    def train(self) -> TT | TTMatrix:
        """Return the coefficients."""
        count, degree = len(self._linear), self._degree
        factors, weights = [self._kept] * degree, self._weights[count:]
        if count:
            slopes = self._weights[:count, 0] * self._linear / degree
            terms = np.where(np.eye(degree)[..., None], slopes, np.eye(1, count))
            factors = [np.vstack([self._kept, own]) for own in terms]
            weights = np.vstack([weights, np.ones((degree, 1))])
        return sum_as_train(factors, weights)
