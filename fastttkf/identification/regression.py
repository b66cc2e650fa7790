"""Autoregressions of a long record, in which each signal depends only on those near it.

Neighbouring rows' least-squares problems are made of the same lagged covariances. They are computed
once for a whole tile of rows, in a few large products, and the record is read a piece at a time.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse
import scipy.spatial
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from fastttkf.checks import Array, SparseMatrix, refuse_dense
from fastttkf.errors import InputError

_PIECE = 2**22  # numbers read at a time
_TILE = 72  # distinct positions

#: Takes a Gram matrix, its right-hand sides and each row's own column, and returns the weights.
Solver = Callable[[Array, Array, Array], Array]


class Record:
    """Frames × signals, perhaps a memory map, with its gaps found in one pass.

    A frame is dropped if most of it is NaN, and a signal is dead if it is mostly NaN or constant.
    """

    def __init__(self, name: str, values: Array) -> None:
        self.name, self.values = name, values
        frames, width = values.shape
        seen = np.zeros(width)
        total = np.zeros(width)
        per_frame = []
        low = np.full(width, np.inf)
        high = np.full(width, -np.inf)
        for piece in self.pieces(0, frames):
            present = ~np.isnan(piece)
            low = np.fmin(low, np.fmin.reduce(piece))
            high = np.fmax(high, np.fmax.reduce(piece))
            if (np.fmax(-low, high) > 1e18).any():
                raise InputError(f"{name} holds infinity or a huge number; write NaN for a gap")
            seen += present.sum(axis=0)
            total += piece.sum(axis=0, where=present, dtype=np.float64)
            per_frame.append(present.sum(axis=1))
        counts = np.concatenate(per_frame)
        self.present: Array = counts > counts.max() / 2
        self.alive: Array = (seen > self.present.sum() / 2) & (high > low)
        self._gappy = seen < frames
        self.means: Array = total / np.maximum(seen, 1)
        if not self.alive.any():
            raise InputError(f"{name} holds no signal: every column is constant or missing")

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        """Yield the frames from start to stop, a few at a time."""
        rows = max(1, _PIECE // self.values.shape[1])
        for first in range(start, stop, rows):
            piece = np.asarray(self.values[first : min(first + rows, stop)])
            yield piece if piece.dtype.kind == "f" else piece.astype(np.float64)

    def columns(self, chosen: Array) -> "Record":
        """Return the record of a few signals, in memory."""
        pieces = self.pieces(0, len(self.values))
        return Record(self.name, np.concatenate([piece[:, chosen] for piece in pieces]))

    def frames(self, start: int, stop: int) -> Iterator[Array]:
        """Yield the frames from start to stop, with NaN for dead signals."""
        for piece in self.pieces(start, stop):
            yield from np.where(self.alive, piece, np.nan)

    def read(self, start: int, stop: int, columns: Array, dtype: DTypeLike, centred: bool) -> Array:
        """Return a piece in which a lone gap holds the last value, and a dropped frame zeros."""
        piece = np.asarray(np.take(self.values[start:stop], columns, axis=1))
        if centred:
            piece = piece - self.means[columns].astype(np.result_type(piece, np.float32))
        piece = piece.astype(dtype, copy=False)
        if self._gappy[columns].any() and (gaps := np.isnan(piece)).any():
            last = np.maximum.accumulate(np.where(gaps, 0, np.arange(len(piece))[:, None]))
            piece = np.nan_to_num(np.take_along_axis(piece, last, axis=0))
        piece[~self.present[start:stop]] = 0
        return piece

    def windows(self, stop: int, span: int, stride: int) -> Array:
        """Mark each time, up to stop + span · stride, whose last span + 1 frames are there."""
        padded = np.pad(self.present[:stop], span * stride)
        shifted = (padded[k * stride :][: stop + span * stride] for k in range(span + 1))
        return np.logical_and.reduce(list(shifted))


def _covariances(
    record: Record,
    stop: int,
    columns: Array,
    span: int,
    stride: int,
    dtype: DTypeLike,
    centred: bool,
) -> Array:
    """Return the sum of z zᵀ over whole windows, z being the frames at t, t - stride, ...

    With zeros for all that is not there, that sum over every t is block Toeplitz and takes span + 1
    products. The few windows that are not whole are then taken out again.
    """
    width = len(columns)
    reach = span * stride
    refuse_dense("the covariance of the regressors", ((span + 1) * width,) * 2, limit=2**28)
    whole = record.windows(stop, span, stride)
    lagged = np.zeros((span + 1, width, width))
    total = np.zeros(((span + 1) * width,) * 2)
    rows = max(_PIECE // width, 4 * reach)
    for start in range(0, stop + reach, rows):
        end = min(start + rows, stop + reach)
        first = max(start - reach, 0)
        piece = record.read(first, min(end, stop), columns, dtype, centred)
        piece = np.pad(piece, ((first + reach - start, max(end - stop, 0)), (0, 0)))
        delayed = [piece[reach - k * stride :][: end - start] for k in range(span + 1)]
        for k, earlier in enumerate(delayed):
            lagged[k] += delayed[0].T @ earlier
        broken = np.hstack([part[~whole[start:end]] for part in delayed])
        total -= broken.T @ broken
    by_lag = total.reshape(span + 1, width, span + 1, width)
    for i in range(span + 1):
        for j in range(span + 1):
            by_lag[i, :, j] += lagged[j - i] if j >= i else lagged[i - j].T
    return total


def least_squares(gram: Array, right: Array, _: Array | None = None, ridge: float = 1e-7) -> Array:
    """Solve normal equations, with the smallest ridge from this one up that makes them positive."""
    for lift in ridge * 100.0 ** np.arange(5):
        lifted = gram.copy()
        lifted.flat[:: len(gram) + 1] += lift * gram.diagonal() + 1e-300
        _, solution, failed = lapack.dposv(lifted.T, right, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(solution)
    return np.zeros_like(right)


def _tiles(points: Array) -> Iterator[Array]:
    """Yield the indices of compact groups of points, by halving along the longest side."""
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        if len(members) <= _TILE:
            yield members
            continue
        along = points[members, np.argmax(np.ptp(points[members], axis=0))]
        pending += np.array_split(members[np.argsort(along, kind="stable")], 2)[::-1]


def regress(
    record: Record,
    stop: int,
    positions: Array | None,
    radii: Sequence[float],
    leads: int = 1,
    *,
    stride: int = 1,
    dtype: DTypeLike = np.float64,
    solver: Solver | None = None,
) -> list[list[SparseMatrix]]:
    """Return the sparse M[j][i] that best give y[t + j] = Σ_i M[j][i] y[t - 1 - i], up to `stop`.

    M[j][i] links signals within radii[i] of each other, or all of them if there are no positions.
    A step of t is `stride` frames. The signals' means are removed unless a solver is given.
    """
    count, order = len(record.alive), len(radii)
    alive = np.flatnonzero(record.alive)
    spots = np.zeros((len(alive), 1)) if positions is None else positions[alive]
    points, home = np.unique(spots, axis=0, return_inverse=True)
    tree = scipy.spatial.KDTree(spots)
    reach = max(radii) + 1e-9
    parts: list[list[tuple[Array, Array, Array]]] = [[] for _ in range(order)]
    for tile in _tiles(points):
        halo = np.unique(np.concatenate(tree.query_ball_point(points[tile], reach)))
        columns = alive[halo]
        width = len(halo)
        sums = _covariances(record, stop, columns, leads + order - 1, stride, dtype, not solver)
        homes = home.ravel()[halo]
        apart = scipy.spatial.distance.cdist(points[tile], spots[halo])
        for point, distances in zip(tile, apart, strict=True):
            own = np.flatnonzero(homes == point)
            near = [np.flatnonzero(distances <= radius + 1e-9) for radius in radii]
            past = np.concatenate([(leads + i) * width + some for i, some in enumerate(near)])
            future = np.add.outer(np.arange(leads)[::-1] * width, own).ravel()
            gram, right = (
                sums.take(past[:, None] * len(sums) + wanted) for wanted in (past, future)
            )
            weights = (solver or least_squares)(gram, right, np.searchsorted(near[0], own))
            for part, some in zip(parts, near, strict=True):
                part.append(
                    (weights[: len(some)].T.reshape(leads, -1), columns[own], columns[some])
                )
                weights = weights[len(some) :]
    return [[_assemble(part, lead, count) for part in parts] for lead in range(leads)]


def _assemble(part: list[tuple[Array, Array, Array]], lead: int, size: int) -> SparseMatrix:
    values = np.concatenate([piece[lead] for piece, _, _ in part])
    rows = np.concatenate([np.repeat(own, len(near)) for _, own, near in part])
    columns = np.concatenate([np.tile(near, len(own)) for _, own, near in part])
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(size, size))
