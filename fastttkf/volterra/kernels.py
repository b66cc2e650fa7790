"""The regressor of a Volterra system, and learning from one sample after another.

A sample goes through `stage` and `learn` for each output's filter, and then through `remember`.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite, copy, dot
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel
from fastttkf.kernels.status import BAD_INPUT, OK
from fastttkf.methods.dictionary import kernels as dictionary
from fastttkf.methods.dictionary.kernels import NOISE, Dictionary

#: The rows of an output's levels: its centre, its scale, and the peak of its size so far.
CENTRE, SCALE, PEAK = range(3)
#: The entries of a tracker: the noise variance, the two sums whose ratio it is, their samples, and
#: the variance of the latest forecast.
VARIANCE, ENERGY, FREEDOM, SAMPLES, UNSURE = range(5)
#: The entries of Lags.counters, which are followed by each output's run of missing samples.
BLIND, HELD, RUNS = range(3)
LARGEST = 1e140  # so that a square is finite

_PURPOSE = "a Volterra model"
# The noise is the mean over this share of the samples so far, within these limits.
_WINDOW_SHARE = 0.125
_SHORTEST, _LONGEST = 24.0, 4096.0  # samples
_FADING = 0.8  # of a forecast's variance from one sample to the next, at the least
_QUIETEST = 1e-20  # of the first guess


class Lags(NamedTuple):
    """The recent signals, in their own units."""

    history: Floats  # 1, u[t-1], u[t-2], ..., then y[t-1], y[t-2], ...
    first_output: int  # in the history
    u: Floats
    y: Floats
    predicted: Floats  # y, before it was seen
    # (feedback + 1, outputs): the variances of that and of the fed-back outputs, over their range².
    # A measured one has none.
    doubts: Floats
    peaks: Floats
    ranges: Floats  # (2, outputs): the lowest and the highest that were seen
    # BLIND: the coming samples whose regressors hold a guess that is too poor to learn from.
    # HELD: the predictions that have had to be held in range.
    counters: Ints


class Units(NamedTuple):
    """One filter's view of the present sample."""

    centres: Floats  # of each entry of the regressor
    gains: Floats
    levels: Floats  # (3, outputs)
    first: int  # of the outputs that the filter learns
    degree: int
    row: Floats  # the scaled regressor
    target: Floats  # the scaled y, or NaN where there is nothing to learn
    forecast: Floats  # of the target
    tracker: Floats
    noise: Floats  # (1,): the variance of the target, with what guesses in the regressor add
    first_guess: float  # of the noise variance, or 0 if that is not learnt


@inline
def _feedback(lags: Lags) -> int:
    return int((lags.history.size - lags.first_output) // lags.y.size)


@inline
def _returns(lags: Lags, j: int) -> bool:
    """Tell whether an output is back from a gap so long that its lags are all a free run."""
    return bool(lags.y[j] == lags.y[j] and lags.counters[RUNS + j] > _feedback(lags) > 0)


@inline
def _range_of(lags: Lags, units: Units, j: int) -> float:
    """Return the square of an output's range so far, in scaled units, or 1 while it has none."""
    width = (lags.ranges[1, j] - lags.ranges[0, j]) / units.levels[SCALE, j]
    return float(width**2) if 0 < width < LARGEST else 1.0


@entry(_PURPOSE)
def stage(bound: Bound[Lags, Units], _: int) -> int:
    """Form the scaled regressor and target. A missing input keeps its last value."""
    lags, units = arguments(bound)
    history, inputs = lags.history, lags.u.size
    blind = lags.counters[BLIND] > 0
    for i in range(history.size):
        value = history[i]
        if 0 < i <= inputs:
            seen = lags.u[i - 1] == lags.u[i - 1]
            value = lags.u[i - 1] if seen else value
            blind = blind or not seen
        elif inputs < i < lags.first_output:
            value = history[i - inputs]
        units.row[i] = (value - units.centres[i]) * units.gains[i]
    usable = dot(units.row, units.row) ** units.degree < LARGEST**2
    for j in range(lags.y.size):
        blind |= _returns(lags, j)
    for k in range(units.target.size):
        j = units.first + k
        target = (lags.y[j] - units.levels[CENTRE, j]) / units.levels[SCALE, j]
        usable &= not abs(target) >= LARGEST
        units.target[k] = float("nan") if blind else target
    doubt = 0.0
    for i in range(1, len(lags.doubts)):
        for j in range(lags.y.size):
            doubt += lags.doubts[i, j]
    units.noise[0] = units.tracker[VARIANCE] + doubt * _range_of(lags, units, units.first)
    return OK if usable else BAD_INPUT


@kernel
def _conclude(lags: Lags, units: Units, variance: float) -> None:
    """Publish the forecast, which has this variance, and learn the noise.

    The ratio of the two sums is a fixed point of the likelihood (MacKay, 1992).
    """
    for k in range(units.target.size):
        j = units.first + k
        lags.predicted[j] = units.levels[CENTRE, j] + units.levels[SCALE, j] * units.forecast[k]
        lags.doubts[0, j] = min(variance / _range_of(lags, units, j), 1.0)
    tracker = units.tracker
    error = units.target[0] - units.forecast[0]
    share = tracker[VARIANCE] / (units.noise[0] + variance)
    tracker[UNSURE] = variance
    if units.first_guess and error == error:
        tracker[SAMPLES] += 1
        kept = 1 - 1 / min(max(_WINDOW_SHARE * tracker[SAMPLES], _SHORTEST), _LONGEST)
        tracker[ENERGY] = kept * tracker[ENERGY] + (share * error) ** 2
        tracker[FREEDOM] = kept * tracker[FREEDOM] + share
        tracker[VARIANCE] = max(tracker[ENERGY] / tracker[FREEDOM], _QUIETEST * units.first_guess)


@entry(_PURPOSE)
def conclude(bound: Bound[Lags, Units], deviation: float) -> None:
    """`_conclude` for method `tt`, given the innovation's deviation.

    That is zero if the filter never tells it. It is NaN at a gap, where the forecasts before it
    are the best guide.
    """
    lags, units = arguments(bound)
    known = deviation == deviation
    variance = max(deviation**2 - units.noise[0], 0.0) if known else units.tracker[UNSURE]
    before = units.tracker[UNSURE]
    _conclude(lags, units, variance)
    units.tracker[UNSURE] = max(variance, _FADING * before)


@entry(_PURPOSE)
def learn(bound: Bound[Dictionary, Lags, Units], _: int) -> int:
    """Take the staged sample."""
    book, lags, units = arguments(bound)
    book.variances[NOISE] = units.noise[0]
    outcome = dictionary.observe(book, units.row, units.target, 0)
    if outcome == OK:
        dictionary.advance(book)
        copy(book.basis.forecast[:-1], units.forecast)
        _conclude(lags, units, book.basis.forecast[-1])
    return outcome


@entry(_PURPOSE)
def remember(bound: Bound[Lags], _: int) -> int:
    """Move the present sample into the history. Return 1 if this is the first to be held in range.

    The prediction stands in for a missing output, but no further out than the range is wide.
    """
    (lags,) = arguments(bound)
    history = lags.history
    counters = lags.counters
    inputs, outputs = lags.u.size, lags.y.size
    feedback = _feedback(lags)
    blind = counters[BLIND] - 1
    held = counters[HELD]
    for i in range(history.size - 1, inputs, -1):
        if i < lags.first_output:
            history[i] = history[i - inputs]
        elif i >= lags.first_output + outputs:
            history[i] = history[i - outputs]
    for i in range(inputs):
        if lags.u[i] == lags.u[i]:
            history[1 + i] = lags.u[i]
        else:
            blind = max(blind, (lags.first_output - 1) // inputs - 1)
    guessing = counters[BLIND] > 0 or not all_finite(lags.u)
    for j in range(outputs):
        if lags.y[j] == lags.y[j]:
            lags.doubts[0, j] = 0.0
        elif guessing:
            # A prediction from a regressor that is itself a guess may be off by the whole range.
            lags.doubts[0, j] = 1.0
        for i in range(feedback, 0, -1):
            lags.doubts[i, j] = lags.doubts[i - 1, j]
        value = lags.y[j]
        low, high = lags.ranges[0, j], lags.ranges[1, j]
        if _returns(lags, j):
            blind = max(blind, feedback - 1)
        if value == value:
            lags.ranges[0, j] = min(low, value)
            lags.ranges[1, j] = max(high, value)
            lags.peaks[j] = max(lags.peaks[j], abs(value))
            counters[RUNS + j] = 0
        else:
            counters[RUNS + j] += 1
            value = lags.predicted[j]
            if feedback and low <= high and not 2 * low - high <= value <= 2 * high - low:
                value = min(max(value, 2 * low - high), 2 * high - low)
                blind = max(blind, feedback)
                counters[HELD] += counters[RUNS + j] > feedback
        if feedback:
            history[lags.first_output + j] = value
    counters[BLIND] = max(blind, 0)
    return int(held == 0 and counters[HELD] > 0)
