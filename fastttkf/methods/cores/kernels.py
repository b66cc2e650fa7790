"""The step of an extended Kalman filter on the cores of a train.

An output is linear in each core, so its Jacobian is the Kronecker product of three short vectors:
the cores to the left with their pieces of the row, the core's own piece, and the cores to the
right. A row that was linearised at poor cores should count for little. So the amount by which the
recent squared innovations exceed R is added to R.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite, clear, copy, dot, scale, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.factor import column_energies
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.monitor import TOLERATED, UNEXPLAINED, Monitor, count_seen, is_news, judge
from fastttkf.kernels.product import add_mixture, multiply_vector
from fastttkf.kernels.status import (
    BAD_INPUT,
    DOUBTFUL,
    NOT_FINITE,
    NOT_POSITIVE,
    OK,
    PREDICT,
    UPDATE,
)
from fastttkf.kernels.system import inputs_usable
from fastttkf.kernels.transposition import transpose
from fastttkf.methods.cores.root import Root, prepare, shrink, spread, update_by_one, widen

#: Train.averages: running means of e² - R, of the part of that which P does not explain, of y² - R,
#: of R, and of the rows' squared lengths; then the rows so far, and the next parameter to drift.
EXCESS, MISSED, SIGNAL, NOISE, LENGTH, ROWS, TURN = AVERAGES = range(7)

# The averages reach back over a few rows and a share of all so far, up to the plan's memory.
_SHORTEST, _WINDOW = 20, 0.2
_QUIETEST = 1e-12  # noise, as a share of an output's variance
_LARGEST = 1e150
_OUTLIER = 16.0  # variances
_ROWS_TO_LEARN = 4  # for each parameter


class Train(NamedTuple):
    """The cores and their covariance."""

    shapes: Ints  # (cores, 3)
    mean: Floats  # the cores, end to end
    root: Root
    emphasis: Floats  # the diagonals of P0's factors, by which a row's length is measured
    drift: Floats  # the variance that a parameter gets on its turn
    turns: int  # in a prediction
    memory: float  # of the averages, in rows
    averages: Floats


class Sensors(NamedTuple):
    """A block of rows, and what is worked out from them."""

    rows: Floats  # each with its pieces end to end
    noise: Floats
    y: Floats
    forecast: Floats
    variances: Floats  # of the forecast, without noise
    innovation: Floats
    jacobian: Floats
    turned: Floats  # its transpose
    lefts: Floats  # (cores + 1, rank), for one row
    work: Floats  # (2, at least the rank and the outputs)
    recent: Floats  # the next averages


@kernel
def _linearise(train: Train, sensors: Sensors, j: int) -> float:
    """Write a row's forecast and Jacobian, and return its squared length."""
    row, jacobian, lefts = sensors.rows[j], sensors.jacobian[j], sensors.lefts
    lefts[0, 0] = length = 1.0
    at = piece = 0
    for k in range(len(train.shapes)):
        before, n, after = train.shapes[k]
        core = view(train.mean, at, (before * n, after))
        outer = view(jacobian, at, (before, n))
        for a in range(before):
            scale(lefts[k, a], row[piece : piece + n], outer[a])
        clear(lefts[k + 1])
        add_mixture(view(outer, 0, (before * n,)), core, 1.0, lefts[k + 1, :after])
        own = 0.0
        for i in range(piece, piece + n):
            own += train.emphasis[i] * row[i] ** 2
        length *= own
        at += core.size
        piece += n
    sensors.forecast[j] = lefts[-1, 0]

    right, following = sensors.work[0], sensors.work[1]
    right[0] = 1.0
    for k in range(len(train.shapes) - 1, -1, -1):
        before, n, after = train.shapes[k]
        at -= before * n * after
        piece -= n
        for a in range(before):
            following[a] = 0.0
            for i in range(n):
                start = at + (a * n + i) * after
                following[a] += row[piece + i] * dot(right[:after], train.mean[start:])
                scale(lefts[k, a] * row[piece + i], right[:after], jacobian[start:])
        right, following = following, right
    return length


@entry(None)
def forecast_row(bound: Bound[Train, Sensors], j: int) -> float:
    """Return the forecast of one row. The estimate stays as it is."""
    train, sensors = arguments(bound)
    _linearise(train, sensors, j)
    return sensors.forecast[j]


@spliced
def _compare(train: Train, sensors: Sensors) -> float:
    """Work out the innovations and the next averages, and return the energy. Nothing changes."""
    y, old, new = sensors.y, train.averages, sensors.recent
    clear(new)
    for j in range(len(y)):
        length = _linearise(train, sensors, j)
        new[LENGTH] += length if y[j] == y[j] else 0.0
    transpose(sensors.jacobian, sensors.turned)
    spread(train.root, sensors.turned)
    column_energies(train.root.F, sensors.variances)
    # Before any row, the error is taken to be as large as one core's uncertainty makes it.
    excess = old[EXCESS] if old[ROWS] else sensors.variances.mean() / len(train.shapes)
    energy = 0.0
    for j in range(len(y)):
        sensors.innovation[j] = error = y[j] - sensors.forecast[j] if y[j] == y[j] else 0.0
        own, noise = sensors.variances[j], sensors.noise[j]
        if not abs(error) + own < _LARGEST:
            return math.nan
        if y[j] == y[j] and own + noise > 0:
            energy += error**2 / (own + noise + max(old[MISSED], 0.0))
            new[EXCESS] += error**2 - noise
            new[MISSED] += error**2 * (1 - own / (own + noise + max(excess, 0.0))) - noise
            new[SIGNAL] += y[j] ** 2 - noise
            new[NOISE] += noise

    seen = count_seen(y)
    scale(1 / max(seen, 1), new, new)
    share = min(seen / min(_SHORTEST + _WINDOW * old[ROWS], train.memory), 1.0)
    for which in range(ROWS):
        last = excess if which == EXCESS else old[which] if old[ROWS] else new[which]
        new[which] = last + share * (new[which] - last)
    new[ROWS], new[TURN] = old[ROWS] + seen, old[TURN]
    if len(train.shapes) == 1:  # Then the filter is linear, and exact.
        new[EXCESS] = new[MISSED] = 0.0
        return energy
    # What a train misses has heavy tails, and more so while its cores are still far off. Neither
    # is a sign of a wrong model.
    learning = 0 < old[ROWS] < _ROWS_TO_LEARN * len(train.mean)
    return float(min(energy, seen * (TOLERATED if learning else _OUTLIER * math.sqrt(seen))))


@spliced
def _prepare(train: Train, sensors: Sensors) -> bool:
    root, y = train.root, sensors.y
    excess = max(sensors.recent[EXCESS], 0.0)
    clear(root.S)
    for j in range(len(y)):
        root.S[j, j] = max(sensors.noise[j] + excess, _QUIETEST * sensors.variances[j], 1e-290)
        if y[j] != y[j]:
            for i in range(len(root.F)):
                root.F[i, j] = 0.0
    return len(y) == 1 or prepare(root)


@spliced
def _correct(train: Train, sensors: Sensors) -> None:
    root, innovation = train.root, sensors.innovation
    if len(innovation) == 1:
        update_by_one(root, innovation[0], train.mean)
    else:
        white, weights = sensors.work[0, : len(innovation)], sensors.work[1, : len(innovation)]
        multiply_vector(root.whitener, innovation, white)
        clear(weights)
        add_mixture(white, root.whitener, 1.0, weights)
        shrink(root, weights, train.mean)
    copy(sensors.recent, train.averages)


@spliced
def _has_stalled(train: Train) -> bool:
    """Tell whether the forecasts miss half the signal, when there were rows enough to learn it."""
    averages = train.averages
    enough = averages[ROWS] > _ROWS_TO_LEARN * (len(train.mean) + train.memory)
    return bool(enough and averages[MISSED] > max(averages[SIGNAL] / 2, averages[NOISE]))


@entry("method 'cores'")
def step(bound: Bound[Train, Sensors, Monitor], stages: int) -> int:
    """Update with the present rows of C, predict, or both."""
    train, sensors, monitor = arguments(bound)
    y, root, averages = sensors.y, train.root, train.averages
    if not inputs_usable(y, sensors.rows):
        return BAD_INPUT
    energy, seen = 0.0, count_seen(y)
    if stages & UPDATE:
        if _has_stalled(train) and is_news(monitor, UNEXPLAINED):
            return DOUBTFUL
        energy = _compare(train, sensors)
        if not (energy < math.inf and all_finite(sensors.recent)):
            return NOT_FINITE
        if seen and not _prepare(train, sensors):
            return NOT_POSITIVE
    outcome = judge(monitor, stages, y, sensors.innovation, energy, seen)
    if outcome == OK and stages & UPDATE and seen:
        _correct(train, sensors)
    if outcome == OK and stages & PREDICT:
        for _ in range(train.turns):
            turn = int(averages[TURN])
            widen(root.lower, turn, train.drift[turn], sensors.jacobian[0])
            averages[TURN] = (turn + 1) % len(train.mean)
    return outcome
