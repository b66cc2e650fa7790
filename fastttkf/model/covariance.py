"""Checking that an operator is a covariance, and taking its square root."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from fastttkf.checks import Array, SparseMatrix
from fastttkf.errors import InputError
from fastttkf.model.operators import Dense, Diagonal, Formula, Operator, Sparse, Train
from fastttkf.tt import TT, TTMatrix, kron

# Relative to the variances, and wide enough for a matrix that was rounded to float32.
_SLACK = 1e-6
_LARGEST_EXPANDED = 2048
_ROOT_DEGREE = 40


def check_covariance(name: str, operator: Operator) -> None:
    """Raise InputError unless the operator is symmetric and positive semidefinite."""
    fault = _fault(operator)
    if fault:
        raise InputError(f"{name} {fault}; a covariance must be symmetric positive semidefinite")


def _fault(operator: Operator) -> str | None:
    if isinstance(operator, Formula):
        return None
    if isinstance(operator, Diagonal):
        lowest = operator.values.min()
        return f"has the negative variance {lowest:g}" if lowest < 0 else None
    if isinstance(operator, Train):
        if operator.shape[0] > _LARGEST_EXPANDED:
            return _train_fault(operator)
        operator = Dense(operator.to_dense())
    assert isinstance(operator, Dense | Sparse)
    matrix = operator.matrix
    variances = matrix.diagonal()
    floor = 1e-14 * abs(matrix).max()
    if variances.min() < -floor:
        return f"has the negative variance {variances.min():g}"
    # Correlations, so that a fault among small variances is not hidden by large ones.
    deviations = np.sqrt(np.where(variances > 0, variances, floor / _SLACK or 1.0))
    scaling = scipy.sparse.diags_array(1 / deviations)
    correlation = scaling @ matrix @ scaling
    if abs(correlation - correlation.T).max() > _SLACK:
        return "is not symmetric"
    jitter = _SLACK * scipy.sparse.eye_array(len(deviations))
    try:
        if isinstance(operator, Dense):
            scipy.linalg.cholesky(correlation + jitter, overwrite_a=True)
            return None
        # With diagonal pivots, U's diagonal has the signs of the eigenvalues.
        factors = symmetric_factors(correlation + jitter)
        if (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all():
            return None
    except (np.linalg.LinAlgError, RuntimeError):
        pass
    return "has a negative eigenvalue"


def _train_fault(operator: Train) -> str | None:
    train = operator.train
    if max(train.ranks) > 1 or train.row_modes != train.column_modes:
        return _probed_fault(train)
    factors = [core[0, :, :, 0] for core in train.cores]
    if not all(factor.any() for factor in factors):
        return None
    signs = [np.sign(np.trace(factor)) or 1.0 for factor in factors]
    faults = (_fault(Dense(sign * factor)) for sign, factor in zip(signs, factors, strict=True))
    return next(filter(None, faults), "has a negative eigenvalue" if np.prod(signs) < 0 else None)


def _probed_fault(train: TTMatrix) -> str | None:
    """Check symmetry, and search the Kronecker products of vectors for a negative direction.

    Deciding positivity of a general train is NP-hard, so a fault can get past this search.
    """
    if train.row_modes != train.column_modes or (train - train.T).norm() > _SLACK * train.norm():
        return "is not symmetric"
    cores = train.cores
    rng = np.random.default_rng(0)
    vectors = [rng.standard_normal(n) / np.sqrt(n) for n in train.row_modes]
    pinched = [np.einsum("aijb,i,j", core, v, v) for core, v in zip(cores, vectors, strict=True)]
    typical = train.norm() / math.sqrt(train.shape[0])
    for k in list(range(len(cores))) * 4:
        before, after = (
            functools.reduce(np.matmul, part, np.eye(rank))
            for part, rank in ((pinched[:k], 1), (pinched[k + 1 :], train.ranks[k + 1]))
        )
        values, directions = np.linalg.eigh(np.einsum("a,aijb,b", before[0], cores[k], after[:, 0]))
        if values[0] < -_SLACK * max(abs(values).max(), typical):
            return "has a negative eigenvalue"
        pinched[k] = np.einsum("aijb,i,j", cores[k], directions[:, 0], directions[:, 0])
    return None


def symmetric_factors(matrix: SparseMatrix) -> scipy.sparse.linalg.SuperLU:
    """Factorise a symmetric matrix in an order that suits one, with pivots from its diagonal."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)


def upper_root(covariance: Array) -> Array:
    """Return an upper-triangular U with U.T @ U equal to a covariance, which may be singular."""
    try:
        return np.asarray(scipy.linalg.cholesky(covariance.T, lower=True, check_finite=False).T)
    except np.linalg.LinAlgError:
        deviations = np.sqrt(np.maximum(covariance.diagonal(), 0))
        divisor = np.where(deviations > 0, deviations, 1.0)
        values, vectors = scipy.linalg.eigh(covariance / divisor / divisor[:, None])
        return np.linalg.qr(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * deviations)[1]


def root(covariance: Operator) -> Operator:
    """Return `upper_root` as an operator, which for a diagonal is a diagonal."""
    if isinstance(covariance, Diagonal):
        return Diagonal(np.sqrt(covariance.values), covariance.shape[0])
    return Dense(upper_root(covariance.to_dense()))


def diagonal_of(covariance: Operator) -> Array:
    """Return the variances."""
    if isinstance(covariance, Diagonal):
        return covariance.entries()
    if isinstance(covariance, Dense):
        return covariance.matrix.diagonal()
    if (
        isinstance(covariance, Train)
        and covariance.train.row_modes == covariance.train.column_modes
    ):
        return TT(np.einsum("aiib->aib", core) for core in covariance.train.cores).to_dense()
    return covariance.to_sparse().diagonal()


def variances_of(R: Operator, taker: str) -> Array:
    """Return the diagonal of R, for a filter that takes no other R."""
    if not isinstance(R, Diagonal):
        raise InputError(f"{taker} needs a diagonal R; whiten the outputs, or use method 'dense'")
    return np.array(R.entries(), np.float64)


def coloured(covariance: Operator) -> Callable[[Array], Array]:
    """Return a function that gives columns of white noise this covariance."""
    if isinstance(covariance, Train) and max((train := covariance.train).ranks) == 1:
        factors = (core[0, :, :, 0] for core in train.cores)
        return kron(*(upper_root(m * (np.sign(np.trace(m)) or 1)).T for m in factors)).__matmul__
    if not isinstance(covariance, Sparse | Train) or covariance.shape[0] <= _LARGEST_EXPANDED:
        return root(covariance).T.__matmul__
    return functools.partial(_polynomial_root, covariance)


def _polynomial_root(covariance: Operator, noise: Array) -> Array:
    """Multiply by a Chebyshev series for the square root of the correlation matrix, and scale."""
    deviations = np.sqrt(np.maximum(diagonal_of(covariance), 0))[:, None]
    inverses = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 0)

    def correlated(x: Array) -> Array:
        return inverses * (covariance @ (inverses * x))

    probe = noise[:, :1]
    largest = 1.0
    for _ in range(40):
        probe = correlated(probe / largest)
        largest = float(np.linalg.norm(probe)) or 1.0
    top = 1.1 * largest
    weights = np.polynomial.Chebyshev.interpolate(np.sqrt, _ROOT_DEGREE, (0, top)).coef
    before = noise
    now = 2 / top * correlated(noise) - noise
    total = weights[0] * before + weights[1] * now
    for weight in weights[2:]:
        before, now = now, 4 / top * correlated(now) - 2 * now - before
        total += weight * now
    return deviations * total


def root_entries(covariance: Operator) -> Array:
    """Return `upper_root` as an array, which for a diagonal is a vector."""
    factor = root(covariance)
    return factor.entries() if isinstance(factor, Diagonal) else factor.to_dense()
