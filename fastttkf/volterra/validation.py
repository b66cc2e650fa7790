"""Choosing the prior, the noise level and the rank from a training record, by cross-validation.

The folds are contiguous. The marginal likelihood would assume that what the model misses is white,
and on measured data it is not, so that choice overfits.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.dictionary.compiler import DEFAULT_RANK
from fastttkf.volterra.settings import MOST_CHOSEN, is_short, linear_rank, online_emphasis
from fastttkf.volterra.structure import Emphasis, Scaling, Structure

FOLDS = 5
#: The samples among which a record's rows are chosen.
MOST_CANDIDATES = 16_384
_MOST_SAMPLES = 4096
_QUICK_ROWS = 256
_FIRST = Emphasis(-2, 0, -2)
_WORTHWHILE = 0.7  # A higher rank must leave at most this share of the squared error.
_EXACT = 1e-16  # of the targets' variance. A smaller error is only rounding.
_RIDGES = np.logspace(-13, 2, 46)  # noise over prior, for rows of unit length


class Choice(NamedTuple):
    """What a search settles on. The variances are in the scaling's units."""

    scaling: Scaling
    noise: float
    prior: float
    rank: int
    error: float  # the held-out mean square
    linear: bool  # whether the linear terms have rows of their own


class _Trial(NamedTuple):
    scaling: Scaling
    ridges: Array
    errors: Array
    full: bool  # whether the rank was all used


def pivots(rows: Array, degree: int, count: int, linear: bool) -> tuple[list[int], Array]:
    """Return the rows that span most, by pivoted Cholesky, and the coordinates of all in them.

    With `linear`, the constant and the linear terms are the first coordinates.
    """
    left = (rows**2).sum(axis=1) ** degree
    floor = 1e-11 * left
    chosen = []
    first = rows.shape[1] * linear
    coordinates = np.empty((first + min(count, len(rows)), len(rows)))
    coordinates[:first] = rows.T[:first]
    coordinates[1:first] *= math.sqrt(degree)
    left -= (coordinates[:first] ** 2).sum(axis=0)
    for k in range(first, len(coordinates)):
        best = int(np.argmax(np.where(left > floor, left, 0)))
        if not left[best] > floor[best]:
            break
        inner = (rows @ rows[best]) ** degree - coordinates[:k, best] @ coordinates[:k]
        coordinates[k] = inner / np.sqrt(left[best])
        left -= coordinates[k] ** 2
        chosen.append(best)
    return chosen, coordinates[: first + len(chosen)].T


def thinned(times: Array, most: int = _MOST_SAMPLES) -> Array:
    """Return at most this many of the times, in order. They are random, lest a period alias."""
    return np.sort(np.random.default_rng(0).permutation(times)[:most])


def _held_out_errors(features: Array, targets: Array, ridges: Array) -> Array:
    """Return the mean square error on the folds left out, for each ridge."""
    gram = features.T @ features
    moment = features.T @ targets
    errors = np.zeros(len(ridges))
    for part, wanted in zip(*(np.array_split(a, FOLDS) for a in (features, targets)), strict=True):
        values, vectors = np.linalg.eigh(gram - part.T @ part)
        along = vectors.T @ (moment - part.T @ wanted)
        turned = part @ vectors
        weights = along / (np.maximum(values, 0)[:, None] + ridges)
        errors += np.sum((turned @ weights - wanted) ** 2, axis=0)
    return errors / targets.size


class Search:
    """The held-out errors of one output, under any prior and rank.

    `known` holds any given noise and prior. A given prior refers to the coefficients as they are,
    so then the scaling stays as it is. Coefficients that drift do so under the emphasis of
    `update`, which is therefore kept.
    """

    def __init__(
        self,
        structure: Structure,
        start: Scaling,
        regressors: Array,
        targets: Array,
        known: tuple[float | None, float | None],
        drifts: bool,
    ) -> None:
        self._structure, self._start, self._known = structure, start, known
        self._regressors = regressors
        self._targets = targets[:, None]
        self._trial = functools.cache(self._tried)
        #: The best so far, or None for a given prior.
        self.emphasis = None if known[1] else online_emphasis(structure) if drifts else _FIRST
        self._fixed = drifts and not known[1]

    def _keeps_linear(self, rank: int) -> bool:
        return self._fixed and is_short(self._structure, rank)

    def _tried(self, emphasis: Emphasis | None, rank: int) -> _Trial:
        noise, prior = self._known
        scaling = self._start.copy()
        if emphasis is not None:
            scaling.gains[:] *= self._structure.weights(emphasis)
        rows = scaling.rows(self._regressors)
        chosen, features = pivots(rows, self._structure.degree, rank, self._keeps_linear(rank))
        ridges = _RIDGES * (features**2).sum(axis=1).mean()
        ridges = np.array([noise / prior]) if noise and prior else ridges
        errors = _held_out_errors(features, self._targets, ridges)
        return _Trial(scaling, ridges, errors, len(chosen) == rank)

    def at(self, emphasis: Emphasis | None, rank: int, narrowed: float = 1.0) -> Choice:
        """Return the choice at the best ridge, or at one whose prior is this share of that."""
        noise, prior = self._known
        trial = self._trial(emphasis, min(rank, MOST_CHOSEN))
        best = int(np.argmin(abs(trial.ridges - trial.ridges[trial.errors.argmin()] / narrowed)))
        error = float(trial.errors[best])
        noise = noise or max(error, 1e-24)
        prior = prior or noise / float(trial.ridges[best])
        return Choice(trial.scaling, noise, prior, rank, error, self._keeps_linear(rank))

    def tune(self, rank: int, progress: Callable[[str], None]) -> Choice:
        """Move the emphasis to where it is best for this rank."""
        if self.emphasis is not None and not self._fixed:
            # Trials at a high rank take seconds, so they go in long strides only.
            strides = (4, 2, 1) if rank <= _QUICK_ROWS else (4,)
            self.emphasis = _descend(
                lambda emphasis: self.at(emphasis, rank).error,
                self.emphasis,
                strides,
                self._structure,
                progress,
            )
        return self.at(self.emphasis, rank)

    def higher(self, rank: int, most: int) -> tuple[Emphasis | None, Choice] | None:
        """Return a choice of higher rank, if one is clearly better."""
        if rank >= min(most, len(self._targets)) or not self._trial(self.emphasis, rank).full:
            return None
        error = self.at(self.emphasis, rank).error
        linear = linear_rank(self._structure)
        if linear > max(rank, DEFAULT_RANK):
            following = min(linear, most)
        else:
            following = min(max(2 * rank, DEFAULT_RANK), most)
        # A rank that is too low for a long memory has pushed the emphasis onto the newest inputs.
        plain = (
            [Emphasis(-14, 0, -14)] if self.emphasis and linear > rank and not self._fixed else []
        )
        trials = ((emphasis, self.at(emphasis, following)) for emphasis in [self.emphasis, *plain])
        best = min(trials, key=lambda trial: trial[1].error)
        return (
            best
            if best[1].error < _WORTHWHILE * error and error > _EXACT * self._targets.var()
            else None
        )


def _descend(
    error: Callable[[Emphasis], float],
    best: Emphasis,
    strides: tuple[int, ...],
    structure: Structure,
    progress: Callable[[str], None],
) -> Emphasis:
    """Walk along one weight after another, for as long as that gains at least a percent."""
    limits = {"inputs": (-16, 6)}
    limits |= {"taper": (0, 16)} if structure.memory > 1 else {}
    limits |= {"outputs": (-16, 6)} if structure.feedback else {}
    for stride in strides:
        for name, (low, high) in limits.items():
            for move in (-stride, stride):
                while low <= (value := getattr(best, name) + move) <= high:
                    if error(best._replace(**{name: value})) > 0.99 * error(best):
                        break
                    best = best._replace(**{name: value})
        progress(
            f"choosing the prior: held-out error {np.sqrt(error(best)):.3g} of the "
            "output's deviation"
        )
    return best
