"""Narrow lines in the spectrum of the wavefront, and resonators that cancel them.

The rest of the controller answers a line too, wrongly. Its answer is measured, and the resonators'
outputs are fitted to what is missing from it, in every command.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal

from fastttkf.ao.learning.routes import Vibration, open_response
from fastttkf.ao.learning.telemetry import Plant
from fastttkf.checks import Array, SparseMatrix
from fastttkf.methods.controller.compiler import Design, Lines

_SEGMENT = 512  # frames, of the spectra
_MODES = 12  # the strongest of the commands, in which lines are sought
_MOST_LINES = 4
_PROMINENCE = 8.0  # of a line over the spectrum around it
_SLOWEST = 8  # bins; below this the turbulence itself has peaks
_HALF_WIDTH = 4  # bins, of a line
_DAMPINGS = (0.9, 0.975)  # of two resonators, which between them fit a line of any width


def _spectra(signals: Array) -> tuple[Array, Array]:
    """Return the spectrum of each column, and the same without its lines."""
    spectra = scipy.signal.welch(
        signals, nperseg=min(_SEGMENT, len(signals) // 3), nfft=_SEGMENT, axis=0, detrend="linear"
    )[1]
    return spectra, scipy.ndimage.median_filter(spectra, (8 * _HALF_WIDTH + 1, 1), mode="nearest")


def find(commands: Array) -> list[Vibration]:
    """Return the strongest lines in frames of reconstructed commands."""
    commands = (commands - commands.mean(axis=0)).astype(np.float32)
    # A line that matters is in the modes that move most.
    sample = commands[:: max(len(commands) // 500, 1) | 1]
    spectra, floors = _spectra(commands @ np.linalg.svd(sample, full_matrices=False)[2][:_MODES].T)
    excess = ((spectra - floors) * (spectra > _PROMINENCE * floors)).sum(axis=1)
    peaks = [
        k for k in scipy.signal.find_peaks(excess, distance=2 * _HALF_WIDTH)[0] if k >= _SLOWEST
    ]
    found = []
    window = scipy.signal.get_window("hann", len(commands)).astype(np.float32)
    waves = scipy.fft.rfft(commands * window[:, None], axis=0) if peaks else commands[:0]
    bins = np.arange(len(waves)) * _SEGMENT / len(commands)
    for peak in sorted(peaks, key=lambda k: -excess[k])[:_MOST_LINES]:
        band = waves[abs(bins - peak) <= 1.5]
        passed = np.vstack([band.real, band.imag])
        _, sizes, shapes = np.linalg.svd(passed, full_matrices=False)
        found.append(Vibration(int(peak) / _SEGMENT, shapes[:2][sizes[:2] > 0.05 * sizes[0]]))
    return found


def without(slopes: Array, interaction: Array | SparseMatrix, vibrations: list[Vibration]) -> Array:
    """Return frames of slopes with these lines filtered out."""
    for frequency, shapes in vibrations:
        patterns = scipy.linalg.orth(interaction @ shapes.T)
        notch = scipy.signal.iirnotch(frequency, frequency * _SEGMENT / (2 * _HALF_WIDTH), fs=1)
        sizes = slopes @ patterns
        slopes = (
            slopes
            + (scipy.signal.filtfilt(*notch, sizes, axis=0, method="gust") - sizes) @ patterns.T
        )
    return slopes


def cancelled(
    design: Design,
    interaction: Array | SparseMatrix,
    slopes: Array,
    vibrations: list[Vibration],
    plant: Plant,
) -> Design:
    """Return the design with resonators that cancel these slopes' lines through this plant."""
    if not vibrations:
        return design
    parts = []
    for vibration in vibrations:
        patterns = -(interaction @ vibration.shapes.T).T
        for shape, pattern, probe in zip(
            vibration.shapes, patterns, np.linalg.pinv(patterns).T, strict=True
        ):
            parts.append(_resonators(design, slopes, vibration, plant, shape, pattern, probe))
    transitions, *others = zip(*parts, strict=True)
    return design._replace(
        lines=Lines(scipy.linalg.block_diag(*transitions), *map(np.vstack, others))
    )


def _resonators(
    design: Design,
    slopes: Array,
    vibration: Vibration,
    plant: Plant,
    shape: Array,
    pattern: Array,
    probe: Array,
) -> Lines:
    """Return the resonators of a shape with the slopes `pattern` and the size probe · slopes."""
    angle = 2 * np.pi * vibration.frequency
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    # The last state holds the size. The others take its change, which turbulence hardly has.
    transition = scipy.linalg.block_diag(*(damping * turn for damping in _DAMPINGS), 0)
    inflow = np.array([*[1.0, 0.0] * len(_DAMPINGS), 1.0])
    transition[:-1, -1] = -inflow[:-1]
    angles = np.linspace(0, np.pi, _SEGMENT // 2 + 1)
    delayed = np.exp(-1j * angles)[:, None, None] * transition
    responses = np.linalg.solve(np.eye(len(inflow)) - delayed, inflow[:, None])[:, :-1, 0]

    spectrum, floor = (each[:, 0] for each in _spectra(slopes @ probe[:, None]))
    line = np.maximum(spectrum - floor, 0) * (
        abs(np.arange(len(angles)) - vibration.frequency * _SEGMENT) <= _HALF_WIDTH
    )
    impulse = np.outer(np.arange(_SEGMENT + 1) == 1, pattern)
    answer = np.fft.rfft(open_response(design, impulse, len(shape))[1:], axis=0)
    delay, lag, _ = plant
    ahead = np.exp(1j * angles * delay) * (1 - lag * np.exp(-1j * angles)) / (1 - lag)
    missing = np.outer(ahead, shape) - answer
    gram, cross = (
        (responses.conj().T * weight) @ each
        for weight, each in ((spectrum, responses), (line, missing))
    )
    outflow = np.linalg.lstsq(gram.real, cross.real)[0]
    constant = np.eye(len(inflow))[-1]
    return Lines(
        transition,
        np.outer(inflow, probe),
        np.pad(outflow, ((0, 1), (0, 0))),
        np.outer(constant, probe),
    )
