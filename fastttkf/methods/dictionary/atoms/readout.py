"""Reading the estimate out of a dictionary of atoms, without a vector of the state."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, flat_indices, refuse_dense, size_text
from fastttkf.errors import InputError
from fastttkf.methods.dictionary.atoms.exchange import reader
from fastttkf.methods.dictionary.atoms.kernels import CHANGES, Atoms, Drift, Prior
from fastttkf.methods.dictionary.span import Span, sum_as_train
from fastttkf.model.rows import Rows
from fastttkf.runtime.interfaces import read_entries
from fastttkf.tt import TT, access
from fastttkf.tt.compute import Raw

_NUMBERS_AT_ONCE = 2**18
_WRITTEN_OUT_UP_TO = 2**24  # states, whose mean becomes a train by way of a vector
_LARGEST_TRAIN = 2**27  # numbers


class Field(Span):
    """What a filter knows now. It shares the filter's memory."""

    def __init__(self, prior: Prior, drift: Drift, atoms: Atoms) -> None:
        super().__init__(atoms.basis, 1.0)
        self.modes = modes = tuple(prior.modes.tolist())
        self._kept = atoms.slots[: self.count]
        self._atoms = [self._by_mode(term) for term in atoms.stack]
        self._room = len(atoms.slots)
        self._drift, self._weights = drift, prior.weights
        cuts = np.cumsum(prior.modes**2)[:-1]
        self._terms = [
            [factor.reshape(n, n) for factor, n in zip(np.split(term, cuts), modes, strict=True)]
            for term in (*prior.start_terms, *prior.terms)
        ]

    def _by_mode(self, term: Array) -> list[Array]:
        return np.split(term, np.cumsum(self.modes)[:-1])

    def mixtures(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield factors, and weights for the products of their columns, which sum to the mean."""
        weights = np.zeros(self._room)
        weights[self._kept] = self.weights()[:, 0]
        for factors in self._atoms:
            yield factors, weights
        drift = self._drift
        own = np.split(drift.weights, [drift.x0.shape[2]])
        yield from zip(map(self._by_mode, (drift.x0[0], drift.pushes[0])), own, strict=True)

    def whole_mean(self) -> Array:
        """Return the mean as a vector."""
        cut = len(self.modes) // 2
        mean = np.zeros((math.prod(self.modes[:cut]), math.prod(self.modes[cut:])))
        together = max(16 * _NUMBERS_AT_ONCE // max(mean.shape), 1)
        for factors, weights in self.mixtures():
            for first in range(0, len(weights), together):
                some = slice(first, first + together)
                left, right = (
                    [f[:, some] for f in side] for side in (factors[:cut], factors[cut:])
                )
                mean += _columns([weights[None, some], *left]) @ _columns(right).T
        return mean.ravel()

    def variance(self, indices: Array) -> Array:
        """Return entries of the covariance's diagonal."""

        def some(digits: tuple[Array, ...]) -> Array:
            lengths = np.zeros(len(digits[0]))
            for weight, term in zip(self._weights, self._terms, strict=True):
                lengths += weight * _entries(digits, [factor.diagonal() for factor in term])
            inner = self._inner(functools.partial(_entries, digits), len(lengths))
            return self.variances(inner, lengths)

        return self._at(indices, some)

    def project(self, rows: Rows) -> tuple[Array, Array]:
        """Return the means and the variances along some rows."""
        lengths = np.zeros(len(rows))
        for weight, term in zip(self._weights, self._terms, strict=True):
            lengths += weight * rows.variances([factor[None, :, :, None] for factor in term])
        inner = self._inner(rows.with_products, len(rows))
        means = sum(rows.with_products(factors) @ weights for factors, weights in self.mixtures())
        return np.asarray(means), self.variances(inner, lengths)

    def whole_covariance(self) -> Array:
        """Return the covariance as an array."""
        states = math.prod(self.modes)
        refuse_dense("the covariance", (states, states))
        prior = np.zeros((states, states))
        for weight, term in zip(self._weights, self._terms, strict=True):
            prior += weight * functools.reduce(np.kron, term)
        return self.covariance(self._inner(_columns, states), prior)

    def _inner(self, meet: Callable[[list[Array]], Array], count: int) -> Array:
        """Return the atoms' inner products with `count` rows, a column for each row."""
        return sum(map(meet, self._atoms), np.zeros((count, self._room))).T[self._kept]

    def _at(self, indices: Array, read: Callable[[tuple[Array, ...]], Array]) -> Array:
        flat, found = indices.ravel(), np.empty(indices.size)
        together = max(_NUMBERS_AT_ONCE // self._room // 4, 1)
        for first in range(0, len(flat), together):
            rest, digits = flat[first : first + together], []
            for n in reversed(self.modes):
                rest, digit = np.divmod(rest, n)
                digits.append(digit)
            found[first : first + together] = read(tuple(digits[::-1]))
        return found.reshape(indices.shape)


def _entries(digits: tuple[Array, ...], factors: list[Array]) -> Array:
    product = factors[0][digits[0]]
    for factor, digit in zip(factors[1:], digits[1:], strict=True):
        product *= factor[digit]
    return product


def _columns(factors: list[Array]) -> Array:
    """Return the Kronecker products of the factors' columns, as columns."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), factors)


class Mean(TT):
    """A filter's mean. Its cores are worked out only when they are needed, and then once a step."""

    def __init__(self, prior: Prior, drift: Drift, atoms: Atoms) -> None:
        self._parts = prior, drift, atoms
        self._stamp = math.nan

    @classmethod
    def _kind(cls) -> Any:
        return TT

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(self._parts[0].modes.tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.modes),)

    def __repr__(self) -> str:
        return f"<TT: {size_text(self.shape)}, a sum of Kronecker products>"

    def to_dense(self) -> Array:
        refuse_dense("the tensor train", self.shape, limit=_LARGEST_TRAIN)
        return Field(*self._parts).whole_mean()

    def values(self, indices: ArrayLike) -> Array:
        return read_entries(reader(*self._parts), flat_indices(indices, self.shape[0]))

    @property
    def _raw(self) -> Raw:
        stamp = self._parts[2].tallies[CHANGES]
        if stamp != self._stamp:
            self._arrays = access.raw_of(self._train())
            self._stamp = stamp
        return self._arrays

    def _train(self) -> Any:
        if self.shape[0] <= _WRITTEN_OUT_UP_TO:
            return TT.from_dense(self.to_dense(), self.modes)
        mixtures = list(Field(*self._parts).mixtures())
        weights = np.concatenate([own for _, own in mixtures])
        used = weights != 0
        if int(used.sum()) ** 2 * sum(self.modes) > _LARGEST_TRAIN:
            raise InputError("the mean's cores are too large to form; read it by values or project")
        by_mode = zip(*(factors for factors, _ in mixtures), strict=True)
        return sum_as_train([np.hstack(each).T[used] for each in by_mode], weights[used, None])
