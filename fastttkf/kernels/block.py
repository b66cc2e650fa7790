"""One block update for a grid of which some points are measured directly.

With A = a·I and Q = W = W₁ ⊗ W₂, the steady gain is W[:, c] times a function of the sparse block
W[c, c] of the measured points c. Without noise that function is the inverse, and the filter is
exact. The block is applied through sparse factors, or by conjugate gradients if points are missing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import add, all_finite, clear, copy, dot, scale, view
from fastttkf.kernels.jit import Floats, Ints, kernel, spliced
from fastttkf.kernels.simd import fma, lanes, load, splat, store
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable


class Factors(NamedTuple):
    """A sum of terms L⁻ᵀ diag(scales) L⁻¹, each L with a unit diagonal, stored by columns."""

    order: Ints  # the measured point at each position
    starts: Ints  # (terms, points + 1)
    rows: NDArray[np.uint32]
    values: Floats
    scales: Floats  # (terms, points)


class Block(NamedTuple):
    """The model, and the buffers of a step."""

    down: Floats  # (height, 2 b + 1): the band of W₁ around its diagonal
    across: Floats  # (width, 2 b + 1)
    selected: Ints
    decay: float
    noise: float
    ridge: float  # added to the diagonal of the iterative solve
    iterations: int
    points: Ints  # (2, measured): the output and the place on the grid of each seen point
    vectors: Floats  # (4, measured)
    blurred_rows: Floats  # (height, width + 2 b)
    grid: Floats


@kernel
def _spread(block: Block, places: Ints, weights: Floats) -> None:
    """Set the grid to W[:, places] @ weights."""
    rows, down, out = block.blurred_rows, block.down, block.grid
    height, stride = rows.shape
    width, reach, step = len(block.across), down.shape[1] // 2, lanes(out)
    clear(rows)
    for k in range(len(places)):
        row, column = divmod(np.uint32(places[k]), np.uint32(width))
        add(weights[k], block.across[column], view(rows, row * stride + column, (0,)))
    for i in range(height):
        first, stop, end = max(i - reach, 0), min(i + reach + 1, height), (i + 1) * width
        for j in range(0, width, 4 * step):
            a = b = c = d = splat(out, 0.0)
            for source in range(first, stop):
                weight = splat(out, down[i, source - i + reach])
                at, limit = source * stride + (stride - width) // 2 + j, rows.size
                a = fma(weight, load(rows, at, limit), a)
                b = fma(weight, load(rows, at + step, limit), b)
                c = fma(weight, load(rows, at + 2 * step, limit), c)
                d = fma(weight, load(rows, at + 3 * step, limit), d)
            for k, total in enumerate((a, b, c, d)):
                store(out, i * width + j + k * step, end, total)


@kernel
def _solve_factored(factors: Factors, right: Floats, x: Floats, out: Floats) -> None:
    order, count = factors.order, len(factors.order)
    clear(out)
    for term in range(len(factors.scales)):
        starts = factors.starts[term]
        for k in range(count):
            x[k] = right[order[k]]
        for k in range(count):
            known, size = x[k], (starts[k + 1] - starts[k],)
            rows, values = (
                view(factors.rows, starts[k], size),
                view(factors.values, starts[k], size),
            )
            for i in range(len(rows)):
                x[rows[i]] -= values[i] * known
        for k in range(count - 1, -1, -1):
            total, size = x[k] * factors.scales[term, k], (starts[k + 1] - starts[k],)
            rows, values = (
                view(factors.rows, starts[k], size),
                view(factors.values, starts[k], size),
            )
            for i in range(len(rows)):
                total -= values[i] * x[rows[i]]
            x[k] = total
            out[order[k]] += total


@spliced
def _solve_iteratively(block: Block, places: Ints, residual: Floats, out: Floats) -> None:
    direction, image = view(block.vectors[2], 0, out.shape), view(block.vectors[3], 0, out.shape)
    clear(out)
    copy(residual, direction)
    energy = first = dot(residual, residual)
    for _ in range(block.iterations):
        if energy <= 1e-24 * first < math.inf:
            break
        _spread(block, places, direction)
        for k in range(len(places)):
            image[k] = block.grid[places[k]] + block.ridge * direction[k]
        length = energy / dot(direction, image)
        add(length, direction, out)
        add(-length, image, residual)
        energy, last = dot(residual, residual), energy
        scale(energy / last, direction, direction)
        add(1.0, residual, direction)


@kernel
def step(block: Block, factors: Factors, y: Floats, mean: Floats, stages: int) -> int:
    """Update the mean, predict it, or both. It is left as it was unless the status is OK."""
    if not inputs_usable(y, y[:0]):
        return BAD_INPUT
    count, estimate = 0, mean
    for k in range(y.size if stages & UPDATE else 0):
        if y[k] == y[k]:
            block.points[0, count], block.points[1, count] = k, block.selected[k]
            block.vectors[0, count] = y[k] - mean[block.selected[k]]
            count += 1
    if count:
        places, estimate = view(block.points[1], 0, (count,)), block.grid
        innovation, weights = (
            view(block.vectors[0], 0, (count,)),
            view(block.vectors[1], 0, (count,)),
        )
        if block.noise > 0 or count < mean.size:
            if count == y.size and len(factors.scales):
                _solve_factored(factors, innovation, block.vectors[2], weights)
            else:
                _solve_iteratively(block, places, innovation, weights)
            _spread(block, places, weights)
            add(1.0, mean, estimate)
        for k in range(count if block.noise == 0 else 0):
            estimate[places[k]] = y[block.points[0, k]]
        if not all_finite(estimate):
            return NOT_FINITE
    scale(block.decay if stages & PREDICT else 1.0, estimate, mean)
    return OK
