"""A rough inverse of the covariance of a grid's measurements (Vecchia's approximation).

The measurements are put in a random order, and each is regressed on its nearest earlier ones in
space and time. The residuals are nearly independent, whatever shape the gaps have. With a scalar
A = a, the states i and j of the frames s ≤ t have the covariance

    a^(t - s) · (a^(2s) P0[i, j] + (1 + a² + ⋯ + a^(2s - 2)) Q[i, j])
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

from fastttkf.checks import Array
from fastttkf.host import require_memory
from fastttkf.kernels.arrays import add, clear, view
from fastttkf.kernels.factor import cholesky
from fastttkf.kernels.jit import Floats, Ints, entry, inline
from fastttkf.model.conversion import selected_entries
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Operator, Train, scalar_of
from fastttkf.records.kriging import Preconditioner

_NEIGHBOURS = 24
_GROWTH = 1.25  # of the measurements that are searched, from one tree to the next
_JITTER = 1e-9  # of a variance, so that measurements without noise may repeat each other
_ROWS_AT_ONCE = 2**13


class _Prior(NamedTuple):
    """What the covariance of two measurements is made of."""

    places: Ints  # (measurements, 1 + modes): the frame, and the point on each axis
    gains: Floats  # the entry of C
    noise: Floats
    powers: Floats  # (3, frames): aᵏ, and the weights of P0 and of Q
    modes: Ints
    factors: Floats  # (2, Σ modes²): those of P0 and of Q, end to end


def is_grid(model: Model) -> bool:
    """Tell whether A is a scalar, Q a Kronecker product, and each output a point's own."""
    plain = scalar_of(model.A) is not None and isinstance(model.R, Diagonal)
    return plain and _factors(model.Q) is not None and selected_entries(model.C) is not None


class Neighbours:
    """The order and the neighbours, which do not depend on the scales of Q and R."""

    def __init__(self, model: Model, seen: Array) -> None:
        frames, self._outputs = np.nonzero(seen)
        require_memory("smoothing", 30 * _NEIGHBOURS * len(frames), "take a shorter record")
        factors, entries = _factors(model.Q), selected_entries(model.C)
        assert factors is not None
        assert entries is not None
        self._modes = [len(factor) for factor in factors]
        self._gains = entries[1][self._outputs]
        points = np.unravel_index(entries[0][self._outputs], self._modes)
        self._places, self._frames = np.column_stack([frames, *points]), len(seen)
        decay = min(abs(scalar_of(model.A) or 0.0), 1 - 1 / (len(seen) + 1))
        axes = [np.arange(len(seen)) * _length(np.array(decay)), *map(_coordinates, factors)]
        spots = [axis[place] for axis, place in zip(axes, self._places.T, strict=True)]
        self._sets = _nearest_earlier(np.column_stack(spots))

    def preconditioner(self, model: Model) -> Preconditioner:
        """Return the rough inverse for a model on the same grid."""
        powers = (scalar_of(model.A) or 0.0) ** np.arange(self._frames)
        weights = np.stack([powers, powers**2, np.cumsum(powers**2) - powers**2])
        start = _factors(model.P0)
        if start is None or [len(factor) for factor in start] != self._modes:
            start = [np.eye(n) for n in self._modes]
            start[0] *= diagonal_of(model.P0).mean()
        factors = [
            np.concatenate([f.ravel() for f in own or ()]) for own in (start, _factors(model.Q))
        ]
        noise = diagonal_of(model.R)[self._outputs]
        modes = np.array(self._modes, np.int64)
        prior = _Prior(self._places, self._gains, noise, weights, modes, np.array(factors))
        count, width = self._sets.shape
        rows = np.empty((count, width))
        for first in range(0, count, _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            _regress(prior, self._sets[some], np.empty(width**2), rows[some])
        layout = rows.ravel(), self._sets.clip(0).ravel(), np.arange(count + 1) * width
        whitener = scipy.sparse.csr_array(layout, (count, count))
        return lambda residual: whitener.T @ (whitener @ residual)


def _factors(covariance: Operator) -> list[Array] | None:
    train = covariance.train if isinstance(covariance, Train) else None
    if train is None or max(train.ranks) > 1 or train.row_modes != train.column_modes:
        return None
    return [core[0, :, :, 0] for core in train.cores]


def _length(correlation: Array) -> Array:
    """Return the distance at which a smooth field has this correlation."""
    return np.sqrt(-np.log(np.clip(correlation, 1e-6, 1 - 1e-9)))


def _coordinates(factor: Array) -> Array:
    """Return places along an axis, which are the closer the more neighbours are correlated."""
    variances = abs(factor.diagonal()) + 1e-300
    correlations = abs(factor.diagonal(1)) / np.sqrt(variances[1:] * variances[:-1] + 1e-300)
    return np.append(0, np.cumsum(_length(correlations)))


def _nearest_earlier(spots: Array) -> Array:
    """Return a row for each spot: -1 for any neighbours that it lacks, those it has, and itself."""
    order = np.random.default_rng(0).permutation(len(spots))
    spots = spots[order]
    sets = np.empty((len(spots), _NEIGHBOURS + 1), np.int64)
    first, asked = 0, 3 * _NEIGHBOURS // 2
    while first < len(spots):
        stop = min(max(math.ceil(first * _GROWTH), asked), len(spots))
        near = scipy.spatial.KDTree(spots[:stop]).query(spots[first:stop], asked)[1]
        own = np.arange(first, stop)[:, None]
        ranks = np.argsort(near >= own, axis=1, kind="stable")[:, _NEIGHBOURS - 1 :: -1]
        near = np.take_along_axis(near, ranks, axis=1)
        sets[first:stop, :-1] = np.where(near < own, order[np.minimum(near, own)], -1)
        sets[first:stop, -1] = order[first:stop]
        first = stop
    return sets[np.argsort(order)]


@inline
def _covariance(prior: _Prior, one: int, other: int) -> float:
    places = prior.places
    start, process, at = 1.0, 1.0, 0
    for k, n in enumerate(prior.modes):
        place = at + places[one, 1 + k] * n + places[other, 1 + k]
        start *= prior.factors[0, place]
        process *= prior.factors[1, place]
        at += n * n
    earlier = min(places[one, 0], places[other, 0])
    fading = prior.powers[0, abs(places[one, 0] - places[other, 0])]
    states = prior.powers[1, earlier] * start + prior.powers[2, earlier] * process
    return float(prior.gains[one] * prior.gains[other] * fading * states)


@entry("smoothing a grid")
def _regress(prior: _Prior, sets: Ints, work: Floats, out: Floats) -> None:
    """Write for each set the last row of the inverse of its covariance's Cholesky factor."""
    clear(out)
    for row in range(len(sets)):
        members = sets[row]
        while members[0] < 0:
            members = members[1:]
        m = len(members)
        factor, weights = view(work, 0, (m, m)), out[row, out.shape[1] - m :]
        for i, member in enumerate(members):
            for j in range(i + 1):
                factor[i, j] = _covariance(prior, member, members[j])
            factor[i, i] = (factor[i, i] + prior.noise[member]) * (1 + _JITTER) + 1e-290
        own = factor[m - 1, m - 1]
        if not cholesky(factor):
            weights[m - 1] = 1 / math.sqrt(own)
            continue
        weights[m - 1] = 1.0
        for i in range(m - 1, -1, -1):
            weights[i] /= factor[i, i]
            add(-weights[i], factor[i, :i], weights)
