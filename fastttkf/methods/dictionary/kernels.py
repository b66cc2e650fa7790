"""A filter whose state is seen through at most m past rows of C, each a Kronecker product.

With A = I and P0 = σ² I, all that has been learnt lies in the span of the past rows, and the inner
product of two of them is a product of short ones. The filter keeps an orthonormal basis of the
span of m rows, as the Cholesky factor of their Gram matrix, and runs a square-root Kalman filter
on the m coordinates. Everything changes by plane rotations, so no variance can turn negative.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, dot, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel
from fastttkf.kernels.monitor import Monitor, count_seen, judge
from fastttkf.kernels.rotations import rotate, rotation
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable

#: Dictionary.counters: the rows in use, and the predictions so far.
COUNT, CLOCK = range(2)
#: Dictionary.variances: of the measurement, of the prior and of a step's drift.
NOISE, PRIOR, DRIFT = range(3)
#: Rows of Dictionary.work.
COORDINATES, WEIGHTS, DEVIATIONS, GAIN = range(4)

_RESOLVED = 1e-12  # the share of a row that rounding can tell from the span of the others
_HALF_LIFE = 16  # of a row's claim to stay, in steps for each row that is kept


class Dictionary(NamedTuple):
    """Arrays for m + 1 rows: one more than are kept, for the moment of a replacement."""

    pieces: Ints  # the lengths of a row's distinct factors
    power: int  # how often they repeat
    rows: Floats  # (m + 1, sum of pieces)
    gram_root: Floats  # upper V, with Vᵀ V the rows' Gram matrix
    root: Floats  # upper U, with Uᵀ U the coordinates' covariance
    mean: Floats  # (state vectors, m + 1), the coordinates
    inverse_diagonal: Floats  # of the Gram matrix: one over each row's distance² from the others
    born: Ints
    counters: Ints
    variances: Floats
    forecast: Floats  # of the last measurement: its mean for each vector, and then its variance
    work: Floats


@inline
def _inner(book: Dictionary, first: Floats, second: Floats) -> float:
    product, at = 1.0, 0
    for length in book.pieces:
        product *= dot(view(first, at, (length,)), view(second, at, (length,)))
        at += length
    result = product
    for _ in range(book.power - 1):
        result *= product
    return result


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


@inline
def _prior(book: Dictionary) -> float:
    """Return the variance of a direction that has never been measured."""
    return float(book.variances[PRIOR] + book.counters[CLOCK] * book.variances[DRIFT])


@kernel
def project(book: Dictionary, row: Floats) -> tuple[float, float]:
    """Forecast row · state, and return the squared lengths of the row and of its unspanned part."""
    count = book.counters[COUNT]
    coordinates = book.work[COORDINATES]
    deviations = book.work[DEVIATIONS]
    for i in range(count):
        coordinates[i] = _inner(book, row, book.rows[i])
    _solve_down(book.gram_root, 0, count, coordinates)
    inside = view(coordinates, 0, (count,))
    length = _inner(book, row, row)
    outside = max(length - dot(inside, inside), 0.0)
    for i in range(count):
        deviations[i] = dot(view(inside, i, (count - i,)), book.root[i, i:])
    for j in range(len(book.mean)):
        book.forecast[j] = dot(inside, book.mean[j])
    book.forecast[-1] = dot(view(deviations, 0, (count,)), deviations) + outside * _prior(book)
    return length, outside


@kernel
def _weakest(book: Dictionary) -> tuple[int, float]:
    """Return the row that adds least to the span, discounted for its age, and that amount."""
    count = book.counters[COUNT]
    rate = (math.sqrt(2) - 1) / (_HALF_LIFE * len(book.rows))
    weakest = 0
    least = math.inf
    for i in range(count):
        age = book.counters[CLOCK] - book.born[i]
        worth = 1 / (book.inverse_diagonal[i] * (1 + rate * age) ** 2)
        if worth < least:
            weakest, least = i, worth
    return weakest, least


@kernel
def _admit(book: Dictionary, row: Floats, length: float, outside: float) -> bool:
    """Add the projected row, unless it is within rounding of the span."""
    count = book.counters[COUNT]
    coordinates = book.work[COORDINATES]
    weights = book.work[WEIGHTS]
    copy(view(coordinates, 0, (count,)), weights)
    _solve_up(book.gram_root, count, weights)
    if not outside > _RESOLVED * length * (1 + dot(view(weights, 0, (count,)), weights)):
        return False
    copy(view(row, 0, (book.rows.shape[1],)), book.rows[count])
    for i in range(count):
        book.gram_root[i, count] = coordinates[i]
        book.root[i, count] = 0.0
        book.inverse_diagonal[i] += weights[i] ** 2 / outside
    coordinates[count] = book.gram_root[count, count] = math.sqrt(outside)
    book.root[count, count] = math.sqrt(_prior(book))
    book.work[DEVIATIONS, count] = book.root[count, count] * coordinates[count]
    for j in range(len(book.mean)):
        book.mean[j, count] = 0.0
    book.inverse_diagonal[count] = 1 / outside
    book.born[count] = book.counters[CLOCK]
    book.counters[COUNT] += 1
    return True


@kernel
def _condition(book: Dictionary, y: Floats, noise: float) -> None:
    """Update with the projected row, by rotating [U φ, U] into the row [√noise, 0]."""
    count = book.counters[COUNT]
    deviations, gain = book.work[DEVIATIONS], book.work[GAIN]
    clear(view(gain, 0, (count,)))
    pivot = math.sqrt(noise)
    for i in range(count - 1, -1, -1):
        cosine, sine = rotation(pivot, deviations[i])
        pivot = cosine * pivot + sine * deviations[i]
        rotate(cosine, sine, gain, book.root[i], i, count)
    for j in range(len(book.mean)):
        if y[j] == y[j] and pivot > 0:
            add((y[j] - book.forecast[j]) / pivot, view(gain, 0, (count,)), book.mean[j])


@kernel
def _inverse_column(book: Dictionary, index: int, out: Floats) -> float:
    """Write column `index` of the inverse Gram matrix, and return its diagonal entry."""
    count = book.counters[COUNT]
    clear(view(out, 0, (count,)))
    out[index] = 1.0
    _solve_down(book.gram_root, index, count, out)
    diagonal = dot(view(out, 0, (count,)), out)
    _solve_up(book.gram_root, count, out)
    return diagonal


@kernel
def _remove(book: Dictionary, index: int) -> None:
    """Drop a row: turn the basis until only its last vector needs that row, and forget that one."""
    count = book.counters[COUNT]
    gram, root = book.gram_root, book.root
    column = book.work[WEIGHTS]
    diagonal = _inverse_column(book, index, column)
    for i in range(count):
        left = book.inverse_diagonal[i] - column[i] ** 2 / diagonal
        book.inverse_diagonal[i] = max(left, 1e-8 * book.inverse_diagonal[i])
        start = max(index, i - 1)
        copy(gram[i, start + 1 : count], gram[i, start:])
    for i in range(index, count - 1):
        copy(book.rows[i + 1], book.rows[i])
        book.inverse_diagonal[i] = book.inverse_diagonal[i + 1]
        book.born[i] = book.born[i + 1]
        cosine, sine = rotation(gram[i, i], gram[i + 1, i])
        rotate(cosine, sine, gram[i], gram[i + 1], i, count - 1)
        root[i + 1, i] = 0.0
        for table, rows in ((root, i + 2), (book.mean, len(book.mean))):
            for k in range(rows):
                a, b = table[k, i], table[k, i + 1]
                table[k, i] = cosine * a + sine * b
                table[k, i + 1] = cosine * b - sine * a
        cosine, sine = rotation(root[i, i], root[i + 1, i])
        rotate(cosine, sine, root[i], root[i + 1], i, count)
    book.counters[COUNT] -= 1
    # Those running differences lose digits, so one of them is computed afresh each time.
    index = book.counters[CLOCK] % (count - 1)
    book.inverse_diagonal[index] = _inverse_column(book, index, column)


@inline
def _squared_innovation(book: Dictionary, y: Floats) -> float:
    total = 0.0
    for j in range(len(book.mean)):
        if y[j] == y[j]:
            total += (y[j] - book.forecast[j]) ** 2
    return total


@inline
def _in_range(book: Dictionary, y: Floats, length: float) -> bool:
    return bool(all_finite(book.forecast) and length + _squared_innovation(book, y) < 1e300)


@kernel
def _absorb(
    book: Dictionary, row: Floats, y: Floats, length: float, outside: float, settled: int
) -> None:
    """Update with the projected row."""
    seen = count_seen(y) > 0
    full = book.counters[COUNT] == len(book.rows) - 1
    wanted = (seen or settled != 0) and outside > _RESOLVED * length
    if wanted and full:
        wanted = settled == 0 and outside > 2 * _weakest(book)[1]
    if (wanted and _admit(book, row, length, outside)) or settled != 0:
        outside = 0.0
    if seen:
        _condition(book, y, book.variances[NOISE] + outside * _prior(book))
    if book.counters[COUNT] == len(book.rows):
        _remove(book, _weakest(book)[0])


@kernel
def observe(book: Dictionary, row: Floats, y: Floats, settled: int) -> int:
    """Update with y = row · state + noise. Nothing changes unless the status is OK.

    When the rows are `settled`, as for a record from which they were chosen, none is replaced,
    and what they do not span counts as part of the given noise.
    """
    length, outside = project(book, row)
    if not _in_range(book, y, length):
        return NOT_FINITE
    _absorb(book, row, y, length, outside, settled)
    return OK


@kernel
def advance(book: Dictionary) -> None:
    """Let the state drift for one step.

    Adding q to every variance would cost m³, so the coordinates take turns to get m q.
    """
    count = book.counters[COUNT]
    extra = book.work[GAIN]
    book.counters[CLOCK] += 1
    if book.variances[DRIFT] > 0 and count:
        first = book.counters[CLOCK] % count
        clear(view(extra, 0, (count,)))
        extra[first] = math.sqrt(count * book.variances[DRIFT])
        for i in range(first, count):
            cosine, sine = rotation(book.root[i, i], extra[i])
            rotate(cosine, sine, book.root[i], extra, i, count)


@entry("method 'dictionary'")
def observe_bound(bound: Bound[Dictionary, Floats, Floats], settled: int) -> int:
    """`observe`, for Python."""
    book, row, y = arguments(bound)
    return observe(book, row, y, settled)


@entry("method 'dictionary'")
def step(bound: Bound[Dictionary, Monitor, Floats, Floats, Floats], stages: int) -> int:
    """Update with the present row of C, predict, or both."""
    book, monitor, row, y, innovation = arguments(bound)
    if not inputs_usable(y, row):
        return BAD_INPUT
    length = outside = energy = 0.0
    if stages & UPDATE:
        length, outside = project(book, row)
        if not _in_range(book, y, length):
            return NOT_FINITE
        copy(y, innovation)
        add(-1.0, view(book.forecast, 0, y.shape), innovation)
        variance = book.forecast[-1] + book.variances[NOISE]
        energy = _squared_innovation(book, y) / variance if variance > 0 else 0.0
    outcome = judge(monitor, stages, y, innovation, energy, count_seen(y))
    if outcome == OK and stages & UPDATE:
        _absorb(book, row, y, length, outside, 0)
    if outcome == OK and stages & PREDICT:
        advance(book)
    return outcome
