"""A local map for a large pupil: from the memory around each lenslet to its best slopes.

Most of the Wiener map is local once the reconstruction is taken out of it. Each lenslet gets the
Wiener solution for the neighbours that it has, so one stencil serves the whole interior.
"""

import numpy as np
import scipy.linalg

from fastttkf.ao.learning.sensors.shack_hartmann import covariances
from fastttkf.ao.learning.sensors.shack_hartmann.covariances import PERIOD, SkyStatistics
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration
from fastttkf.checks import Array

_HALF = 2  # lenslets on each side of a stencil's own
_NOISY = 4.0  # a slope with this many times the usual noise gets stencils of its own
_ALIGNED = 0.25  # lenslets, by which the actuators may drift against the corners over the pupil


def stencils(
    registration: Registration, alive: Array, noise: Array, found: SkyStatistics
) -> tuple[Array, Array, Array]:
    """Return the lenslets that have slopes, the kind of each, and each lead's stencils by kind."""
    size = len(registration.sensor.valid)
    usual = np.median(noise[alive])
    grades = np.zeros((size, size, 2), np.int8)
    levels = 1 + np.clip(np.log(noise[alive] / usual) // np.log(_NOISY), 0, 8)
    grades[*registration.lenslets[alive].T, registration.axes[alive]] = levels
    cells = np.flatnonzero(grades.any(axis=2))
    side = 2 * _HALF + 1
    padded = np.pad(grades, ((_HALF, _HALF), (_HALF, _HALF), (0, 0)))
    around = np.lib.stride_tricks.sliding_window_view(padded, (side, side, 2)).reshape(size**2, -1)
    patterns, kinds = np.unique(around[cells], axis=0, return_inverse=True)

    gram, cross = _covariances(registration, found)
    poles = len(found.poles)
    white = covariances.noise_overlaps(found.poles)
    weights = np.zeros((len(patterns), *cross.shape))
    for pattern, own in zip(patterns, weights, strict=True):
        used = np.repeat(pattern > 0, poles)
        variances = usual * _NOISY ** (pattern[pattern > 0] - 1.0)
        lasting = covariances.OFFSETS * found.slope_variance
        noisy = np.kron(np.diag(variances), white) + np.kron(
            np.eye(len(variances)), 0 * white + lasting
        )
        own[:, used] = scipy.linalg.solve(
            gram[np.ix_(used, used)] + noisy, cross[:, used].T, assume_a="pos"
        ).T
    return (
        cells,
        kinds.ravel(),
        weights.reshape(len(patterns), -1, 2, side, side * 2 * poles).swapaxes(0, 1),
    )


def _covariances(registration: Registration, found: SkyStatistics) -> tuple[Array, Array]:
    """Return the covariance of a whole stencil's fields, and that of the best slopes with them."""
    mirror = covariances.mirror_response(registration.sharpness, registration.offset)
    sensor = covariances.sensor_response(*covariances.frequencies())
    folded = covariances.folded
    seen = folded(sensor * mirror)
    drift = abs(registration.steps - np.rint(registration.steps)).max() * len(
        registration.sensor.valid
    )
    if drift < _ALIGNED:
        wanted = seen[:, None] * folded(mirror.conj() * found.phase)[:, None]
    else:  # What the mirror aliases then differs from place to place, and is left out.
        wanted = folded((sensor * abs(mirror) ** 2)[:, None] * found.phase[:, None])
    shapes = np.repeat(seen, len(found.poles), axis=0)
    static = covariances.STATIC * found.slope_variance / (abs(seen) ** 2).sum() * shapes.conj()
    gram = covariances.by_offset(found.memory + shapes[:, None] * static)
    cross = -covariances.by_offset(wanted + seen[:, None] * static)

    rows, columns, fields = np.indices((2 * _HALF + 1,) * 2 + (len(shapes),)).reshape(3, -1)
    apart = (np.subtract.outer(line, line) % PERIOD for line in (rows, columns))
    own = cross[..., fields, (_HALF - rows) % PERIOD, (_HALF - columns) % PERIOD]
    return gram[fields[:, None], fields, *apart], own.reshape(-1, len(fields))
