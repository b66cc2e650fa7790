"""A square-root Kalman filter on the span of m vectors, which come and go one at a time.

The vectors are known only by their inner products. The Cholesky factor of their Gram matrix makes
an orthonormal basis of their span, and the filter's state is the m coordinates in it. Everything
changes by plane rotations, so no variance can turn negative.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, clear, copy, dot, view
from fastttkf.kernels.jit import Floats, Ints, kernel
from fastttkf.kernels.rotations import rotate, rotation

#: Basis.counters: the vectors in use, and the predictions so far.
COUNT, CLOCK = range(2)
#: Rows of Basis.work.
COORDINATES, WEIGHTS, DEVIATIONS, GAIN = WORK = range(4)


class Basis(NamedTuple):
    """Arrays with room for more vectors than are kept, for the moment of a replacement."""

    gram_root: Floats  # upper V, with Vᵀ V the Gram matrix
    root: Floats  # upper U, with Uᵀ U the coordinates' covariance
    mean: Floats  # (state vectors, room), the coordinates
    inverse_diagonal: Floats  # of the Gram matrix: one over each one's distance² from the others
    counters: Ints
    forecast: Floats  # of the located vector: its mean for each state vector, and its variance
    work: Floats


@kernel
def _solve_down(upper: Floats, first: int, count: int, x: Floats) -> None:
    """Overwrite x, which is zero before `first`, with upper⁻ᵀ x."""
    for i in range(first, count):
        x[i] /= upper[i, i]
        add(-x[i], view(upper, i * upper.shape[1] + i + 1, (count - i - 1,)), x[i + 1 :])


@kernel
def _solve_up(upper: Floats, count: int, x: Floats) -> None:
    """Overwrite x with upper⁻¹ x."""
    for i in range(count - 1, -1, -1):
        known = dot(view(upper, i * upper.shape[1] + i + 1, (count - i - 1,)), x[i + 1 :])
        x[i] = (x[i] - known) / upper[i, i]


@kernel
def write_weights(basis: Basis, vector: int, out: Floats) -> None:
    """Write the weight that each kept vector has in the mean of one state vector."""
    count = basis.counters[COUNT]
    copy(basis.mean[vector, :count], out)
    _solve_up(basis.gram_root, count, out)


@kernel
def locate(basis: Basis, length: float, prior: float) -> float:
    """Forecast along a vector, and return the squared length of its part outside the span.

    Its inner products with the others must be in work[COORDINATES], and `length` is that with
    itself. A direction outside the span has the variance `prior`.
    """
    count = basis.counters[COUNT]
    coordinates = basis.work[COORDINATES]
    deviations = basis.work[DEVIATIONS]
    _solve_down(basis.gram_root, 0, count, coordinates)
    inside = view(coordinates, 0, (count,))
    outside = max(length - dot(inside, inside), 0.0)
    for i in range(count):
        deviations[i] = dot(view(inside, i, (count - i,)), basis.root[i, i:])
    for j in range(len(basis.mean)):
        basis.forecast[j] = dot(inside, basis.mean[j])
    basis.forecast[-1] = dot(view(deviations, 0, (count,)), deviations) + outside * prior
    return outside


@kernel
def resolves(basis: Basis, outside: float, unresolved: float) -> bool:
    """Tell whether the located vector lies further out than such errors of the Gram matrix explain.

    It leaves the weight of each kept vector in the located one in work[WEIGHTS].
    """
    count, weights = basis.counters[COUNT], basis.work[WEIGHTS]
    copy(view(basis.work[COORDINATES], 0, (count,)), weights)
    _solve_up(basis.gram_root, count, weights)
    return bool(outside > unresolved * (1 + dot(view(weights, 0, (count,)), weights)))


@kernel
def admit(basis: Basis, outside: float, unresolved: float, prior: float) -> bool:
    """Add the located vector, if the basis `resolves` it."""
    if not resolves(basis, outside, unresolved):
        return False
    count = basis.counters[COUNT]
    coordinates = basis.work[COORDINATES]
    weights = basis.work[WEIGHTS]
    for i in range(count):
        basis.gram_root[i, count] = coordinates[i]
        basis.root[i, count] = 0.0
        basis.inverse_diagonal[i] += weights[i] ** 2 / outside
    coordinates[count] = basis.gram_root[count, count] = math.sqrt(outside)
    basis.root[count, count] = math.sqrt(prior)
    basis.work[DEVIATIONS, count] = basis.root[count, count] * coordinates[count]
    for j in range(len(basis.mean)):
        basis.mean[j, count] = 0.0
    basis.inverse_diagonal[count] = 1 / outside
    basis.counters[COUNT] += 1
    return True


@kernel
def condition(basis: Basis, y: Floats, noise: float) -> None:
    """Update with the located vector, by rotating [U φ, U] into the row [√noise, 0]."""
    count = basis.counters[COUNT]
    deviations, gain = basis.work[DEVIATIONS], basis.work[GAIN]
    clear(view(gain, 0, (count,)))
    pivot = math.sqrt(noise)
    for i in range(count - 1, -1, -1):
        cosine, sine = rotation(pivot, deviations[i])
        pivot = cosine * pivot + sine * deviations[i]
        rotate(cosine, sine, gain, basis.root[i], i, count)
    for j in range(len(basis.mean)):
        if y[j] == y[j] and pivot > 0:
            add((y[j] - basis.forecast[j]) / pivot, view(gain, 0, (count,)), basis.mean[j])


@kernel
def _inverse_column(basis: Basis, index: int) -> float:
    """Write a column of the inverse Gram matrix to work[WEIGHTS], and return its diagonal entry."""
    count, out = basis.counters[COUNT], basis.work[WEIGHTS]
    clear(view(out, 0, (count,)))
    out[index] = 1.0
    _solve_down(basis.gram_root, index, count, out)
    diagonal = dot(view(out, 0, (count,)), out)
    _solve_up(basis.gram_root, count, out)
    return diagonal


@kernel
def remove(basis: Basis, index: int) -> None:
    """Drop a vector: turn the basis until only its last direction needs it, and forget that one.

    It leaves that vector's column of the former inverse Gram matrix in work[WEIGHTS].
    """
    count = basis.counters[COUNT]
    gram, root = basis.gram_root, basis.root
    column = basis.work[WEIGHTS]
    diagonal = _inverse_column(basis, index)
    for i in range(count):
        left = basis.inverse_diagonal[i] - column[i] ** 2 / diagonal
        basis.inverse_diagonal[i] = max(left, 1e-8 * basis.inverse_diagonal[i])
        start = max(index, i - 1)
        copy(gram[i, start + 1 : count], gram[i, start:])
    for i in range(index, count - 1):
        basis.inverse_diagonal[i] = basis.inverse_diagonal[i + 1]
        cosine, sine = rotation(gram[i, i], gram[i + 1, i])
        rotate(cosine, sine, gram[i], gram[i + 1], i, count - 1)
        root[i + 1, i] = 0.0
        for table, rows in ((root, i + 2), (basis.mean, len(basis.mean))):
            for k in range(rows):
                a, b = table[k, i], table[k, i + 1]
                table[k, i] = cosine * a + sine * b
                table[k, i + 1] = cosine * b - sine * a
        cosine, sine = rotation(root[i, i], root[i + 1, i])
        rotate(cosine, sine, root[i], root[i + 1], i, count)
    basis.counters[COUNT] -= 1


@kernel
def refresh(basis: Basis, turn: int) -> None:
    """Compute an entry of inverse_diagonal afresh, since the updates in `remove` lose digits."""
    index = turn % basis.counters[COUNT]
    basis.inverse_diagonal[index] = _inverse_column(basis, index)
