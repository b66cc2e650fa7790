"""The product with a TT-matrix of two square cores, each a band plus a smooth part.

On a grid X the product is the sum over the rank of G[ρ] X H[ρ]ᵀ. Here G[ρ] is a band plus
outer[ρ] @ inner, for a few shared rows `inner`, and so is H[ρ]. X is framed by its products with
those rows, to the right and below:

    X            X @ inner_Hᵀ
    inner_G @ X  ...

Both halves of the product then read a few neighbours and the frame, however large the grid is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import view
from fastttkf.kernels.jit import Floats, Ints, spliced
from fastttkf.kernels.simd import Tile, accumulate, loop, tile, vectorised
from fastttkf.kernels.target import SSE, TARGET
from fastttkf.kernels.values import Index, Indices, Integer, Lanes, Reals

# The rows and the vectors of a tile, whose sums fit in the registers beside their factors.
_HEIGHT, _WIDTH = (3, 3) if TARGET == SSE else (4, 3)
# The right frame is one vector wide, and takes this many rows to hide the latency of its sums.
_FRAME_HEIGHT = 7
#: A grid must be at least as high as a tile and as wide as the longest vector.
SMALLEST = 16


class Core(NamedTuple):
    """One core, whose matrix ρ has the entries band[i, ρ, j - i + reach] + outer[i, ρ] @ inner."""

    band: Floats  # (n, rank, 2 reach + 1); what lies outside the matrix is ignored
    outer: Floats  # (n, rank, shared rows)
    inner: Floats  # (shared rows, n)

    @property
    def sizes(self) -> tuple[int, int]:
        """The reach of the band, and the number of shared rows."""
        return self.band.shape[2] // 2, len(self.inner)

    def banded_part(self) -> Floats:
        """Return the band as (n, rank, n)."""
        n, rank, taps = self.band.shape
        wide = np.zeros((n, rank, n + taps - 1), self.band.dtype)
        for i, row in enumerate(self.band):
            wide[i, :, i : i + taps] = row
        return wide[:, :, taps // 2 : taps // 2 + n]

    def whole(self) -> Floats:
        """Return the core as (n, rank, n)."""
        return self.banded_part() + self.outer @ self.inner


class Banded(NamedTuple):
    """Both cores in the order in which they are read. Without tiles there is no such matrix."""

    right_frame: Floats  # (vectors, columns, lanes)
    lower_frame: Floats  # (tiles, rows, _HEIGHT)
    down: Floats  # (tiles, window + shared rows, _HEIGHT)
    windows: Ints  # the first row of X that each of those tiles reads
    across: Floats  # (panels, rank, taps + shared rows, _WIDTH · lanes)
    window: int
    taps: int
    pitch: int  # of the framed grid, in whole panels of _WIDTH vectors

    @property
    def work_size(self) -> int:
        """The numbers that `multiply` needs. They must start as zeros and serve nothing else."""
        rows = self.lower_frame.shape[1] + _HEIGHT * (len(self.lower_frame) + len(self.down))
        return rows * self.pitch + self.taps


def absent(dtype: np.dtype[np.floating]) -> Banded:
    """Return the layout of no matrix."""
    none = np.empty((0, 0, 0), dtype)
    return Banded(none, none, none, np.empty(0, np.int64), none[None], 0, 0, 0)


def lay_out(first: Core, second: Core) -> Banded:
    """Return the cores as `multiply` reads them."""
    height, rank, _ = first.band.shape
    width, _, taps = second.band.shape
    lanes = TARGET.vector_bytes // first.band.itemsize
    reach = first.band.shape[2] // 2

    tops = np.arange(0, height * rank, _HEIGHT)
    lowest = tops // rank - reach
    highest = (tops + _HEIGHT - 1) // rank + reach
    window = min(int((highest - lowest).max()) + 1, height)
    windows = np.clip(lowest, 0, height - window)
    band, outer = (
        _in_tiles(part.reshape(height * rank, -1), _HEIGHT)
        for part in (first.banded_part(), first.outer)
    )
    near = np.take_along_axis(band, windows[:, None, None] + np.arange(window)[:, None], axis=1)

    reached = np.arange(width)[:, None, None] + np.arange(taps) - taps // 2
    weights = np.concatenate([second.band * (reached >= 0) * (reached < width), second.outer], 2)
    # Vectors that would reach past the end of a row overlap those before them.
    panel = _WIDTH * lanes
    starts = np.minimum(np.arange(0, width + -width % panel, lanes), width - lanes)
    columns = (starts[:, None] + np.arange(lanes)).reshape(-1, panel)
    return Banded(
        _in_tiles(second.inner, lanes),
        _in_tiles(first.inner, _HEIGHT),
        np.concatenate([near, outer], axis=1),
        windows,
        weights[columns].transpose(0, 2, 3, 1),
        window,
        taps,
        -(-(width + len(second.inner)) // panel) * panel,
    )


def _in_tiles(matrix: Floats, height: int) -> Floats:
    """Return (tiles, columns, height), with zeros below the last row."""
    padded = np.pad(matrix, ((0, -len(matrix) % height), (0, 0)))
    return padded.reshape(-1, height, matrix.shape[1]).swapaxes(1, 2)


def _add_rows(sums: Tile, weights: Reals, rows: Reals, count: Index, pitch: Index) -> None:
    """Add to each row of a tile its own mixture of `count` rows."""
    accumulate(
        sums,
        count,
        lambda k, i: weights[k * _HEIGHT + i],
        lambda k, j: rows.vector(k * pitch + j * rows.lanes),
    )


def _add_vectors(sums: Tile, rows: list[Reals], vectors: Reals, count: Index) -> None:
    """Add to each row of a tile the mixture of `count` rows of vectors that `rows` gives for it."""
    accumulate(
        sums,
        count,
        lambda k, i: rows[i][k],
        lambda k, j: vectors.vector((k * len(sums[0]) + j) * vectors.lanes),
    )


def _store(sums: Tile, out: Reals, pitch: Index, starts: Sequence[Integer] = ()) -> None:
    for i, row in enumerate(sums):
        for j, total in enumerate(row):
            out[Lanes(i * pitch + (starts[j] if starts else j * out.lanes), out.lanes)] = total


@vectorised
def _frame(x: Reals, right: Reals, lower: Reals, pitch: Index, framed: Reals) -> None:
    vectors, width, _ = right.shape
    tiles, height, _ = lower.shape
    lanes = x.lanes
    # The last vector of the frame may run on into the next row, so X is copied after it.
    for vector in loop(0, vectors):
        for start in loop(0, height, _FRAME_HEIGHT):
            sums = tile(x, _FRAME_HEIGHT, 1)
            top = start.at_most(height - _FRAME_HEIGHT)
            rows = [x.after((top + i) * width) for i in range(_FRAME_HEIGHT)]
            _add_vectors(sums, rows, right.after(vector * width * lanes), width)
            _store(sums, framed.after(top * pitch + width + vector * lanes), pitch)
    for left in loop(0, width, lanes):
        place = Lanes(left.at_most(width - lanes), lanes)
        for i in loop(0, height, unroll=4):
            framed[place.moved(i * pitch)] = x[place.moved(i * width)]
    for own in loop(0, tiles):
        for left in loop(0, pitch, _WIDTH * lanes):
            sums = tile(x, _HEIGHT, _WIDTH)
            _add_rows(sums, lower.after(own * height * _HEIGHT), framed.after(left), height, pitch)
            _store(sums, framed.after((height + own * _HEIGHT) * pitch + left), pitch)


@vectorised
def _down(framed: Reals, down: Reals, windows: Indices, window: Index, out: Reals) -> None:
    """Apply the first core to the rows of the framed grid, whose shape is (rows of X, pitch)."""
    tiles, depth, _ = down.shape
    height, pitch = framed.shape
    for own in loop(0, tiles):
        weights = down.after(own * depth * _HEIGHT)
        near = framed.after(windows[own] * pitch)
        for left in loop(0, pitch, _WIDTH * framed.lanes):
            sums = tile(out, _HEIGHT, _WIDTH)
            frame = framed.after(height * pitch + left)
            _add_rows(sums, weights, near.after(left), window, pitch)
            _add_rows(sums, weights.after(window * _HEIGHT), frame, depth - window, pitch)
            _store(sums, out.after(own * _HEIGHT * pitch + left), pitch)


@vectorised
def _across(half: Reals, across: Reals, taps: Index, pitch: Index, out: Reals) -> None:
    """Apply the second core along the rows. A tap past the end of a row has no weight."""
    panels, rank, depth, _ = across.shape
    height, width = out.shape
    lanes = out.lanes
    for panel in loop(0, panels):
        starts = [((panel * _WIDTH + j) * lanes).at_most(width - lanes) for j in range(_WIDTH)]
        for start in loop(0, height, _HEIGHT):
            sums = tile(out, _HEIGHT, _WIDTH)
            top = start.at_most(height - _HEIGHT)
            for own in loop(0, rank):
                rows = [half.after(((top + i) * rank + own) * pitch) for i in range(_HEIGHT)]
                weights = across.after((panel * rank + own) * depth * _WIDTH * lanes)
                for k in loop(0, taps):
                    for j, left in enumerate(starts):
                        weight = weights.vector((k * _WIDTH + j) * lanes)
                        for i, row in enumerate(rows):
                            sums[i][j] += weight * row.vector(left - taps // 2 + k)
                smooth = weights.after(taps * _WIDTH * lanes)
                _add_vectors(sums, [row.after(width) for row in rows], smooth, depth - taps)
            _store(sums, out.after(top * width), width, starts)


@spliced
def multiply(matrix: Banded, x: Floats, work: Floats, out: Floats) -> None:
    """Set out to matrix @ x."""
    tiles, height, _ = matrix.lower_frame.shape
    width = matrix.right_frame.shape[1]
    framed = view(work, 0, (height, matrix.pitch))
    half = view(work, (height + tiles * _HEIGHT) * matrix.pitch, (0,))
    _frame(x, matrix.right_frame, matrix.lower_frame, matrix.pitch, framed)
    _down(framed, matrix.down, matrix.windows, matrix.window, half)
    _across(half, matrix.across, matrix.taps, matrix.pitch, view(out, 0, (height, width)))
