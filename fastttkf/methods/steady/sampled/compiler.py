"""Compiling a grid whose points are measured directly into sparse solves and a blur."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import DTypeLike

from fastttkf.checks import Array, SparseMatrix
from fastttkf.methods.steady.sampled.partial_fractions import Fractions, Scalar, fitted
from fastttkf.model.conversion import selected_entries
from fastttkf.model.covariance import symmetric_factors
from fastttkf.model.model import Model
from fastttkf.model.operators import Train, scalar_of
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings

_MOST_ENTRIES = 2_500_000  # of the seen points' covariance; its factor has several times as many
_RIDGE, _ITERATIONS = 0.01, 10
_CROWDING, _ROOMY = 0.1, 8.0  # kernels.Blur; the second in variances of a point
_RICCATI_UP_TO = 4000  # states, below which a noisy, decaying model gets the general treatment
_GAIN_TOLERANCE = 2e-3  # of any mode, unless a smaller excess asks for less
_NEGLIGIBLE = 1e-12  # a mode's process noise, over the largest
_ITERATED: Findings = {
    "gain": f"a separable blur after {_ITERATIONS} conjugate-gradient iterations, since the seen "
    "points are too many or too close to factorise",
    "accuracy": "not bounded",
}


class Grid(NamedTuple):
    """A model with A = decay·I, Q = down ⊗ across and R = noise·I, whose C selects entries."""

    decay: float
    down: Array
    across: Array
    noise: float
    selected: Array


def recognise(model: Model) -> Grid | None:
    """Return the model's parts if it has the form of a sampled grid."""
    decay = scalar_of(model.A)
    noise = scalar_of(model.R)
    if decay is None or noise is None or abs(decay) > 1 or model.inputs:
        return None
    if not isinstance(model.Q, Train) or model.Q.train.ranks != (1, 1, 1):
        return None
    entries = selected_entries(model.C)
    if entries is None or (entries[1] != 1).any() or np.bincount(entries[0]).max() > 1:
        return None
    down, across = (core[0, :, :, 0] * np.sign(core[0, 0, 0, 0]) for core in model.Q.train.cores)
    if min(down.diagonal().min(), across.diagonal().min()) <= 0:
        return None
    if noise and abs(decay) < 1 and model.states <= _RICCATI_UP_TO:
        return None
    return Grid(decay, down, across, noise, entries[0])


def lay_out(grid: Grid, start: Array, excess: float | None) -> tuple[Contents, Findings]:
    """Return the contents of the grid's plan, in the precision of start.

    With no bound on the excess error nothing is factorised, as suits a mask that changes.
    """
    dtype = start.dtype
    points = len(grid.selected)
    state = Scalar(grid.decay, grid.noise)
    variance = float(grid.down.diagonal().mean() * grid.across.diagonal().mean())
    covariance = None if excess is None else _seen_covariance(grid)
    found = None
    findings = _ITERATED
    if covariance is not None and excess is not None:
        fractions = _fractions(state, covariance, excess, dtype)
        if found := _factors(covariance, fractions, dtype):
            findings = {
                "gain": "a separable blur after a factored sparse block",
                "sparse_solves": len(fractions.shifts),
                "gain_error": fractions.gain_error,
                "expected_excess_error": fractions.excess,
            }
    order, starts, rows, values, scales = found or _no_factors(points)
    arrays = {
        "x0": start,
        "down": _band(grid.down).astype(dtype),
        "across": _band(grid.across).astype(dtype),
        "selected": grid.selected,
        "order": order.astype(np.int64),
        "factor_starts": starts.astype(np.int64),
        "factor_rows": rows.astype(np.int32),
        "factor_values": values.astype(dtype),
        "factor_scales": scales.astype(dtype),
    }
    # With noise, this ridge gives a point that stands alone its steady gain.
    ridge = _RIDGE * variance + variance * (1 / state.gain(np.array(variance)) - 1)
    settings = {"states": len(start), "outputs": points, "inputs": 0, "dtype": dtype.name}
    settings |= {"layout": "block", "decay": grid.decay, "noise": grid.noise}
    settings |= {"ridge": float(ridge), "iterations": _ITERATIONS}
    settings |= {"crowding": _CROWDING, "roomy": _ROOMY * variance}
    return Contents(settings, arrays), findings | {"factor_entries": len(rows)}


def _band(matrix: Array) -> Array:
    """Return each row's entries around the diagonal."""
    i, j = np.nonzero(matrix)
    reach = abs(i - j).max()
    band = np.zeros((len(matrix), 2 * reach + 1))
    band[i, j - i + reach] = matrix[i, j]
    return band


def _seen_covariance(grid: Grid) -> SparseMatrix:
    """Return Q's rows and columns of the selected points, unless they hold too many entries."""
    down, across = (scipy.sparse.csr_array(factor) for factor in (grid.down, grid.across))
    height, width = len(grid.down), len(grid.across)
    i, j = np.divmod(grid.selected, width)
    seen = np.zeros((height, width))
    seen[i, j] = 1
    if ((down != 0) @ seen @ (across != 0))[i, j].sum() > _MOST_ENTRIES:
        return None
    # Through the point in one's column and the other's row.
    first = down[i].tocoo()
    second = across[j].tocoo()
    shape = (len(i), height * width)
    columns = (first.data, (first.row, first.col * np.int64(width) + j[first.row]))
    rows = (second.data, (second.row, i[second.row] * width + second.col))
    return (scipy.sparse.csr_array(columns, shape) @ scipy.sparse.csr_array(rows, shape).T).tocsc()


def _fractions(
    state: Scalar, covariance: SparseMatrix, excess: float, dtype: np.dtype[np.floating]
) -> Fractions:
    """Return fractions that give each mode of the seen points its steady gain."""
    if not state.noise:
        return Fractions(np.ones(1), np.zeros(1))
    highest = abs(covariance).sum(axis=0).max()
    eps = float(np.finfo(dtype).eps)
    # Inverse iteration finds the lowest mode well enough, since a margin costs little.
    lifted = covariance + _NEGLIGIBLE * highest * scipy.sparse.eye_array(covariance.shape[0])
    solve = symmetric_factors(lifted).solve
    mode = np.random.default_rng(0).random(lifted.shape[0])
    for _ in range(20):
        mode = solve(mode / abs(mode).max())
    lowest = max(0.1 / abs(mode).max(), _NEGLIGIBLE * highest)
    # A gain that is wrong by a share d adds at most d² to the error.
    tolerance = max(min(_GAIN_TOLERANCE, math.sqrt(excess)), eps ** (2 / 3))
    return fitted(state, lowest, highest, tolerance)


def _factors(
    covariance: SparseMatrix, fractions: Fractions, dtype: DTypeLike
) -> tuple[Array, ...] | None:
    """Return the arrays of the kernel's Factors, or None if this precision cannot hold them."""
    lowers = []
    scales = []
    order = None
    resolved = 2000 * np.finfo(dtype).eps  # A smaller pivot would leave under three digits.
    for weight, shift in zip(fractions.weights, fractions.shifts, strict=True):
        shifted = (covariance + shift * scipy.sparse.eye_array(covariance.shape[0])).tocsc()
        try:
            lu = symmetric_factors(shifted)
        except RuntimeError:
            return None
        pivots = lu.U.diagonal()
        if (lu.perm_r != lu.perm_c).any() or pivots.min() < resolved * pivots.max():
            return None
        lower = scipy.sparse.tril(lu.L, -1, "csc")
        if order is None:  # Every shift leaves the pattern, and so the order, the same.
            order = np.argsort(lu.perm_c)
            branches = _postorder(covariance[order][:, order])
            order = order[branches]
        lower = lower[branches][:, branches]
        pivots = pivots[branches]
        # Entries this small are lost in the rounding of the others, and they are many.
        lower.data[abs(lower.data) < 8 * np.finfo(dtype).eps] = 0
        lower.eliminate_zeros()
        lowers.append(lower)
        scales.append(weight / pivots)
    assert order is not None
    offsets = np.cumsum([0, *(lower.nnz for lower in lowers)])
    starts = np.array(
        [lower.indptr + offset for lower, offset in zip(lowers, offsets, strict=False)]
    )
    rows, values = (
        np.concatenate([getattr(lower, part) for lower in lowers]) for part in ("indices", "data")
    )
    return order, starts, rows, values, np.array(scales)


def _postorder(covariance: SparseMatrix) -> Array:
    """Return the columns with each branch of the elimination tree together (Liu's algorithm).

    That changes no entry of the factor, but neighbouring columns then have much the same rows.
    """
    count = covariance.shape[0]
    above = scipy.sparse.triu(covariance, 1, "csc")
    parents = [count] * count
    roots = [count] * count
    rows = above.indices.tolist()
    starts = above.indptr.tolist()
    for column in range(count):
        for node in rows[starts[column] : starts[column + 1]]:
            while node < column:
                following = roots[node]
                roots[node] = column
                if following == count:
                    parents[node] = column
                node = following
    tree = scipy.sparse.csr_array((np.ones(count), (parents, np.arange(count))), (count + 1,) * 2)
    return scipy.sparse.csgraph.depth_first_order(tree, count, return_predecessors=False)[:0:-1]


def _no_factors(points: int) -> tuple[Array, ...]:
    return np.empty(0), np.empty((0, points + 1)), np.empty(0), np.empty(0), np.empty((0, points))
