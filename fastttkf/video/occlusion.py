"""How much of the background's detail shows in the pixels that a fixed mask loses.

The prediction has all of that detail. But an object hides it, and a shadow dims it. Two regressions
say by how much: one for all places where the frame differs much from the background, and one for
each cell, on what the first has left.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import clear
from fastttkf.kernels.jit import Floats, kernel, spliced
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Real, Reals
from fastttkf.runtime.packing import buffer
from fastttkf.video.local_regression import (
    Slopes,
    around,
    believed,
    interpolate,
    level_for,
    slopes_for,
)
from fastttkf.video.prediction import Bytes, Sample, bend
from fastttkf.video.pyramid import FLAT, Pyramid, advance, estimate_of, row_of

_SHADOW = 0.6  # An object hides all detail. Where less than this goes, the change is one of light.
# A slope counts once it is this many squared standard errors from zero.
_EVIDENCE = 6.0  # for the slope of the whole frame
_CELL_EVIDENCE = 16.0  # for that of one cell
_FAINT = 0.3  # Detail with this share of the residual's variance gets half its slope.
# A pixel with less than this share of its cell's squared residual lies beside the object.
_BESIDE = 0.02

#: What is summed over each cell's seen pixels. The first three have the cell's means taken out.
PRODUCT, KNOWN, PRESENT, COUNT, ENERGY = range(5)
SUMS = 5


class Detail(NamedTuple):
    """What follows from one colour of the background and from the mask."""

    picture: Floats  # lost: what filling in the background misses; seen: it less its cell's mean
    squares: Floats  # (cells down, cells across): of the seen part of that
    slopes: Slopes  # of the residual on the detail
    least: Slopes  # the square of the residual at which a pixel gets half that slope


def detail_for(height: int, width: int) -> Detail:
    """Take the memory for frames of this size."""
    slopes = slopes_for(height, width, SUMS)
    return Detail(
        buffer((height, width), np.float32),
        np.zeros(slopes.values.shape),
        slopes,
        slopes_for(height, width, 0),
    )


@spliced
def take_detail(
    detail: Detail, pyramid: Pyramid, mask: Bytes, share: float, corrections: int
) -> None:
    """Turn detail.picture from the background into its detail. The pyramid has descended on it."""
    level = detail.slopes.level[0] = min(level_for(share), len(pyramid.levels) - 1)
    picture, squares = detail.picture, detail.squares
    detail.least.level[0] = level
    clear(squares)
    clear(detail.slopes.sums)
    for i in range(-corrections, len(picture)):
        advance(pyramid, 0, i + corrections, corrections)
        if i < 0:
            continue
        sums = row_of(pyramid, pyramid.sums, level, i >> level)
        counts = row_of(pyramid, pyramid.counts, level, i >> level)
        row = picture[i]
        seen = mask[i]
        filled = estimate_of(pyramid, 0, i)
        for cell in range(len(counts)):
            mean = sums[cell] / max(counts[cell], np.float32(1))
            total = np.float32(0)
            for j in range(cell << level, min((cell + 1) << level, len(row))):
                row[j] -= mean if seen[j] else filled[j]
                total += seen[j] * row[j] * row[j]
            squares[i >> level, cell] += total


@vectorised
def _add_products(x: Reals, y: Reals, out: Reals) -> None:
    for lanes in cover(x, x.size):
        out[lanes] += x[lanes] * y.streamed(lanes)


@kernel
def take_residual(detail: Detail, i: int, residual: Floats) -> None:
    """Sum row i of the residual, which is zero where it is lost. Call this for each row in turn."""
    level = detail.slopes.level[0]
    columns = detail.slopes.row
    if i % (1 << level) == 0:
        clear(columns)
    _add_products(residual, detail.picture[i], columns)
    if (i + 1) % (1 << level) == 0 or i + 1 == len(detail.picture):
        for cell in range(((len(columns) - 1) >> level) + 1):
            total = 0.0
            for j in range(cell << level, min((cell + 1) << level, len(columns))):
                total += columns[j]
            detail.slopes.sums[1 + (i >> level), 1 + cell, PRODUCT] = total


@kernel
def opacity(
    sample: Sample, frame: Floats, background: Floats, gain: float, level: float, usual: float
) -> float:
    """Return how much of the background's detail goes where the frame differs much from it.

    A difference d counts by d² / (d² + usual).
    """
    places = sample.places
    apart = sample.apart[0]
    product = known = present = weights = 0.0
    for k in range(apart, sample.starts[-1] - apart):
        left, own, right = places[k - apart], places[k], places[k + apart]
        seen = frame[left] + frame[own] + frame[right]
        behind = background[left] + background[own] + background[right]
        difference = ((seen - gain * behind) / 3 - level) ** 2
        weight = difference / (difference + usual)
        detail = gain * bend(background, left, own, right)
        gone = detail - bend(frame, left, own, right)
        product = product + weight * detail * gone
        known = known + (weight * detail) ** 2
        present = present + weight * gone**2
        weights = weights + weight
    if not (product > 0 and known > 0):
        return 0.0
    found = believed(product / known, present / (known * weights), _EVIDENCE)
    return min(max((found - _SHADOW) / (1 - _SHADOW), 0.0), 1.0)


@kernel
def regress_cells(detail: Detail, pyramid: Pyramid, hidden: float, usual: float) -> None:
    """Work out each cell's slope, given the share of the detail that objects hide."""
    level = detail.slopes.level[0]
    sums = detail.slopes.sums
    _, down, across, _ = pyramid.levels[level]
    for i in range(down):
        counts = row_of(pyramid, pyramid.counts, level, i)
        totals = row_of(pyramid, pyramid.sums, level, i)
        squares = row_of(pyramid, pyramid.squares, level, i)
        for j in range(across):
            cell = sums[1 + i, 1 + j]
            energy = (totals[j] / max(counts[j], 1.0)) ** 2
            cell[KNOWN] = detail.squares[i, j]
            cell[COUNT] = max(counts[j] - 1, 0.0)
            cell[PRESENT] = max(squares[j] - counts[j] * energy, 0.0)
            cell[ENERGY] = squares[j]
            cell[PRODUCT] += hidden * energy / (energy + usual) * cell[KNOWN]
    for i in range(down):
        for j in range(across):
            known = around(sums, i, j, KNOWN)
            present = around(sums, i, j, PRESENT)
            count = around(sums, i, j, COUNT)
            slope = 0.0
            if known > 0 and present > 0 and count > 0:
                variance = present / (known * count)
                slope = around(sums, i, j, PRODUCT) / known
                slope *= slope**2 / (slope**2 + _CELL_EVIDENCE * variance)
                slope *= known / (known + _FAINT * present)
            detail.slopes.values[i, j] = slope
            detail.least.values[i, j] = _BESIDE * around(sums, i, j, ENERGY) / (count + 1)


@vectorised
def _add_detail(
    picture: Reals, slopes: Reals, least: Reals, hidden: Real, usual: Real, filled: Reals
) -> None:
    for lanes in cover(filled, filled.size):
        energy = filled[lanes] * filled[lanes]
        changed, covered = (
            energy * (1.0 / (energy + half).at_least(FLAT)) for half in (least[lanes], usual)
        )
        filled[lanes] += (slopes[lanes] * changed - hidden * covered) * picture.streamed(lanes)


@spliced
def correct(detail: Detail, i: int, hidden: float, usual: float, filled: Floats) -> None:
    """Add to row i of the filled residual the detail that the prediction has too little of."""
    interpolate(detail.slopes, i, len(detail.picture))
    interpolate(detail.least, i, len(detail.picture))
    _add_detail(detail.picture[i], detail.slopes.row, detail.least.row, hidden, usual, filled)
