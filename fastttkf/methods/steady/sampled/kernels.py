"""The update of a grid of which some points are measured directly.

With A = a·I and Q = W = W₁ ⊗ W₂, the steady gain is W[:, c] times a function of the sparse matrix
W[c, c] of the measured points c. Without noise that function is the inverse, and the filter is
exact. It is applied through sparse factors, or by conjugate gradients if points are missing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import add, clear, copy, dot, scale, scale_and_add, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.monitor import Monitor, judge
from fastttkf.kernels.product import add_mixture
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable

PANEL = 8


class Factors(NamedTuple):
    """A sum of terms L⁻ᵀ diag(scales) L⁻¹, each L with a unit diagonal.

    L is cut into panels of PANEL columns. Neighbouring columns have much the same rows, so a panel
    is stored dense: its triangle, and then each column on all the rows that any of them has.
    """

    order: Ints  # the measured point at each position
    starts: Ints  # (terms, panels + 1), into rows
    rows: NDArray[np.uint32]
    below: Floats  # PANEL numbers for each of rows
    triangles: Floats  # (terms, panels, PANEL, PANEL), by columns
    scales: Floats  # (terms, panels · PANEL)


class Blur(NamedTuple):
    """The model, and the buffers of a step."""

    down: Floats  # (height, 2 b + 1): the band of W₁ around its diagonal
    across: Floats  # (width, 2 b + 1)
    selected: Ints
    decay: float
    noise: float
    innovation_variance: float
    ridge: float  # added to the diagonal of the iterative solve
    # Or, if that is more, `crowding` times what the mean row sum of W[c, c] has above `roomy`.
    crowding: float
    roomy: float
    iterations: int
    limit: float  # of the weights' squared norm
    margin: int  # whole vectors, at least b numbers
    seen_outputs: Ints
    seen_places: Ints  # on the grid
    whole_innovation: Floats  # with a place for every output
    # Each of these four has room for every output, in whole panels.
    innovation: Floats
    weights: Floats
    direction: Floats
    image: Floats
    blurred_rows: Floats  # (height, margin + whole vectors + margin)
    grid: Floats


@kernel
def _blur_across(blur: Blur, places: Ints, weights: Floats) -> None:
    """Put the weights on the grid, and apply W₂ to them."""
    rows = blur.blurred_rows
    width = len(blur.across)
    first = blur.margin - blur.across.shape[1] // 2
    clear(rows)
    for k in range(len(places)):
        row, column = divmod(np.uint32(places[k]), np.uint32(width))
        add(weights[k], blur.across[column], view(rows, row * rows.shape[1] + first + column, (0,)))


@kernel
def _blur_down(blur: Blur, out: Floats) -> None:
    """Add W₁ times the blurred rows to a grid."""
    rows, down = blur.blurred_rows, blur.down
    height, stride = rows.shape
    width = len(blur.across)
    reach = down.shape[1] // 2
    for i in range(height):
        first = max(i - reach, 0)
        stop = min(i + reach + 1, height)
        weights = view(down, i * down.shape[1] + first - i + reach, (stop - first,))
        near = view(rows, first * stride + blur.margin, (stop - first, stride))
        add_mixture(weights, near, 1.0, view(out, i * width, (width,)))


@kernel
def _blur_down_at(blur: Blur, places: Ints, out: Floats) -> None:
    """Apply W₁ to the blurred rows, at these places only."""
    rows, down = blur.blurred_rows, blur.down
    width = len(blur.across)
    height, stride = rows.shape
    reach = down.shape[1] // 2
    if len(places) * 8 > blur.grid.size:
        clear(blur.grid)
        _blur_down(blur, blur.grid)
        for k in range(len(places)):
            out[k] = blur.grid[places[k]]
        return
    for k in range(len(places)):
        i, j = divmod(np.uint32(places[k]), np.uint32(width))
        first = max(np.int64(i) - reach, 0)
        stop = min(np.int64(i) + reach + 1, height)
        weights = view(down, i * down.shape[1] + first - i + reach, (stop - first,))
        column = view(rows, first * stride + blur.margin + j, (len(weights), stride))
        total = out.dtype.type(0)
        for tap in range(len(weights)):
            total += weights[tap] * column[tap, 0]
        out[k] = total


@kernel
def _solve_factored(
    factors: Factors, right: Floats, x: Floats, gathered: Floats, out: Floats
) -> None:
    """Apply the sum to right. x and gathered are work space, each as long as all panels."""
    order = factors.order
    clear(out)
    for term in range(len(factors.scales)):
        starts = factors.starts[term]
        triangles = factors.triangles[term]
        clear(x)
        for k in range(len(order)):
            x[k] = right[order[k]]
        for panel in range(len(triangles)):
            count = starts[panel + 1] - starts[panel]
            own = view(x, panel * PANEL, (PANEL,))
            rows = view(factors.rows, starts[panel], (count,))
            first = starts[panel] * PANEL
            for j in range(PANEL):
                for i in range(j + 1, PANEL):
                    own[i] -= triangles[panel, j, i] * own[j]
            change = view(gathered, 0, (count,))
            clear(change)
            add_mixture(own, view(factors.below, first, (PANEL, count)), 1.0, change)
            for i in range(count):
                x[rows[i]] -= gathered[i]
        for panel in range(len(triangles) - 1, -1, -1):
            count = starts[panel + 1] - starts[panel]
            own = view(x, panel * PANEL, (PANEL,))
            rows = view(factors.rows, starts[panel], (count,))
            first = starts[panel] * PANEL
            for i in range(count):
                gathered[i] = x[rows[i]]
            for j in range(PANEL):
                known = dot(view(factors.below, first + j * count, (count,)), gathered)
                own[j] = own[j] * factors.scales[term, panel * PANEL + j] - known
            for j in range(PANEL - 1, -1, -1):
                for i in range(j + 1, PANEL):
                    own[j] -= triangles[panel, j, i] * own[i]
        for k in range(len(order)):
            out[order[k]] += x[k]


@spliced
def _solve_iteratively(blur: Blur, places: Ints, residual: Floats, out: Floats) -> None:
    direction = view(blur.direction, 0, out.shape)
    image = view(blur.image, 0, out.shape)
    # Among crowded points W[c, c] is nearly singular, and a few iterations on it amplify noise.
    direction[:] = 1
    _blur_across(blur, places, direction)
    _blur_down_at(blur, places, image)
    ridge = max(blur.ridge, blur.crowding * (dot(direction, image) / len(out) - blur.roomy))
    clear(out)
    copy(residual, direction)
    energy = first = dot(residual, residual)
    for _ in range(blur.iterations):
        if energy <= 1e-24 * first < math.inf:
            break
        _blur_across(blur, places, direction)
        _blur_down_at(blur, places, image)
        add(ridge, direction, image)
        length = energy / dot(direction, image)
        add(length, direction, out)
        add(-length, image, residual)
        last = energy
        energy = dot(residual, residual)
        scale_and_add(energy / last, residual, direction)


@entry("a sampled grid")
def step(bound: Bound[Blur, Factors, Monitor, Floats, Floats], stages: int) -> int:
    """Update the mean, predict it, or both. It is left as it was unless the status is OK."""
    blur, factors, monitor, y, mean = arguments(bound)
    if not inputs_usable(y, y[:0]):
        return BAD_INPUT
    count = 0
    for k in range(y.size if stages & UPDATE else 0):
        if y[k] == y[k]:
            blur.seen_outputs[count] = k
            blur.seen_places[count] = blur.selected[k]
            blur.innovation[count] = blur.whole_innovation[k] = y[k] - mean[blur.selected[k]]
            count += 1
    places = view(blur.seen_places, 0, (count,))
    innovation = view(blur.innovation, 0, (count,))
    energy = dot(innovation, innovation) / blur.innovation_variance
    weights = view(blur.weights, 0, (count,))
    blurs = count > 0 and (blur.noise > 0 or count < mean.size)
    if blurs:
        if count == y.size and len(factors.scales):
            _solve_factored(factors, innovation, blur.direction, blur.image, weights)
        else:
            _solve_iteratively(blur, places, innovation, weights)
        # Weights within the limit cannot overflow the mean, which so needs no draft.
        if not dot(weights, weights) < blur.limit:
            return NOT_FINITE
    outcome = judge(monitor, stages, y, blur.whole_innovation, energy, count)
    if outcome != OK:
        return outcome
    if blurs:
        _blur_across(blur, places, weights)
        _blur_down(blur, mean)
    for k in range(count if blur.noise == 0 else 0):
        mean[places[k]] = y[blur.seen_outputs[k]]
    if stages & PREDICT and blur.decay != 1:
        scale(blur.decay, mean, mean)
    return OK
