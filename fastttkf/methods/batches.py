"""Applying a model's matrix to many states with the kernels, which are quicker than SciPy."""

from collections.abc import Callable

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.jit import Floats, entry
from fastttkf.kernels.packed import Packed, apply_to_rows
from fastttkf.model.operators import Operator, Train
from fastttkf.runtime.packing import buffer, pack, work_size

_NEGLIGIBLE = 1e-12
_BAND_ROWS = 16


class Batched:
    """A function from rows to rows @ (factor · matrix).T."""

    def __init__(self, matrix: Operator | Packed, factor: float = 1.0) -> None:
        self._packed = matrix if isinstance(matrix, Packed) else pack(matrix, np.float64)
        self._factor = factor
        self._work = buffer(work_size(self._packed), self._packed.values.dtype)

    def __call__(self, rows: Array) -> Array:
        dtype = self._work.dtype
        out = np.empty((len(rows), self._packed.rows), dtype)
        _apply(self._packed, np.ascontiguousarray(rows, dtype), self._work, out)
        if self._factor != 1:
            out *= self._factor
        return out


def covariance_product(covariance: Operator) -> Callable[[Array], Array]:
    """Return `Batched(covariance)`, or a quicker function for a Kronecker product of two."""
    train = covariance.train if isinstance(covariance, Train) else None
    if train is None or train.ranks != (1, 1, 1) or train.row_modes != train.column_modes:
        return Batched(covariance)
    down, across = (_lean(core[0, :, :, 0]) for core in train.cores)

    def product(rows: Array) -> Array:
        grids = down(rows.reshape(-1, *train.row_modes))
        return across(grids.swapaxes(1, 2)).swapaxes(1, 2).reshape(rows.shape)

    return product


def _lean(factor: Array) -> Callable[[Array], Array]:
    """Return the product with a symmetric matrix: within its band, or by its few eigenvectors.

    A short correlation has the one and a long correlation the other, so that the cost for each
    point need not grow with the grid.
    """
    size = len(factor)
    deviations = np.sqrt(abs(factor.diagonal()))
    i, j = np.nonzero(abs(factor) > _NEGLIGIBLE * np.outer(deviations, deviations))
    reach = int(abs(i - j).max(initial=0))
    values, vectors = np.linalg.eigh(factor)
    strong = values - values[0] > _NEGLIGIBLE * deviations.min() ** 2 * size
    if 2 * strong.sum() < min(2 * reach + _BAND_ROWS, size):
        basis = vectors[:, strong]
        weighted = basis * (values[strong] - values[0])
        return lambda x: weighted @ (basis.T @ x) + values[0] * x

    def banded(x: Array) -> Array:
        out = np.empty(x.shape)
        for first in range(0, size, _BAND_ROWS):
            own = slice(first, first + _BAND_ROWS)
            near = slice(max(first - reach, 0), own.stop + reach)
            np.matmul(factor[own, near], x[:, near], out=out[:, own])
        return out

    return banded


@entry("products with many states")
def _apply(matrix: Packed, rows: Floats, work: Floats, out: Floats) -> None:
    apply_to_rows(matrix, rows, work, out)
