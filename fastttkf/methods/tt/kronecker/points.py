"""The update by single entries of the state, a block at a time, as in van Koppen's thesis.

A column of P₁ ⊗ P₂ is the product of a column of each. So a block of b entries changes the mean,
and each factor, by a matrix of rank b, and only where those columns are not negligible.

Such a P hardly shrinks, so a block partly undoes what its neighbours have just done. The blocks are
therefore taken far apart, which leaves a third of the error that they would leave in order.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import dot, scale, times, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel, spliced
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.status import BAD_INPUT, NOT_POSITIVE, UPDATE
from fastttkf.kernels.support import support
from fastttkf.kernels.system import inputs_usable
from fastttkf.kernels.whitening import whiten
from fastttkf.methods.tt.kronecker.kernels import LEAST_SHARE, Loop, Pair, begin, finish

#: The matrices of Points.squares. The first two are the block's parts of P₁ and P₂.
INVERSE, SPARE = 2, 3
SQUARES = 4

_NEGLIGIBLE = 1e-10  # of a variance


class Points(NamedTuple):
    """The entry that each output measures, and the work space for one block."""

    selected: Ints
    weights: Floats
    noise: Floats
    stride: float  # from one block to the next, as a share of them all
    seen: Ints  # the outputs that are not missing
    chosen: Ints  # the outputs of the block
    columns: Pair  # (block, n)
    mixed: Floats  # as large as either of those
    squares: Floats
    residual: Floats


@inline
def _compare(loop: Loop, points: Points) -> float:
    """Note the innovations, and return their energy."""
    mean, P = loop.draft
    energy = 0.0
    for j, entry_ in enumerate(points.selected):
        if loop.y[j] == loop.y[j]:
            row, column = divmod(entry_, mean.shape[1])
            weight = points.weights[j]
            loop.innovation[j] = loop.targets[j] - weight * mean[row, column]
            variance = weight**2 * P[0][row, row] * P[1][column, column] + points.noise[j]
            energy += loop.innovation[j] ** 2 / variance if variance > 0 else 0.0
    return energy


@inline
def _gather(loop: Loop, points: Points, count: int, k: int) -> tuple[int, int]:
    """Copy the block's columns of one factor and its part of it, and return where they matter."""
    factor, columns = loop.draft.P[k], points.columns[k]
    part = view(points.squares[k], 0, (count, count))
    largest = 0.0
    for turn in range(2):
        for i in range(count):
            j = points.chosen[i]
            index = divmod(points.selected[j], loop.draft.mean.shape[1])[k]
            weight = 1.0 if k else points.weights[j]
            if turn:
                for other in range(count):
                    part[other, i] = weight * columns[other, index]
            else:
                scale(weight, factor[index], columns[i])
                largest = max(largest, abs(columns[i, index]))
    return support(columns[:count], _NEGLIGIBLE * largest)


@spliced
def _invert(points: Points, count: int, size: float, work: Floats) -> bool:
    """Work out size · S⁻¹ for the block, where P is `size` times the product of its factors."""
    S = view(points.squares[INVERSE], 0, (count, count))
    whitener = view(points.squares[SPARE], 0, S.shape)
    times(view(points.squares[0], 0, S.shape), points.squares[1], S)
    for i in range(count):
        S[i, i] += max(points.noise[points.chosen[i]] / size, LEAST_SHARE * S[i, i], 1e-100)
    if not whiten(S, work, whitener):
        return False
    multiply(whitener.T, whitener, S)
    return True


@kernel
def _absorb(loop: Loop, points: Points, count: int, size: float) -> float:
    """Update the draft with the chosen outputs. Return the new size of P, or 0 if that fails."""
    mean, P = loop.draft
    spans = (_gather(loop, points, count, 0), _gather(loop, points, count, 1))
    if not _invert(points, count, size, loop.work):
        return 0.0
    inverse = view(points.squares[INVERSE], 0, (count, count))
    for i in range(count):
        j = points.chosen[i]
        entry_ = mean[divmod(points.selected[j], mean.shape[1])]
        points.residual[i] = loop.targets[j] - points.weights[j] * entry_
    (top, bottom), (left, right) = spans
    mixed = view(points.mixed, 0, (count, right - left))
    for i in range(count):
        scale(dot(inverse[i], points.residual), points.columns[1][i, left:right], mixed[i])
    down = points.columns[0][:count, top:bottom]
    multiply_add(1.0, down.T, mixed, 1.0, mean[top:bottom, left:right])
    if not loop.shrinks:
        return size

    # Partial traces of P - K S Kᵀ, in the coordinates in which P is the identity.
    mixture = view(points.squares[SPARE], 0, (count, count))
    for k in range(2):
        first, stop = spans[k]
        times(inverse, points.squares[1 - k], mixture)
        columns = points.columns[k][:count, first:stop]
        mixed = view(points.mixed, 0, columns.shape)
        multiply(mixture, columns, mixed)
        multiply_add(-1 / len(P[1 - k]), columns.T, mixed, 1.0, P[k][first:stop, first:stop])
    return size / max(1 - dot(mixture, points.squares[1]) / mean.size, LEAST_SHARE)


@entry("method 'tt' at rank 1")
def step(bound: Bound[Loop, Points], stages: int) -> int:
    """Update with one block of the seen outputs after another, predict, or both."""
    loop, points = arguments(bound)
    if not inputs_usable(loop.y, loop.u):
        return BAD_INPUT
    begin(loop)
    energy = 0.0
    if stages & UPDATE:
        energy = _compare(loop, points)
        size = 1.0
        count = 0
        for j in range(len(loop.y)):
            if loop.y[j] == loop.y[j]:
                points.seen[count] = j
                count += 1
        block = len(points.chosen)
        blocks = (count + block - 1) // block
        stride = max(int(points.stride * blocks), 1)
        while math.gcd(stride, blocks) > 1:
            stride += 1
        for turn in range(blocks):
            first = turn * stride % blocks * block
            taken = min(block, count - first)
            for i in range(taken):
                points.chosen[i] = points.seen[first + i]
            size = _absorb(loop, points, taken, size)
            if not size > 0:
                return NOT_POSITIVE
        scale(size, loop.draft.P[0], loop.draft.P[0])
    return finish(loop, stages, energy)
