"""The layers of the turbulence, from how the wavefront's curvature moves across the pupil.

Its covariance over offsets and lags is linear in the strength at each wind velocity. So
non-negative least squares over a grid of velocities finds the layers.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning import spectra
from fastttkf.checks import Array

PERIOD = 32  # lenslets, of the frequencies at which a response is given
_OFFSETS = 5  # lenslets
_LAGS = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 33, 40])
_SPEEDS = np.geomspace(0.004, 1.0, 44)  # lenslets a frame
_DIRECTIONS = 48
_SAMPLES = 8e6  # of the curvature, past which more frames add little
_PERSISTENCE = 25  # frames
_MOST_FADING, _SAME_FADING, _FITS = 0.02, 5e-4, 4
_SAME_LAYER = 0.3  # winds that differ by less than this share of their speed


class Sky(NamedTuple):
    """The turbulence that a record shows."""

    layers: list[Layer]  # with the strength of each, in the units of `UNIT_LAYER`
    boiling: float  # a wave f forgets itself at the rate boiling · f^(2/3) a frame

    @property
    def strength(self) -> float:
        return sum(layer.weight for layer in self.layers)


def estimate(
    curvature: Array, inside: Array, whole: Array, response: Array, noise: float
) -> Sky | None:
    """Return the sky, or None if there is no turbulence.

    The curvature is (frames, rows, columns), with this response to a wave and this white noise. It
    counts `inside` the pupil, in the frames that are `whole`.
    """
    measured, pairs = _measured(curvature, inside, whole)
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    winds = np.append(0, np.outer(_SPEEDS, np.exp(1j * angles)))

    def weighted(covariance: Array) -> Array:
        """Give each offset its lags in both directions, whose errors are then made independent."""
        both = np.concatenate([covariance[..., ::-1, ::-1, ::-1], covariance], axis=-3)
        half = both.reshape(*both.shape[:-2], -1)[..., : pairs[0].size // 2 + 1]
        counts = np.sqrt(pairs[0] / max(pairs.max(), 1)).ravel()[: half.shape[-1]]
        return (whiten @ half * counts).reshape(*half.shape[:-2], -1)

    whiten = _whitening(noise / max(measured[0, _OFFSETS, _OFFSETS], 5e-4 * noise, 1e-300))
    down, across = spectra.frequencies(PERIOD)
    power = abs(response) ** 2 * UNIT_LAYER.spectrum(np.hypot(down, across))
    frozen, target = _modelled(winds, power), weighted(measured)
    size = np.linalg.norm(target)
    if not size:
        return None
    seeming, fading = _fading(measured), math.inf
    strengths = np.zeros(len(winds))
    for _ in range(_FITS):
        # Fast layers seem to fade even when frozen, so the last fit's share is taken off.
        last, feigned = fading, _fading(np.tensordot(strengths, frozen, 1))
        fading = float(np.clip(seeming - feigned, 0, _MOST_FADING))
        if abs(fading - last) < _SAME_FADING:
            fading = last
            break
        atoms = weighted(frozen * np.exp(-fading * _LAGS)[:, None, None])
        strengths = scipy.optimize.nnls(atoms.T, target / size, maxiter=20 * len(winds))[0] * size
    # A trace of a very fast wind is the noise of the fit, and would make the controller nervous.
    usual = strengths @ abs(winds) / max(strengths.sum(), 1e-300)
    strengths[(abs(winds) > 3 * usual) & (strengths < 0.01 * strengths.sum())] = 0
    strongest = np.argsort(-strengths)[: min(np.count_nonzero(strengths), 24)]
    layers = [Layer(winds[k].real, winds[k].imag, strengths[k]) for k in strongest]
    typical = np.average(np.hypot(down, across) ** (2 / 3), weights=power)
    return Sky(layers, float(fading / typical)) if layers else None


def _fading(covariance: Array) -> float:
    """Return the share that is lost in a frame, from a point's covariance at the first lags.

    Frozen flow bends that covariance by even powers of the lag alone.
    """
    own = covariance[:5, _OFFSETS, _OFFSETS]
    first, slope, *_ = np.linalg.lstsq(_LAGS[: len(own), None] ** np.array([0, 1, 2, 4]), own)[0]
    return float(-slope / first) if first > 0 else 0.0


def frames_worth_using(size: int) -> int:
    """Return how many frames of a grid of this width show the winds well enough."""
    return max(int(_SAMPLES / size**2), 1000)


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


def described(layers: list[Layer], unit: str) -> str:
    """Return the layers in words."""
    return "; ".join(
        f"{weight:.0%} at {math.hypot(x, y):.3f} {unit} a frame "
        f"toward {math.degrees(math.atan2(y, x)) % 360:.0f}°"
        for x, y, weight in merged(layers)
    )


def _measured(curvature: Array, inside: Array, whole: Array) -> tuple[Array, Array]:
    """Return the covariance at each lag and offset, and how many pairs of samples it rests on."""
    size = len(inside)
    curvature = (curvature - curvature[whole].mean(axis=0)) * inside * whole[:, None, None]
    shape = (scipy.fft.next_fast_len(size + _OFFSETS, real=True),) * 2
    waves = scipy.fft.rfft2(curvature, shape)
    near = np.arange(-_OFFSETS, _OFFSETS + 1) % shape[0]
    products = [np.einsum("tij,tij->ij", waves[lag:], waves[:-lag].conj()) for lag in _LAGS]
    sums = scipy.fft.irfft2(np.array(products), shape)[:, near][:, :, near]
    places = np.rint(scipy.fft.irfft2(abs(scipy.fft.rfft2(inside, shape)) ** 2, shape))[
        np.ix_(near, near)
    ]
    times = np.array([np.count_nonzero(whole[lag:] & whole[:-lag]) for lag in _LAGS])
    pairs = times[:, None, None] * abs(places)
    return sums / np.maximum(pairs, 1), pairs


def _modelled(winds: Array, spectrum: Array) -> Array:
    """Return that covariance for a layer of unit strength, as (winds, lags, rows, columns)."""
    period, fine = PERIOD, 16  # points in each lenslet
    down, _ = spectra.frequencies(period)
    power = np.zeros((period * fine,) * 2)
    bins = np.rint(down.ravel() * period).astype(int)
    power[np.ix_(bins, bins)] = spectrum
    table = scipy.fft.fftshift(scipy.fft.fft2(power).real) / period**2
    offsets = np.arange(-_OFFSETS, _OFFSETS + 1)
    moved = np.multiply.outer(winds, _LAGS)[..., None, None]
    places = np.broadcast_arrays(offsets[:, None] - moved.imag, offsets - moved.real)
    return scipy.ndimage.map_coordinates(table, (np.array(places) + period / 2) * fine, order=1)
