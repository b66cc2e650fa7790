"""Compiling a grid whose points are measured directly into one sparse block update."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fastttkf.checks import Array
from fastttkf.methods.common import Findings
from fastttkf.model.conversion import selected_entries
from fastttkf.model.model import Model
from fastttkf.model.operators import Train, scalar_of
from fastttkf.runtime.contents import Contents

_MOST_ENTRIES = 2_500_000  # of the block; its factor has several times as many
_RIDGE, _ITERATIONS = 0.01, 10
_RICCATI_UP_TO = 4000  # states, below which a noisy, decaying model gets the general treatment


class Grid(NamedTuple):
    """A model with A = decay·I, Q = down ⊗ across and R = noise·I, whose C selects entries."""

    decay: float
    down: Array
    across: Array
    noise: float
    selected: Array


def recognise(model: Model) -> Grid | None:
    """Return the model's parts if it has the form that the block update solves."""
    decay, noise = scalar_of(model.A), scalar_of(model.R)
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


def lay_out(grid: Grid, start: Array, factorise: bool = True) -> tuple[Contents, Findings]:
    """Return the contents of a `steady` plan in the block layout, in the precision of start."""
    dtype, points = start.dtype, len(grid.selected)
    variance = float(grid.down.diagonal().mean() * grid.across.diagonal().mean())
    covariance = _seen_covariance(grid) if factorise else None
    found = (
        None if covariance is None else _factors(covariance, _fractions(grid, covariance), dtype)
    )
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
    ridge = _RIDGE * variance + variance * (1 / _steady_gain(grid, np.array(variance)) - 1)
    settings = {"states": len(start), "outputs": points, "inputs": 0, "dtype": dtype.name}
    settings |= {"layout": "block", "decay": grid.decay, "noise": grid.noise}
    settings |= {"ridge": float(ridge), "iterations": _ITERATIONS}
    solve = f"{_ITERATIONS} conjugate-gradient iterations, since the block is too large or too"
    solve = "a factored sparse block" if found else f"{solve} nearly singular to factorise"
    findings: Findings = {"gain": f"a separable blur after {solve}", "factor_entries": len(rows)}
    return Contents(settings, arrays), findings | ({"expected_excess_error": 0.0} if found else {})


def _band(matrix: Array) -> Array:
    """Return each row's entries around the diagonal."""
    i, j = np.nonzero(matrix)
    reach = abs(i - j).max()
    band = np.zeros((len(matrix), 2 * reach + 1))
    band[i, j - i + reach] = matrix[i, j]
    return band


def _seen_covariance(grid: Grid) -> Any:
    """Return Q's rows and columns of the selected points, unless they hold too many entries."""
    down, across = (scipy.sparse.csr_array(factor) for factor in (grid.down, grid.across))
    height, width = len(grid.down), len(grid.across)
    i, j = np.divmod(grid.selected, width)
    seen = np.zeros((height, width))
    seen[i, j] = 1
    if ((down != 0) @ seen @ (across != 0))[i, j].sum() > _MOST_ENTRIES:
        return None
    # Through the point in one's column and the other's row.
    first, second = down[i].tocoo(), across[j].tocoo()
    shape = (len(i), height * width)
    columns = (first.data, (first.row, first.col * np.int64(width) + j[first.row]))
    rows = (second.data, (second.row, i[second.row] * width + second.col))
    return (scipy.sparse.csr_array(columns, shape) @ scipy.sparse.csr_array(rows, shape).T).tocsc()


def _steady_gain(grid: Grid, variance: Array) -> Array:
    """Return the steady gain of a scalar state with this process noise."""
    half = (variance - grid.noise * (1 - grid.decay**2)) / 2
    prior = half + np.sqrt(half**2 + variance * grid.noise)
    return prior / (prior + grid.noise)


def _fractions(grid: Grid, covariance: Any) -> list[tuple[float, float]]:
    """Return the fewest (weight, shift) whose sum of weight · w / (w + shift) is the gain at w."""
    if not grid.noise:
        return [(1.0, 0.0)]
    w = abs(covariance).sum(axis=0).max() * np.logspace(-5, 0, 100)

    def misfit(logs: Array) -> Array:
        weights, shifts = np.split(np.exp(logs), 2)
        return (w[:, None] / (w[:, None] + shifts)) @ weights - _steady_gain(grid, w)

    for count in range(1, 7):
        start = np.log(
            [*np.full(count, 1 / count), *min(grid.noise, w[-1]) * 0.15 ** np.arange(count)]
        )
        fit = scipy.optimize.least_squares(misfit, start, bounds=(start - 30, start + 30))
        if abs(fit.fun).max() < 2e-3:
            break
    return list(zip(*np.split(np.exp(fit.x), 2), strict=True))


def _factors(
    covariance: Any, fractions: list[tuple[float, float]], dtype: Any
) -> tuple[Array, ...] | None:
    """Return the arrays of the kernel's Factors, or None if this precision cannot hold them."""
    lowers, scales, order = [], [], None
    for weight, shift in fractions:
        shifted = (covariance + shift * scipy.sparse.eye_array(covariance.shape[0])).tocsc()
        try:
            lu = scipy.sparse.linalg.splu(
                shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return None
        pivots = lu.U.diagonal()
        if (lu.perm_r != lu.perm_c).any() or pivots.min() < 2000 * np.finfo(
            dtype
        ).eps * pivots.max():
            return None
        lower = scipy.sparse.tril(lu.L, -1, "csc")
        if order is None:  # Every shift leaves the pattern, and so the order, the same.
            order = np.argsort(lu.perm_c)
            branches = _postorder(covariance[order][:, order])
            order = order[branches]
        lower, pivots = lower[branches][:, branches], pivots[branches]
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


def _postorder(covariance: Any) -> Array:
    """Return the columns with each branch of the elimination tree together (Liu's algorithm).

    That changes no entry of the factor, but neighbouring columns then have much the same rows.
    """
    count, above = covariance.shape[0], scipy.sparse.triu(covariance, 1, "csc")
    parents, roots = [count] * count, [count] * count
    rows, starts = above.indices.tolist(), above.indptr.tolist()
    for column in range(count):
        for node in rows[starts[column] : starts[column + 1]]:
            while node < column:
                following, roots[node] = roots[node], column
                if following == count:
                    parents[node] = column
                node = following
    tree = scipy.sparse.csr_array((np.ones(count), (parents, np.arange(count))), (count + 1,) * 2)
    return scipy.sparse.csgraph.depth_first_order(tree, count, return_predecessors=False)[:0:-1]


def _no_factors(points: int) -> tuple[Array, ...]:
    return np.empty(0), np.empty((0, points + 1)), np.empty(0), np.empty(0), np.empty((0, points))
