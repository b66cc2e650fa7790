"""Solving the normal equations of a fit many times over."""

from collections.abc import Callable

import scipy.linalg
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix, densified, is_sparse
from fastttkf.model.covariance import symmetric_factors


def solver(normal: Array | SparseMatrix) -> Callable[[Array], Array]:
    """Return the function that solves with a positive matrix."""
    if is_sparse(normal) and normal.shape[0] > 1000:
        return symmetric_factors(normal).solve
    inverse = scipy.linalg.inv(densified(normal))
    return inverse.__matmul__
