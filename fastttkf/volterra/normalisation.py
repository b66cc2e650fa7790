"""Learning the units of signals that arrive one sample at a time.

The latest samples are kept as they came. Whenever their number has doubled, and whenever a signal
has outgrown its scale, the scales are taken from them and the filters learn them again.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline
from fastttkf.volterra.kernels import BLIND, CENTRE, LARGEST, RUNS, SCALE, UNSURE, Lags, Units
from fastttkf.volterra.structure import Structure

#: What `review` answers.
SETTLED, UNUSABLE, DOUBLED, OUTGROWN = range(4)
#: The entries of Normaliser.counters: all samples, those since the scales were outgrown, and how
#: many of the latest lay far out.
TOTAL, SINCE, STRAIN = range(3)

_PURPOSE = "a Volterra model"
_FEWEST_KEPT = 512
_MOST_KEPT = 4096
_FAR = 6.0  # scales. A sample beyond this adds strain.
_VERY_FAR = 1000.0  # scales. One sample beyond this has outgrown its scale.
_STRAIN_OF_ONE = 4  # A sample that is not far out takes one away.
_MOST_STRAIN = 48


class Normaliser(NamedTuple):
    """The kept samples, each of u and then y, and the scales in use."""

    ring: Floats  # (kept + 1, signals); the last row is for the present sample during a replay
    moments: Floats  # (2, signals): centre and scale, which is 0 while a signal has been zero
    counters: Ints


def normaliser_for(structure: Structure) -> Normaliser:
    """Take the memory."""
    kept = min(max(2 * structure.width, _FEWEST_KEPT), _MOST_KEPT) + structure.warm_up
    signals = structure.inputs + structure.outputs
    return Normaliser(np.zeros((kept + 1, signals)), np.zeros((2, signals)), np.zeros(3, np.int64))


@inline
def _is_beyond(normaliser: Normaliser, signal: int, value: float, scales: float) -> bool:
    return bool(abs(value - normaliser.moments[0, signal]) > scales * normaliser.moments[1, signal])


@entry(_PURPOSE)
def review(bound: Bound[Normaliser, Lags], _: int) -> int:
    """Tell whether the scales will do for the present input and the last output."""
    normaliser, lags = arguments(bound)
    total, since, strain = normaliser.counters
    kept = len(normaliser.ring) - 1
    inputs = lags.u.size
    outgrown = strain > _MOST_STRAIN
    for signal in range(normaliser.ring.shape[1]):
        present = lags.u[signal] if signal < inputs else lags.y[signal - inputs]
        if abs(present) >= LARGEST:
            return UNUSABLE
        known = present if signal < inputs else normaliser.ring[(total - 1) % kept, signal]
        outgrown |= _is_beyond(normaliser, signal, known, _VERY_FAR)
    if outgrown:
        return OUTGROWN
    return DOUBLED if 0 < since <= kept and (since & (since - 1) == 0 or since == kept) else SETTLED


@entry(_PURPOSE)
def keep(bound: Bound[Normaliser, Lags], _: int) -> None:
    """Add the present sample to the ring."""
    normaliser, lags = arguments(bound)
    counters = normaliser.counters
    inputs = lags.u.size
    far = False
    row = normaliser.ring[counters[TOTAL] % (len(normaliser.ring) - 1)]
    for signal in range(len(row)):
        row[signal] = lags.u[signal] if signal < inputs else lags.y[signal - inputs]
        far |= _is_beyond(normaliser, signal, row[signal], _FAR)
    counters[TOTAL] += 1
    counters[SINCE] += 1
    counters[STRAIN] = max(counters[STRAIN] + (_STRAIN_OF_ONE if far else -1), 0)


@entry(_PURPOSE)
def rewind(bound: Bound[Normaliser, Lags], cause: int) -> int:
    """Take new scales, put the lags at rest, and return how many samples there are to replay."""
    normaliser, lags = arguments(bound)
    ring, counters = normaliser.ring, normaliser.counters
    inputs = lags.u.size
    count = min(counters[TOTAL], len(ring) - 1)
    for signal in range(ring.shape[1]):
        ring[-1, signal] = lags.u[signal] if signal < inputs else lags.y[signal - inputs]
        # The present output has yet to be predicted, so it may not count.
        seen, mean, energy = 0, 0.0, 0.0
        for k in range(-1 if signal < inputs else 0, count):
            value = ring[k, signal]
            if value == value:
                seen += 1
                change = value - mean
                mean += change / seen
                energy += change * (value - mean)
        deviation = math.sqrt(energy / max(seen, 1))
        normaliser.moments[0, signal] = mean
        normaliser.moments[1, signal] = deviation if deviation > 1e-13 * abs(mean) else abs(mean)
    counters[STRAIN] = 0
    if cause == OUTGROWN:
        counters[SINCE] = 0
    for i in range(1, lags.history.size):
        lags.history[i] = normaliser.moments[0, _signal_of(lags, i)]
    lags.counters[RUNS:] = 0
    clear(lags.doubts)
    feedback = (lags.history.size - lags.first_output) // lags.y.size
    lags.counters[BLIND] = max((lags.first_output - 1) // inputs - 1, feedback)
    return int(count)


@inline
def _signal_of(lags: Lags, entry: int) -> int:
    if entry < lags.first_output:
        return (entry - 1) % lags.u.size
    return lags.u.size + (entry - lags.first_output) % lags.y.size


@entry(_PURPOSE)
def rescale(bound: Bound[Normaliser, Lags, Units, Floats, Floats], _: int) -> None:
    """Give a filter the new scales. The two arrays are its weights and its regressor at rest."""
    normaliser, lags, units, weights, rest = arguments(bound)
    for i in range(1, lags.history.size):
        centre, scale = normaliser.moments[:, _signal_of(lags, i)]
        units.centres[i] = centre
        units.gains[i] = weights[i] / scale if scale else 0.0
        rest[i] = 0.0 if abs(centre) < 2 * scale else centre
    for j in range(lags.y.size):
        centre, scale = normaliser.moments[:, lags.u.size + j]
        units.levels[CENTRE, j] = centre
        units.levels[SCALE, j] = scale if scale else 1.0
    units.tracker[UNSURE] = 1.0


@entry(_PURPOSE)
def recall(bound: Bound[Normaliser, Lags], back: int) -> None:
    """Make the sample from this many steps back the present one."""
    normaliser, lags = arguments(bound)
    kept = len(normaliser.ring) - 1
    row = normaliser.ring[(normaliser.counters[TOTAL] - back) % kept if back else kept]
    for signal in range(len(row)):
        if signal < lags.u.size:
            lags.u[signal] = row[signal]
        else:
            lags.y[signal - lags.u.size] = row[signal]
