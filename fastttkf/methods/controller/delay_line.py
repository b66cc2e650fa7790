"""The commands on their way to a mirror, as both kinds of controller keep them.

A delay line is (frames, commands), with the newest commands first. They are clipped as they enter,
so a loop knows what its mirror really did, and saturation cannot wind it up.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array
from fastttkf.kernels.arrays import copy
from fastttkf.kernels.jit import Floats, spliced
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Reals


def finite_limit(limit: ArrayLike, dtype: Any) -> Array:
    """Return the limits, with the type's largest number for any that lie beyond it."""
    largest = float(np.finfo(dtype).max)
    return np.clip(np.asarray(limit, np.float64), -largest, largest)


@vectorised
def _clip(commands: Reals, low: Reals, high: Reals, out: Reals) -> None:
    for lanes in cover(commands, commands.size):
        out[lanes] = (commands[lanes].at_least(low[lanes]) * -1.0).at_least(
            high[lanes] * -1.0
        ) * -1.0


@spliced
def send(commands: Floats, low: Floats, high: Floats, line: Floats) -> None:
    """Drop the line's oldest commands, and put these in front, each within its limits."""
    for age in range(len(line) - 1, 0, -1):
        copy(line[age - 1], line[age])
    _clip(commands, low, high, line[0])
