"""Von Kármán statistics of the phase, on the grid of lenslet corners."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike

from fastttkf.checks import Array, SparseMatrix

_KOLMOGOROV = (24 / 5 * math.gamma(6 / 5)) ** (5 / 6)


class Turbulence(NamedTuple):
    """The Fried parameter and the outer scale, both in lenslets."""

    r0: float
    L0: float

    def covariance(self, distance: ArrayLike) -> Array:
        """Return the covariance, in rad², of two phases this many lenslets apart."""
        scale = _KOLMOGOROV * math.gamma(11 / 6) / (2 ** (5 / 6) * math.pi ** (8 / 3))
        x = np.maximum(2 * np.pi * np.asarray(distance) / self.L0, 1e-30)
        shape: Array = x ** (5 / 6) * scipy.special.kv(5 / 6, x)
        return shape * scale * (self.L0 / self.r0) ** (5 / 3)

    def spectrum(self, frequency: Array) -> Array:
        """Return the power spectral density at a frequency in cycles per lenslet."""
        scale = _KOLMOGOROV * math.gamma(11 / 6) ** 2 / (2 * math.pi ** (11 / 3))
        density: Array = (frequency**2 + self.L0**-2) ** (-11 / 6)
        return density * scale * self.r0 ** (-5 / 3)

    def slope_variance(self) -> float:
        """Return the variance of one Fried slope."""
        return float(self.covariance(0.0) - self.covariance(math.sqrt(2)))

    def lag_table(self, width: int, down: float = 0.0, across: float = 0.0) -> Array:
        """Return the covariance at every offset within the grid, after the screen has moved."""
        return _unit_table(self.L0, width, down, across) * self.r0 ** (-5 / 3)

    def matrix(self, width: int, down: float = 0.0, across: float = 0.0) -> Array:
        """Return E[later phase · earlier phaseᵀ] on the grid, for a screen moved this far."""
        table = self.lag_table(width, down, across)
        windows = np.lib.stride_tricks.sliding_window_view(table, (width, width))
        return np.array(windows[:, :, ::-1, ::-1]).reshape(width**2, width**2)


#: The turbulence of a layer of unit strength. The outer scale matters little, and is not estimated.
UNIT_LAYER = Turbulence(r0=1.0, L0=50.0)


@functools.lru_cache(8)
def _unit_table(L0: float, width: int, down: float, across: float) -> Array:
    """Cached, since its Bessel functions are most of the time that a retune takes."""
    offsets = np.arange(1 - width, width)
    return Turbulence(1.0, L0).covariance(np.hypot(offsets[:, None] - down, offsets - across))


def shift(width: int, distance: float) -> SparseMatrix:
    """Return the sparse matrix that moves a line of samples, interpolating linearly.

    What enters at the upwind end is unknown, and the end's own value is the best guess at it.
    """
    source = np.clip(np.arange(width) - distance, 0, width - 1)
    # Rounded, so that every interior row holds the same two numbers to the last bit.
    below = np.floor(source).astype(np.int64)
    part = np.round(source - below, 12)
    rows = np.tile(np.arange(width), 2)
    columns = np.concatenate([below, np.minimum(below + 1, width - 1)])
    entries = np.concatenate([1 - part, part])
    return scipy.sparse.csr_array((entries, (rows, columns)), shape=(width, width))
