"""Closing a loop around recorded turbulence."""

import math
from collections.abc import Callable

import numpy as np

from fastttkf.checks import Array, SparseMatrix


def on_mirror(commands: Array, delay: float) -> Array:
    """Return what was on the mirror during each frame, with zeros before the first command."""
    whole = math.floor(delay)
    late = delay % 1
    padded = np.concatenate(
        [np.zeros_like(commands, shape=(whole + 1, *commands.shape[1:])), commands]
    )
    newer = padded[1 : len(commands) + 1]
    older = padded[: len(commands)]
    return newer + late * (older - newer) if late else newer


def closed(
    step: Callable[[Array], Array], slopes: Array, interaction: Array | SparseMatrix, delay: float
) -> tuple[Array, Array]:
    """Return the residual slopes and the commands of a loop around these open-loop slopes."""
    whole = math.floor(delay)
    late = delay % 1
    commands = np.zeros((whole + 1 + len(slopes), interaction.shape[1]), np.float32)
    residuals = np.empty_like(slopes)
    for k, turbulence in enumerate(slopes):
        applied = commands[k + 1] + late * (commands[k] - commands[k + 1])
        residuals[k] = turbulence + interaction @ applied
        commands[k + 1 + whole] = step(residuals[k])
    return residuals, commands[whole + 1 :]
