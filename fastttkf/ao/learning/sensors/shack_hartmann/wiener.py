"""The whole map from a memory of slopes to the best commands, for a small pupil.

It is the Wiener solution, map = cov(best commands, memory) cov(memory)⁻¹. The best commands are the
mirror's fit to the phase, which is not the same as its fit to the slopes.
"""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.ndimage

from fastttkf.ao import mirror
from fastttkf.ao.learning.sensors.shack_hartmann import covariances
from fastttkf.ao.learning.sensors.shack_hartmann.covariances import PERIOD, SkyStatistics
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration
from fastttkf.ao.mirror import SAMPLES
from fastttkf.checks import Array

# The light reaches a little past the lit lenslets. Points there count this much.
_BEYOND = 0.03


def smooth_shapes(registration: Registration, slopes: Array, alive: Array) -> Array:
    """Return the phases, as columns, that have these slopes and are as smooth as that allows."""
    size = len(registration.sensor.valid)
    axes = registration.axes[alive]
    points = np.arange(SAMPLES * size + 1) / SAMPLES
    degree = min(size - 1, 12)
    lines = np.polynomial.legendre.legvander(2 * points / size - 1, degree)
    rises = np.diff(lines[::SAMPLES], axis=0)
    means = np.diff(
        scipy.integrate.cumulative_trapezoid(lines, points, axis=0, initial=0)[::SAMPLES], axis=0
    )
    i, j = np.indices((degree + 1,) * 2).reshape(2, -1)
    kept = (i + j <= degree) & (i + j > 0)
    i, j = i[kept], j[kept]
    rows, columns = registration.lenslets[alive].T
    seen = np.where(
        axes[:, None],
        rises[rows][:, i] * means[columns][:, j],
        means[rows][:, i] * rises[columns][:, j],
    )
    normal = seen.T @ seen
    normal[np.diag_indices_from(normal)] *= 1 + 1e-3 * (i + j > 2)
    weights = np.linalg.lstsq(normal, seen.T @ (slopes[alive] / registration.gains[alive, None]))[0]
    return (lines[:, None, i] * lines[None, :, j]).reshape(len(points) ** 2, -1) @ weights


def pupil_weights(valid: Array) -> Array:
    """Return how much each flat point of the phase counts."""
    lit = mirror.lit_points(valid)
    return np.maximum(lit, _BEYOND * scipy.ndimage.binary_dilation(lit, iterations=2)).ravel()


def whole_maps(
    registration: Registration,
    seen: Array,
    shapes: Array,
    alive: Array,
    noise: Array,
    found: SkyStatistics,
) -> Array:
    """Return the map for each lead, as (leads, commands, poles · slopes).

    The interaction `seen` and the noise are those of slopes whose gains have been divided out.
    """
    count = len(found.poles)
    gains = registration.gains[alive]
    rows, columns = registration.lenslets[alive].T
    first = registration.axes[alive] * count
    down, across = (np.subtract.outer(line, line) % PERIOD for line in (rows, columns))
    table = covariances.by_offset(found.memory)
    seen = seen[alive]
    static = covariances.STATIC * found.slope_variance
    lasting = static * seen @ seen.T + covariances.OFFSETS * found.slope_variance * np.eye(
        len(seen)
    )
    gram = np.empty((count, len(seen), count, len(seen)))
    white = covariances.noise_overlaps(found.poles)
    for i, j in np.ndindex(count, count):
        turbulence = table[first[:, None] + i, first + j, down, across]
        gram[i, :, j] = turbulence + lasting + np.diag(white[i, j] * noise[alive])
    factor = scipy.linalg.cho_factor(gram.reshape(count * len(seen), -1), overwrite_a=True)

    weights = pupil_weights(registration.sensor.valid)
    points = np.flatnonzero(weights)
    weights = weights[points] / weights.sum()
    shapes = shapes[points]
    shapes = shapes - weights @ shapes
    overlaps = shapes.T * weights @ shapes
    # The ridge settles what two mirrors can both do in favour of the one that is not on the grid.
    ridge = np.full(len(overlaps), 1e-9)
    ridge[: len(registration.places)] = 1e-5
    inverse = np.linalg.inv(overlaps + np.diag(ridge * np.median(overlaps.diagonal())))
    fit = inverse @ (shapes.T * weights)

    places = np.divmod(points, SAMPLES * len(registration.sensor.valid) + 1)
    down, across = (
        np.subtract.outer(place, SAMPLES * line + SAMPLES // 2) % (SAMPLES * PERIOD)
        for place, line in zip(places, (rows, columns), strict=True)
    )
    maps = np.zeros((len(found.phase), len(overlaps), count, len(alive)))
    for own, table in zip(maps, covariances.by_offset(found.phase), strict=True):
        cross = [
            fit @ table[first + j, down, across] + static * inverse @ overlaps @ seen.T
            for j in range(count)
        ]
        solved = scipy.linalg.cho_solve(factor, -np.hstack(cross).T).T
        own[:, :, alive] = solved.reshape(len(own), count, -1) / gains
    return maps.reshape(*maps.shape[:2], -1)
