"""A model's operators as tensor trains."""

import math

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.model.operators import Diagonal, Operator, Sparse, Train
from fastttkf.model.start import Stationary, no_stationary_state
from fastttkf.tt import TT, TTMatrix, cores, kron
from fastttkf.tt.matrix import selection

_LARGEST_EXPANDED = 2**24
_NOISE = 1e-14
_DOUBLINGS = 24
_SUMMED = 1e-8  # the relative error of a stationary covariance
_MOST_RANK = 512  # of its products


def identity(modes: tuple[int, ...]) -> TTMatrix:
    """Return the identity on these modes."""
    return kron(*map(np.eye, modes))


def as_train(
    name: str, operator: Operator, rows: tuple[int, ...], columns: tuple[int, ...]
) -> TTMatrix:
    """Return the operator, exactly, as a train with these modes."""
    if isinstance(operator, Train):
        train = operator.train
        if (train.row_modes, train.column_modes) == (rows, columns):
            return train
        if math.prod(operator.shape) > _LARGEST_EXPANDED:
            return _outputs_first(name, train, rows, columns)
    if isinstance(operator, Stationary):
        terms = (as_train(name, part, rows, columns) for part in (operator.A, operator.Q))
        return _stationary_train(*terms)
    if isinstance(operator, Diagonal) and rows == columns:
        if operator.values.ndim == 0:
            return identity(rows) * float(operator.values)
        return TTMatrix(cores.diagonal(TT.from_dense(operator.values, rows, tol=_NOISE).cores))
    if isinstance(operator, Diagonal | Sparse):
        return TTMatrix.from_sparse(operator.to_sparse(), rows, columns)
    return TTMatrix.from_dense(operator.to_dense(), rows, columns, tol=_NOISE)


def _stationary_train(power: TTMatrix, total: TTMatrix) -> TTMatrix:
    """Return Σ Aᵏ Q Aᵏᵀ for these A and Q, summed 1, 2, 4, ... terms at a time."""
    for _ in range(_DOUBLINGS):
        if max(power.ranks) * max(total.ranks) > _MOST_RANK:
            raise InputError("P0='stationary' has no low TT rank for this model; give a matrix")
        added = power.multiply(total, tol=_SUMMED).multiply(power.T, tol=_SUMMED)
        total = (total + added).round(tol=_SUMMED)
        if not total.norm() < 1e100:
            break
        if added.norm() <= _SUMMED * total.norm():
            return total
        power = power.multiply(power, tol=_SUMMED)
    raise no_stationary_state()


def _outputs_first(
    name: str, train: TTMatrix, rows: tuple[int, ...], columns: tuple[int, ...]
) -> TTMatrix:
    """Move a short index, of rows or of columns, from all cores into the first."""
    if train.column_modes == columns and rows[0] == train.shape[0] <= 2**11:
        return selection(range(rows[0]), train.row_modes).multiply(train)
    if train.row_modes == rows and columns[0] == train.shape[1] <= 2**11:
        return train.columns(range(columns[0]))
    raise InputError(
        f"{name} has cores of {train.row_modes} rows and {train.column_modes} columns, "
        f"but the model's modes need {rows} and {columns}"
    )


def vector_as_train(vector: Array | TT | None, modes: tuple[int, ...]) -> TT:
    """Return a model's x0, which may be None, a train or an array, as a train."""
    if isinstance(vector, TT) and vector.modes == modes:
        return vector
    if vector is None or (isinstance(vector, np.ndarray) and vector.strides == (0,)):
        return TT(np.ones((1, n, 1)) for n in modes) * (0.0 if vector is None else float(vector[0]))
    return TT.from_dense(vector, modes)


def selected_entries(operator: Operator) -> tuple[Array, Array] | None:
    """Return the column and the value of each row's entry, if every row has just one."""
    if not isinstance(operator, Diagonal | Sparse) or operator.shape[0] > _LARGEST_EXPANDED:
        return None
    matrix = operator.to_sparse()
    if (np.diff(matrix.indptr) != 1).any():
        return None
    return matrix.indices.astype(np.int64), matrix.data.astype(np.float64)
