"""Keeping each sample, and learning nothing from values beyond their signal's reach.

A pulse or a step that the output has answered twice is believed, however rare.
"""

import math

from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import entry, kernel
from fastttkf.volterra.kernels import (
    BLIND,
    FEWEST_KEPT,
    PURPOSE,
    WILD,
    Lags,
    feedback_of,
)
from fastttkf.volterra.normalisation import (
    FAR,
    MOST_STRAIN,
    SINCE,
    STRAIN,
    TOTAL,
    VERY_FAR,
    Normaliser,
    is_beyond,
    is_wild,
    reach_of,
    row_ago,
)

_STRAIN_OF_ONE = 4  # A sample that is not far out takes one away.
_STEP_SHARE = 1 / 3  # of the energy of an input's changes
_PROMPT = 4  # samples, within which an output must answer a step. More would let in chance.
_VERDICT = 16  # samples, after which a value that is still beyond reach is reported


@entry(PURPOSE)
def shun(bound: Bound[Normaliser, Lags], back: int) -> None:
    """Learn nothing while a wild value of the present sample is in use. Blank a huge one.

    The sample is one from `back` steps ago.
    """
    normaliser, lags = arguments(bound)
    inputs = lags.u.size
    memory, feedback = (lags.first_output - 1) // inputs, feedback_of(lags)
    for signal in range(normaliser.ring.shape[1]):
        own, at = (lags.u, signal) if signal < inputs else (lags.y, signal - inputs)
        value = normaliser.raw[signal] = own[at]
        if is_wild(normaliser, signal, value):
            # An output that starts from rest may be far out, while nothing is learnt anyway.
            matters = signal < inputs or not lags.counters[BLIND]
            if matters and back > _VERDICT and normaliser.counters[TOTAL] >= FEWEST_KEPT // 2:
                lags.notices[0] |= WILD
            lasts = memory if signal < inputs else 1 + feedback
            lags.counters[BLIND] = max(lags.counters[BLIND], lasts)
            own[at] = math.nan if is_beyond(normaliser, signal, value, VERY_FAR) else value


@kernel
def _is_step(normaliser: Normaliser, signal: int, back: int) -> bool:
    """Tell whether one change, this many samples ago, is a large share of all the kept ones."""
    own = energy = 0.0
    for k in range(1, min(normaliser.counters[TOTAL], len(normaliser.ring) - 1)):
        later, earlier = row_ago(normaliser, k), row_ago(normaliser, k + 1)
        change = (normaliser.ring[later, signal] - normaliser.ring[earlier, signal]) ** 2
        energy += change if change == change else 0.0
        own = change if k == back else own
    return own > _STEP_SHARE * energy


@kernel
def _acquit(normaliser: Normaliser, lags: Lags, output: int) -> None:
    """Believe a wild output after a pulse or a step of an input, if that has happened before."""
    total, pulses, y = normaliser.counters[TOTAL], normaliser.pulses, normaliser.raw[output]
    memory = (lags.first_output - 1) // lags.u.size
    for back in range(1, min(memory, total) + 1):
        for signal in range(lags.u.size):
            u = normaliser.ring[row_ago(normaliser, back), signal]
            step = back <= _PROMPT and _is_step(normaliser, signal, back)
            if u != y and (step or is_beyond(normaliser, signal, u, FAR)):  # A mark is in both.
                pulses[0] += total > pulses[1] + memory
                pulses[1] = total
                if step and pulses[0] > 1 and not normaliser.granted[output]:
                    normaliser.counters[STRAIN] += 2 * MOST_STRAIN  # The scale has left these out.
                for own, value in ((signal, u), (output, y)):
                    wanted = normaliser.factors[own] * abs(value - normaliser.moments[0, own])
                    normaliser.granted[own] = max(normaliser.granted[own], wanted * (pulses[0] > 1))
                    normaliser.reach[own] = max(normaliser.reach[own], normaliser.granted[own])


@entry(PURPOSE)
def keep(bound: Bound[Normaliser, Lags], _: int) -> None:
    """Add the present sample to the ring."""
    normaliser, lags = arguments(bound)
    counters = normaliser.counters
    far = False
    row = normaliser.ring[row_ago(normaliser, 0)]
    for signal in range(len(row)):
        row[signal] = normaliser.raw[signal]
        far |= is_beyond(normaliser, signal, row[signal], FAR)
    counters[TOTAL] += 1
    counters[SINCE] += 1
    # Until the scales have settled, the verdict is left to a replay.
    reports = counters[TOTAL] > FEWEST_KEPT or counters[SINCE] > counters[TOTAL] >= _VERDICT
    earlier = normaliser.ring[row_ago(normaliser, _VERDICT)]
    for signal in range(len(row)):
        if is_wild(normaliser, signal, row[signal]):
            normaliser.reach[signal] = max(normaliser.reach[signal], reach_of(normaliser, signal))
            if signal >= lags.u.size:
                _acquit(normaliser, lags, signal)
        if reports and is_wild(normaliser, signal, earlier[signal]):
            lags.notices[0] |= WILD
    counters[STRAIN] = max(counters[STRAIN] + (_STRAIN_OF_ONE if far else -1), 0)
