"""The turbulence and the sensor as Kronecker products, without a matrix of all the states."""

import itertools
import math

import numpy as np
import scipy.linalg

from fastttkf.ao.atmosphere.conditions import Conditions
from fastttkf.ao.atmosphere.turbulence import shift
from fastttkf.ao.geometry import Sensor
from fastttkf.checks import Array
from fastttkf.model.hints import Factors

Pair = tuple[Array, Array]


def factors(sensor: Sensor, conditions: Conditions) -> Factors:
    """Return the factors of the model. For AR-2, the first mode holds both phases."""
    width, order = sensor.width, len(conditions.coefficients)
    move = shift(width, conditions.wind_y).toarray(), shift(width, conditions.wind_x).toarray()
    traces = _traces_of_moved_phases(conditions, move, order)

    # The noise is a mixture of the moved phases, and the state is the first of them.
    mixture = np.array([1.0, *(-a for a in conditions.coefficients)])
    down, across = (np.einsum("a,b,abij->ij", mixture, mixture, side) for side in traces)
    Q = _balanced(np.pad(down, (0, (order - 1) * width)), across)
    down, across = (side[:order, :order] for side in traces)
    P0 = _balanced(down.transpose(0, 2, 1, 3).reshape(order * width, -1), np.trace(across))

    difference = np.diff(np.eye(width), axis=0)
    both = np.array([abs(difference) / 2, difference])
    C = np.pad(both, ((0, 0), (0, 0), (0, (order - 1) * width))), both[::-1]
    lit = sensor.rows * (width - 1) + sensor.columns
    companion = [conditions.coefficients, (1.0, 0.0)] if order == 2 else [conditions.coefficients]
    A = np.kron(companion, move[0]), move[1]
    return Factors(A, Q, P0, C, np.append(lit, lit + (width - 1) ** 2).astype(np.int64))


def _traces_of_moved_phases(conditions: Conditions, move: Pair, order: int) -> Array:
    """Return both partial traces of the covariance of Sᵃ phase[-a] and Sᵇ phase[-b], by a and b."""
    width = len(move[0])
    powers = [[np.linalg.matrix_power(side, k) for side in move] for k in range(order + 1)]
    traces = np.empty((2, order + 1, order + 1, width, width))
    offsets = np.subtract.outer(np.arange(width), np.arange(width)) + width - 1
    for a, b in itertools.combinations_with_replacement(range(order + 1), 2):
        lag = b - a
        table = conditions.turbulence.lag_table(
            width, lag * conditions.wind_y, lag * conditions.wind_x
        )
        for side, lags in enumerate((table, table.T)):
            # The trace over the other mode weighs each offset along it.
            overlap = powers[a][1 - side].T @ powers[b][1 - side]
            line = lags @ np.bincount(offsets.ravel(), overlap.ravel())
            summed = scipy.linalg.toeplitz(line[width - 1 :], line[width - 1 :: -1])
            moved = conditions.coherence(lag) * powers[a][side] @ summed @ powers[b][side].T
            traces[side, a, b], traces[side, b, a] = moved, moved.T
    return traces


def _balanced(down: Array, across: Array) -> Pair:
    share = 1 / math.sqrt(np.trace(across))
    return share * down, share * across
