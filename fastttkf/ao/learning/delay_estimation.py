"""Checking the delay against the record, which the trial on held-out frames cannot do.

With the right delay, the fast part of the open-loop slopes is white noise on a falling spectrum.
With a wrong one, the recorded loop's own resonance shows in it.
"""

import math

import numpy as np
import scipy.optimize
import scipy.signal

from fastttkf.ao.learning.telemetry import Recording

_FRAMES = 3000
_SLOPES = 200
_SEGMENT = 64
_SLOWEST = 0.11  # cycles a frame
_SHIFTS = range(-3, 4)  # frames, from the given delay
_SENSOR_GAINS = np.geomspace(0.5, 1.4, 12)
_CLEARLY = 2.0  # times the misfit of the best delay


def likelier_delay(recording: Recording) -> float | None:
    """Return the delay, whole frames from the given one, that fits the record clearly better."""
    if recording.applied is None:
        return None
    alive = np.flatnonzero(recording.residuals.alive)
    some = alive[:: math.ceil(len(alive) / _SLOPES)]
    frames = slice(-_FRAMES, None)
    pair = (
        recording.residuals.values[frames][:, some],
        recording.applied[frames] @ recording.interaction[some].T,
    )
    residual, mirror = (np.nan_to_num(np.diff(each, axis=0)) for each in pair)
    spectra = []
    for both in ((residual, residual), (residual, mirror), (mirror, mirror)):
        cycles, each = scipy.signal.csd(*both, nperseg=_SEGMENT, axis=0)
        fast = (cycles > _SLOWEST) & (cycles < 0.5)
        spectra.append(each.mean(axis=1)[fast])
    change = (2 * np.sin(np.pi * cycles[fast])) ** 2
    laws = change[:, None] ** np.array([1, 0, -1, -3])

    def misfit(shift: int, gain: float) -> float:
        cross = spectra[1] * np.exp(-2j * np.pi * cycles[fast] * shift)
        opened = (spectra[0] - 2 * gain * cross + gain**2 * spectra[2]).real
        return (
            scipy.optimize.nnls(laws * (opened.mean() / opened)[:, None], np.ones(len(laws)))[1]
            if opened.min() > 0
            else math.inf
        )

    shifts = [shift for shift in _SHIFTS if recording.delay + shift >= 1]
    misfits = {shift: min(misfit(shift, gain) for gain in _SENSOR_GAINS) for shift in shifts}
    best = min(misfits, key=misfits.__getitem__)
    return recording.delay + best if misfits[0] > _CLEARLY * misfits[best] else None
