"""The step of a filter with a fixed, compressed gain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import add, all_finite, copy, dot
from fastttkf.kernels.jit import Floats, Ints, kernel
from fastttkf.kernels.operators import Packed, add_input, apply, present
from fastttkf.kernels.simd import fma, lanes, load, splat, store, total, widen
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate

#: Low-rank terms are applied, and so padded, in groups of this many.
GROUP = 4


class LowRank(NamedTuple):
    """The matrix left.T @ diag(scales) @ right.

    Reading the factors is all of the cost, so they are small integers, and only their spans of
    columns that are not all zero are kept. A factor is (terms / GROUP, kept columns · GROUP),
    with a group's terms interleaved one vector at a time so that they are read as one stream.
    """

    left: NDArray[np.int8]
    right: NDArray[np.int16]
    scales: Floats
    left_starts: Ints  # the first column of each kept vector
    right_starts: Ints


class Steady(NamedTuple):
    """The gain (main + thin + up @ coarse @ down) @ front, and the buffers of its step."""

    front: Packed
    main: Packed
    thin: LowRank
    down: Packed
    coarse: Packed
    up: Packed
    nodes: Floats  # (2, the longer side of coarse)
    piston: Floats  # a unit vector that predictions are kept clear of, or empty
    innovation: Floats
    projected: Floats
    posterior: Floats
    prior: Floats


@kernel
def add_low_rank(matrix: LowRank, x: Floats, out: Floats) -> None:
    """Add matrix @ x to out."""
    width = lanes(x)
    for group in range(matrix.left.shape[0]):
        right, left, at = matrix.right[group], matrix.left[group], 0
        a = b = c = d = splat(x, 0.0)
        for start in matrix.right_starts:
            part = load(x, start, x.size)
            a = fma(widen(right, at, x), part, a)
            b = fma(widen(right, at + width, x), part, b)
            c = fma(widen(right, at + 2 * width, x), part, c)
            d = fma(widen(right, at + 3 * width, x), part, d)
            at += GROUP * width
        scales, at = matrix.scales[GROUP * group :], 0
        a, b = splat(x, total(a) * scales[0]), splat(x, total(b) * scales[1])
        c, d = splat(x, total(c) * scales[2]), splat(x, total(d) * scales[3])
        for start in matrix.left_starts:
            part = fma(widen(left, at, x), a, load(out, start, out.size))
            part = fma(widen(left, at + width, x), b, part)
            part = fma(widen(left, at + 2 * width, x), c, part)
            store(out, start, out.size, fma(widen(left, at + 3 * width, x), d, part))
            at += GROUP * width


@kernel
def step(system: System, gain: Steady, mean: Floats, stages: int) -> int:
    """Update the mean, predict it, or both. It is left as it was unless the status is OK."""
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    estimate = mean
    if stages & UPDATE:
        innovation = gain.innovation
        innovate(system, mean, innovation)
        if present(gain.front):
            apply(gain.front, innovation, system.work, gain.projected)
            innovation = gain.projected
        estimate = gain.posterior
        apply(gain.main, innovation, system.work, estimate)
        add_low_rank(gain.thin, innovation, estimate)
        if present(gain.coarse):
            apply(gain.down, innovation, system.work, gain.nodes[0])
            apply(gain.coarse, gain.nodes[0], system.work, gain.nodes[1])
            add_input(gain.up, gain.nodes[1], system.work, system.spare, estimate)
        add(1.0, mean, estimate)
    if stages & PREDICT:
        propagate(system, estimate, gain.prior)
        estimate = gain.prior
        add(-dot(gain.piston, estimate), gain.piston, estimate)
    if not all_finite(estimate):
        return NOT_FINITE
    copy(estimate, mean)
    return OK
