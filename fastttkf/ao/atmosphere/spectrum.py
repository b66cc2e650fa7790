"""An adaptive-optics model in the cosine basis, where its covariances are nearly diagonal."""

import functools
import itertools
import math

import numpy as np
import scipy.fft
import scipy.ndimage

from fastttkf.ao.atmosphere.conditions import Conditions
from fastttkf.ao.atmosphere.turbulence import Turbulence, shift
from fastttkf.ao.geometry import Sensor
from fastttkf.checks import Array
from fastttkf.model.hints import Spectrum

# The wind carries what was wrongly estimated at the upwind rim across the pupil. This share of
# the turbulence, per lenslet of wind, stands for that.
_CARRIED = 0.002
_RIM_SCALE = 12.0  # lenslets: the outer scale of the phase that is new at the rim
_RIM_REACH = 3  # lenslets: how far out that phase is counted


@functools.lru_cache(4)
def _cosines(width: int) -> tuple[Array, Array]:
    """Return the orthonormal DCT, and the autocorrelation of each of its rows."""
    basis = scipy.fft.dct(np.eye(width), norm="ortho", axis=0)
    return basis, np.array([np.correlate(row, row, "full") for row in basis])


def _diagonal(table: Array) -> Array:
    """Return the diagonal, in the cosine basis, of a covariance that depends on offsets alone."""
    correlations = _cosines((len(table) + 1) // 2)[1]
    return correlations @ table @ correlations.T


def spectrum(sensor: Sensor, conditions: Conditions) -> Spectrum:
    """Return the diagonals that the spectral filter runs on, without any dense covariance."""
    width = sensor.width
    turbulence = conditions.turbulence
    basis = _cosines(width)[0]
    stationary = _diagonal(turbulence.lag_table(width))
    differences = np.diff(basis) ** 2
    means = (basis[:, 1:] + basis[:, :-1]) ** 2 / 4
    information = differences @ sensor.valid @ means.T + means @ sensor.valid @ differences.T

    parts = [wind % 1 for wind in (conditions.wind_y, conditions.wind_x)]
    cosine = np.cos(np.pi * np.arange(width) / width)
    passed = np.outer(*(1 - 2 * part * (1 - part) * (1 - cosine) for part in parts))
    process = _diagonal(_interior_noise(width, conditions, *parts))
    process = (
        np.maximum(process, 1e-9 * stationary) + _CARRIED * min(conditions.speed, 1) * stationary
    )

    inflow = None
    if conditions.speed:
        small = Turbulence(1.0, _RIM_SCALE)
        inflow = _rim(sensor, conditions), _diagonal(small.lag_table(width)) / small.covariance(0.0)
    snr = 10 * math.log10(turbulence.slope_variance() / conditions.noise_std**2)
    start = np.multiply.outer([1.0, conditions.coherence(1), 1.0], stationary)
    return Spectrum(
        basis, start, process, passed, information, conditions.coefficients, inflow, snr
    )


def _interior_noise(width: int, conditions: Conditions, down: float, across: float) -> Array:
    """Return Q away from the edges, by offset. Whole lenslets of wind are exact there."""
    step = np.outer([1 - down, down], [1 - across, across])
    twice = np.outer(*(np.convolve([1 - part, part], [1 - part, part]) for part in (down, across)))
    stencils = [
        -a * stencil for a, stencil in zip(conditions.coefficients, (step, twice), strict=False)
    ]
    taps = [(0, (0, 0), 1.0)] + [
        (lag, place, weight)
        for lag, stencil in enumerate(stencils, 1)
        for place, weight in np.ndenumerate(stencil)
        if weight
    ]
    tables = [
        conditions.coherence(lag)
        * conditions.turbulence.lag_table(width + 2, lag * down, lag * across)
        for lag in range(len(stencils) + 1)
    ]
    noise = np.zeros((2 * width - 1, 2 * width - 1))
    for (lag, (i, j), weight), (other, (k, m), partner) in itertools.product(taps, repeat=2):
        table = tables[other - lag] if other >= lag else tables[lag - other][::-1, ::-1]
        noise += weight * partner * table[2 - i + k :, 2 - j + m :][: len(noise), : len(noise)]
    return noise


def _rim(sensor: Sensor, conditions: Conditions) -> Array:
    """Return the deviation of the phase that the wind has brought and the sensor has not yet seen.

    It grows with the distance from the pupil, is carried downwind, and shrinks under the sensor.
    """
    inside = np.pad(sensor.in_pupil.reshape(sensor.width, -1), _RIM_REACH + 1)
    distance = np.minimum(scipy.ndimage.distance_transform_edt(~inside), _RIM_REACH)
    unseen = np.sqrt(conditions.turbulence.slope_variance() * distance ** (5 / 3))
    down, across = (shift(len(inside), wind) for wind in (conditions.wind_y, conditions.wind_x))
    deviation = unseen
    for _ in range(20):
        deviation = np.where(
            inside, deviation / np.hypot(1, deviation / conditions.noise_std), unseen
        )
        deviation = down @ deviation @ across.T
    margin = slice(_RIM_REACH + 1, -_RIM_REACH - 1)
    return np.ascontiguousarray(deviation[margin, margin])
