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
from fastttkf.kernels.values import Real, Reals


def finite_limit(limit: ArrayLike, dtype: Any) -> Array:
    """Return the limits, with the type's largest number for any that lie beyond it."""
    return np.minimum(limit, float(np.finfo(dtype).max), dtype=np.float64)


@vectorised
def _clip(commands: Reals, limit: Reals, out: Reals) -> None:
    for lanes in cover(commands, commands.size):
        least = limit[lanes] * -1.0
        out[lanes] = (commands[lanes].at_least(least) * -1.0).at_least(least) * -1.0


@spliced
def send(commands: Floats, limit: Floats, line: Floats) -> None:
    """Drop the line's oldest commands, and put these in front, each within ± its limit."""
    for age in range(len(line) - 1, 0, -1):
        copy(line[age - 1], line[age])
    _clip(commands, limit, line[0])


@vectorised
def on_mirror(u: Reals, share: Real, newer: Reals, older: Reals, out: Reals) -> None:
    """Write u, or where that is NaN the mixture of two commands that a fractional delay leaves."""
    for lanes in cover(u, u.size):
        own = older[lanes] + share * (newer[lanes] - older[lanes])
        out[lanes] = u[lanes].where(u[lanes].equals(u[lanes]), own)
