"""Learning a polynomial on a dictionary of past regressors, which may be too few to span it.

A dictionary that is *short* of the monomials starts with one row for the constant and one for each
linear term, and never drops those. What it cannot span counts as noise. The prior would put the
size of that part far too high for a system that is nearly linear, so it is read from the errors.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import add, copy, dot, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.factor import cholesky
from fastttkf.kernels.jit import Floats, entry, inline, kernel
from fastttkf.kernels.status import NOT_FINITE, OK
from fastttkf.methods.dictionary import kernels as dictionary
from fastttkf.methods.dictionary.basis import CLOCK, COORDINATES, COUNT, locate
from fastttkf.methods.dictionary.kernels import NOISE, Dictionary
from fastttkf.volterra.kernels import (
    ENERGY,
    FEWEST_KEPT,
    FREEDOM,
    LOW_RANK,
    PURPOSE,
    VARIANCE,
    Lags,
    Units,
    is_visible,
    screen,
    take_note,
    window,
)

#: The entries of a shortfall: the samples since the dictionary was full, and running means over
#: them. Those are of the squared lengths of a row's unspanned part and of its part along the past
#: regressors, of the squared error, and of how much of it these regressors have saved, as such
#: and as a share. Last come the samples in a row at which the rank has seemed too low.
SAMPLES, OUTSIDE, INSIDE, MISSED, SAVED, SHARE, DOUBTED = SHORTFALL = range(7)

_EVIDENCE = 2.0  # for the share, whose variance is under 1
_SPANNED = 1e-9  # of a row's squared length, which rounding may leave outside
_PACE = 0.05  # of the running regression, in its normalised steps
_CURVED = 0.25  # of the squared error, that a curve through the forecasts must explain
_FURTHEST = 3.0  # scales, at which a forecast is clipped for that curve
_LATEST = 24  # samples
_LEAST_NOISE, _MOST_NOISE = 0.1, 100.0  # times the mean square of their errors
_LASTING = 4  # samples for each row, through which the rank must seem too low


class Book(NamedTuple):
    """A dictionary, and what is known of the part that it cannot span."""

    own: Dictionary
    shortfall: Floats  # which is followed by a slope for each entry of the regressor
    curve: Floats  # the means of all products of 1, the forecast's first powers, and its error
    spare: Floats  # of the same shape
    recent: Floats  # (2,): fading sums of the latest squared errors, and of their weights


#: Those of its own fields that a model keeps.
STATE = ("shortfall", "curve", "recent")


def book_for(own: Dictionary) -> Book:
    """Take the memory."""
    terms = min(own.power, 3) + 2
    curve, spare = np.zeros((2, terms, terms))
    return Book(own, np.zeros(len(SHORTFALL) + own.rows.shape[1]), curve, spare, np.zeros(2))


@inline
def _linear_rows(book: Dictionary) -> int:
    """Count the rows for the constant and the linear terms. A regressor starts with a 1."""
    width = book.rows.shape[1]
    return int(width if book.basis.counters[COUNT] >= width and book.rows[1, 0] == 0 else 0)


@entry(PURPOSE)
def reset(bound: Bound[Book], linear: int) -> None:
    """Forget all. Then keep the linear terms if told to, or if they were kept."""
    ((book, shortfall, curve, _, _),) = arguments(bound)
    basis = book.basis
    count = book.rows.shape[1] if linear else _linear_rows(book)
    basis.counters[COUNT], basis.counters[CLOCK] = count, 0
    shortfall[:] = 0
    curve[:] = 0
    for i in range(count):
        book.rows[i] = basis.gram_root[i, :count] = basis.root[i, :count] = basis.mean[:, i] = 0
        book.rows[i, i] = basis.gram_root[i, i] = basis.inverse_diagonal[i] = 1.0
        basis.root[i, i] = math.sqrt(dictionary.prior_of(book))


@kernel
def _unspanned_prior(book: Dictionary, shortfall: Floats) -> float:
    """Return the variance of a direction outside the span."""
    prior = dictionary.prior_of(book)
    if _linear_rows(book) and shortfall[MISSED] < prior * shortfall[OUTSIDE]:
        return float(shortfall[MISSED] / shortfall[OUTSIDE])
    return prior


@entry(PURPOSE)
def describe(book: Book) -> tuple[int, float]:
    """Return the number of rows for linear terms, and the variance outside the span."""
    return _linear_rows(book.own), _unspanned_prior(book.own, book.shortfall)


@kernel
def _project(book: Dictionary, row: Floats, prior: float) -> tuple[float, float]:
    """Forecast the row, and return the squared lengths of it and of its unspanned part."""
    coordinates, linear = book.basis.work[COORDINATES], _linear_rows(book)
    for i in range(linear):
        coordinates[i] = row[i] * (math.sqrt(book.power) if i else 1.0)
    for i in range(linear, book.basis.counters[COUNT]):
        coordinates[i] = dictionary.inner(book, row, book.rows[i])
    length = dictionary.inner(book, row, row)
    return length, locate(book.basis, length, prior)


@kernel
def _is_curved(book: Book, forecast: float, error: float, span: float) -> bool:
    """Tell whether the forecast's square and cube explain much of its error (Ramsey, 1969)."""
    last, terms = len(book.curve) - 1, book.spare[0]
    for k in range(last):
        terms[k] = min(max(forecast, -_FURTHEST), _FURTHEST) ** k
    terms[last] = error
    for i, row in enumerate(book.curve):
        for j in range(i + 1):
            row[j] += (terms[i] * terms[j] - row[j]) / span
    copy(book.curve, book.spare)
    if not cholesky(book.spare):
        return False
    along = book.spare[last, 2:last]
    return bool(dot(along, along) > _CURVED * book.curve[last, last])


@kernel
def _measure_shortfall(book: Book, y: float, length: float, outside: float) -> bool:
    """Take the projected sample into the means, and tell whether the rank is clearly too low.

    If the past regressors explain something, what they cannot span would explain more, in
    proportion to its length. Among very many monomials they explain too little to tell, but a curve
    through the forecasts may still show what is missing.
    """
    basis, means = book.own.basis, book.shortfall
    linear = view(basis.work[COORDINATES], 0, (_linear_rows(book.own),))
    missed = (y - basis.forecast[0]) ** 2
    # What the past regressors add may itself be linear, so a running regression takes that out.
    slopes = view(means, DOUBTED + 1, linear.shape)
    bent = basis.forecast[0] - dot(linear, basis.mean[0]) - dot(linear, slopes)
    add(_PACE * bent / max(dot(linear, linear), 1.0), linear, slopes)
    saved = (y - basis.forecast[0] + bent) ** 2 - missed
    means[SAMPLES] += 1
    span = min(window(means[SAMPLES]), means[SAMPLES])
    inside = length - outside - dot(linear, linear)
    share = saved / (saved + 2 * missed) if saved else 0.0
    for k, value in enumerate((outside, inside, missed, saved, share)):
        means[OUTSIDE + k] += (value - means[OUTSIDE + k]) / span
    low = means[SHARE] > math.sqrt(_EVIDENCE / span)
    low &= means[SAVED] * means[OUTSIDE] > means[MISSED] * means[INSIDE] / 2
    curved = _is_curved(book, basis.forecast[0], y - basis.forecast[0], span)
    low |= curved and means[OUTSIDE] > _SPANNED * length
    means[DOUBTED] = low * (means[DOUBTED] + 1)
    return bool(means[DOUBTED] > _LASTING * len(book.own.rows))


@inline
def _bound_noise(recent: Floats, tracker: Floats, error: float) -> None:
    """Hold the learnt noise near the latest errors.

    While the monomials outnumber the samples, a prior that is too wide would drive it to zero.
    The filter would then fit the noise, and be too sure ever to unlearn it.
    """
    recent[0] += error**2 - recent[0] / _LATEST
    recent[1] += 1 - recent[1] / _LATEST
    if recent[1] > _LATEST / 2:
        latest = recent[0] / recent[1]
        tracker[ENERGY] = min(tracker[ENERGY], _MOST_NOISE * latest * tracker[FREEDOM])
        tracker[VARIANCE] = max(tracker[VARIANCE], _LEAST_NOISE * latest)


@entry(PURPOSE)
def learn(bound: Bound[Book, Lags, Units], _: int) -> int:
    """Take the staged sample. Nothing changes unless the status is OK."""
    book, lags, units = arguments(bound)
    own, basis, y = book.own, book.own.basis, units.target
    prior, linear = _unspanned_prior(own, book.shortfall), _linear_rows(own)
    length, outside = _project(own, units.row, prior)
    if not dictionary.in_range(own, y, length):
        return NOT_FINITE
    copy(basis.forecast[:-1], units.forecast)
    # The usual unspanned part is what the noise stands for.
    variance = basis.forecast[-1] - prior * min(outside, book.shortfall[OUTSIDE]) * (linear > 0)
    screen(lags, units, variance)
    full = basis.counters[COUNT] == len(own.rows) - 1
    if full and y[0] == y[0] and _measure_shortfall(book, y[0], length, outside):
        lags.notices[0] |= LOW_RANK * is_visible(lags, units, book.shortfall[MISSED])
    while y[0] == y[0] and dictionary.make_way(own, length, outside, linear):
        length, outside = _project(own, units.row, prior)
    own.variances[NOISE] = units.noise[0]
    dictionary.absorb(own, units.row, y, (length, outside), prior, linear, False)
    dictionary.advance(own)
    take_note(lags, units, max(variance, 0.0))
    # A small dictionary is mended when the kept samples are learnt again.
    if units.first_guess and y[0] == y[0] and len(own.rows) - 1 > FEWEST_KEPT / 2:
        _bound_noise(book.recent, units.tracker, y[0] - units.forecast[0])
    return OK


@entry(PURPOSE)
def learn_settled(bound: Bound[Dictionary, Floats, Floats], _: int) -> int:
    """Take a sample of the record from which the rows were chosen."""
    book, row, y = arguments(bound)
    prior = dictionary.prior_of(book)
    lengths = _project(book, row, prior)
    if not dictionary.in_range(book, y, lengths[0]):
        return NOT_FINITE
    dictionary.absorb(book, row, y, lengths, prior, 0, True)
    return OK
