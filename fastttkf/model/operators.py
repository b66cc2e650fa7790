"""The matrices of a model, each kept in the form in which it was given."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from fastttkf.checks import (
    Array,
    SparseMatrix,
    densified,
    finite_array,
    is_sparse,
    real_array,
    refuse_dense,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.tt import TTMatrix


class Operator(ABC):
    """A matrix that can be applied, transposed and written out, whatever its storage."""

    shape: tuple[int, int]

    @abstractmethod
    def to_dense(self) -> Array:
        """Return the matrix as a new float64 array."""

    @abstractmethod
    def __matmul__(self, x: Array) -> Array:
        """Return the product with a dense vector or matrix."""

    @property
    @abstractmethod
    def T(self) -> "Operator":
        """The transpose."""

    def to_sparse(self) -> SparseMatrix:
        """Return the matrix in CSR form."""
        return scipy.sparse.csr_array(self.to_dense())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype)

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} operator, {size_text(self.shape)}>"


#: What users may give for a matrix.
MatrixLike: TypeAlias = ArrayLike | SparseMatrix | TTMatrix | Operator


class Diagonal(Operator):
    """A diagonal matrix. One value stands for all of them, however many there are."""

    def __init__(self, values: Array, size: int) -> None:
        same = bool((values == values.flat[0]).all())
        self.values = np.asarray(values.flat[0]) if same else values
        self.shape = (size, size)

    def entries(self) -> Array:
        """Return the whole diagonal, read-only."""
        return np.broadcast_to(self.values, self.shape[0])

    def to_dense(self) -> Array:
        refuse_dense("a diagonal matrix", self.shape)
        return np.diag(self.entries().astype(np.float64))

    def to_sparse(self) -> SparseMatrix:
        refuse_dense("a diagonal", self.shape[:1])
        return scipy.sparse.diags_array(self.entries().copy(), format="csr")

    def __matmul__(self, x: Array) -> Array:
        return (self.values * x.T).T

    @property
    def T(self) -> Operator:
        return self


class Dense(Operator):
    """A matrix with every entry stored."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    def to_dense(self) -> Array:
        return self.matrix.astype(np.float64, order="C")

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ x

    @property
    def T(self) -> Operator:
        return Dense(self.matrix.T)


class Sparse(Operator):
    """A matrix in canonical CSR form."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def to_dense(self) -> Array:
        refuse_dense("a sparse matrix", self.shape)
        return np.asarray(self.matrix.toarray(), np.float64)

    def to_sparse(self) -> SparseMatrix:
        return self.matrix

    def __matmul__(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    @property
    def T(self) -> Operator:
        return Sparse(self.matrix.T)


class Train(Operator):
    """A TT-matrix, of which a Kronecker product is the case of rank 1."""

    def __init__(self, train: TTMatrix) -> None:
        self.train = train
        self.shape = (train.shape[0], train.shape[1])

    def to_dense(self) -> Array:
        return self.train.to_dense()

    def __matmul__(self, x: Array) -> Array:
        return np.asarray(self.train @ x)

    @property
    def T(self) -> Operator:
        return Train(self.train.T)


class Formula(Operator):
    """A covariance that is valid by construction, and is computed only when it is needed."""

    def __init__(self, compute: Callable[[], Array], size: int) -> None:
        self._compute = compute
        self.shape = (size, size)

    def to_dense(self) -> Array:
        refuse_dense("the covariance", self.shape)
        return self._compute()

    def __matmul__(self, x: Array) -> Array:
        return self.to_dense() @ x

    @property
    def T(self) -> Operator:
        return self


class Combination(Operator):
    """A sum of products of operators."""

    def __init__(self, terms: Sequence[Sequence[Operator]]) -> None:
        self._terms = terms
        self.shape = (terms[0][0].shape[0], terms[0][-1].shape[1])

    def to_dense(self) -> Array:
        refuse_dense("the matrix", self.shape)
        return self @ np.eye(self.shape[1])

    def __matmul__(self, x: ArrayLike) -> Array:
        x = np.asarray(real_array("the right factor", x), np.float64)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise InputError(f"{self!r} cannot multiply an array of {size_text(x.shape)}")
        products = (functools.reduce(lambda v, m: m @ v, term[::-1], x) for term in self._terms)
        return functools.reduce(np.add, products)

    @property
    def T(self) -> Operator:
        return Combination([[factor.T for factor in term[::-1]] for term in self._terms])


class Response(Operator):
    """A matrix that is known only by what it does to one vector."""

    def __init__(self, respond: Callable[[Array], Array], shape: tuple[int, int]) -> None:
        self._respond, self.shape = respond, shape

    def to_dense(self) -> Array:
        refuse_dense("the matrix", self.shape)
        return self @ np.eye(self.shape[1])

    def __matmul__(self, x: ArrayLike) -> Array:
        return np.apply_along_axis(self._respond, 0, finite_array("the right factor", x))

    @property
    def T(self) -> Operator:
        return Dense(self.to_dense().T)


def scalar_of(operator: Operator) -> float | None:
    """Return s if the operator is s times the identity."""
    if isinstance(operator, Diagonal) and operator.values.ndim == 0:
        return float(operator.values)
    return None


def parse(name: str, value: MatrixLike) -> Operator | Array:
    """Return a matrix as an operator, or a scalar or vector, whose meaning depends on its place."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, TTMatrix):
        return Train(value)
    if is_sparse(value) and value.ndim == 2 and 0 not in value.shape:
        entries = value.tocoo()
        data = real_array(name, entries.data).astype(np.float64)
        if not np.isfinite(data).all():
            raise InputError(f"{name} holds NaN or infinity; it must be finite")
        refuse_dense(f"the row index of {name}", value.shape[:1])
        return _simplest(Sparse(scipy.sparse.coo_array((data, entries.coords), value.shape)))
    array = finite_array(name, densified(value))
    if array.ndim > 2 or not array.size:
        raise InputError(f"{name} is {size_text(array.shape)}; it must be a matrix with entries")
    if array.size == 1:
        return array.reshape(())
    return _simplest(Dense(array)) if array.ndim == 2 else array


def _simplest(operator: Dense | Sparse) -> Operator:
    """Return a diagonal, or a mostly empty, matrix as such."""
    matrix = operator.matrix
    rows, columns = operator.shape
    filled = operator.matrix.nnz if isinstance(operator, Sparse) else np.count_nonzero(matrix)
    if rows == columns and filled == np.count_nonzero(diagonal := matrix.diagonal()):
        return Diagonal(diagonal.copy(), rows)
    if isinstance(operator, Dense) and filled * 16 < rows * columns:
        return Sparse(matrix)
    return operator
