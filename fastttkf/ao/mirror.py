"""A mirror whose actuators raise Gaussian bumps, exp(-sharpness · distance²).

Places are (row, column) in lenslets, counted from the sensor's first corner.
"""

import math

import numpy as np
import scipy.sparse
import scipy.special

from fastttkf.checks import Array, SparseMatrix

#: The points of the phase along a lenslet. Fewer would miss what the sensor aliases.
SAMPLES = 4
_NEGLIGIBLE = 1e-5  # of a bump's peak


def reach(sharpness: float) -> float:
    """Return the distance past which a bump is negligible."""
    return math.sqrt(-math.log(_NEGLIGIBLE) / sharpness)


def lit_points(valid: Array) -> Array:
    """Return the mask of the points of the phase that lie in a lit lenslet or on its edge."""
    cells = np.pad(valid.repeat(SAMPLES, 0).repeat(SAMPLES, 1), 1)
    return cells[1:, 1:] | cells[1:, :-1] | cells[:-1, 1:] | cells[:-1, :-1]


def influence_functions(places: Array, sharpness: float, lenslets: int) -> SparseMatrix:
    """Return each actuator's bump on the flat points of the phase, as a column."""
    width = SAMPLES * lenslets + 1
    half = math.ceil(SAMPLES * reach(sharpness))
    near = np.rint(SAMPLES * places).astype(int)[:, :, None] + np.arange(-half, half + 1)
    lines = np.exp(-sharpness * (near / SAMPLES - places[:, :, None]) ** 2)
    lines *= (near >= 0) & (near < width)
    values = lines[:, 0, :, None] * lines[:, 1, None]
    kept = values > _NEGLIGIBLE
    points = (near[:, 0, :, None] * width + near[:, 1, None])[kept]
    return scipy.sparse.csr_array(
        (values[kept], (points, kept.nonzero()[0])), (width**2, len(places))
    )


def mean_gradients(down: Array, across: Array, sharpness: float) -> Array:
    """Return the x and y slope, along a last axis, of lenslets whose centres lie this far away."""
    root = math.sqrt(sharpness)

    def rise(away: Array) -> Array:
        return np.exp(-sharpness * (away + 0.5) ** 2) - np.exp(-sharpness * (away - 0.5) ** 2)

    def mean(away: Array) -> Array:
        ends = scipy.special.erf(root * (away + 0.5)) - scipy.special.erf(root * (away - 0.5))
        return ends * math.sqrt(math.pi) / (2 * root)

    return np.stack([mean(down) * rise(across), rise(down) * mean(across)], axis=-1)


def is_global(column: Array) -> bool:
    """Tell whether a column moves many slopes in an orderly way, as a tip-tilt mirror does."""
    energy = column @ column
    ordered = max(abs(column[lag:] @ column[:-lag]) for lag in (1, 2)) > 0.5 * energy
    return bool(ordered and len(column) * (column**4).sum() < 5 * energy**2)
