"""A filter whose state is seen through at most m past rows of C, each a Kronecker product.

With A = I and P0 = σ² I, all that has been learnt lies in the span of the past rows, and the inner
product of two of them is a product of short ones. So the filter runs on a basis of m rows.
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
from fastttkf.methods.dictionary.basis import (
    CLOCK,
    COORDINATES,
    COUNT,
    GAIN,
    Basis,
    admit,
    condition,
    locate,
    refresh,
    remove,
    resolves,
)

#: Dictionary.variances: of the measurement, of the prior and of a step's drift.
NOISE, PRIOR, DRIFT = range(3)

_RESOLVED = 1e-12  # the share of a row that rounding can tell from the span of the others
_CLEARLY = 1e-3  # and the share from which no row may be passed over
_HALF_LIFE = 16  # of a row's claim to stay, in steps for each row that is kept


class Dictionary(NamedTuple):
    """Arrays for m + 1 rows: one more than are kept, for the moment of a replacement."""

    pieces: Ints  # the lengths of a row's distinct factors
    power: int  # how often they repeat
    rows: Floats  # (m + 1, sum of pieces)
    born: Ints
    variances: Floats
    basis: Basis


@inline
def inner(book: Dictionary, first: Floats, second: Floats) -> float:
    """Return the inner product of two rows."""
    product, at = 1.0, 0
    for length in book.pieces:
        product *= dot(view(first, at, (length,)), view(second, at, (length,)))
        at += length
    result = product
    for _ in range(book.power - 1):
        result *= product
    return result


@inline
def prior_of(book: Dictionary) -> float:
    """Return the variance of a direction that has never been measured."""
    return float(book.variances[PRIOR] + book.basis.counters[CLOCK] * book.variances[DRIFT])


@kernel
def _project(book: Dictionary, row: Floats) -> tuple[float, float]:
    """Forecast row · state, and return the squared lengths of the row and of its unspanned part."""
    for i in range(book.basis.counters[COUNT]):
        book.basis.work[COORDINATES, i] = inner(book, row, book.rows[i])
    length = inner(book, row, row)
    return length, locate(book.basis, length, prior_of(book))


@kernel
def _weakest(book: Dictionary, first: int) -> tuple[int, float]:
    """Return the row that adds least to the span, discounted for its age, and that amount."""
    count = book.basis.counters[COUNT]
    rate = (math.sqrt(2) - 1) / (_HALF_LIFE * len(book.rows))
    weakest = first
    least = math.inf
    for i in range(first, count):
        age = book.basis.counters[CLOCK] - book.born[i]
        worth = 1 / (book.basis.inverse_diagonal[i] * (1 + rate * age) ** 2)
        if worth < least:
            weakest, least = i, worth
    return weakest, least


@inline
def _squared_innovation(book: Dictionary, y: Floats) -> float:
    total = 0.0
    for j in range(len(book.basis.mean)):
        if y[j] == y[j]:
            total += (y[j] - book.basis.forecast[j]) ** 2
    return total


@inline
def in_range(book: Dictionary, y: Floats, length: float) -> bool:
    """Tell whether the projected row can be taken without overflow."""
    return bool(all_finite(book.basis.forecast) and length + _squared_innovation(book, y) < 1e300)


@kernel
def _drop_weakest(book: Dictionary, fixed: int) -> None:
    weakest = _weakest(book, fixed)[0]
    remove(book.basis, weakest)
    for i in range(weakest, book.basis.counters[COUNT]):
        copy(book.rows[i + 1], book.rows[i])
        book.born[i] = book.born[i + 1]
    refresh(book.basis, book.basis.counters[CLOCK])


@kernel
def make_way(book: Dictionary, length: float, outside: float, fixed: int) -> bool:
    """Drop a row if the projected one is clearly new, but the kept ones are too alike to tell.

    That happens when a quiet signal has filled the dictionary. The row must be projected again.
    """
    count = book.basis.counters[COUNT]
    crowded = fixed + 1 < count < len(book.rows) - 1 and outside > _CLEARLY * length
    crowded = crowded and not resolves(book.basis, outside, _RESOLVED * length)
    if crowded:
        _drop_weakest(book, fixed)
    return bool(crowded)


@kernel
def absorb(
    book: Dictionary,
    row: Floats,
    y: Floats,
    lengths: tuple[float, float],
    prior: float,
    fixed: int,
    settled: bool,
) -> None:
    """Update with the projected row, of which `lengths` has the whole and the unspanned part.

    The first `fixed` rows are never dropped. When all are `settled`, as for a record from which
    they were chosen, none is replaced, and what they do not span counts as part of the given noise.
    """
    length, outside = lengths
    seen = count_seen(y) > 0
    full = book.basis.counters[COUNT] == len(book.rows) - 1
    wanted = (seen or settled) and outside > _RESOLVED * length
    if wanted and full:
        wanted = not settled and outside > 2 * _weakest(book, fixed)[1]
    if wanted and admit(book.basis, outside, _RESOLVED * length, prior):
        newest = book.basis.counters[COUNT] - 1
        copy(view(row, 0, (book.rows.shape[1],)), book.rows[newest])
        book.born[newest] = book.basis.counters[CLOCK]
        outside = 0.0
    if seen:
        unspanned = 0.0 if settled else outside * prior
        condition(book.basis, y, book.variances[NOISE] + unspanned)
    if book.basis.counters[COUNT] == len(book.rows):
        _drop_weakest(book, fixed)


@kernel
def advance(book: Dictionary) -> None:
    """Let the state drift for one step.

    Adding q to every variance would cost m³, so the coordinates take turns to get m q.
    """
    count = book.basis.counters[COUNT]
    extra = book.basis.work[GAIN]
    book.basis.counters[CLOCK] += 1
    if book.variances[DRIFT] > 0 and count:
        first = book.basis.counters[CLOCK] % count
        clear(view(extra, 0, (count,)))
        extra[first] = math.sqrt(count * book.variances[DRIFT])
        for i in range(first, count):
            cosine, sine = rotation(book.basis.root[i, i], extra[i])
            rotate(cosine, sine, book.basis.root[i], extra, i, count)


@entry("method 'dictionary'")
def step(bound: Bound[Dictionary, Monitor, Floats, Floats, Floats], stages: int) -> int:
    """Update with the present row of C, predict, or both."""
    book, monitor, row, y, innovation = arguments(bound)
    if not inputs_usable(y, row):
        return BAD_INPUT
    length = outside = energy = 0.0
    if stages & UPDATE:
        length, outside = _project(book, row)
        if not in_range(book, y, length):
            return NOT_FINITE
        copy(y, innovation)
        add(-1.0, view(book.basis.forecast, 0, y.shape), innovation)
        variance = book.basis.forecast[-1] + book.variances[NOISE]
        energy = _squared_innovation(book, y) / variance if variance > 0 else 0.0
    outcome = judge(monitor, stages, y, innovation, energy, count_seen(y))
    if outcome == OK and stages & UPDATE:
        while count_seen(y) and make_way(book, length, outside, 0):
            length, outside = _project(book, row)
        absorb(book, row, y, (length, outside), prior_of(book), 0, False)
    if outcome == OK and stages & PREDICT:
        advance(book)
    return outcome
