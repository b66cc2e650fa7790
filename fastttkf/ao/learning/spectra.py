"""The spectra of running averages of the phase, under layers of frozen turbulence.

A wave of spatial frequency f in a layer with wind v passes every point at ω = -2π f · v. So each
covariance is a sum over f of the turbulence's spectrum times the responses of the sensor and of the
averages, and depends on offsets alone. The sum runs to four times the lenslets' Nyquist frequency,
which takes in what they alias.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.mirror import SAMPLES
from fastttkf.checks import Array

PERIOD = 64  # lenslets, after which the covariances repeat


def frequencies(period: int = PERIOD) -> tuple[Array, Array]:
    """Return the frequencies down and across, in cycles per lenslet."""
    line = scipy.fft.fftfreq(SAMPLES * period, 1 / SAMPLES)
    return line[:, None], line[None]


def unit_power() -> Array:
    """Return the variance at each frequency in a layer of unit strength."""
    return UNIT_LAYER.spectrum(np.hypot(*frequencies())) / PERIOD**2


def gradients(down: Array, across: Array) -> Array:
    """Return the response of the x and the y slope, each a mean gradient over a lenslet."""
    x = np.sin(np.pi * across) * np.sinc(down)
    y = np.sin(np.pi * down) * np.sinc(across)
    return 2j * np.stack([x, y])


def folded(spectra: Array) -> Array:
    """Add up the frequencies that look alike on the lenslets."""
    period = spectra.shape[-1] // SAMPLES
    return spectra.reshape(*spectra.shape[:-2], SAMPLES, period, SAMPLES, period).sum(axis=(-4, -2))


def by_offset(spectra: Array) -> Array:
    """Return the covariance of something at an offset with something at the origin."""
    half = spectra[..., : spectra.shape[-1] // 2 + 1]
    return scipy.fft.irfft2(half, spectra.shape[-2:], norm="forward")


def from_all_sides(layers: list[Layer]) -> list[Layer]:
    """Return turbulence as strong as these layers, and about as fast, that blows every way."""
    total = sum(layer.weight for layer in layers)
    usual = sum(math.hypot(x, y) * weight for x, y, weight in layers) / total
    speeds = max(usual, 0.005) * np.array([0.6, 1.05, 1.7])
    winds = [
        cmath.rect(speed, 2 * math.pi * (k + j / 3) / 8)
        for j, speed in enumerate(speeds)
        for k in range(8)
    ]
    return [Layer(wind.real, wind.imag, total / len(winds)) for wind in winds]


class Flow(NamedTuple):
    """Cross-spectra of the averages z ← pole · z + (1 - pole) · phase."""

    poles: tuple[float, ...]
    strength: float
    means: Array  # (poles, frequencies): the layers' sum of 1 / (1 - pole · e^(-iω))
    leads: Array  # (leads, poles, frequencies): of the phase some frames later with each average

    def pair(self, i: int, j: int) -> Array:
        """Return that of two averages. H(p) H*(q) is a mixture of H(p) and H*(q)."""
        both = self.means[i] + self.means[j].conj() - self.strength
        return both * noise_overlaps(self.poles)[i, j]

    def hedged(self, other: "Flow", share: float) -> "Flow":
        """Return the mixture with this share of another flow of the same strength."""
        means, leads = (a + share * (b - a) for a, b in zip(self[2:], other[2:], strict=True))
        return self._replace(means=means, leads=leads)


def flow(
    layers: list[Layer], boiling: float, poles: tuple[float, ...], lead: float, late: int
) -> Flow:
    """Return those spectra over `unit_power`, for leads of `lead` and of -`late` frames."""
    down, across = frequencies()
    kept, column = (
        np.exp(-boiling * np.hypot(down, across) ** (2 / 3)),
        np.array(poles)[:, None, None],
    )
    means, ahead = (np.zeros((len(poles), *kept.shape), complex) for _ in range(2))
    recent = np.zeros((late, *kept.shape), complex)
    for x, y, weight in layers:
        back, turn = (
            np.exp(2j * np.pi * frames * y * down) * np.exp(2j * np.pi * frames * x * across)
            for frames in (1, lead)
        )
        back *= kept
        responses = weight / (1 - column * back)
        means += responses
        ahead += turn * responses
        passed = weight * back
        for own in recent:
            own += passed
            passed *= back
    # An average holds the frames since that earlier one, and then the usual sum of those before it.
    newer = np.tensordot(column[:, 0] ** np.arange(late), recent[::-1], 1)
    leads = np.array([(ahead * kept**lead).conj(), newer + column**late * means.conj()])
    return Flow(poles, sum(layer.weight for layer in layers), means, (1 - column) * leads)


def noise_overlaps(averages: tuple[float, ...]) -> Array:
    """Return the covariance between the averages of a white noise of variance 1."""
    poles = np.array(averages)
    return np.outer(1 - poles, 1 - poles) / (1 - np.outer(poles, poles))


def bump(frequency: Array, sharpness: float) -> Array:
    """Return the spectrum of a Gaussian bump along one axis."""
    return np.sqrt(np.pi / sharpness) * np.exp(-((np.pi * frequency) ** 2) / sharpness)


def mirror_fit(sharpness: float, period: int = PERIOD) -> Array:
    """Return the commands by which an endless mirror of Gaussian bumps best makes each wave."""
    down, across = frequencies(period)
    shape = bump(down, sharpness) * bump(across, sharpness)
    return shape / np.tile(folded(shape**2), (SAMPLES, SAMPLES))
