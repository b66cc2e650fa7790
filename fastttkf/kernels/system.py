"""The half of a step that all filters with a dense mean share."""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite
from fastttkf.kernels.jit import Floats, inline, spliced
from fastttkf.kernels.packed import Packed, add_input, apply
from fastttkf.kernels.simd import cover, cover_in_groups, vectorised
from fastttkf.kernels.values import Reals, Sum, Truth


class System(NamedTuple):
    """A model's matrices, its inputs, and the scratch space for applying one to the other."""

    A: Packed
    B: Packed
    C: Packed
    D: Packed
    offset: Floats  # of the measurements, or empty
    y: Floats
    u: Floats
    work: Floats
    spare: Floats  # as long as a state or a measurement


@vectorised
def _free_of_infinity(y: Reals) -> Truth:
    sums = [Sum(y.zeros()) for _ in range(4)]
    for group in cover_in_groups(y, y.size, len(sums)):
        for chain, lanes in enumerate(group):
            value = y[lanes]
            sums[chain] += value.where(value.equals(value), 0.0) * 0.0
    return (sums[0] + sums[1] + sums[2] + sums[3]).total().equals(0.0)


@inline
def inputs_usable(y: Floats, u: Floats) -> bool:
    """Tell whether y is free of infinity, and u of NaN too."""
    return bool(_free_of_infinity(y) and all_finite(u))


@vectorised
def _subtract_from_seen(y: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        seen = y[lanes]
        out[lanes] = (seen - out[lanes]).where(seen.equals(seen), 0.0)


@spliced
def innovate(system: System, mean: Floats, out: Floats) -> None:
    """Set out to y - C mean - D u - offset, and to zero where y is missing."""
    apply(system.C, mean, system.work, out)
    add_input(system.D, system.u, system.work, system.spare, out)
    add(1.0, system.offset, out)
    _subtract_from_seen(system.y, out)


@spliced
def propagate(system: System, mean: Floats, out: Floats) -> None:
    """Set out to A mean + B u."""
    apply(system.A, mean, system.work, out)
    add_input(system.B, system.u, system.work, system.spare, out)
