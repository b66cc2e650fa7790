"""The regressor of a Volterra system, and learning from one sample after another."""

from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite, copy
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, kernel
from fastttkf.kernels.status import BAD_INPUT, OK
from fastttkf.kernels.system import inputs_usable
from fastttkf.methods.dictionary import kernels as dictionary
from fastttkf.methods.dictionary.kernels import Dictionary

#: The rows of an output's levels: its centre, its scale, and the peak of its size so far.
CENTRE, SCALE, PEAK = range(3)


class Lags(NamedTuple):
    """The recent signals, and the affine maps between their units and the filter's."""

    history: Floats  # 1, u[t-1], u[t-2], ..., then y[t-1], y[t-2], ...
    first_output: int  # in the history
    centres: Floats  # of each entry of the regressor
    gains: Floats
    levels: Floats  # (3, outputs)
    u: Floats
    y: Floats
    row: Floats  # the scaled regressor
    target: Floats  # the scaled y
    predicted: Floats  # y, before it was seen


@kernel
def regress(lags: Lags) -> None:
    """Form the scaled regressor and output of the present sample."""
    history, inputs = lags.history, lags.u.size
    for i in range(history.size):
        value = history[i]
        if 0 < i < lags.first_output:
            value = lags.u[i - 1] if i <= inputs else history[i - inputs]
        lags.row[i] = (value - lags.centres[i]) * lags.gains[i]
    for j in range(lags.y.size):
        lags.target[j] = (lags.y[j] - lags.levels[CENTRE, j]) / lags.levels[SCALE, j]


@kernel
def remember(lags: Lags, forecast: Floats) -> None:
    """Move the present sample into the history. The forecast stands in for a missing output."""
    history, inputs, outputs = lags.history, lags.u.size, lags.y.size
    for i in range(history.size - 1, inputs, -1):
        if i < lags.first_output:
            history[i] = history[i - inputs]
        elif i >= lags.first_output + outputs:
            history[i] = history[i - outputs]
    copy(lags.u, history[1:])
    for j in range(outputs):
        lags.predicted[j] = lags.levels[CENTRE, j] + lags.levels[SCALE, j] * forecast[j]
        seen = lags.y[j] == lags.y[j]
        if seen:
            lags.levels[PEAK, j] = max(lags.levels[PEAK, j], abs(lags.y[j]))
        if lags.first_output < history.size:
            history[lags.first_output + j] = lags.y[j] if seen else lags.predicted[j]


@entry("a Volterra model")
def close(bound: Bound[Lags, Floats], _: int) -> None:
    """`remember`, for method `tt`, whose update lies between `stage` and this."""
    remember(*arguments(bound))


@entry("a Volterra model")
def stage(bound: Bound[Lags, Floats, Floats], row: int) -> int:
    """Write the present sample to one row of a block for method `tt`."""
    lags, pieces, targets = arguments(bound)
    regress(lags)
    for k in range(pieces.shape[1]):
        copy(lags.row, pieces[row, k])
    copy(lags.target, targets[row])
    return OK if all_finite(lags.row) and all_finite(lags.target) else BAD_INPUT


@entry("a Volterra model")
def learn(bound: Bound[Dictionary, Lags], settled: int) -> int:
    """Take the present sample."""
    book, lags = arguments(bound)
    if not inputs_usable(lags.y, lags.u):
        return BAD_INPUT
    regress(lags)
    outcome = dictionary.observe(book, lags.row, lags.target, settled)
    if outcome == OK:
        dictionary.advance(book)
        remember(lags, book.forecast)
    return outcome
