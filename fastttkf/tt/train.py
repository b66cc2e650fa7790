"""A vector as a tensor train, and the algebra that it shares with a matrix."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastttkf.checks import (
    Array,
    choice,
    finite_array,
    flat_indices,
    integer,
    mode_indices,
    mode_sizes,
    number,
    refuse_dense,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.tt import compute, cores, sizes
from fastttkf.tt.sizes import Shape

_SAFE_EXPONENT = 400  # of two, so that a square is in range too


class BaseTrain:
    """What TT and TTMatrix share. A vector is kept as a matrix with one column in each core."""

    _AXES: ClassVar[int]
    __array_ufunc__ = None  # So that NumPy's scalars leave `scalar * train` to __rmul__.

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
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
        parts = [core.reshape(*core.shape[:2], -1, core.shape[-1]) for core in arrays]
        ranks, rows, columns, _ = zip(*(core.shape for core in parts), strict=True)
        dims = Shape(rows, columns, (*ranks, 1)).dims()
        self._arrays = dims, _numbers(parts, dims)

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
    def _from_matrix_cores(cls, parts: Iterable[Array]) -> Self:
        return cls._kind()(core if cls._AXES == 4 else core[:, :, 0] for core in parts)

    @property
    def _raw(self) -> compute.Raw:
        return self._arrays

    @property
    def _shape(self) -> Shape:
        return compute.shape_of(self._raw[0])

    @property
    def _matrix_cores(self) -> list[Array]:
        dims, data = self._raw
        data = data.view()
        offsets = dims[:, -1].tolist()
        data.flags.writeable = False
        places = zip(offsets, offsets[1:], compute.shape_of(dims).cores, strict=False)
        return [data[start:stop].reshape(shape) for start, stop, shape in places]

    @property
    def cores(self) -> list[Array]:
        """The cores, read-only."""
        return [core if self._AXES == 4 else core[:, :, 0] for core in self._matrix_cores]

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
        return cores.expand(self._matrix_cores).reshape(self.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype)

    def values(self, indices: ArrayLike) -> Array:
        """Return the entries at these flat indices into `to_dense()`.

        A train of 2**63 entries or more also takes a table with one multi-index in each row.

        Examples
        --------
        >>> from fastttkf import TT
        >>> TT([[[[1], [2]]], [[[1], [10]]]]).values([0, 3])
        array([ 1., 20.])
        """
        if math.prod(self.shape) >= 2**63:
            table = np.ndim(indices) > 1 and np.shape(indices)[-1] == len(self._modes)
            if table:
                return np.asarray(self[tuple(np.moveaxis(np.asarray(indices), -1, 0))])
            return np.asarray(self[tuple(mode_indices(indices, self._modes))])
        flat = flat_indices(indices, math.prod(self.shape))
        return compute.entries(self._raw, *np.divmod(flat, math.prod(self.shape[1:])))

    @property
    def _modes(self) -> tuple[int, ...]:
        return sum(self._shape[: self._AXES - 2], ())

    def __getitem__(self, indices: Any) -> Any:
        """Take an index, or an array of them, for each mode. A matrix's row modes come first."""
        given = indices if isinstance(indices, tuple) else (indices,)
        modes = self._modes
        if len(given) != len(modes):
            raise InputError(f"the train needs {len(modes)} indices, one for each mode")
        checked = list(map(flat_indices, given, modes))
        parts = self._matrix_cores
        columns = checked[len(parts) :] or [np.zeros((), np.int64)] * len(parts)
        return cores.at(parts, checked[: len(parts)], columns)[()]

    __iter__ = None

    def round(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        method: str = "svd",
        seed: int = 0,
    ) -> Self:
        """Return a nearby train y of lower rank.

        With method "svd", ‖y − x‖ ≤ tol · ‖x‖ unless `rank` is too low for that.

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

        Returns
        -------
        TT or TTMatrix

        References
        ----------
        A. P. van Koppen, "Improving the Computational Speed of a Tensor-Networked Kalman Filter
        for Streaming Video Completion", MSc thesis, TU Delft, 2022.

        Examples
        --------
        >>> from fastttkf import TT
        >>> x = TT([[[[1], [2]]], [[[1], [10]]]])
        >>> (x + x).ranks, (x + x).round(tol=1e-6).ranks
        ((1, 2, 1), (1, 1, 1))
        """
        return self._from_raw(rounded([self._raw], rank, tol, method, seed))

    def orthogonalise(self) -> Self:
        """Return the same tensor, with every core but the last left-orthogonal.

        A core G is left-orthogonal if Σᵢ G[i]ᵀ G[i] = I.
        """
        return self.round(sizes.UNCAPPED, method="otr")

    def _match(self, other: object) -> None:
        if not isinstance(other, self._kind()) or self._shape[:2] != other._shape[:2]:
            raise InputError(f"{self!r} and {other!r} must be of one kind, with the same modes")

    def __add__(self, other: Self) -> Self:
        self._match(other)
        return self._from_matrix_cores(cores.add(self._matrix_cores, other._matrix_cores))

    def __sub__(self, other: Self) -> Self:
        self._match(other)
        return self + -other

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, other: "float | Self") -> Self:
        """Multiply by a number, or entry by entry with a train."""
        if isinstance(other, numbers.Real):
            return self._from_matrix_cores(
                cores.scaled(self._matrix_cores, number("the factor", other))
            )
        self._match(other)
        assert isinstance(other, BaseTrain)
        return self._from_matrix_cores(
            cores.pair("aijb,cijd->acijbd", self._matrix_cores, other._matrix_cores)
        )

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Self:
        return self * (1 / other)

    def dot(self, other: Self) -> float:
        """Return Σᵢ x[i] · other[i], the sum of the products of matching entries."""
        self._match(other)
        return cores.inner(self._matrix_cores, other._matrix_cores)

    def norm(self) -> float:
        """Return √(Σᵢ x[i]²), accurately even for a difference of nearly equal trains."""
        return cores.norm(self._matrix_cores)

    def kron(self, other: Self) -> Self:
        """Return x ⊗ other, as numpy.kron does. Its cores are this train's, then the other's."""
        if not isinstance(other, self._kind()):
            raise InputError(f"the Kronecker product of {self!r} needs another of its kind")
        return self._from_matrix_cores(self._matrix_cores + other._matrix_cores)


def _numbers(parts: list[Array], dims: Array) -> Array:
    """Return the cores end to end, rescaled if a product of some of them might leave the range."""
    data = np.concatenate([core.ravel() for core in parts])
    exponents = np.frexp(np.maximum.reduceat(abs(data), dims[:-1, -1]))[1]
    if abs(np.cumsum(exponents)).max() < _SAFE_EXPONENT:
        return data
    return np.concatenate([core.ravel() for core in cores.balanced(parts)])


def rounded(
    factors: list[compute.Raw], rank: int | None, tol: float | None, method: str, seed: int
) -> compute.Raw:
    """Round a train, or the product of two, with a user's settings."""
    cap, allowed = compute.limits(rank, tol)
    if method == "svd":
        return compute.rounded(factors, cap, allowed, sizes.METHODS["svd"])
    code = sizes.METHODS[choice("method", method, sizes.METHODS)]
    if rank is None:
        raise InputError(f"method {method!r} needs a rank; only 'svd' can find one from tol")
    raw = compute.rounded(factors, cap, 0.0, code, integer("seed", seed or 0, 0))
    return rounded([raw], None, tol, "svd", 0) if tol else raw


class TT(BaseTrain):
    """A vector as a tensor train: each entry is a product of d small matrices.

        x[i₁, ..., i_d] = G₁[:, i₁, :] G₂[:, i₂, :] ⋯ G_d[:, i_d, :]

    The first index varies slowest. Trains can be added, subtracted and multiplied (by a number or
    entry by entry). Sums add the ranks and products multiply them; `round` lowers them again.

    Parameters
    ----------
    cores
        The arrays G, of shape (r, n, r'). Each r is the r' before it, and the outer two are 1.

    References
    ----------
    K. Batselier, Z. Chen and N. Wong, "A Tensor Network Kalman filter with an application in
    recursive MIMO Volterra system identification", Automatica 84, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from fastttkf import TT
    >>> x = TT([np.reshape([1, 2], (1, 2, 1)), np.reshape([1, 10, 100], (1, 3, 1))])
    >>> x.modes, x.ranks
    ((2, 3), (1, 1, 1))
    >>> x.to_dense()
    array([  1.,  10., 100.,   2.,  20., 200.])
    """

    _AXES = 3

    @property
    def modes(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._shape.rows

    @classmethod
    def from_dense(
        cls,
        array: ArrayLike,
        modes: ArrayLike | None = None,
        rank: int | None = None,
        tol: float | None = None,
    ) -> "TT":
        """Return an array as a train, by a truncated SVD at each cut (the TT-SVD).

        Parameters
        ----------
        array
            The entries, in C order.
        modes
            Sizes that multiply to the number of entries. By default, the array's shape.
        rank, tol
            The largest rank and the relative error, as in `round`.

        Examples
        --------
        A sampled sine has rank 2.

        >>> import numpy as np
        >>> from fastttkf import TT
        >>> TT.from_dense(np.sin(np.arange(64)), [4, 4, 4], tol=1e-6).ranks
        (1, 2, 2, 1)
        """
        values = finite_array("the array", array)
        modes = mode_sizes("modes", (values.shape or 1) if modes is None else modes, values.size)
        cap, allowed = compute.limits(rank, tol)
        shape = Shape.capped(modes, (1,) * len(modes), cap)
        return cls._from_raw(compute.decomposed(values.ravel(), shape, allowed))

    def refit(self, array: ArrayLike, sweeps: int = 1) -> "TT":
        """Return a train y of these ranks for a new array, by alternating least squares.

        Each of the `sweeps` passes lowers ‖y − array‖ one core at a time, starting from this train.
        For a stream of similar vectors this is cheaper than `from_dense`, since it takes no SVD.

        References
        ----------
        D. Gedon, "Tensor Network Kalman Filter for Large-Scale MIMO Systems", MSc thesis, TU Delft,
        2019, section 2-3-3.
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
