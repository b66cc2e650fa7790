"""Seeded frozen-flow turbulence, without end."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from fastttkf.ao.atmosphere.turbulence import Turbulence
from fastttkf.checks import Array

_SAMPLES = 4  # screen points per lenslet
_CROSSOVER = 1 / 24  # cycles per lenslet; lower frequencies come from explicit waves
_REACH = 32  # lenslets, past which the high-passed screen is uncorrelated
_WAVES = 256


class Layer(NamedTuple):
    """A frozen screen: its wind in lenslets per step, and its weight in the total variance."""

    wind_x: float
    wind_y: float
    weight: float = 1.0


def _high_pass(frequency: Array) -> Array:
    """Return an amplitude response that is smooth at zero, so that its reach is short."""
    return np.expm1(-((frequency / _CROSSOVER) ** 2)) ** 2


def _small_scales(
    turbulence: Turbulence, layer: Layer, width: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the high frequencies of each frame, from filtered noise on a strip along the wind."""
    speed = math.hypot(layer.wind_x, layer.wind_y)
    angle = math.atan2(layer.wind_y, layer.wind_x)
    y, x = (np.indices((width, width)) - (width - 1) / 2) * _SAMPLES
    upwind = -x * math.cos(angle) - y * math.sin(angle)
    across = x * math.sin(angle) - y * math.cos(angle)
    upwind += _REACH * _SAMPLES - upwind.min()
    across += 2 - across.min()
    stride = 64 * _SAMPLES
    extent = (upwind.max() + stride + _REACH * _SAMPLES, across.max() + _REACH * _SAMPLES)
    shape = [scipy.fft.next_fast_len(math.ceil(size), real=True) for size in extent]
    cycles = (scipy.fft.fftfreq(shape[0])[:, None], scipy.fft.rfftfreq(shape[1]))
    frequency = _SAMPLES * np.hypot(*cycles)
    response = _SAMPLES * np.sqrt(turbulence.spectrum(frequency)) * _high_pass(frequency)
    for axis in cycles:  # From samples to the coefficients of a cubic spline through them.
        response *= 3 / (2 + np.cos(2 * np.pi * axis))

    noise = rng.standard_normal(shape)
    travelled = 0.0
    while True:
        screen = scipy.fft.irfft2(scipy.fft.rfft2(noise) * response, shape)
        while travelled < stride:
            points = [upwind + travelled, across]
            yield scipy.ndimage.map_coordinates(screen, points, order=3, prefilter=False)
            travelled += speed * _SAMPLES
        while travelled >= stride:
            noise = np.concatenate([noise[stride:], rng.standard_normal((stride, shape[1]))])
            travelled -= stride


def _large_scales(
    turbulence: Turbulence, layer: Layer, width: int, samples: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the low frequencies of each frame, from plane waves with log-spaced frequencies."""
    edges = np.geomspace(min(0.05 / turbulence.L0, _CROSSOVER / 10), 3 * _CROSSOVER, _WAVES + 1)
    frequency = np.sqrt(edges[1:] * edges[:-1])
    density = turbulence.spectrum(frequency) * (1 - _high_pass(frequency) ** 2)
    power = density * np.pi * np.diff(edges**2)
    amplitude = np.sqrt(power) * (rng.standard_normal(_WAVES) + 1j * rng.standard_normal(_WAVES))
    angle = rng.uniform(0, 2 * np.pi, _WAVES)
    kx = 2 * np.pi * frequency * np.cos(angle)
    ky = 2 * np.pi * frequency * np.sin(angle)
    down, across = (np.exp(1j * np.outer(np.arange(width) / samples, k)) for k in (ky, kx))
    turn = np.exp(-1j * (kx * layer.wind_x + ky * layer.wind_y))
    while True:
        # Real parts of products, as one real product: Re(a b) = [Re a, Im a] . [Re b, -Im b].
        yield (down * amplitude).view(np.float64) @ across.conj().view(np.float64).T
        amplitude = amplitude * turn


def _periodic_small_scales(
    turbulence: Turbulence,
    layers: Sequence[Layer],
    lenslets: int,
    samples: int,
    rng: np.random.Generator,
    boiling: float,
) -> Iterator[Array]:
    """Yield the high frequencies of all layers together, from one periodic screen for each."""
    width = samples * lenslets + 1
    size = scipy.fft.next_fast_len(samples * (lenslets + _REACH), real=True)
    down = samples * scipy.fft.fftfreq(size)[:, None]
    across = samples * scipy.fft.rfftfreq(size)
    frequency = np.hypot(down, across)
    response = samples * np.sqrt(turbulence.spectrum(frequency)) * _high_pass(frequency)
    noises = scipy.fft.rfft2(rng.standard_normal((len(layers), size, size)))
    waves = (noises * response * np.reshape(_amplitudes(layers), (-1, 1, 1))).astype(np.complex64)
    turns = np.array(
        [np.exp(-2j * np.pi * (x * across + y * down)) for x, y, _ in layers], waves.dtype
    )
    kept = np.exp(-boiling * frequency ** (2 / 3))
    turns *= kept.astype(np.float32)
    renewed = np.multiply.outer(_amplitudes(layers), size * response * np.sqrt((1 - kept**2) / 2))
    while True:
        yield scipy.fft.irfft(scipy.fft.ifft(waves.sum(axis=0), axis=0)[:width], size)[:, :width]
        waves *= turns
        if boiling:
            fresh = rng.standard_normal((*waves.shape, 2), np.float32).view(np.complex64)
            waves += renewed * fresh[..., 0]


def _amplitudes(layers: Sequence[Layer]) -> list[float]:
    """Return the factor of each layer, such that their variances add up to one."""
    total = sum(layer.weight for layer in layers)
    return [math.sqrt(layer.weight / total) for layer in layers]


def phases(
    turbulence: Turbulence,
    layers: Sequence[Layer],
    lenslets: int,
    samples: int,
    rng: np.random.Generator,
    boiling: float = 0.0,
) -> Iterator[Array]:
    """Yield the flat phase at `samples` points a lenslet, corners included, frame after frame.

    At one point a lenslet it never repeats. On a finer grid all layers share one transform, for
    speed, so their small scales repeat after a few pupils. There they may also boil: a wave of f
    cycles a lenslet then forgets itself at the rate boiling · f^(2/3) a frame.
    """
    width = samples * lenslets + 1
    parts = list[tuple[float, Iterator[Array]]]()
    if samples > 1:
        small = _periodic_small_scales(turbulence, layers, lenslets, samples, rng, boiling)
        parts.append((1.0, small))
    for layer, amplitude in zip(layers, _amplitudes(layers), strict=True):
        if samples == 1:
            parts.append((amplitude, _small_scales(turbulence, layer, width, rng.spawn(1)[0])))
        parts.append((amplitude, _large_scales(turbulence, layer, width, samples, rng.spawn(1)[0])))
    while True:
        yield np.sum([amplitude * next(part) for amplitude, part in parts], axis=0).ravel()
