"""Sparse matrices, laid out so that stencils and shifts need no index for each entry.

The rows are cut into slices, each as high as a vector is long. Within a slice, the entries on one
diagonal are a term: a vector of weights, times neighbouring entries of x. Terms are taken in
bundles. A stencil repeats the weights of its bundles, and equal ones are stored once. Entries that
fill too little of a vector are kept apart, row by row.
"""

import functools
import operator

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastttkf.checks import SparseMatrix, refuse_dense
from fastttkf.kernels.arrays import clear
from fastttkf.kernels.jit import Floats
from fastttkf.kernels.simd import either, loop, vectorised, when
from fastttkf.kernels.target import TARGET
from fastttkf.kernels.values import Indices, Lanes, Reals, Sum

# A term costs about as much as two single entries.
_FEWEST_IN_TERM = 2
_BUNDLE = 4  # terms: the corners of a lenslet, or the neighbours of a point
_THIN = 2  # terms in a slice, on average, below which a bundle is one term


def lay_out(matrix: SparseMatrix, dtype: DTypeLike) -> tuple[NDArray[np.int32], Floats]:
    """Return the table and the values from which `multiply` applies a canonical CSR matrix."""
    refuse_dense("the entries of a sparse matrix", (matrix.nnz,))  # The table counts in 32 bits.
    height, width = matrix.shape
    lanes = TARGET.vector_bytes // np.dtype(dtype).itemsize
    rows = np.repeat(np.arange(height), np.diff(matrix.indptr))
    values = matrix.data.astype(dtype)
    slices = -(-height // lanes) if height >= lanes else 0
    # The slices are counted from the last row, so that only the first can overlap another.
    own = (rows + -height % lanes) // lanes
    lane = rows - np.maximum(height - (slices - own) * lanes, 0)
    starts = matrix.indices - lane
    inside = (starts >= 0) & (starts <= width - lanes) & (slices > 0)
    keys, term, filled = np.unique(
        np.where(inside, own * width + starts, -1), return_inverse=True, return_counts=True
    )
    kept = (keys >= 0) & (filled >= _FEWEST_IN_TERM)
    keys = keys[kept]
    vectored = kept[term]

    term_bounds = np.searchsorted(keys, np.arange(slices + 1) * width)
    size = 1 if len(keys) < _THIN * slices else _BUNDLE
    bounds = np.append(0, np.cumsum(-(-np.diff(term_bounds) // size)))
    slots = np.arange(len(keys)) + (bounds * size - term_bounds)[keys // width]
    weights = np.zeros((bounds[-1] * size, lanes), dtype)
    weights[slots[(np.cumsum(kept) - 1)[term[vectored]]], lane[vectored]] = values[vectored]
    weights, chosen = _distinct(weights.reshape(-1, size * lanes))
    first_columns = np.zeros(bounds[-1] * size, np.int64)
    first_columns[slots] = keys % width

    single_rows, single_starts = np.unique(rows[~vectored], return_index=True)
    table = (
        [slices, len(single_rows), len(weights), size],
        bounds,
        np.column_stack([chosen, first_columns.reshape(-1, size)]).ravel(),
        single_rows,
        np.append(single_starts, np.count_nonzero(~vectored)),
        matrix.indices[~vectored],
    )
    return np.concatenate(table).astype(np.int32), np.append(weights, values[~vectored])


def _distinct(vectors: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the distinct rows in the order of their first use, and which one each was."""
    whole = vectors.view(f"V{vectors.shape[1] * vectors.itemsize}").ravel()
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return vectors[first[order]], np.argsort(order)[which]


@vectorised
def multiply(table: Indices, values: Reals, x: Reals, out: Reals) -> None:
    """Set out to matrix @ x. An x that is not finite may spoil rows that do not depend on it."""
    slices, single_rows, distinct, chosen = (table[k] for k in range(4))
    bounds = table.after(4)
    width = x.lanes
    bundles = bounds.after(slices + 1)
    with when(slices.equals(0)):
        clear.write(out)
    for thin in either(chosen.equals(1)):
        size = 1 if thin else _BUNDLE
        for own in loop(0, slices):
            total = Sum(x.zeros())
            for at in loop(bounds[own], bounds[own + 1]):
                bundle = bundles.after(at * (1 + size))
                weights = values.after(bundle[0] * size * width)
                terms = (weights.vector(k * width) * x.vector(bundle[1 + k]) for k in range(size))
                total += functools.reduce(operator.add, terms)
            out[Lanes((out.size - (slices - own) * width).at_least(0), width)] = total

    rows = bundles.after(bounds[slices] * (1 + chosen))
    singles = values.after(distinct * chosen * width)
    bounds = rows.after(single_rows)
    columns = rows.after(2 * single_rows + 1)
    for k in loop(0, single_rows):
        row = Lanes(rows[k], 1)
        total = Sum(out[row])
        for at in loop(bounds[k], bounds[k + 1]):
            total += singles[at] * x[Lanes(columns[at], 1)]
        out[row] = total
