"""The regressor of a Volterra system, and learning from one sample after another.

A sample goes through `stage`, `screen` and `take_note` for each output's filter, and then through
`remember`.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite, dot
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel
from fastttkf.kernels.status import BAD_INPUT, OK

#: The rows of an output's levels: its centre, its scale, and the peak of its size so far.
CENTRE, SCALE, PEAK = range(3)
#: The entries of a tracker: the noise variance, the two sums whose ratio it is, their samples, and
#: the variance of the latest forecast.
VARIANCE, ENERGY, FREEDOM, SAMPLES, UNSURE = range(5)
#: The entries of Lags.counters, which are followed by each output's run of missing samples.
BLIND, HELD, RUNS = range(3)
#: What the user is told, once each, as bits.
GUESSED, LOW_RANK, WILD, UPSET = 1, 2, 4, 8
#: The entries of a watch: the recent peak of the squared error over its variance, the samples that
#: were judged, those left out of the present burst, the sound ones since the last of these, a
#: fading count of the bursts, and the mean variance of a forecast.
USUAL, JUDGED, LEFT_OUT, CALM, BURSTS, SPREAD = WATCH = range(6)
#: So many values of a signal may be wild, among the latest so many.
FEW_WILD, FEWEST_KEPT = 3, 512
LARGEST = 1e140  # so that a square is finite

PURPOSE = "a Volterra model"
# The noise is the mean over this share of the samples so far, within these limits.
_WINDOW_SHARE = 0.125
_SHORTEST, _LONGEST = 24.0, 4096.0  # samples
_FADING = 0.8  # of a forecast's variance from one sample to the next, at the least
_QUIETEST = 1e-20  # of the first guess
# A sample is wild if its squared error is this many times the recent peak, which is taken for at
# least so many variances.
_WILD, _LEAST_PEAK = 25.0, 16.0
_PRIOR_DOUBT = 100.0  # times a forecast's variance, since the prior is only a guess
_EXPLAINED = 0.25  # of the output's variance, as noise
_VISIBLE = 1e-4  # of the output's range
_BURST = 8  # wild samples in a row that are left out, besides those whose regressors hold them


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
    notices: Ints  # (2,): those that are due, and those that were given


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
    watch: Floats  # empty if every sample is believed


@inline
def feedback_of(lags: Lags) -> int:
    """Return the number of past outputs in the regressor."""
    return int((lags.history.size - lags.first_output) // lags.y.size)


@inline
def _returns(lags: Lags, j: int) -> bool:
    """Tell whether an output is back from a gap so long that its lags are all a free run."""
    return bool(lags.y[j] == lags.y[j] and lags.counters[RUNS + j] > feedback_of(lags) > 0)


@inline
def _range_of(lags: Lags, units: Units, j: int) -> float:
    """Return the square of an output's range so far, in scaled units, or 1 while it has none."""
    width = (lags.ranges[1, j] - lags.ranges[0, j]) / units.levels[SCALE, j]
    return float(width**2) if 0 < width < LARGEST else 1.0


@entry(PURPOSE)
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


@inline
def is_visible(lags: Lags, units: Units, energy: float) -> bool:
    """Tell whether a squared error is worth a word, beside the output's range."""
    return energy > _VISIBLE**2 * _range_of(lags, units, units.first)


@inline
def is_established(units: Units) -> bool:
    """Tell whether a filter that screens its samples has explained more than could be kept."""
    return bool(units.watch[JUDGED] > 2 * FEWEST_KEPT and units.tracker[VARIANCE] < _EXPLAINED)


@inline
def window(samples: float) -> float:
    """Return the number of the latest samples over which a mean is taken."""
    return min(max(_WINDOW_SHARE * samples, _SHORTEST), _LONGEST)


@kernel
def screen(lags: Lags, units: Units, variance: float) -> None:
    """Blank the target if it is far from a forecast of this variance, unless that recurs."""
    watch, energy = units.watch, (units.target[0] - units.forecast[0]) ** 2
    if not (len(watch) and energy == energy):
        return
    surprise = energy / (units.noise[0] + variance)
    patience = _BURST + (lags.first_output - 1) // lags.u.size + feedback_of(lags)
    # A wild input makes its own forecast unsure, so the error is held against a usual one too.
    peak = max(watch[USUAL], _LEAST_PEAK)
    wild = energy > 2 * peak * (units.noise[0] + _PRIOR_DOUBT * variance)
    wild &= energy > _WILD * peak * (units.noise[0] + watch[SPREAD])
    wild &= is_visible(lags, units, energy)
    watch[CALM] = 0 if wild else watch[CALM] + 1
    watch[BURSTS] = watch[BURSTS] * (1 - 1 / FEWEST_KEPT) + (wild and not watch[LEFT_OUT])
    if wild and watch[LEFT_OUT] < patience and watch[BURSTS] < FEW_WILD:
        watch[LEFT_OUT] += 1
        units.target[:] = float("nan")
        return
    lags.notices[0] |= UPSET * (wild and is_established(units))
    if watch[LEFT_OUT] and watch[CALM] == _BURST:
        lags.notices[0] |= WILD
    if wild or watch[CALM] >= _BURST:
        watch[LEFT_OUT] = 0
    watch[JUDGED] += 1
    watch[SPREAD] += (variance - watch[SPREAD]) / min(watch[JUDGED], _SHORTEST)
    watch[USUAL] = max(surprise, watch[USUAL] * (1 - 1 / window(watch[JUDGED])))


@entry(PURPOSE)
def screen_bound(bound: Bound[Lags, Units], _: int) -> None:
    """`screen`, for a filter whose forecast comes without a variance."""
    lags, units = arguments(bound)
    screen(lags, units, units.tracker[UNSURE])


@kernel
def take_note(lags: Lags, units: Units, variance: float) -> None:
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
        kept = 1 - 1 / window(tracker[SAMPLES])
        tracker[ENERGY] = kept * tracker[ENERGY] + (share * error) ** 2
        tracker[FREEDOM] = kept * tracker[FREEDOM] + share
        tracker[VARIANCE] = max(tracker[ENERGY] / tracker[FREEDOM], _QUIETEST * units.first_guess)


@entry(PURPOSE)
def conclude(bound: Bound[Lags, Units], deviation: float) -> None:
    """`take_note` for method `tt`, given the innovation's deviation.

    That is zero if the filter never tells it. It is NaN at a gap, where the forecasts before it
    are the best guide.
    """
    lags, units = arguments(bound)
    known = deviation == deviation
    variance = max(deviation**2 - units.noise[0], 0.0) if known else units.tracker[UNSURE]
    before = units.tracker[UNSURE]
    take_note(lags, units, variance)
    units.tracker[UNSURE] = max(variance, _FADING * before)


@entry(PURPOSE)
def remember(bound: Bound[Lags], _: int) -> int:
    """Move the present sample into the history. Return the notices that are new.

    The prediction stands in for a missing output, but no further out than the range is wide.
    """
    (lags,) = arguments(bound)
    history = lags.history
    counters = lags.counters
    inputs, outputs = lags.u.size, lags.y.size
    feedback = feedback_of(lags)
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
    news = lags.notices[0] & ~lags.notices[1]
    lags.notices[1] |= news
    return int(news | GUESSED * (held == 0 and counters[HELD] > 0))
