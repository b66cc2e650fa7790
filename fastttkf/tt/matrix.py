"""A matrix as a tensor train, and the ways to make one."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.checks import (
    Array,
    SparseMatrix,
    finite_array,
    flat_indices,
    is_sparse,
    mode_indices,
    mode_sizes,
    real_array,
    refuse_dense,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.tt import compute, cores
from fastttkf.tt.sizes import Shape
from fastttkf.tt.train import BaseTrain, rounded

_Train = TypeVar("_Train", bound=BaseTrain)


class TTMatrix(BaseTrain):
    """A matrix as a tensor train, with a row index and a column index in each core.

        M[(i₁, ..., i_d), (j₁, ..., j_d)] = G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :]

    It has the arithmetic of a `TT`, and `@` with a train or a dense array.

    Parameters
    ----------
    cores
        The arrays G, of shape (r, rows, columns, r'). Each r is the r' before it, and the outer
        two are 1.

    References
    ----------
    K. Batselier, Z. Chen and N. Wong, "A Tensor Network Kalman filter with an application in
    recursive MIMO Volterra system identification", Automatica 84, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from fastttkf import TTMatrix
    >>> swap = np.reshape([[0, 1], [1, 0]], (1, 2, 2, 1))
    >>> TTMatrix([swap, swap]) @ np.array([1, 2, 3, 4])
    array([4., 3., 2., 1.])
    """

    _AXES = 4

    @property
    def row_modes(self) -> tuple[int, ...]:
        """The rows of each core."""
        return self._shape.rows

    @property
    def column_modes(self) -> tuple[int, ...]:
        """The columns of each core."""
        return self._shape.columns

    @classmethod
    def from_dense(
        cls,
        array: ArrayLike,
        modes: ArrayLike,
        column_modes: ArrayLike | None = None,
        rank: int | None = None,
        tol: float | None = None,
    ) -> "TTMatrix":
        """Return a matrix as a train, by a truncated SVD at each cut (the TT-SVD).

        Parameters
        ----------
        array
            The matrix.
        modes, column_modes
            Sizes that multiply to the number of rows and of columns. By default they are the same.
        rank, tol
            The largest rank and the relative error, as in `round`.

        Examples
        --------
        >>> import numpy as np
        >>> from fastttkf import TTMatrix
        >>> TTMatrix.from_dense(np.eye(8), [2, 2, 2], tol=1e-6)
        <TTMatrix: 8x8, ranks (1, 1, 1, 1)>
        """
        matrix = finite_array("the matrix", array)
        rows, columns = _matrix_modes(matrix.shape, modes, column_modes)
        cap, allowed = compute.limits(rank, tol)
        values = cores.interleave(matrix, rows, columns)
        return cls._from_raw(compute.decomposed(values, Shape.capped(rows, columns, cap), allowed))

    @classmethod
    def from_sparse(
        cls, matrix: SparseMatrix, modes: ArrayLike, column_modes: ArrayLike | None = None
    ) -> "TTMatrix":
        """Return a SciPy sparse matrix exactly, at the lowest ranks, without making it dense."""
        entries = scipy.sparse.coo_array(matrix)
        values = finite_array("the matrix", entries.data)
        sizes = _matrix_modes(entries.shape, modes, column_modes)
        return cls(cores.from_entries(entries.row, entries.col, values, *sizes))

    @classmethod
    def from_row_kronecker(cls, factors: Sequence[ArrayLike]) -> "TTMatrix":
        """Return the matrix M with the rows M[i] = F₁[i] ⊗ ⋯ ⊗ F_d[i], for the factors F.

        All its rows are in the first core, and its ranks are the lowest possible.

        References
        ----------
        K. Batselier and N. Wong, "Matrix output extension of the tensor network Kalman filter with
        an application in MIMO Volterra system identification", Automatica 95, 2018.
        """
        pieces = [finite_array(f"factor {k}", factor) for k, factor in enumerate(factors)]
        if not pieces or any(p.ndim != 2 or len(p) != len(pieces[0]) or not p.size for p in pieces):
            raise InputError("the factors must be matrices with the same number of rows")
        return cls._from_raw(compute.row_kronecker(pieces)).round()

    @property
    def T(self) -> "TTMatrix":
        """The transpose."""
        return TTMatrix(core.transpose(0, 2, 1, 3) for core in self._matrix_cores)

    def _match_columns(self, other: BaseTrain) -> None:
        if not isinstance(other, BaseTrain) or other._shape.rows != self.column_modes:
            raise InputError(f"the product needs a train with the row modes {self.column_modes}")

    def __matmul__(self, other: Any) -> Any:
        """Multiply with a train, exactly, or with a dense vector or matrix."""
        if isinstance(other, BaseTrain):
            self._match_columns(other)
            return other._from_matrix_cores(
                cores.pair("aijb,cjkd->acikbd", self._matrix_cores, other._matrix_cores)
            )
        x = real_array("the right factor", other)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise InputError(f"{self!r} cannot multiply an array of {size_text(x.shape)}")
        return cores.apply(self._matrix_cores, x.reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])

    def multiply(
        self,
        other: _Train,
        rank: int | None = None,
        *,
        tol: float | None = None,
        method: str = "svd",
        seed: int = 0,
    ) -> _Train:
        """Return `(self @ other).round(...)` without forming the large cores of the product.

        Examples
        --------
        >>> from fastttkf import kron
        >>> shear = kron([[1, 1], [0, 1]], [[1, 1], [0, 1]])
        >>> shear.multiply(shear, rank=1).submatrix([0], [0, 1, 2, 3]).round(6)
        array([[1., 2., 2., 4.]])
        """
        self._match_columns(other)
        return other._from_raw(rounded([self._raw, other._raw], rank, tol, method, seed))

    def submatrix(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Return M[numpy.ix_(rows, columns)] as a dense matrix."""
        if max(self.shape) >= 2**63:
            down = [i.reshape(-1, 1) for i in mode_indices(rows, self.row_modes)]
            across = [j.ravel() for j in mode_indices(columns, self.column_modes)]
            return cores.at(self._matrix_cores, down, across)
        i, j = (
            flat_indices(k, n).ravel() for k, n in zip((rows, columns), self.shape, strict=True)
        )
        return compute.entries(self._raw, i[:, None], j)

    def columns(self, indices: ArrayLike, rank: int | None = None) -> "TTMatrix":
        """Return M[:, indices] as a train of at most this rank, all columns in its first core."""
        return self.multiply(selection(indices, self.column_modes).T, rank)


def selection(indices: ArrayLike, modes: tuple[int, ...]) -> TTMatrix:
    """Return the rows of the identity at these flat indices, all in the first core."""
    by_mode = [index.ravel() for index in mode_indices(indices, modes)]
    if not by_mode[0].size:
        raise InputError("indices is empty; choose at least one")
    digits = zip(by_mode, modes, strict=True)
    pieces = [np.equal.outer(digit, np.arange(n)).astype(np.float64) for digit, n in digits]
    return TTMatrix._from_raw(compute.row_kronecker(pieces))


def _matrix_modes(
    shape: tuple[int, ...], modes: ArrayLike, columns: ArrayLike | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if len(shape) != 2:
        raise InputError(f"the matrix is {size_text(shape)}; it must have two axes")
    rows = mode_sizes("modes", modes, shape[0])
    columns = mode_sizes("column_modes", modes if columns is None else columns, shape[1])
    if len(rows) != len(columns):
        raise InputError(f"modes {rows} and column_modes {columns} must be equally many")
    return rows, columns


def kron(*factors: ArrayLike | SparseMatrix | TTMatrix) -> TTMatrix:
    """Return the Kronecker product F₁ ⊗ F₂ ⊗ ⋯, as numpy.kron does, without forming it.

    Parameters
    ----------
    *factors
        Each is a dense or sparse matrix, a vector (a diagonal), a scalar or a TTMatrix.

    Returns
    -------
    TTMatrix
        It has one core of rank 1 for each matrix or vector, and the cores of each TTMatrix.

    References
    ----------
    K. Batselier, Z. Chen and N. Wong, "A Tensor Network Kalman filter with an application in
    recursive MIMO Volterra system identification", Automatica 84, 2017.

    Examples
    --------
    >>> from fastttkf import kron
    >>> kron(*[[[0.9, 0.1], [0.1, 0.9]]] * 30).shape
    (1073741824, 1073741824)
    >>> kron([1, 2], [[1, 10]]).to_dense()
    array([[ 1., 10.,  0.,  0.],
           [ 0.,  0.,  2., 20.]])
    """
    parts = []
    weight = 1.0
    for k, factor in enumerate(factors):
        if isinstance(factor, TTMatrix):
            parts += factor.cores
            continue
        if is_sparse(factor):
            refuse_dense(f"factor {k}", factor.shape)
            factor = factor.toarray()
        array = finite_array(f"factor {k}", factor)
        if array.ndim > 2:
            raise InputError(f"factor {k} is {size_text(array.shape)}; it must be a matrix")
        if array.ndim == 0:
            weight *= float(array)
        else:
            parts.append((np.diag(array) if array.ndim == 1 else array)[None, :, :, None])
    if not parts:
        raise InputError("kron needs at least one matrix")
    return TTMatrix(parts) * weight
