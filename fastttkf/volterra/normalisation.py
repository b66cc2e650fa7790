"""Learning the units of signals that arrive one sample at a time.

The latest samples are kept as they came. Whenever their number has doubled, and whenever a signal
has outgrown its scale, the scales are taken from them and the filters learn them again. A doubling
is passed over if those samples show only a pause between steps or pulses.

A value beyond its signal's *reach* is wild: it sets no scale. The reach follows the few furthest of
the kept values, so what recurs is soon believed.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel
from fastttkf.volterra.kernels import (
    BLIND,
    CENTRE,
    FEW_WILD,
    FEWEST_KEPT,
    LARGEST,
    PURPOSE,
    RUNS,
    SCALE,
    UNSURE,
    UPSET,
    Lags,
    Units,
    feedback_of,
    is_established,
)
from fastttkf.volterra.structure import Structure

#: What `review` answers.
SETTLED, UNUSABLE, DOUBLED, OUTGROWN = range(4)
#: The entries of Normaliser.counters: all samples, those since the scales were outgrown, and how
#: many of the latest lay far out.
TOTAL, SINCE, STRAIN = range(3)

_MOST_KEPT = 4096
FAR = 6.0  # scales. A sample beyond this adds strain.
_CREST = 4.0  # scales, within which the next pulse of the same size will lie
VERY_FAR = 1000.0  # scales. One sound sample beyond this has outgrown its scale.
MOST_STRAIN = 48
_SURE = 64  # samples, from which on no wild value is in a scale
_PASSES = 2  # that find the reach anew, since a wild value moves the first centre


class Normaliser(NamedTuple):
    """The kept samples, each of u and then y, and the scales in use."""

    ring: Floats  # (kept + 1, signals); the last row is for the present sample during a replay
    moments: Floats  # (2, signals): centre and scale, which is 0 while a signal has been zero
    counters: Ints
    reach: Floats  # from the centre
    granted: Floats  # the least reach
    pulses: Ints  # (2,): those that were answered, and the time of the last
    shifted: Ints  # (1,): when the scales were outgrown before an input's first pause, or 0
    floors: (
        Floats  # the scales that were last outgrown, below which a signal that idles must not go
    )
    factors: Floats  # of `Structure.reach_factors`
    raw: Floats  # the present sample, as it came


#: Those of its fields that change.
STATE = ("ring", "moments", "counters", "reach", "granted", "pulses", "shifted", "floors")


def normaliser_for(structure: Structure) -> Normaliser:
    """Take the memory."""
    kept = min(max(2 * structure.width, FEWEST_KEPT), _MOST_KEPT) + structure.warm_up
    signals = structure.inputs + structure.outputs
    state = np.zeros((kept + 1, signals)), np.zeros((2, signals)), np.zeros(3, np.int64)
    reach = np.full(signals, LARGEST), np.zeros(signals), np.zeros(2, np.int64)
    past = np.zeros(1, np.int64), np.zeros(signals)
    return Normaliser(*state, *reach, *past, structure.reach_factors(), np.zeros(signals))


def fill(normaliser: Normaliser, record: Floats) -> None:
    """Go on from a record of u and y, all of which is believed."""
    kept, centres = len(normaliser.ring) - 1, np.nanmean(record, axis=0)
    times = np.arange(len(record))[-kept:]
    normaliser.ring[times % kept] = record[times]
    normaliser.counters[[TOTAL, SINCE]] = len(record), kept + 1
    normaliser.moments[:] = centres, np.nanstd(record, axis=0)
    furthest = np.nanmax(abs(record - centres), axis=0)
    normaliser.granted[:] = normaliser.factors * furthest
    normaliser.reach[:] = np.where(furthest, normaliser.granted, LARGEST)


@inline
def is_beyond(normaliser: Normaliser, signal: int, value: float, scales: float) -> bool:
    """Tell whether a value lies this many scales from its centre."""
    return bool(abs(value - normaliser.moments[0, signal]) > scales * normaliser.moments[1, signal])


@inline
def is_wild(normaliser: Normaliser, signal: int, value: float) -> bool:
    """Tell whether a value lies beyond reach."""
    return bool(abs(value - normaliser.moments[0, signal]) > normaliser.reach[signal])


@kernel
def _furthest(values: Floats, centre: float, passed_over: int) -> float:
    """Return how far the values lie from a centre, but for the furthest few."""
    bound = math.inf
    while passed_over >= 0 and bound > 0:
        highest, ties = 0.0, 0
        for value in values:
            away = abs(value - centre)
            if highest <= away < bound:
                highest, ties = away, 1 + ties * (away == highest)
        bound, passed_over = highest, passed_over - ties
    return bound


@kernel
def reach_of(normaliser: Normaliser, signal: int) -> float:
    """Return the reach that the kept values call for, which has no end if they are too few."""
    count = min(normaliser.counters[TOTAL], len(normaliser.ring) - 1)
    usual = _furthest(normaliser.ring[:count, signal], normaliser.moments[0, signal], FEW_WILD)
    reach = normaliser.factors[signal] * usual if usual and count > 8 * FEW_WILD else LARGEST
    return float(max(reach, normaliser.granted[signal]))


@kernel
def _moments(normaliser: Normaliser, signal: int, first: int, count: int) -> tuple[float, float]:
    """Return a signal's mean and deviation in these rows of the ring, without its wild values."""
    seen, mean, energy = 0, 0.0, 0.0
    for k in range(first, count):
        value = normaliser.ring[k, signal]
        if value == value and not is_wild(normaliser, signal, value):
            seen += 1
            change = value - mean
            mean += change / seen
            energy += change * (value - mean)
    return mean, math.sqrt(energy / max(seen, 1))


@inline
def row_ago(normaliser: Normaliser, back: int) -> int:
    """Return the ring's row for the sample from this many steps ago."""
    return int((normaliser.counters[TOTAL] - back) % (len(normaliser.ring) - 1))


@kernel
def _pauses(normaliser: Normaliser, inputs: int) -> bool:
    """Tell whether an input has come to rest after a step or a pulse, and is likely to go on so.

    One that still moves about its level may have a new operating point, which needs finer
    scales. It counts only if it moves little, and has shifted so before.
    """
    kept, counters = len(normaliser.ring) - 1, normaliser.counters
    for signal in range(inputs):
        centre, scale = normaliser.moments[:, signal]
        mean, deviation = _moments(normaliser, signal, 0, kept)
        if deviation < scale / 2 or deviation < scale < 2 * abs(mean - centre):
            now = counters[TOTAL] - counters[SINCE]
            normaliser.shifted[0] = normaliser.shifted[0] or now
            jitter, values = scale / 8 * (normaliser.shifted[0] != now), normaliser.ring[:, signal]
            moves = 0
            for k in range(1, kept):
                moves += abs(values[k] - values[k - 1]) > jitter
            if moves < kept / 8:
                return True
    return False


@inline
def _wakes(normaliser: Normaliser, u: Floats) -> bool:
    """Tell whether inputs now move that have all been constant, with their sizes for scales."""
    last, constant, moves = normaliser.ring[row_ago(normaliser, 1)], True, False
    for signal, value in enumerate(u):
        centre, scale = normaliser.moments[:, signal]
        constant &= scale == abs(centre) and last[signal] == centre
        moves |= abs(value - centre) > 0
    return constant and moves


@entry(PURPOSE)
def review(bound: Bound[Normaliser, Lags], _: int) -> int:
    """Tell whether the scales will do for the present input and the last output."""
    normaliser, lags = arguments(bound)
    total, since, strain = normaliser.counters
    kept = len(normaliser.ring) - 1
    inputs = lags.u.size
    outgrown = strain > MOST_STRAIN
    for signal in range(normaliser.ring.shape[1]):
        present = lags.u[signal] if signal < inputs else lags.y[signal - inputs]
        if abs(present) >= LARGEST:
            return UNUSABLE
        known = present if signal < inputs else normaliser.ring[row_ago(normaliser, 1), signal]
        believed = not is_wild(normaliser, signal, known)
        outgrown |= believed and is_beyond(normaliser, signal, known, VERY_FAR)
    if outgrown or (since > kept and _wakes(normaliser, lags.u)):
        return OUTGROWN
    doubled = 0 < since <= kept and (since & (since - 1) == 0 or since == kept)
    doubled = doubled and not (total > kept and _pauses(normaliser, inputs))
    return DOUBLED if doubled else SETTLED


@inline
def _take_moments(normaliser: Normaliser, signal: int, first: int, count: int) -> None:
    mean, deviation = _moments(normaliser, signal, first, count)
    normaliser.moments[0, signal] = mean
    normaliser.moments[1, signal] = deviation if deviation > 1e-13 * abs(mean) else abs(mean)


@inline
def _widen(normaliser: Normaliser, signal: int, is_input: bool) -> None:
    """Let a scale cover brief pulses, and an input that has been idle in the kept samples."""
    centre, scale = normaliser.moments[:, signal]
    floor = normaliser.floors[signal]
    if is_input and scale < floor / 2:
        scale = floor
        normaliser.reach[signal] = max(normaliser.reach[signal], FAR * floor)
    peak = _furthest(normaliser.ring[:-1, signal], centre, FEW_WILD)
    normaliser.moments[1, signal] = max(scale, peak / _CREST)


@entry(PURPOSE)
def rewind(bound: Bound[Normaliser, Lags], cause: int) -> int:
    """Take new scales, put the lags at rest, and return how many samples there are to replay."""
    normaliser, lags = arguments(bound)
    ring, counters = normaliser.ring, normaliser.counters
    inputs = lags.u.size
    count = min(counters[TOTAL], len(ring) - 1)
    for signal in range(ring.shape[1]):
        ring[-1, signal] = lags.u[signal] if signal < inputs else lags.y[signal - inputs]
        # The present output has yet to be predicted, so it may not count.
        first = -1 if signal < inputs else 0
        centre, scale = normaliser.moments[:, signal]
        if cause == OUTGROWN and counters[TOTAL] > _SURE and scale != abs(centre):
            normaliser.floors[signal] = scale
        normaliser.reach[signal] = LARGEST
        _take_moments(normaliser, signal, first, count)
        for _ in range(_PASSES):
            normaliser.reach[signal] = reach_of(normaliser, signal)
            _take_moments(normaliser, signal, first, count)
        if count < counters[TOTAL]:
            _widen(normaliser, signal, signal < inputs)
    counters[STRAIN] = 0
    if cause == OUTGROWN:
        counters[SINCE] = 0
    for i in range(1, lags.history.size):
        lags.history[i] = normaliser.moments[0, _signal_of(lags, i)]
    lags.counters[RUNS:] = 0
    clear(lags.doubts)
    lags.counters[BLIND] = max((lags.first_output - 1) // inputs - 1, feedback_of(lags))
    return int(count)


@inline
def _signal_of(lags: Lags, entry: int) -> int:
    if entry < lags.first_output:
        return (entry - 1) % lags.u.size
    return lags.u.size + (entry - lags.first_output) % lags.y.size


@entry(PURPOSE)
def rescale(bound: Bound[Normaliser, Lags, Units, Floats, Floats], cause: int) -> None:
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
    lags.notices[0] |= UPSET * (cause == OUTGROWN and is_established(units))
    clear(units.watch)


@entry(PURPOSE)
def recall(bound: Bound[Normaliser, Lags], back: int) -> None:
    """Make the sample from this many steps back the present one."""
    normaliser, lags = arguments(bound)
    row = normaliser.ring[row_ago(normaliser, back) if back else -1]
    for signal in range(len(row)):
        if signal < lags.u.size:
            lags.u[signal] = row[signal]
        else:
            lags.y[signal - lags.u.size] = row[signal]
