"""Watching the innovations: the last thing that every filter does before it keeps a step.

While the model fits, an innovation's square over its claimed variance averages 1. Call the mean of
that over one update's outputs r. Page's cumulative sum

    evidence ← max(0, evidence + r - 4)

stays near zero then, and passes 60 soon after r has risen well above 4. The worst case for a false
alarm is an r that is the square of one normal number, and its chance is below 10⁻¹² a step.

A fixed gain claims its steady variances even when it cannot have them: at the start, and after a
gap that it does not follow. The *slack* is the share by which its claims may then be too low.
"""

from typing import NamedTuple

from fastttkf.kernels.jit import Floats, Ints, inline, kernel
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.status import DOUBTFUL, OK, PREDICT, UPDATE
from fastttkf.kernels.values import Real, Reals, Sum

TOLERATED = 4.0
ALARM = 60.0
_RECOVERED = 1.5  # the running mean below which a new misfit is news again
_KEPT = 1 - 1 / 200  # of the running mean's weights, in each update
_LARGEST = 1e100  # so that impossible data leave the sums finite

#: The entries of `Monitor.levels`. The running mean of r is TOTAL / WEIGHT.
TOTAL, WEIGHT, EVIDENCE, SLACK = range(4)
#: The entries of `Monitor.flags`: the last stage that ran, or 0; the doubts that the user has been
#: told of, as bits; and the latest of them.
LAST, TOLD, DOUBT = range(3)
#: The entries of `Monitor.traits`: the doubts that the plan has of its user's habits; the share of
#: the slack that an update leaves; the slack that a missing measurement adds; and the doubts that
#: the filter's owner does not want to hear of.
WARY, FADING, BLIND, MUTED = range(4)
#: The doubts. runtime/monitoring.py has their words.
MISFIT, GAP, REPEAT, OUTRUN, DIGITS, INDEFINITE, ROUGH, LONE = (1 << bit for bit in range(8))
UNRATED, CROWDED, UNEXPLAINED, FALLBACK, WILD, SWAMPED, LOST = (1 << bit for bit in range(8, 15))


class Monitor(NamedTuple):
    """What a filter remembers of its innovations, and of what it has told its user."""

    innovation: Floats  # of the last update, and NaN where y was missing
    levels: Floats  # in float64, as are the traits
    flags: Ints
    traits: Floats


@inline
def is_news(monitor: Monitor, doubt: int) -> bool:
    """Note a doubt. If the user has yet to hear of it, the step must answer DOUBTFUL."""
    if (monitor.flags[TOLD] | int(monitor.traits[MUTED])) & doubt:
        return False
    monitor.flags[TOLD] |= doubt
    monitor.flags[DOUBT] = doubt
    return True


@vectorised
def _count_missing(y: Reals) -> Real:
    counts = Sum(y.zeros())
    for lanes in cover(y, y.size):
        counts += y.zeros(lanes.width).where(y[lanes].equals(y[lanes]), 1.0)
    return counts.total()


@vectorised
def _keep(y: Reals, innovation: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        out[lanes] = innovation[lanes].where(y[lanes].equals(y[lanes]), y[lanes])


@inline
def count_seen(y: Floats) -> int:
    """Return the number of entries that are not missing."""
    return int(y.size - int(_count_missing(y)))


@kernel
def judge(
    monitor: Monitor, stages: int, y: Floats, innovation: Floats, energy: float, terms: int
) -> int:
    """Take note of a step that is about to be kept, or answer DOUBTFUL and note nothing.

    For an update, energy is a sum of `terms` squared innovations, each over its claimed variance.
    """
    levels, flags, traits = monitor.levels, monitor.flags, monitor.traits
    if not stages:
        return OK
    if stages & UPDATE:
        missing = _count_missing(y) / y.size
    elif flags[LAST] == PREDICT:
        missing = 1.0  # A second prediction stands for a lost measurement.
    else:
        flags[LAST] = PREDICT
        return OK

    wary = int(traits[WARY])
    repeated = stages & UPDATE and flags[LAST] == UPDATE and missing < 1
    if wary & REPEAT and repeated and is_news(monitor, REPEAT):
        return DOUBTFUL
    if wary & LONE and stages == UPDATE and is_news(monitor, LONE):
        return DOUBTFUL
    if wary & GAP and missing > 0 and is_news(monitor, GAP):
        return DOUBTFUL

    if stages & UPDATE and terms:
        ratio = energy / terms if energy < _LARGEST else _LARGEST
        trust = 1 / (1 + levels[SLACK])
        evidence = max(levels[EVIDENCE] + trust * ratio - TOLERATED, 0.0)
        if evidence > ALARM and is_news(monitor, MISFIT):
            return DOUBTFUL
        levels[EVIDENCE] = min(evidence, ALARM)
        levels[TOTAL] = _KEPT * levels[TOTAL] + trust * trust * ratio
        levels[WEIGHT] = _KEPT * levels[WEIGHT] + trust * trust
        if evidence == 0 and levels[TOTAL] < _RECOVERED * levels[WEIGHT]:
            flags[TOLD] &= ~MISFIT
    if stages & UPDATE:
        _keep(y, innovation, monitor.innovation)
    left = traits[FADING] + (1 - traits[FADING]) * missing
    slack = left * levels[SLACK] + traits[BLIND] * missing
    levels[SLACK] = slack if slack > 1e-3 else 0.0
    flags[LAST] = PREDICT if stages & PREDICT else UPDATE
    return OK
