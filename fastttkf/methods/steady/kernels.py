"""The step of a filter with a fixed, compressed gain.

update:  x ← x + K (y - C x - D u)
predict: x ← A x + B u

A missing entry of y gives no innovation here. gaps.py has the step that does better.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import add, all_finite, copy, dot, fill_from, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, spliced
from fastttkf.kernels.monitor import Monitor, count_seen, judge
from fastttkf.kernels.packed import Packed, add_input, apply, present
from fastttkf.kernels.product import multiply_vector
from fastttkf.kernels.simd import cover_in_groups, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.kernels.values import Real, Reals, Sum
from fastttkf.methods.steady import banded, low_rank
from fastttkf.methods.steady.banded import Banded
from fastttkf.methods.steady.divergence import Watch, observe
from fastttkf.methods.steady.low_rank import LowRank

#: Steady.density: the log-density of the measurements so far, which is right only with a whitener;
#: log det S; and what the present update's gaps add to that.
TOTAL, VOLUME, ADDED = DENSITY = range(3)
_LOG_TAU = math.log(math.tau)


class Steady(NamedTuple):
    """The gain K = (main + thin + up @ coarse @ down) @ front, and the buffers of its step."""

    front: Packed
    main: Packed
    narrow: NDArray[np.float32]  # main in half the memory, or without rows
    banded: Banded  # which takes the place of an absent main
    thin: LowRank
    down: Packed
    coarse: Packed
    up: Packed
    banded_work: Floats
    thin_work: Floats
    coarse_innovation: Floats
    coarse_correction: Floats
    piston: Floats  # a unit vector that predictions are kept clear of, or empty
    weights: Floats  # 1 over the deviation of each innovation, or empty
    whitener: Floats  # a root of the inverse of their whole covariance, or without rows
    innovation: Floats
    projected: Floats
    posterior: Floats
    prior: Floats
    density: Floats  # in float64


@vectorised
def _multiply_narrow(x: Reals, matrix: Reals, out: Reals) -> None:
    multiply_vector.write(matrix, x, out)


@vectorised
def _energy(weights: Reals, innovation: Reals) -> Real:
    sums = [Sum(weights.zeros()) for _ in range(2)]
    for group in cover_in_groups(weights, weights.size, len(sums)):
        for chain, lanes in enumerate(group):
            unit = weights[lanes] * innovation[lanes]
            sums[chain] += unit * unit
    return (sums[0] + sums[1]).total()


@spliced
def apply_gain(system: System, gain: Steady) -> None:
    """Set gain.posterior to K times gain.innovation."""
    innovation, out = gain.innovation, gain.posterior
    if present(gain.front):
        apply(gain.front, innovation, system.work, gain.projected)
        innovation = gain.projected
    if len(gain.narrow):
        _multiply_narrow(innovation, gain.narrow, out)
    elif present(gain.main):
        apply(gain.main, innovation, system.work, out)
    else:
        banded.multiply(gain.banded, innovation, gain.banded_work, out)
    low_rank.add_product(gain.thin, innovation, gain.thin_work, out)
    if present(gain.coarse):
        apply(gain.down, innovation, system.work, gain.coarse_innovation)
        apply(gain.coarse, gain.coarse_innovation, system.work, gain.coarse_correction)
        add_input(gain.up, gain.coarse_correction, system.work, system.spare, out)


@spliced
def count_density(gain: Steady, energy: float, seen: int, added: float) -> None:
    """Add an update to the log-density."""
    gain.density[TOTAL] -= (energy + gain.density[VOLUME] + added + seen * _LOG_TAU) / 2


@spliced
def plain_step(
    system: System, gain: Steady, watch: Watch, monitor: Monitor, mean: Floats, stages: int
) -> int:
    """Update the mean, predict it, or both. It is left as it was unless the status is OK."""
    whole = all_finite(system.y)
    if not (all_finite(system.u) if whole else inputs_usable(system.y, system.u)):
        return BAD_INPUT
    estimate = mean
    watched = stages & UPDATE and not whole
    if stages & UPDATE:
        innovate(system, mean, gain.innovation)
        outcome = observe(watch, gain.weights, system.y, gain.innovation) if watched else OK
        if outcome != OK:
            return outcome
        apply_gain(system, gain)
        estimate = gain.posterior
        add(1.0, mean, estimate)
    if stages & PREDICT:
        propagate(system, estimate, gain.prior)
        estimate = gain.prior
        add(-dot(gain.piston, estimate), gain.piston, estimate)
    if not all_finite(estimate):
        return NOT_FINITE
    if len(gain.whitener):
        white = view(system.spare, 0, system.y.shape)
        multiply_vector(gain.whitener, gain.innovation, white)
        energy = np.float64(dot(white, white))
    else:
        energy = np.float64(_energy(gain.weights, gain.innovation))
    terms = len(gain.weights) if whole or not len(gain.weights) else count_seen(system.y)
    outcome = judge(monitor, stages, system.y, gain.innovation, energy, terms)
    if outcome != OK:
        return outcome
    copy(estimate, mean)
    if stages & UPDATE:
        count_density(gain, energy, terms, 0.0)
    if watched:
        copy(watch.draft, watch.levels)
    return OK


@entry("method 'steady'")
def step(bound: Bound[System, Steady, Watch, Monitor, Floats], stages: int) -> int:
    """Take a `plain_step`."""
    system, gain, watch, monitor, mean = arguments(bound)
    return plain_step(system, gain, watch, monitor, mean, stages)


@entry(None)
def note_variances(bound: Bound[Floats, Floats], frame: int) -> int:
    """Write the steady variances to a row."""
    steady, out = arguments(bound)
    fill_from(out[frame], steady)
    return OK
