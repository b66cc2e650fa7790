"""The delay, the mirror's lag and the sensor's gain, as far as a closed loop's record shows them.

A loop shapes the spectrum of its own residual. Taking the mirror's share out by the right plant
undoes that, and leaves white noise on a spectrum that falls. By a wrong plant, a part of the loop's
resonance stays. Plants that leave the same shape cannot be told apart, so the result is a set.

Fast winds give the spectrum a shape of its own, which a wrong plant may seem to explain. The
patterns of slopes that the mirror cannot make show how far that reaches, whatever the plant.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

from fastttkf.ao.control.integrator import highest_gain
from fastttkf.ao.learning.telemetry import Plant, Recording
from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.runtime.interfaces import Findings

#: What a bench may be, if its record cannot tell.
DELAY_ERROR, LONGEST_LAG, GAINS = 0.5, 0.5, (0.4, 1.3)

_FRAMES = 6000
_SEGMENT = 64
_SLOWEST = (0.07, 0.12, 0.19, 0.27)  # cycles a frame, of the bands that are tried
_POWERS = np.array([0, 1, 2, 4, 7])  # of 1 / sin²(π f), whose mixtures are the falling spectra
_SHIFTS = np.arange(-3, 3.1, 0.25)  # frames
_LAGS = np.linspace(0, 0.6, 5)
_GAINS = np.geomspace(1 / 8, 8, 19)
_FITS = 2.5  # times the misfit that chance explains
_LOWEST = 0.55  # of the highest gain that fits
_SURPRISE = 1.5  # in χ²
_CHANCE = 16.0  # in χ², by which a plant may fit worse than the best
_ROUGHNESS = 0.01  # the relative error that any model of a spectrum has
_UNEVEN = 0.05  # and this, times the loop's gain at a frequency
_ALIASED = 4.0  # and this, times the turbulence over the noise in what the mirror cannot make
_EVEN = 0.2  # the share by which an integrator's gain may seem to change with the frequency
_LEAKY = 1.15  # times the gain at which an integrator without a leak is unstable
_SHAKING = 4  # shapes, which move most and are left out, since vibrations would be in them
_LINE = 1.5  # times the spectrum around it
_LOGGED_LATE = (
    "the rows of commands seem to be what was on the mirror during each frame; row k must be what "
    "was sent after frame k"
)


class Estimate(NamedTuple):
    """The likeliest plant, and the extremes of those that the record allows."""

    plant: Plant
    extremes: list[Plant]
    shown: bool
    as_told: bool = True  # whether the plant that the user described is among them
    doubted: Plant | None = None  # one that fits better, if only by the turbulence's doing

    @property
    def findings(self) -> Findings:
        names, ranges = (
            ("delay", "mirror_lag", "sensor_gain"),
            zip(self.plant, *self.extremes, strict=True),
        )
        found: Findings = {
            "plant": "as the record shows" if self.shown else "the record cannot tell"
        }
        for name, (own, *others) in zip(names, ranges, strict=True):
            found |= {name: own, f"{name}_range": [round(f(own, *others), 2) for f in (min, max)]}
        return found


class _Spectra:
    """The spectra in one band, and how well a plant explains them."""

    def __init__(self, cycles: Array, spectra: Array, errors: Array, band: Array) -> None:
        self._turn, self._spectra = np.exp(-2j * np.pi * cycles[band]), spectra[:, band]
        self._errors = errors[band]
        sines = np.sin(np.pi * cycles[band, None]) ** 2
        self._laws = sines * (sines[0] / sines) ** _POWERS  # of the signals' changes
        # The recorded loop was stable. That rules out plants only if it was an integrator.
        own, cross, _ = self._spectra
        gains = -cross / own * (1 - self._turn)
        is_integrator = abs(gains - gains.real.mean()).mean() < _EVEN * gains.real.mean()
        self._loop_gain = float(gains.real.mean()) if is_integrator else 0.0
        self.freedom = int(band.sum()) - 5

    def misfit(self, delay: float, lag: float, gain: float) -> float:
        """Return χ² of the open-loop spectrum that this plant gives."""
        if delay >= 1 and gain * self._loop_gain > _LEAKY * highest_gain(delay + lag):
            return 1e12 * gain
        turn, (own, cross, mirror) = self._turn, self._spectra
        late = turn ** math.floor(delay) * (1 + delay % 1 * (turn - 1))
        response = gain * late * (1 - lag) / (1 - lag * turn)
        opened = (own - 2 * response * cross + abs(response) ** 2 * mirror).real
        weights = opened.mean() / np.maximum(opened, 1e-12 * opened.mean()) / self._errors
        laws = self._laws * weights[:, None]
        laws /= np.linalg.norm(laws, axis=0)
        return float(scipy.optimize.nnls(laws, 1 / self._errors, maxiter=200)[1] ** 2)

    def best_gain(self, delay: float, lag: float) -> tuple[float, Plant]:
        """Return the least χ² at this delay and lag, and its plant."""
        misfits = [self.misfit(delay, lag, gain) for gain in _GAINS]
        around = _GAINS[np.clip(np.argmin(misfits) + np.array([-1, 1]), 0, len(_GAINS) - 1)]
        found = scipy.optimize.minimize_scalar(
            lambda gain: self.misfit(delay, lag, gain), bounds=around, options={"xatol": 0.005}
        )
        return found.fun, Plant(float(delay), float(lag), float(found.x))


def estimate(recording: Recording, lateness: int) -> Estimate:
    """Return what the record shows of its plant, which is taken to be as told where it can be.

    The commands answer the slopes `lateness` frames later.
    """
    told = recording.plant
    found = _fitted(told, _bands(recording, False), lateness)
    if found.as_told:
        return found
    return _fitted(told, _bands(recording, True), lateness)._replace(doubted=found.plant)


def _fitted(told: Plant, bands: list[_Spectra], lateness: int) -> Estimate:
    suspect, surprise = lateness >= max(math.floor(told.delay), 2), None
    shapes = [(told.delay + shift, lag) for shift in _SHIFTS for lag in _LAGS]
    for spectra in bands:
        fits = [spectra.best_gain(delay, lag) for delay, lag in shapes if delay >= 0]
        least = min(fits)[0]
        if least < _FITS * spectra.freedom:
            unit = max(least / spectra.freedom, 1)
            at_once = min((misfit for misfit, plant in fits if plant.delay < 1), default=math.inf)
            if suspect and at_once <= least + _CHANCE * unit:
                break
            if (found := _among(told, fits, spectra, unit)) is None:
                suspect = lateness > 0
                continue
            # The turbulence reaches into the wide bands. A large surprise must hold without them.
            if abs(found.plant.delay - told.delay) <= DELAY_ERROR:
                return found
            surprise = surprise or found
            if spectra in bands[-2:]:
                return surprise
    if suspect:
        raise InputError(_LOGGED_LATE)
    return surprise or _unknown(told)


def _unknown(told: Plant) -> Estimate:
    delays = (max(told.delay - DELAY_ERROR, 1), told.delay + DELAY_ERROR)
    extremes = [told._replace(delay=delay) for delay in delays] + [told._replace(lag=LONGEST_LAG)]
    return Estimate(told, extremes + [told._replace(gain=gain) for gain in GAINS], False)


def _among(
    told: Plant, fits: list[tuple[float, Plant]], spectra: _Spectra, unit: float
) -> Estimate | None:
    """Choose among the plants that fit. None if they all act at once.

    One past the usual range counts only if no other fits, or if its delay alone is off and the
    given delay does not fit.
    """
    most = min(fits)[0] + _CHANCE * unit
    misfits = {plant: misfit for misfit, plant in fits if misfit <= most}
    for (delay, lag, _), gain in itertools.product(
        list(misfits), np.linspace(*GAINS, 19).round(2).tolist()
    ):
        if (misfit := spectra.misfit(delay, lag, gain)) <= most:
            misfits[Plant(delay, lag, gain)] = misfit
    miscounted = not any(plant[:2] == told[:2] for plant in misfits)
    usual = [
        plant
        for plant in misfits
        if (abs(plant.delay - told.delay) <= DELAY_ERROR and GAINS[0] <= plant.gain <= GAINS[1])
        or (miscounted and plant[1:] == told[1:])
    ]
    allowed = [plant for plant in usual or misfits if plant.delay >= 0.75]
    if not allowed:
        return None
    if not usual and max(each.gain for each in allowed) > 3 * min(each.gain for each in allowed):
        return _unknown(told)

    def cost(plant: Plant) -> float:
        """Return χ², plus a price for each way in which the plant is not as told."""
        offs = abs(plant.delay - told.delay), 2 * plant.lag, abs(math.log(plant.gain))
        return misfits[plant] / unit + sum(_SURPRISE * (1 + off) for off in offs if off)

    keys = (lambda p: p.lead, lambda p: p.gain, lambda p: p.lag)
    # A gain that is taken too high costs a little, and one that is taken too low the whole loop.
    safe = [each for each in allowed if each.gain >= _LOWEST * max(p.gain for p in allowed)]
    chosen = [
        min(safe, key=cost),
        *sorted({f(allowed, key=k) for k in keys for f in (min, max)}),
    ]
    likeliest, *extremes = (each._replace(delay=max(each.delay, 1.0)) for each in chosen)
    return Estimate(likeliest, extremes, True, told in allowed)


def _bands(recording: Recording, wary: bool) -> list[_Spectra]:
    """Return the spectra of the residual and of the commands, in ever narrower bands.

    If `wary`, their errors allow for the turbulence that fast winds carry into the bands.
    """
    if recording.sent is None:
        return []
    slopes, probes, moves = recording.probed(_FRAMES)
    pair = [np.diff(each, axis=0) for each in (np.nan_to_num(slopes) @ probes, moves)]
    # The loop did not see a frame that was lost, so the segments around one would mislead.
    whole = np.isfinite(pair[1]).all(axis=1) & (np.isnan(slopes).mean(axis=1) < 0.5)[1:]
    whole[1:] &= whole[:-1].copy()
    starts = np.arange(0, len(whole) - _SEGMENT, _SEGMENT // 2)
    segments = starts[:, None] + np.arange(_SEGMENT)
    segments = segments[whole[segments].all(axis=1)]
    if len(segments) < 6 or not pair[1][segments].any():
        return []
    if probes.shape[1] > 4 * _SHAKING:
        calm = np.linalg.eigh(pair[0].T @ pair[0])[1][:, :-_SHAKING]
        pair = [each @ calm for each in pair]
    window = scipy.signal.get_window("hann", _SEGMENT)[:, None]
    own, mirror = (np.fft.rfft(each[segments] * window, axis=1) for each in pair)
    powers = (abs(own) ** 2).mean(axis=2)
    # A segment with a burst in it counts no more than any other.
    shares = 1 / np.maximum(powers[:, _SEGMENT // 4 :].mean(axis=1, keepdims=True), 1e-300)
    shares = np.minimum(shares, np.median(shares))
    products = (powers, (own.conj() * mirror).mean(axis=2), (abs(mirror) ** 2).mean(axis=2))
    spectra = np.array([(each * shares).mean(axis=0) for each in products])
    scatter = np.median((powers * shares).std(axis=0) / spectra[0].real) / math.sqrt(len(segments))
    errors = np.full(spectra.shape[1], math.hypot(1.3 * scatter, _ROUGHNESS))
    # The loop's modes differ a little, which matters the more, the more it shapes the spectrum.
    errors = np.hypot(errors, _UNEVEN * abs(spectra[1]) / spectra[0].real)
    if wary and (blind := recording.unmade_patterns()).size:
        unmade = np.diff(np.nan_to_num(slopes) @ blind, axis=0)[segments] * window
        errors = np.hypot(errors, _ALIASED * _excess(abs(np.fft.rfft(unmade, axis=1)) ** 2))
    level = spectra[0].real
    lines = level > _LINE * scipy.ndimage.median_filter(level, 9, mode="nearest")
    clear = ~scipy.ndimage.binary_dilation(lines, iterations=2)
    cycles = np.fft.rfftfreq(_SEGMENT)
    bands = (clear & (cycles > slowest) & (cycles < 0.5) for slowest in _SLOWEST)
    return [_Spectra(cycles, spectra, errors, band) for band in bands if band.sum() > 10]


def _excess(powers: Array) -> Array:
    """Return by what share a spectrum surely lies above white noise.

    The powers are (segments, frequencies, signals), of the signals' changes.
    """
    sines = np.sin(np.pi * np.fft.rfftfreq(_SEGMENT).clip(1 / _SEGMENT)) ** 2
    level = scipy.ndimage.median_filter(powers.mean(axis=(0, 2)) / sines, 3, mode="nearest")
    floor = max(level[-_SEGMENT // 8 :].mean(), 1e-300)
    return np.maximum(level / floor - 1 - 2 / math.sqrt(powers[:, 0].size), 0)
