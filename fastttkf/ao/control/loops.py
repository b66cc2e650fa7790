"""Closing a loop around recorded turbulence."""

import math
from collections.abc import Callable

import numpy as np
import scipy.signal

from fastttkf.checks import Array, SparseMatrix


def on_mirror(commands: Array, delay: float, lag: float = 0.0) -> Array:
    """Return what was on the mirror during each frame, with zeros before the first command.

    A mirror that lags keeps that share of its last shape in each frame.
    """
    whole = math.floor(delay)
    late = delay % 1
    padded = np.concatenate(
        [np.zeros_like(commands, shape=(whole + 1, *commands.shape[1:])), commands]
    )
    newer = padded[1 : len(commands) + 1]
    older = padded[: len(commands)]
    due = newer + late * (older - newer) if late else newer
    if not lag:
        return due
    taps = (np.array(each, due.dtype) for each in ([1 - lag], [1, -lag]))
    return scipy.signal.lfilter(*taps, due, axis=0)


def closed(
    step: Callable[[Array], Array],
    slopes: Array,
    interaction: Array | SparseMatrix,
    delay: float,
    lag: float = 0.0,
) -> tuple[Array, Array]:
    """Return the residual slopes and the commands of a loop around these open-loop slopes."""
    whole = math.floor(delay)
    late = delay % 1
    commands = np.zeros((whole + 1 + len(slopes), interaction.shape[1]), np.float32)
    residuals, applied = np.empty_like(slopes), commands[0]
    for k, turbulence in enumerate(slopes):
        due = commands[k + 1] + late * (commands[k] - commands[k + 1])
        applied = due + lag * (applied - due)
        residuals[k] = turbulence + interaction @ applied
        commands[k + 1 + whole] = step(residuals[k])
    return residuals, commands[whole + 1 :]
