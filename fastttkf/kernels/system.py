"""The half of a step that all filters with a dense mean share."""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite
from fastttkf.kernels.jit import Floats, inline, spliced
from fastttkf.kernels.operators import Packed, add_input, apply


class System(NamedTuple):
    """A model's matrices, its inputs, and the scratch space for applying one to the other."""

    A: Packed
    B: Packed
    C: Packed
    D: Packed
    y: Floats
    u: Floats
    work: Floats
    spare: Floats  # as long as a state or a measurement


@inline
def inputs_usable(y: Floats, u: Floats) -> bool:
    """Tell whether y is free of infinity, and u of NaN too."""
    infinite = False
    for i in range(y.size):
        infinite |= abs(y[i]) == math.inf
    return not infinite and all_finite(u)


@inline
def _subtract_from_seen(y: Floats, out: Floats) -> None:
    for i in range(y.size):
        difference = y[i] - out[i]
        out[i] = difference if y[i] == y[i] else 0


@spliced
def innovate(system: System, mean: Floats, out: Floats) -> None:
    """Set out to y - C mean - D u, and to zero where y is missing."""
    apply(system.C, mean, system.work, out)
    add_input(system.D, system.u, system.work, system.spare, out)
    _subtract_from_seen(system.y, out)


@spliced
def propagate(system: System, mean: Floats, out: Floats) -> None:
    """Set out to A mean + B u."""
    apply(system.A, mean, system.work, out)
    add_input(system.B, system.u, system.work, system.spare, out)
