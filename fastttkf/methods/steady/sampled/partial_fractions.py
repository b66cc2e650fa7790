"""The steady gain of a scalar state, as a sum of simple fractions of its process noise w.

With decay a and measurement noise R, the gain is

    k(w) = ∫ w / (w + s) dμ,  s = R (1 + a² - 2 a cos θ),  dμ = 2 R sin²θ / (π s) dθ  on (0, π).

A few terms weight · w / (w + shift) stand for that integral. Each is one sparse solve when w is a
matrix. They come from projecting μ on rational functions, which keeps every term positive.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array

_MOST_TERMS = 40
_OCTAVES, _NODES = 25, 8  # of θ, and in each, for the integral


class Scalar(NamedTuple):
    """A state that decays by this factor, and is measured with noise of this variance."""

    decay: float
    noise: float

    def prior(self, w: Array) -> Array:
        """Return the steady variance of the prediction."""
        half = (w - self.noise * (1 - self.decay**2)) / 2
        larger = abs(half) + np.sqrt(half**2 + w * self.noise)
        return np.where(half > 0, larger, w * self.noise / larger)

    def gain(self, w: Array) -> Array:
        """Return the steady gain."""
        return self.prior(w) / (self.prior(w) + self.noise)

    def excess(self, w: Array, gain: Array) -> Array:
        """Return the prediction error that another gain leaves, over the least one, less 1."""
        prior = self.prior(w)
        squared = self.decay**2
        added = squared * (gain - self.gain(w)) ** 2 * (prior + self.noise)
        return added / (1 - squared + squared * gain * (2 - gain)) / prior


class Fractions(NamedTuple):
    """The gain Σ weight · w / (w + shift), and how wrong it is for the worst w."""

    weights: Array
    shifts: Array
    gain_error: float = 0.0
    excess: float = 0.0


def fitted(state: Scalar, lowest: float, highest: float, tolerance: float) -> Fractions:
    """Return the fewest fractions whose gain is within a relative tolerance, over a range of w."""
    nodes, widths = np.polynomial.legendre.leggauss(_NODES)
    edges = np.append(0, np.pi * 2.0 ** np.arange(-_OCTAVES, 1))[:, None]
    angles = (edges[:-1] + np.diff(edges, axis=0) * (nodes + 1) / 2).ravel()
    least, most = (state.noise * (1 + sign * abs(state.decay)) ** 2 for sign in (-1, 1))
    along = np.sin(angles / 2) ** 2
    s = least + (most - least) * along
    lengths = (np.diff(edges, axis=0) * widths).ravel()
    roots = np.sin(angles) * np.sqrt(state.noise * lengths / (np.pi * s))

    w = np.geomspace(lowest, highest, 200)
    tried = []
    # The best points at which to be exact are spaced evenly in the logarithm of this ratio.
    ends = (w[[0, -1]] + least) / (w[[0, -1]] + most)
    for count in range(1, _MOST_TERMS + 1):
        points = np.geomspace(ends[0], ends[1], 2 * count + 1)[1::2]
        basis = np.linalg.qr(roots[:, None] / (np.outer(along, 1 - points) + points))[0]
        shifts, vectors = np.linalg.eigh(basis.T * s @ basis)
        weights = (roots @ basis @ vectors) ** 2
        shifts = np.maximum(shifts, 0)
        gain = w[:, None] / (w[:, None] + shifts) @ weights
        errors = abs(gain / state.gain(w) - 1).max(), state.excess(w, gain).max()
        tried.append(Fractions(weights, shifts, *map(float, errors)))
        if errors[0] <= tolerance:
            break
    return min(tried, key=lambda fractions: fractions.gain_error)
