"""Vectors and matrices as tensor trains, and their algebra."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from fastttkf.checks import (
    Array,
    choice,
    finite_array,
    flat_indices,
    integer,
    mode_sizes,
    number,
    real_array,
    refuse_dense,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.tt import compute, cores, layout
from fastttkf.tt.layout import Shape


class _Train:
    """What TT and TTMatrix share. A vector is kept as a matrix with one column in each core."""

    _AXES: ClassVar[int]
    __array_ufunc__ = None  # So that NumPy's scalars leave `scalar * train` to __rmul__.

    def __init__(self, cores: Iterable[Any]) -> None:
        if not isinstance(cores, Iterable):
            raise InputError("cores must be a list of arrays")
        arrays = [finite_array(f"core {k}", core) for k, core in enumerate(cores)]
        form = "(r, n, r')" if self._AXES == 3 else "(r, rows, columns, r')"
        rank = 1
        for k, core in enumerate(arrays):
            if core.ndim != self._AXES or core.shape[0] != rank or not core.size:
                raise InputError(
                    f"core {k} is {size_text(core.shape)}; it must be {form} with r = {rank}"
                )
            rank = core.shape[-1]
        if rank != 1 or not arrays:
            raise InputError(f"a train needs at least one core {form}, and r' = 1 in the last")
        blocks = [core.reshape(*core.shape[:2], -1, core.shape[-1]) for core in arrays]
        ranks, rows, columns, _ = zip(*(block.shape for block in blocks), strict=True)
        dims = Shape(rows, columns, (*ranks, 1)).dims()
        self._arrays = dims, np.concatenate([block.ravel() for block in blocks])

    @classmethod
    def _kind(cls) -> Any:
        """Return the class of this train's results."""
        return cls

    @classmethod
    def _from_raw(cls, raw: compute.Raw) -> Self:
        """Wrap the arrays without a copy, so that the train follows what a filter writes there."""
        train: Self = object.__new__(cls._kind())
        train._arrays = raw
        return train

    @classmethod
    def _from_blocks(cls, blocks: Iterable[Array]) -> Self:
        return cls._kind()(block if cls._AXES == 4 else block[:, :, 0] for block in blocks)

    @property
    def _raw(self) -> compute.Raw:
        return self._arrays

    @property
    def _shape(self) -> Shape:
        return compute.shape_of(self._raw[0])

    @property
    def _blocks(self) -> list[Array]:
        dims, data = self._raw
        data, offsets = data.view(), dims[:, -1].tolist()
        data.flags.writeable = False
        places = zip(offsets, offsets[1:], compute.shape_of(dims).cores, strict=False)
        return [data[start:stop].reshape(shape) for start, stop, shape in places]

    @property
    def cores(self) -> list[Array]:
        """The cores, read-only."""
        return [block if self._AXES == 4 else block[:, :, 0] for block in self._blocks]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks, which begin and end with 1."""
        return self._shape.ranks

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `to_dense()`."""
        return tuple(map(math.prod, self._shape[: self._AXES - 2]))

    def __repr__(self) -> str:
        return f"<{self._kind().__name__}: {size_text(self.shape)}, ranks {self.ranks}>"

    def copy(self) -> Self:
        """Return a train with its own numbers, which no filter overwrites."""
        dims, data = self._raw
        return self._from_raw((dims.copy(), data[: dims[-1, -1]].copy()))

    def to_dense(self) -> Array:
        """Return the vector or matrix as an array. It may have up to 2**27 entries."""
        refuse_dense("the tensor train", self.shape, limit=2**27)
        return cores.expand(self._blocks).reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype)

    def values(self, indices: Any) -> Array:
        """Return the entries at these flat indices into `to_dense()`."""
        flat = flat_indices(indices, math.prod(self.shape))
        return compute.entries(self._raw, *np.divmod(flat, math.prod(self.shape[1:])))

    def round(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        method: str = "svd",
        seed: int = 0,
    ) -> Self:
        """Return a nearby train of lower rank.

        Parameters
        ----------
        rank
            The largest rank to keep.
        tol
            The relative error in the Frobenius norm that may be spent on lower ranks. By default
            only what floating point cannot tell from zero is dropped.
        method
            "svd", or one of the faster and less exact randomised methods, which need a rank:
            "otr" (orthogonalise, then randomise), "rto" (the reverse) and "tsr" (two-sided).
        """
        return self._from_raw(_round([self._raw], rank, tol, method, seed))

    def orthogonalise(self) -> Self:
        """Return the same tensor, with every core but the last left-orthogonal."""
        return self.round(layout.UNCAPPED, method="otr")

    def _match(self, other: Any) -> None:
        if not isinstance(other, self._kind()) or self._shape[:2] != other._shape[:2]:
            raise InputError(f"{self!r} and {other!r} must be of one kind, with the same modes")

    def __add__(self, other: Self) -> Self:
        self._match(other)
        return self._from_blocks(cores.add(self._blocks, other._blocks))

    def __sub__(self, other: Self) -> Self:
        self._match(other)
        return self + -other

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, other: Any) -> Self:
        """Multiply by a number, or entry by entry with a train."""
        if isinstance(other, numbers.Real):
            *first, last = self._blocks
            return self._from_blocks([*first, last * number("the factor", other)])
        self._match(other)
        return self._from_blocks(cores.pair("aijb,cijd->acijbd", self._blocks, other._blocks))

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Self:
        return self * (1 / other)

    def dot(self, other: Self) -> float:
        """Return the sum of the products of matching entries."""
        self._match(other)
        return cores.inner(self._blocks, other._blocks)

    def norm(self) -> float:
        """Return the Frobenius norm, accurately even for a difference of nearly equal trains."""
        return cores.norm(self._blocks)

    def kron(self, other: Self) -> Self:
        """Return numpy.kron of the two, whose cores are this train's and then the other's."""
        if not isinstance(other, self._kind()):
            raise InputError(f"the Kronecker product of {self!r} needs another of its kind")
        return self._from_blocks(self._blocks + other._blocks)


def _round(factors: list[compute.Raw], rank: Any, tol: Any, method: Any, seed: Any) -> compute.Raw:
    cap, allowed = compute.limits(rank, tol)
    if method == "svd":
        return compute.rounded(factors, cap, allowed, layout.METHODS["svd"])
    code = layout.METHODS[choice("method", method, layout.METHODS)]
    if rank is None:
        raise InputError(f"method {method!r} needs a rank; only 'svd' can find one from tol")
    raw = compute.rounded(factors, cap, 0.0, code, integer("seed", seed or 0, 0))
    return _round([raw], None, tol, "svd", 0) if tol else raw


class TT(_Train):
    """A vector as a train of cores of shape (r, n, r'). The first mode varies slowest."""

    _AXES = 3

    @property
    def modes(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._shape.rows

    @classmethod
    def from_dense(
        cls, array: Any, modes: Any = None, rank: int | None = None, tol: float | None = None
    ) -> "TT":
        """Return the TT-SVD of an array. `modes` defaults to its shape; see also `round`."""
        values = finite_array("the array", array)
        modes = mode_sizes("modes", (values.shape or 1) if modes is None else modes, values.size)
        cap, allowed = compute.limits(rank, tol)
        shape = Shape.capped(modes, (1,) * len(modes), cap)
        return cls._from_raw(compute.decomposed(values.ravel(), shape, allowed))

    def refit(self, array: Any, sweeps: int = 1) -> "TT":
        """Return a train of these ranks for a new array, by least squares started from this one.

        For a stream of similar vectors this is cheaper than `from_dense`, since it takes no SVD.
        """
        values = finite_array("the array", array).ravel()
        if values.shape != self.shape:
            raise InputError(f"the array has {values.size} entries and the train {self.shape[0]}")
        train = self if cores.ranks_are_useful(self._shape) else self.orthogonalise()
        for _ in range(integer("sweeps", sweeps)):
            train = self._from_raw(compute.decomposed(values, train._shape, start=train._raw[1]))
        return train

    def __matmul__(self, other: "TT") -> float:
        return self.dot(other)


class TTMatrix(_Train):
    """A matrix as a train of cores of shape (r, rows, columns, r')."""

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
        array: Any,
        modes: Any,
        column_modes: Any = None,
        rank: int | None = None,
        tol: float | None = None,
    ) -> "TTMatrix":
        """Return the TT-SVD of a matrix. `column_modes` defaults to the `modes` of its rows."""
        matrix = finite_array("the matrix", array)
        rows, columns = _matrix_modes(matrix.shape, modes, column_modes)
        cap, allowed = compute.limits(rank, tol)
        values = cores.interleave(matrix, rows, columns)
        return cls._from_raw(compute.decomposed(values, Shape.capped(rows, columns, cap), allowed))

    @classmethod
    def from_sparse(cls, matrix: Any, modes: Any, column_modes: Any = None) -> "TTMatrix":
        """Return a SciPy sparse matrix exactly, at the lowest ranks, without making it dense."""
        entries = scipy.sparse.coo_array(matrix)
        values = finite_array("the matrix", entries.data)
        sizes = _matrix_modes(entries.shape, modes, column_modes)
        return cls(cores.from_entries(entries.row, entries.col, values, *sizes))

    @classmethod
    def from_row_kronecker(cls, factors: Sequence[Any]) -> "TTMatrix":
        """Return the matrix whose row i is the Kronecker product of row i of each factor.

        All its rows are in the first core, and its ranks are the lowest possible.
        """
        pieces = [finite_array(f"factor {k}", factor) for k, factor in enumerate(factors)]
        if not pieces or any(p.ndim != 2 or len(p) != len(pieces[0]) or not p.size for p in pieces):
            raise InputError("the factors must be matrices with the same number of rows")
        return cls._from_raw(compute.row_kronecker(pieces)).round()

    @property
    def T(self) -> "TTMatrix":
        """The transpose."""
        return TTMatrix(block.transpose(0, 2, 1, 3) for block in self._blocks)

    def _match_columns(self, other: _Train) -> None:
        if not isinstance(other, _Train) or other._shape.rows != self.column_modes:
            raise InputError(f"the product needs a train with the row modes {self.column_modes}")

    def __matmul__(self, other: Any) -> Any:
        """Multiply with a train, exactly, or with a dense vector or matrix."""
        if isinstance(other, _Train):
            self._match_columns(other)
            return other._from_blocks(cores.pair("aijb,cjkd->acikbd", self._blocks, other._blocks))
        x = real_array("the right factor", other)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise InputError(f"{self!r} cannot multiply an array of {size_text(x.shape)}")
        return cores.apply(self._blocks, x.reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])

    def multiply(
        self,
        other: Any,
        rank: int | None = None,
        *,
        tol: float | None = None,
        method: str = "svd",
        seed: int = 0,
    ) -> Any:
        """Return `(self @ other).round(...)` without forming the large cores of the product."""
        self._match_columns(other)
        return other._from_raw(_round([self._raw, other._raw], rank, tol, method, seed))

    def submatrix(self, rows: Any, columns: Any) -> Array:
        """Return the entries in these rows and columns as a dense matrix."""
        i, j = (
            flat_indices(k, n).ravel() for k, n in zip((rows, columns), self.shape, strict=True)
        )
        return compute.entries(self._raw, i[:, None], j)

    def columns(self, indices: Any, rank: int | None = None) -> "TTMatrix":
        """Return these columns, all in the first core of a train of at most this rank."""
        return self.multiply(selection(indices, self.column_modes).T, rank)


def selection(indices: Any, modes: tuple[int, ...]) -> TTMatrix:
    """Return the rows of the identity at these flat indices, all in the first core."""
    flat = flat_indices(indices, math.prod(modes)).ravel()
    if not flat.size:
        raise InputError("indices is empty; choose at least one")
    digits = zip(np.unravel_index(flat, modes), modes, strict=True)
    pieces = [np.equal.outer(digit, np.arange(n)).astype(np.float64) for digit, n in digits]
    return TTMatrix._from_raw(compute.row_kronecker(pieces))


def _matrix_modes(shape: Any, modes: Any, columns: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if len(shape) != 2:
        raise InputError(f"the matrix is {size_text(shape)}; it must have two axes")
    rows = mode_sizes("modes", modes, shape[0])
    columns = mode_sizes("column_modes", modes if columns is None else columns, shape[1])
    if len(rows) != len(columns):
        raise InputError(f"modes {rows} and column_modes {columns} must be equally many")
    return rows, columns


def kron(*factors: Any) -> TTMatrix:
    """Return numpy.kron of the factors as a TTMatrix, without forming it.

    A factor is a dense or sparse matrix, a vector (a diagonal), a scalar or a TTMatrix.
    """
    blocks, weight = [], 1.0
    for k, factor in enumerate(factors):
        if isinstance(factor, TTMatrix):
            blocks += factor.cores
            continue
        if scipy.sparse.issparse(factor):
            refuse_dense(f"factor {k}", factor.shape)
            factor = factor.toarray()
        array = finite_array(f"factor {k}", factor)
        if array.ndim > 2:
            raise InputError(f"factor {k} is {size_text(array.shape)}; it must be a matrix")
        if array.ndim == 0:
            weight *= float(array)
        else:
            blocks.append((np.diag(array) if array.ndim == 1 else array)[None, :, :, None])
    if not blocks:
        raise InputError("kron needs at least one matrix")
    return TTMatrix(blocks) * weight
