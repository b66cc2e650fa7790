"""The layers of the turbulence, from how the slopes' divergence moves across the sensor.

Its covariance over offsets and lags is linear in the strength at each wind velocity. So
non-negative least squares over a grid of velocities finds the layers.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning.sensors.shack_hartmann import covariances
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration
from fastttkf.checks import Array

_OFFSETS = 5  # lenslets
_LAGS = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 33, 40])
_SPEEDS = np.geomspace(0.004, 1.0, 44)  # lenslets a frame
_DIRECTIONS = 48
_SAMPLES = 8e6  # of the divergence, past which more frames add little
_PERSISTENCE = 25  # frames
_SAME_LAYER = 0.3  # winds that differ by less than this share of their speed


def estimate(
    slopes: Array, whole: Array, registration: Registration, alive: Array, noise: float
) -> list[Layer]:
    """Return winds with the strength of each, in the units of `UNIT_LAYER`."""
    measured, pairs = _measured(slopes, whole, registration, alive)
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    winds = np.append(0, np.outer(_SPEEDS, np.exp(1j * angles)))

    def weighted(covariance: Array) -> Array:
        """Give each offset its lags in both directions, whose errors are then made independent."""
        both = np.concatenate([covariance[..., ::-1, ::-1, ::-1], covariance], axis=-3)
        half = both.reshape(*both.shape[:-2], -1)[..., : pairs[0].size // 2 + 1]
        counts = np.sqrt(pairs[0] / max(pairs.max(), 1)).ravel()[: half.shape[-1]]
        return (whiten @ half * counts).reshape(*half.shape[:-2], -1)

    whiten = _whitening(2 * noise / max(measured[0, _OFFSETS, _OFFSETS], 1e-3 * noise))
    atoms = weighted(_modelled(winds))
    target = weighted(measured)
    size = np.linalg.norm(target)
    if not size:
        return []
    strengths = scipy.optimize.nnls(atoms.T, target / size, maxiter=20 * len(winds))[0] * size
    # A trace of a very fast wind is the noise of the fit, and would make the controller nervous.
    usual = strengths @ abs(winds) / max(strengths.sum(), 1e-300)
    strengths[(abs(winds) > 3 * usual) & (strengths < 0.01 * strengths.sum())] = 0
    strongest = np.argsort(-strengths)[: min(np.count_nonzero(strengths), 24)]
    return [Layer(winds[k].real, winds[k].imag, strengths[k]) for k in strongest]


def _whitening(noisiness: float) -> Array:
    """Return the inverse root of the covariance between the errors at different lags.

    Chance shapes in the turbulence stay for tens of frames, and the noise for none.
    """
    lags = np.append(-_LAGS[::-1], _LAGS)
    apart = abs(lags[:, None] - lags) / _PERSISTENCE
    white = (noisiness**2 + 2 * noisiness) / 40 + 1e-5
    errors = (1 + apart + apart**2 / 3) * np.exp(-apart) + white * np.eye(len(lags))
    return np.linalg.inv(np.linalg.cholesky(errors))


def merged(layers: list[Layer]) -> list[Layer]:
    """Return the layers as a person would count them, with weights that are shares of the whole."""
    total = sum(layer.weight for layer in layers)
    groups = list[tuple[complex, float]]()
    for wind, share in ((complex(x, y), weight / total) for x, y, weight in layers):
        for k, (mean, weight) in enumerate(groups):
            if abs(wind - mean) <= _SAME_LAYER * abs(mean) + _SPEEDS[0]:
                groups[k] = (mean * weight + wind * share) / (weight + share), weight + share
                break
        else:
            groups.append((wind, share))
    return [Layer(wind.real, wind.imag, share) for wind, share in groups if share >= 0.03]


def _measured(
    slopes: Array, whole: Array, registration: Registration, alive: Array
) -> tuple[Array, Array]:
    """Return the covariance at each lag and offset, and how many pairs of samples it rests on."""
    size = len(registration.sensor.valid)
    first = max(len(slopes) - max(int(_SAMPLES / size**2), 1000), 0)
    slopes = slopes[first:]
    whole = whole[first:]
    slots = (*registration.lenslets[alive].T, registration.axes[alive])
    grid = np.zeros((len(slopes), size, size, 2), np.float32)
    known = np.zeros((size, size, 2), bool)
    grid[:, *slots] = slopes[:, alive] / registration.gains[alive]
    known[slots] = True
    grid -= grid[whole].mean(axis=0)
    x = np.diff(grid[..., 0], axis=2)
    y = np.diff(grid[..., 1], axis=1)
    lit = known[..., 0] & known[..., 1]
    inside = lit[1:, 1:] & lit[1:, :-1] & lit[:-1, 1:] & lit[:-1, :-1]
    divergence = (
        (x[:, 1:] + x[:, :-1] + y[..., 1:] + y[..., :-1]) / 2 * inside * whole[:, None, None]
    )

    shape = (scipy.fft.next_fast_len(size + _OFFSETS, real=True),) * 2
    spectra = scipy.fft.rfft2(divergence, shape)
    near = np.arange(-_OFFSETS, _OFFSETS + 1) % shape[0]
    products = [np.einsum("tij,tij->ij", spectra[lag:], spectra[:-lag].conj()) for lag in _LAGS]
    sums = scipy.fft.irfft2(np.array(products), shape)[:, near][:, :, near]
    places = np.rint(scipy.fft.irfft2(abs(scipy.fft.rfft2(inside, shape)) ** 2, shape))[
        np.ix_(near, near)
    ]
    times = np.array([np.count_nonzero(whole[lag:] & whole[:-lag]) for lag in _LAGS])
    pairs = times[:, None, None] * abs(places)
    return sums / np.maximum(pairs, 1), pairs


def _modelled(winds: Array) -> Array:
    """Return that covariance for a layer of unit strength, as (winds, lags, rows, columns)."""
    period = 32  # lenslets
    fine = 16  # points in each
    down, across = covariances.frequencies(period)
    x, y = covariances.sensor_response(down, across)
    along_x = np.sin(np.pi * across) * np.cos(np.pi * down)
    along_y = np.sin(np.pi * down) * np.cos(np.pi * across)
    response = 2 * (along_x * x + along_y * y)
    power = np.zeros((period * fine,) * 2)
    bins = np.rint(down.ravel() * period).astype(int)
    power[np.ix_(bins, bins)] = abs(response) ** 2 * UNIT_LAYER.spectrum(np.hypot(down, across))
    table = scipy.fft.fftshift(scipy.fft.fft2(power).real) / period**2
    offsets = np.arange(-_OFFSETS, _OFFSETS + 1)
    moved = np.multiply.outer(winds, _LAGS)[..., None, None]
    places = np.broadcast_arrays(offsets[:, None] - moved.imag, offsets - moved.real)
    return scipy.ndimage.map_coordinates(table, (np.array(places) + period / 2) * fine, order=1)
