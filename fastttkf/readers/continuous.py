"""Models that come in continuous time, or with a mass matrix."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.model.model import Model, replacement
from fastttkf.model.operators import Diagonal, MatrixLike, Train

_EIGENVALUES_UP_TO = 1000  # states
_SINGULAR = "the mass matrix E is singular; eliminate the model's algebraic equations first"


def discretised(model: Model, dt: float) -> dict[str, Any]:
    """Return A and B for inputs that are held constant over each step of dt."""
    n = model.states
    inputs = 0 if model.B is None else model.inputs
    require_memory("discretising the model", 80 * (n + inputs) ** 2, "discretise it beforehand")
    generator = np.zeros((n + inputs, n + inputs))
    generator[:n, :n] = model.A.to_dense()
    if model.B is not None:
        generator[:n, n:] = model.B.to_dense()
    with np.errstate(all="ignore"):
        step = scipy.linalg.expm(generator * dt)
    if not np.isfinite(step).all():
        raise InputError(f"exp(A dt) overflows with dt = {dt:g}; take a shorter step")
    return {"A": step[:n, :n], "B": step[:n, n:] if inputs else None}


def without_mass(model: Model, given: MatrixLike) -> dict[str, Any]:
    """Return E⁻¹ A and E⁻¹ B."""
    n = model.states
    parts = {"A": model.A, "B": model.B}
    E = replacement("E", given, (n, n))
    present = {k: m for k, m in parts.items() if m is not None}
    if isinstance(E, Diagonal):
        if not E.values.all():
            raise InputError(_SINGULAR)
        inverse = scipy.sparse.diags_array(1 / E.entries())
        return {name: inverse @ matrix.to_sparse() for name, matrix in present.items()}
    require_memory(
        "inverting the mass matrix E", 32 * n * (n + model.inputs), "invert it beforehand"
    )
    # Equations and states come in any units, which must not pass for a singularity.
    matrix = E.to_dense()
    rows = abs(matrix).max(axis=1, keepdims=True)
    if not (rows.all() and (columns := abs(matrix / rows).max(axis=0)).all()):
        raise InputError(_SINGULAR)
    matrix /= rows * columns
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        factors = scipy.linalg.lu_factor(matrix)
    conditioning = scipy.linalg.lapack.dgecon(factors[0], abs(matrix).sum(axis=0).max())[0]
    if not conditioning > 1e-13:
        raise InputError(_SINGULAR)
    return {
        name: scipy.linalg.lu_solve(factors, part.to_dense() / rows) / columns[:, None]
        for name, part in present.items()
    }


def looks_continuous(model: Model) -> bool:
    """Tell whether A makes far more sense as the matrix of x′ = A x than of a step."""
    n, A = model.states, model.A
    if isinstance(A, Train):
        return False
    if isinstance(A, Diagonal):
        return bool(A.values.max() <= 0 and A.values.min() < -1)
    matrix = A.to_sparse()
    diagonal = matrix.diagonal()
    half = n // 2
    # Positions whose rates are the velocities.
    mechanical = n % 2 == 0 and (matrix[:half] != scipy.sparse.eye_array(half, n, k=half)).nnz == 0
    if n > _EIGENVALUES_UP_TO:
        return bool(diagonal.max() <= 0 and (diagonal.min() < -1 or mechanical))
    values = np.linalg.eigvals(A.to_dense())
    radius = abs(values).max()
    decaying = values.real.max() <= 1e-7 * radius
    return bool(
        (decaying and (radius > 1 + 1e-6 or (mechanical and 1e-6 < radius < 1 - 1e-6)))
        or (radius > 1.5 and diagonal.sum() <= 0)
    )
