"""Choosing the prior and the noise level from a training record, by cross-validation.

The folds are contiguous. The marginal likelihood would assume that what the model misses is white,
and on measured data it is not, so that choice overfits.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.volterra.structure import Scaling, Structure

FOLDS = 5
_MOST_SAMPLES, _MOST_ROWS = 4096, 512
_RIDGES = np.logspace(-13, 2, 46)  # noise over prior, for rows of unit length


class Emphasis(NamedTuple):
    """The prior's weights, as powers of two."""

    inputs: float  # the energy of the inputs in a regressor, against 1 for its constant
    taper: float  # how far the weight of the oldest input lies below that of the newest
    outputs: float


class Choice(NamedTuple):
    """What a search settles on. The variances are in the scaling's units."""

    scaling: Scaling
    noise: float
    prior: float


def pivots(rows: Array, degree: int, count: int) -> tuple[list[int], Array]:
    """Return the rows that span most, by pivoted Cholesky, and the coordinates of all in them."""
    left = (rows**2).sum(axis=1) ** degree
    floor, chosen = 1e-11 * left, []
    coordinates = np.empty((min(count, len(rows)), len(rows)))
    for k in range(len(coordinates)):
        best = int(np.argmax(np.where(left > floor, left, 0)))
        if not left[best] > floor[best]:
            break
        inner = (rows @ rows[best]) ** degree - coordinates[:k, best] @ coordinates[:k]
        coordinates[k] = inner / np.sqrt(left[best])
        left -= coordinates[k] ** 2
        chosen.append(best)
    return chosen, coordinates[: len(chosen)].T


def thinned(times: Array, most: int = _MOST_SAMPLES) -> Array:
    """Return at most this many of the times, in order. They are random, lest a period alias."""
    return np.sort(np.random.default_rng(0).permutation(times)[:most])


def _held_out_errors(features: Array, targets: Array, ridges: Array) -> Array:
    """Return the mean square error on the folds left out, for each ridge."""
    gram, moment, errors = features.T @ features, features.T @ targets, np.zeros(len(ridges))
    for part, wanted in zip(*(np.array_split(a, FOLDS) for a in (features, targets)), strict=True):
        values, vectors = np.linalg.eigh(gram - part.T @ part)
        along, turned = vectors.T @ (moment - part.T @ wanted), part @ vectors
        for k, ridge in enumerate(ridges):
            weights = along / (np.maximum(values, 0) + ridge)[:, None]
            errors[k] += np.sum((turned @ weights - wanted) ** 2)
    return errors / targets.size


def choose(
    structure: Structure,
    start: Scaling,
    regressors: Array,
    y: Array,
    rank: int,
    known: tuple[float | None, float | None],
    progress: Callable[[str], None],
) -> Choice:
    """Return the best scaling and variances. `known` holds any given noise and prior.

    A given prior refers to the coefficients as they are, so then the scaling stays as it is.
    """
    noise, prior = known
    targets = start.targets(y)

    @functools.cache
    def trial(emphasis: Emphasis | None) -> tuple[float, float, Scaling]:
        scaling = (
            start
            if emphasis is None
            else start._replace(gains=start.gains * _weights(structure, emphasis))
        )
        features = pivots(scaling.rows(regressors), structure.degree, min(rank, _MOST_ROWS))[1]
        ridges = _RIDGES * (features**2).sum(axis=1).mean()
        errors = _held_out_errors(features, targets, ridges)
        return float(errors.min()), float(ridges[errors.argmin()]), scaling

    best = None
    if prior is None:
        best = _descend(lambda emphasis: trial(emphasis)[0], structure, progress)
    error, ridge, scaling = trial(best)
    noise = max(error, 1e-24) if noise is None else noise
    return Choice(scaling, noise, noise / ridge if prior is None else prior)


def _weights(structure: Structure, emphasis: Emphasis) -> Array:
    taper = 2.0 ** -np.linspace(0, emphasis.taper, structure.memory)[:, None]
    inputs = 2.0**emphasis.inputs * taper / (taper.sum() * structure.inputs)
    outputs = 2.0**emphasis.outputs / max(structure.feedback * structure.outputs, 1)
    return np.sqrt(structure.by_entry(1.0, inputs, outputs))


def _descend(
    error: Callable[[Emphasis], float], structure: Structure, progress: Callable[[str], None]
) -> Emphasis:
    """Walk along one weight after another, for as long as that gains at least a percent."""
    limits = {"inputs": (-16, 6)}
    limits |= {"taper": (0, 16)} if structure.memory > 1 else {}
    limits |= {"outputs": (-16, 6)} if structure.feedback else {}
    best = Emphasis(-2, 0, -2)
    for stride in (4, 2, 1):
        for name, (low, high) in limits.items():
            for move in (-stride, stride):
                while low <= (value := getattr(best, name) + move) <= high:
                    if error(best._replace(**{name: value})) > 0.99 * error(best):
                        break
                    best = best._replace(**{name: value})
        progress(
            f"choosing the prior: held-out error {np.sqrt(error(best)):.3g} of the output's spread"
        )
    return best
