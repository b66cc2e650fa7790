"""Calling the TT kernels on trains that do not live in a filter."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from fastttkf.checks import Array, integer, number
from fastttkf.errors import Diverged
from fastttkf.host import require_memory
from fastttkf.kernels import status
from fastttkf.kernels.jit import Floats, Ints, entry
from fastttkf.tt import decomposition, rounding, sizes
from fastttkf.tt.pool import OFFSET, RANK, Pool, extract, fill_row_kronecker
from fastttkf.tt.sizes import Needs, Shape
from fastttkf.tt.terms import NONE
from fastttkf.tt.workspace import (
    Workspace,
)

#: A train as kernels hold it: its dims and its numbers.
Raw = tuple[Array, Array]

_FIRST = np.zeros(1, np.int64)
_ONE_TERM = np.array([[NONE, 0, 0]])
_PRODUCT = np.array([[0, 1, 0]])
_ONE = np.ones(1)
_KEPT_BYTES = 2**23
_recent = threading.local()


def limits(rank: int | None, tol: float | None) -> tuple[int, float]:
    """Return a user's rank cap and tolerance, checked."""
    cap = sizes.UNCAPPED if rank is None else min(integer("rank", rank), sizes.UNCAPPED)
    return cap, 0.0 if tol is None else number("tol", tol, 0)


def shape_of(dims: Array) -> Shape:
    """Return the shape that a table of dims describes."""
    ranks, rows, columns, _ = map(tuple, dims.T.tolist())
    return Shape(rows[:-1], columns[:-1], ranks)


def pool_of(*raws: Raw) -> Pool:
    """Return the trains as the slots of one pool."""
    if len(raws) == 1:
        return Pool(raws[0][0][None], _FIRST, raws[0][1])
    dims, parts = zip(*raws, strict=True)
    starts = np.cumsum([0, *map(len, parts[:-1])], dtype=np.int64)
    return Pool(np.stack(dims), starts, np.concatenate(parts))


@functools.lru_cache(256)
def _needs(tables: tuple[bytes, ...], cap: int, method: int) -> Needs:
    *left, right = (shape_of(np.frombuffer(table, np.int64).reshape(-1, 4)) for table in tables)
    return sizes.rounding_needs([(left[0] if left else None, right)], cap, method)[1]


def _workspace(needs: Needs, cores: int, seed: int) -> Workspace:
    """Return work space, and keep it if it is small: taking it costs more than a small rounding."""
    key, work = getattr(_recent, "entry", (None, None))
    if work is not None and key == (needs, cores):
        work.draws[0] = sizes.first_draw(seed)
        return work
    require_memory("this tensor train", needs.nbytes, "lower the ranks")
    work = needs.workspace(cores, seed)
    if needs.nbytes <= _KEPT_BYTES:
        _recent.entry = (needs, cores), work
    return work


def _result(outcome: int, work: Workspace) -> Raw:
    if outcome != status.OK:
        cause = "overflowed" if outcome == status.NOT_FINITE else "met an SVD that did not converge"
        raise Diverged(f"rounding a tensor train {cause}")
    return work.dims.copy(), work.result[: work.dims[-1, OFFSET]].copy()


@entry("tensor-train rounding")
def _round(
    pool: Pool, terms: Ints, weights: Floats, cap: int, tol: float, method: int, work: Workspace
) -> tuple[int, float]:
    return rounding.round_terms(pool, terms, weights, cap, tol, method, work)


def rounded(factors: Sequence[Raw], cap: int, tol: float, method: int, seed: int = 0) -> Raw:
    """Round one train, or the product of two."""
    needs = _needs(tuple(dims.tobytes() for dims, _ in factors), cap, method)
    work = _workspace(needs, len(factors[0][0]) - 1, seed)
    terms = _ONE_TERM if len(factors) == 1 else _PRODUCT
    outcome, _ = _round(pool_of(*factors), terms, _ONE, cap, tol, method, work)
    return _result(outcome, work)


def decomposed(values: Array, shape: Shape, tol: float = 0.0, start: Array | None = None) -> Raw:
    """Turn a flat array into a train: by TT-SVD, or by a sweep from the numbers in `start`."""
    work = _workspace(sizes.decomposition_needs(shape), len(shape.rows), 0)
    warm = start is not None
    pool = pool_of((shape.dims(), _ONE if start is None else start))
    outcome, _ = decomposition.decompose(values, max(shape.ranks), tol, warm, pool, 0, work)
    return _result(outcome, work)


def entries(raw: Raw, rows: Array, columns: Array) -> Array:
    """Return the entries at flat positions, which broadcast together."""
    rows, columns = np.broadcast_arrays(rows, columns)
    out = np.empty(rows.shape)
    work = np.empty(2 * raw[0][:, RANK].max())
    extract(pool_of(raw), 0, rows.flatten(), columns.flatten(), work, out.reshape(-1))
    return out


def row_kronecker(pieces: Sequence[Array]) -> Raw:
    """Return the row-wise Kronecker product, at a rank equal to its number of rows."""
    shape = sizes.row_kronecker_shape(len(pieces[0]), tuple(piece.shape[1] for piece in pieces))
    require_memory("the row-wise Kronecker product", 8 * shape.length, "take fewer rows at a time")
    raw = shape.dims(), np.empty(shape.length)
    fill_row_kronecker(np.hstack(pieces), pool_of(raw), 0)
    return raw
