"""Operators as named arrays: the keys that model files and plan files share."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from fastttkf.checks import Array, SparseMatrix, integer, real_array, refuse_dense
from fastttkf.errors import InputError
from fastttkf.model.operators import Dense, Diagonal, Operator, Sparse, Train
from fastttkf.tt import TTMatrix

_CSR_PARTS = ("data", "indices", "indptr", "shape")
PART = re.compile(r"(.+)_(core\d+|data|indices|indptr|shape)", re.IGNORECASE)


def encode(name: str, operator: Operator | None, dtype: DTypeLike = np.float64) -> dict[str, Array]:
    """Return the arrays that store an operator under a name."""
    if operator is None:
        return {}
    if isinstance(operator, Diagonal):
        return {name: operator.values.astype(dtype)}
    if isinstance(operator, Train):
        return encode_cores(name, operator.train.cores, dtype)
    if isinstance(operator, Sparse):
        matrix = operator.matrix
        parts = (matrix.data.astype(dtype), matrix.indices, matrix.indptr, np.array(matrix.shape))
        return {f"{name}_{key}": part for key, part in zip(_CSR_PARTS, parts, strict=True)}
    matrix = operator.matrix if isinstance(operator, Dense) else operator.to_dense()
    return {name: np.ascontiguousarray(matrix, dtype)}


def encode_cores(
    name: str, cores: Sequence[Array], dtype: DTypeLike = np.float64
) -> dict[str, Array]:
    """Return the arrays that store a train under a name."""
    return {f"{name}_core{k}": core.astype(dtype) for k, core in enumerate(cores)}


def decode(name: str, arrays: Mapping[str, Any], train: Any = TTMatrix) -> Any:
    """Return what is stored under a name: an array, a sparse matrix, a train, or None."""
    parts = [m[2] for key in arrays if (m := PART.fullmatch(key)) and m[1] == name]
    cores = sum(part.startswith("core") for part in parts)
    if (name in arrays) + bool(cores) + (len(parts) > cores) > 1:
        raise InputError(f"{name} is given in two forms; keep one of a matrix, TT cores and CSR")
    if not parts:
        return arrays.get(name)
    keys = [f"{name}_{part}" for part in [f"core{k}" for k in range(cores)] or _CSR_PARTS]
    if absent := [key for key in keys if key not in arrays]:
        raise InputError(f"{name} is incomplete: {', '.join(absent)} is missing")
    try:
        values = [arrays[key] for key in keys]
        return train(values) if cores else _csr(*values)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _csr(data: Array, indices: Array, indptr: Array, shape: Array) -> SparseMatrix:
    data, indices, indptr, shape = (
        real_array(key, part).ravel()
        for key, part in zip(_CSR_PARTS, (data, indices, indptr, shape), strict=True)
    )
    if len(shape) != 2:
        raise InputError("shape must hold the number of rows and the number of columns")
    rows, columns = (integer("shape", size) for size in shape)
    refuse_dense("one row", (columns,))
    if len(indptr) != rows + 1 or len(indices) != len(data):
        raise InputError(f"indptr must hold {rows + 1} numbers, and indices as many as data")
    whole = (indptr == np.floor(indptr)).all() and (indices == np.floor(indices)).all()
    if not whole or indptr[0] != 0 or indptr[-1] != len(data) or (indptr[1:] < indptr[:-1]).any():
        raise InputError(f"indptr must rise from 0 to {len(data)}, and indices be whole numbers")
    if len(indices) and (indices.min() < 0 or indices.max() >= columns):
        raise InputError(f"indices must lie from 0 to {columns - 1}")
    parts = (data.astype(np.float64), indices.astype(np.int64), indptr.astype(np.int64))
    return scipy.sparse.csr_array(parts, shape=(rows, columns))
