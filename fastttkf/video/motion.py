"""Moving the earlier frame on, by what the seen pixels show of the scene's motion.

With S a blur of the earlier frame, the seen pixels' changes are regressed on five features:

    background - earlier    for what leaves, and uncovers the background
    S - earlier             for what moves unpredictably, and so is best guessed blurred
    the two slopes of S     for what moves steadily
    last seen - earlier     for what these have guessed wrongly since

A change of light that clearly explains the seen pixels is applied to the earlier frame first.

Each cell of the picture has weights of its own, which lean on its neighbours', on its own past
while it is hidden, and on those of the whole picture. So a still scene is soon exact.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import add, clear, copy, scale, scale_and_add, view
from fastttkf.kernels.jit import Floats, apart, inline, kernel
from fastttkf.kernels.simd import cover, loop, tile, vectorised
from fastttkf.kernels.values import Index, Lanes, Real, Reals, Truth
from fastttkf.runtime.packing import buffer
from fastttkf.video.local_regression import Slopes, interpolate, slopes_for
from fastttkf.video.prediction import Bytes, Sample, robust_slope
from fastttkf.video.pyramid import FLAT

#: The age of a pixel that has never been seen, with a given background and without one. An age
#: must fit a signed byte.
GIVEN, NEVER = 126, 127
#: The features, which the change follows in each table of moments.
LEAVING, BLURRING, DOWNWARD, SIDEWAYS, UNDOING, CHANGE = range(6)

_MOMENTS = CHANGE + 1, CHANGE + 1
_LEVEL = 5  # log₂ of a cell's side
_ROWS_ALIKE = 4  # that take the same weights
_REACH, _WIDTH = 5, 2.4  # of the blur, a tent, in pixels: to its end, and its deviation
# These were tuned on simulated scenes and on later parts of the public video.
_AGEING = 0.4  # what each further frame since a pixel's last sight adds to its change
_HIDDEN_KEPT, _WHOLE_KEPT = 0.2, 0.5  # of a hidden cell's moments, and of the whole picture's
# Ridges: of a cell's own squared changes, of the mean cell's, and of the whole picture's.
_OWN_DOUBT, _COMMON_DOUBT, _WHOLE_DOUBT = 0.12, 0.06, 0.006
_DOUBTS = (1.0, 0.33, 1.0, 1.0, 1.0)  # factors on these for each feature
_SHARED = (1.0, 1.0, 0.4, 0.4, 1.0)  # of the whole picture's weights, that a cell leans toward
_LEAST, _MOST = (0.0, 0.0, -2.0, -2.0, 0.0), (1.0, 1.0, 2.0, 2.0, 1.0)  # weights
_MOST_FADING = 1.5  # all but the slopes' weights together. At 2, texture would ring for ever.
_FOLLOWED = 16  # frames, since a step along a slope is unstable if it is repeated without end
_SWEEPS = 8
_MOST_GAIN = 2.0
_FOR_LIGHT, _RELIT = 1000, 0.5  # pixels, and the share of their errors that a new light may leave


class History(NamedTuple):
    """What is remembered of one colour. Moments are lower triangles of sums of products."""

    sights: Floats  # each pixel's last seen value
    cells: Floats  # (down + 2, across + 2, 6, 6): moments, with a border of zeros
    whole: Floats


class Motion(NamedTuple):
    """The work space, which all colours share."""

    weights: tuple[Slopes, ...]  # of each feature
    rows: Floats  # (features, width): their values along a row
    smooth: Floats  # (height + 2, width + 2): S, with a border
    line: Floats  # a row of it after the pass down the columns, with room for the pass along it
    sums: Floats  # the moments of one cell
    nearby: Floats  # and of its neighbourhood
    usual: Floats  # the weights that a cell leans toward
    found: Floats  # and its own


class Pictures(NamedTuple):
    """One colour of a frame, and what it is predicted from."""

    frame: Floats
    earlier: Floats
    background: Floats
    sights: Floats
    seen: Bytes
    ages: Bytes


def history_for(height: int, width: int) -> History:
    """Take one colour's memory."""
    down, across = (((size - 1) >> _LEVEL) + 3 for size in (height, width))
    shapes = (height, width), (down, across, *_MOMENTS), _MOMENTS
    return History(*(buffer(shape, np.float32) for shape in shapes))


def motion_for(height: int, width: int) -> Motion:
    """Take the memory for frames of this size."""
    rows = buffer((CHANGE, width), np.float32)
    weights = tuple(slopes_for(height, width, 0) for _ in rows)
    for each in weights:
        each.level[0] = _LEVEL
    shapes = (height + 2, width + 2), width + 2 + 2 * _REACH, _MOMENTS, _MOMENTS, CHANGE, CHANGE
    return Motion(weights, rows, *(buffer(shape, np.float32) for shape in shapes))


def _tent(values: list[Real]) -> Real:
    total = values[_REACH] * (1 / (_REACH + 1))
    for k in range(_REACH):
        total = total + (values[k] + values[-1 - k]) * ((k + 1) / (_REACH + 1) ** 2)
    return total


@vectorised
def _blur_row(picture: Reals, i: Index, line: Reals, out: Reals) -> None:
    """Write row i of the blur, from one column before the picture. Its edges are repeated."""
    height, width = picture.shape
    rows = ((i + k).at_least(0).at_most(height - 1) for k in range(-_REACH, _REACH + 1))
    sources, middle = [picture.after(row * width) for row in rows], line.after(_REACH + 1)
    for lanes in cover(picture, width):
        middle[lanes] = _tent([source[lanes] for source in sources])
    for k in range(_REACH + 1):
        line[k], middle[width + k] = middle[0], middle[width - 1]
    for lanes in cover(out, out.size):
        out[lanes] = _tent([line[lanes.moved(k)] for k in range(2 * _REACH + 1)])


def _features(pixels: list[Real], smooth: Reals, at: Lanes, row: Index) -> list[Real]:
    """Return them for earlier, background and sights, given the place in S and its rows' length."""
    earlier, background, sights = pixels
    slopes = (
        (smooth[at.moved(k)] - smooth[at.moved(k * -1)]) * (_WIDTH / 2) for k in (row, Index(1))
    )
    return [background - earlier, smooth[at] - earlier, *slopes, sights - earlier]


def _is_first(ages: Real) -> Truth:
    return (-ages + GIVEN).at_least(0.0).equals(0.0)


@vectorised
def _remember(earlier: Reals, ages: Reals, sights: Reals) -> None:
    for at in cover(earlier, earlier.size):
        kept = earlier[at].where(ages[at].equals(0.0), sights[at])
        sights[at] = earlier[at].where(_is_first(ages[at]), kept)


@vectorised
def _sum_cell(
    frame: Reals,
    earlier: Reals,
    background: Reals,
    sights: Reals,
    seen: Reals,
    ages: Reals,
    smooth: Reals,
    top: Index,
    left: Index,
    out: Reals,
) -> Real:
    """Write a cell's moments, and count their pixels. A first sight shows no change."""
    (height, width), side = frame.shape, 1 << _LEVEL
    sums, ((count,),) = [tile(frame, 1, k + 1)[0] for k in range(CHANGE + 1)], tile(frame, 1, 1)
    for i in loop(top, (top + side).at_most(height)):
        for lanes in cover(frame, (width - left).at_most(side)):
            at, inner = lanes.moved(i * width + left), lanes.moved((i + 1) * (width + 2) + left + 1)
            counted = frame.zeros(at.width).where(_is_first(ages[at]), seen[at])
            pixels, span = [earlier[at], background[at], sights[at]], ages[at] * _AGEING + 1.0
            terms = [*_features(pixels, smooth, inner, width + 2), frame[at] - earlier[at]]
            # The weights are for one frame, and these two have grown through all of the span.
            terms[UNDOING:] = (term * (1.0 / span) for term in terms[UNDOING:])
            for row, own in zip(sums, terms, strict=True):
                factor = own * (counted * span)
                for k in range(len(row)):
                    row[k] += factor * terms[k]
            count += counted
    for k, row in enumerate(sums):
        for j, total in enumerate(row):
            out[k * len(sums) + j] = total.total()
    return count.total()


@kernel
def _relight(pictures: Pictures, sample: Sample) -> None:
    """Scale the earlier frame. The last sights must not fit too, or a wrong gain could circle."""
    flat = (pictures.frame.size,)
    frame, ages = view(pictures.frame, 0, flat), view(pictures.ages, 0, flat)
    earlier, sights = view(pictures.earlier, 0, flat), view(pictures.sights, 0, flat)
    count, table = sample.starts[-1], sample.table
    taken, as_it_is, as_last_seen, relit = 0, 0.0, 0.0, 0.0
    for place in sample.places[: count : count // _FOR_LIGHT + 1]:
        if ages[place] != NEVER:
            table[0, taken], table[1, taken] = earlier[place], frame[place]
            as_it_is += abs(frame[place] - earlier[place])
            as_last_seen += abs(frame[place] - sights[place])
            taken += 1
    gain = robust_slope(table[0, :taken], table[1, :taken])[0]
    for k in range(taken):
        relit += abs(table[1, k] - gain * table[0, k])
    if 1 / _MOST_GAIN < gain < _MOST_GAIN and relit < min(_RELIT * as_it_is, as_last_seen):
        scale(gain, earlier, earlier)


@kernel
def is_near_hole(holed: Bytes, i: int, rows: int) -> bool:
    """Tell whether a pixel is lost within so many rows of this one, given which rows have one."""
    for lost in holed[max(i - rows, 0) : i + rows + 1]:  # noqa: SIM110
        if lost:
            return True
    return False


@inline
def _matters(holed: Bytes, band: int, cells: int) -> bool:
    """Tell whether a hole lies within so many cells of the middle of a row of them."""
    return is_near_hole(holed, (2 * band + 1) << (_LEVEL - 1), cells << _LEVEL)


@kernel
def _gather(motion: Motion, history: History, pictures: Pictures, holed: Bytes) -> float:
    """Renew S and the moments near holes, and return the squared change of a mean cell."""
    cells, whole, sums = history.cells, history.whole, motion.sums
    scale(_WHOLE_KEPT, whole, whole)
    changes = pixels = 0.0
    for i in range(len(cells) - 2):
        if not _matters(holed, i, 2):
            clear(cells[i + 1])
            continue
        for row in range(i << _LEVEL, min(((i + 1) << _LEVEL) + 2, len(motion.smooth))):
            _blur_row(pictures.earlier, row - 1, motion.line, motion.smooth[row])
        for j in range(cells.shape[1] - 2):
            count = _sum_cell(*pictures[:], motion.smooth, i << _LEVEL, j << _LEVEL, sums)
            scale_and_add(_HIDDEN_KEPT * (1 - count / 4**_LEVEL), sums, cells[i + 1, j + 1])
            add(1.0, sums, whole)
            changes, pixels = changes + sums[CHANGE, CHANGE], pixels + count
    return 4**_LEVEL * changes / max(pixels, 1.0)


@kernel
def _regress(moments: Floats, doubt: float, usual: Floats, weights: Floats) -> None:
    """Write the weights, which lean toward the usual ones. Taking them in turn keeps the limits."""
    copy(usual, weights)
    for _ in range(_SWEEPS):
        for k in range(CHANGE):
            ridge = doubt * _DOUBTS[k] + FLAT
            pull = moments[CHANGE, k] + ridge * (usual[k] - weights[k])
            for j in range(CHANGE):
                pull -= moments[max(j, k), min(j, k)] * weights[j]
            wanted = weights[k] + pull / (moments[k, k] + ridge)
            weights[k] = min(max(wanted, _LEAST[k]), _MOST[k])
    fading = max(weights[LEAVING] + weights[BLURRING] + weights[UNDOING], _MOST_FADING)
    for k in (LEAVING, BLURRING, UNDOING):
        weights[k] *= _MOST_FADING / fading


@apart
def estimate(
    motion: Motion, history: History, pictures: Pictures, sample: Sample, holed: Bytes
) -> None:
    """Follow the light, and find the weights of the cells near holes. All others are zero."""
    _remember(pictures.earlier, pictures.ages, history.sights)
    _relight(pictures, sample)
    common = _COMMON_DOUBT * _gather(motion, history, pictures, holed)
    cells, nearby, usual, weights = history.cells, motion.nearby, motion.usual, motion.found
    clear(usual)
    _regress(history.whole, _WHOLE_DOUBT * history.whole[CHANGE, CHANGE], usual, weights)
    for k in range(CHANGE):
        usual[k] = _SHARED[k] * weights[k]
    for i in range(len(cells) - 2):
        for slopes in motion.weights:
            clear(slopes.values[i])
        for j in range((cells.shape[1] - 2) * _matters(holed, i, 1)):
            clear(nearby)
            for down in range(3):
                for across in range(3):
                    share = (1.0 if down == 1 else 0.25) * (1.0 if across == 1 else 0.25)
                    add(share, cells[i + down, j + across], nearby)
            _regress(nearby, _OWN_DOUBT * nearby[CHANGE, CHANGE] + common, usual, weights)
            for k, slopes in enumerate(motion.weights):
                slopes.values[i, j] = weights[k]


@vectorised
def _move_row(
    frame: Reals,
    earlier: Reals,
    background: Reals,
    sights: Reals,
    seen: Reals,
    ages: Reals,
    smooth: Reals,
    weights: Reals,
    i: Index,
    residual: Reals,
) -> None:
    width = frame.shape[1]
    for lanes in cover(frame, width):
        at, inner = lanes.moved(i * width), lanes.moved((i + 1) * (width + 2) + 1)
        pixels = [each.streamed(at) for each in (earlier, background, sights)]
        terms, lost = _features(pixels, smooth, inner, width + 2), seen[at].equals(0.0)
        followed = (ages[at] * (-1 / _FOLLOWED) + 1.0).at_least(0.0).where(lost, 1.0)
        moved = pixels[0]
        for k, term in enumerate(terms):
            weight = weights[lanes.moved(k * width)]
            moved = moved + (weight * followed if k in (DOWNWARD, SIDEWAYS) else weight) * term
        residual[lanes] = seen[at] * (frame.streamed(at) - moved)
        frame[at] = moved.where(lost, frame[at])


@kernel
def predict(motion: Motion, pictures: Pictures, i: int, residual: Floats) -> None:
    """Predict the lost pixels of row i, and write how the seen ones differ from their prediction.

    Call this for each row in turn.
    """
    if i % _ROWS_ALIKE == 0:
        for k, slopes in enumerate(motion.weights):
            interpolate(slopes, i, len(pictures.frame))
            copy(slopes.row, motion.rows[k])
    _move_row(*pictures[:], motion.smooth, motion.rows, i, residual)
