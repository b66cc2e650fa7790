"""The covariances of a memory of slopes, under layers of frozen turbulence.

A wave of spatial frequency f in a layer with wind v passes every point at ω = -2π f · v. So each
covariance is a sum over f of the turbulence's spectrum times the responses of the sensor and of the
memory, and depends on offsets alone. The sum runs to four times the lenslets' Nyquist frequency,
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

#: The map should cancel a static shape of the mirror, or a sensor whose gain is off would leave a
#: part of all the turbulence. So each actuator's shape joins the prior, with this share of a
#: slope's variance.
STATIC = 0.3
#: Offsets of single slopes join it with this share, lest the map make much of them.
OFFSETS = 1e-3
PERIOD = 64  # lenslets, after which the covariances repeat
# This share of the turbulence is taken to blow from all sides, so a change of wind costs little.
_ALL_SIDES = 0.1


def frequencies(period: int = PERIOD) -> tuple[Array, Array]:
    """Return the frequencies down and across, in cycles per lenslet."""
    line = scipy.fft.fftfreq(SAMPLES * period, 1 / SAMPLES)
    return line[:, None], line[None]


def sensor_response(down: Array, across: Array) -> Array:
    """Return the response of the x and the y slope, each a mean gradient over a lenslet."""
    x = np.sin(np.pi * across) * np.sinc(down)
    y = np.sin(np.pi * down) * np.sinc(across)
    return 2j * np.stack([x, y])


def folded(spectra: Array) -> Array:
    """Add up the frequencies that look alike on the lenslets."""
    return spectra.reshape(*spectra.shape[:-2], SAMPLES, PERIOD, SAMPLES, PERIOD).sum(axis=(-4, -2))


def by_offset(spectra: Array) -> Array:
    """Return the covariance of something at an offset with something at the origin."""
    return scipy.fft.ifft2(spectra, norm="forward").real


def hedged(layers: list[Layer]) -> list[Layer]:
    """Return the layers, with a share of their strength blowing from all sides."""
    total = sum(layer.weight for layer in layers)
    usual = sum(math.hypot(x, y) * weight for x, y, weight in layers) / total
    speeds = max(usual, 0.005) * np.array([0.7, 1.3, 2.2])
    winds = [
        cmath.rect(speed, 2 * math.pi * (k + j / 3) / 8)
        for j, speed in enumerate(speeds)
        for k in range(8)
    ]
    around = [Layer(wind.real, wind.imag, _ALL_SIDES * total / len(winds)) for wind in winds]
    return [layer._replace(weight=(1 - _ALL_SIDES) * layer.weight) for layer in layers] + around


class SkyStatistics(NamedTuple):
    """Cross-spectra of the memory. A field is an axis and a pole, in that order."""

    memory: Array  # (fields, fields, PERIOD, PERIOD), folded and without noise
    phase: Array  # (leads, fields, frequencies): of the phase some frames later with the memory
    power: Array  # of the phase
    slope_variance: float
    poles: tuple[float, ...]  # of the averages z ← pole · z + (1 - pole) · slopes


def statistics(
    layers: list[Layer], averages: tuple[float, ...], leads: tuple[float, ...]
) -> SkyStatistics:
    """Return the spectra under these layers, for the phase this many frames ahead."""
    down, across = frequencies()
    spectrum = UNIT_LAYER.spectrum(np.hypot(down, across)) / PERIOD**2
    poles = np.array(averages)[:, None, None]
    # H(p) H*(q) is a mixture of H(p) and H*(q), so one sum over the layers serves every pair.
    means = np.zeros((1 + len(leads), len(poles), *spectrum.shape), complex)
    for x, y, weight in layers:
        angle = -2 * np.pi * (x * across + y * down)
        responses = weight / (1 - poles * np.exp(-1j * angle))
        means[0] += responses
        for k, lead in enumerate(leads, 1):
            means[k] += np.exp(1j * lead * angle) * (1 - poles) * responses.conj()
    total = sum(layer.weight for layer in layers)
    sensor = sensor_response(down, across)
    pairs = (means[0][:, None] + means[0].conj() - total) * noise_overlaps(averages)[
        ..., None, None
    ]
    slopes = sensor[:, None] * sensor.conj() * spectrum
    memory = np.array([[folded(both * pairs) for both in row] for row in slopes]).swapaxes(1, 2)
    phase = means[1:, None] * (sensor.conj() * spectrum)[:, None]
    fields = 2 * len(poles)
    return SkyStatistics(
        memory.reshape(fields, fields, PERIOD, PERIOD),
        phase.reshape(len(leads), fields, *spectrum.shape),
        total * spectrum,
        total * float(slopes[0, 0].real.sum()),
        averages,
    )


def noise_overlaps(averages: tuple[float, ...]) -> Array:
    """Return the covariance between the averages of a white noise of variance 1."""
    poles = np.array(averages)
    return np.outer(1 - poles, 1 - poles) / (1 - np.outer(poles, poles))


def mirror_response(sharpness: float, offset: Array) -> Array:
    """Return the wave that the mirror makes at each frequency, of unit energy over its aliases."""
    down, across = frequencies()
    moved = np.exp(-2j * np.pi * (down * (offset[0] - 0.5) + across * (offset[1] - 0.5)))
    bump = (np.exp(-(np.pi**2) * (down**2 + across**2) / sharpness) + 1e-100) * moved
    return bump / np.sqrt(np.tile(folded(abs(bump) ** 2), (SAMPLES, SAMPLES)))


def least_error(found: SkyStatistics, lead: int, noise: float, mirror: Array) -> float:
    """Return the error that the best map leaves of what an endless mirror could remove."""
    cross = np.moveaxis(folded(mirror.conj() * found.phase[lead]), 0, -1)[..., None]
    white = np.kron(np.eye(2), noise_overlaps(found.poles)) * noise / PERIOD**2
    gram = np.moveaxis(found.memory, (0, 1), (2, 3)) + white
    known = (cross * np.linalg.solve(gram, cross.conj())).sum(axis=(2, 3)).real
    left = folded(abs(mirror) ** 2 * found.power) - known
    return float(left.sum() - left[0, 0])
