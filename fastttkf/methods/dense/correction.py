"""Applying an update's gain to the mean, whichever form found it."""

import math

import numpy as np

from fastttkf.kernels.arrays import add, clear, dot, view
from fastttkf.kernels.jit import Floats, inline, spliced
from fastttkf.kernels.product import add_mixture
from fastttkf.kernels.system import System, innovate
from fastttkf.methods.dense.workspace import (
    TOGETHER,
    Exact,
)

_STREAMS = 8  # rows of the gain that are read together, so that the cache can fetch ahead


@inline
def _along_row(exact: Exact, output: int, x: Floats) -> float:
    first, stop = exact.spans[output, 0], exact.spans[output, 1]
    if stop == first + 1:
        return exact.leading[output] * x[first]
    return dot(view(exact.C, output * len(x) + first, (stop - first,)), view(x, first, (0,)))


@spliced
def _contradicts(system: System, exact: Exact, count: int, mean: Floats, change: Floats) -> bool:
    """Tell whether an output that was known exactly has another value, beyond rounding."""
    allowed = math.sqrt(np.finfo(mean.dtype).eps)
    found = False
    for k in range(count):
        output = exact.gain.seen[k]
        if exact.gain.inverses[k] == 0:
            size = abs(system.y[output])
            for j in range(exact.spans[output, 0], exact.spans[output, 1]):
                size += abs(exact.C[output, j]) * (abs(mean[j]) + abs(change[j]))
            left = exact.innovation[output] - _along_row(exact, output, change)
            found |= abs(left) > allowed * size
    return found


@spliced
def correct(system: System, exact: Exact, count: int, mean: Floats) -> float:
    """Apply the gain to the mean, and return vᵀ S⁻¹ v, which is infinite for impossible data."""
    gain, change = exact.gain, exact.vectors[1]
    n = len(mean)
    together = exact.flags[TOGETHER]
    energy = 0.0
    innovate(system, mean, exact.innovation)
    clear(change)
    for first in range(0, count, together):
        m = min(together, count - first)
        units = view(exact.units, first, (m,))
        for k in range(m):
            output = gain.seen[first + k]
            units[k] = exact.innovation[output]
            if first:
                units[k] -= _along_row(exact, output, change)
        for k in range(m):
            unit = units[k] = units[k] * gain.inverses[first + k]
            for j in range(k + 1, m):
                units[j] -= unit * gain.factors[(first + k) * together + j]
            energy += np.float64(unit) ** 2
        for k in range(0, m, _STREAMS):
            some = view(units, k, (min(_STREAMS, m - k),))
            add_mixture(some, view(gain.rows, (first + k) * n, (len(some), n)), 1.0, change)
    if gain.totals[0] < count and _contradicts(system, exact, count, mean, change):
        energy = math.inf
    add(1.0, change, mean)
    return energy
