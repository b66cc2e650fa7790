"""The checked matrices of a `dense` plan, and what is worked out from them when it is needed."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.packed import DIAGONAL, SPARSE
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense, Operator
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import Request, read_only
from fastttkf.runtime.packing import Matrices

#: States up to which the root form is nearly as quick as the covariance form, and so is kept.
ROOT_UP_TO = 4
_NO_VARIANCE = 1e-12  # as a share of the least process noise


class Constants:
    """What the filters of one plan share."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = n, p, q = contents.sizes()
        sizes = {"Q": n, "R": p, "P0": n}
        self.roots = {
            name: stored_root(contents.arrays, name, sizes[name], contents.dtype) for name in sizes
        }
        shapes = {"A": (n, n), "B": (n, q), "C": (p, n), "D": (p, q), "Q": (n, n), "R": (p, p)}
        #: Of the matrices that `retune` can replace.
        self.shapes = {name: shape for name, shape in shapes.items() if all(shape)}
        self.diffuse = contents.settings.get("diffuse") is True
        self.may_square = contents.dtype == np.float64 and n > ROOT_UP_TO

    def matrix(self, name: str) -> Operator:
        """Return A or C."""
        return self._contents.operator(name, *self.shapes[name])

    @functools.cached_property
    def C(self) -> Array:
        """With every entry stored."""
        C = self.matrix("C")
        entries = C.matrix if isinstance(C, Dense) else C.to_dense()
        return np.ascontiguousarray(entries, self.matrices.dtype)

    @functools.cached_property
    def sparse_A(self) -> tuple[Array, Array, Array]:
        """The rows' starts, the columns and the entries of A, or of none if it is not sparse."""
        if not (self.may_square and self.matrices.kind_of_A in (DIAGONAL, SPARSE)):
            return np.zeros(2, np.int64), np.zeros(0, np.int64), np.zeros(0, self.matrices.dtype)
        A = self.matrix("A").to_sparse()
        starts, columns = (part.astype(np.int64) for part in (A.indptr, A.indices))
        return starts, columns, A.data.astype(self.matrices.dtype)

    @functools.cached_property
    def floors(self) -> Array:
        """The variances at which states that no noise drives count as known."""
        process, first = (variances_of(self.roots[name]) for name in ("Q", "P0"))
        least = process[process > 0].min(initial=np.inf) if process.any() else 0.0
        return np.where(process > 0, 0.0, _NO_VARIANCE * np.minimum(first, least))

    @functools.cached_property
    def settled_gain(self) -> Operator:
        """The gain that the filter settles to. It raises Diverged if there is none."""
        from fastttkf.methods.steady import solution

        Q, R = (covariance_of(self.roots[name]) for name in "QR")
        model = Model(self.matrix("A"), self.matrix("C"), Q, R)
        return Dense(read_only(solution.stable_gain(model, Request(np.dtype(float))).gain))


def stored_root(arrays: Mapping[str, Array], name: str, size: int, dtype: np.dtype[Any]) -> Array:
    """Return an upper-triangular root, or a diagonal one as a vector."""
    diagonal = np.ndim(arrays.get(f"{name}_root", 0)) == 1
    return checked_array(arrays, f"{name}_root", (size,) if diagonal else (size, size), dtype)


def covariance_of(root: Array) -> Array:
    """Return the covariance of a root, which for a diagonal is a vector."""
    root = root.astype(np.float64)
    return root * root if root.ndim == 1 else root.T @ root


def variances_of(root: Array) -> Array:
    """Return the diagonal of that covariance."""
    return np.square(np.atleast_2d(root), dtype=np.float64).sum(axis=0)
