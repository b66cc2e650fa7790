"""A model's steady state, by whichever way suits its size."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.host import require_memory
from fastttkf.methods.steady import chandrasekhar, riccati, variances
from fastttkf.methods.steady.closed_loop import (
    Statistics,
    spectral_radius,
    statistics_of_outputs,
    steady_statistics,
)
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Sparse
from fastttkf.runtime.interfaces import Findings, Request

#: States up to which dense matrices are quick, and up to which they take about 8 GB.
DENSE_UP_TO, RICCATI_UP_TO = 2000, 12_000
# Near the unit circle the Riccati equation keeps only half of the digits, and so does the radius.
_STABLE_BELOW = 1 - 3e-8


class Solution(NamedTuple):
    """The gain, and what is worked out only if it is needed."""

    gain: Array  # (n, p)
    innovations: Callable[[], Array]  # their covariance S
    innovation_variances: Callable[[], Array]  # its diagonal
    variances: Callable[[], Array]  # (2, n): of the prediction and of the update
    statistics: Callable[[], Statistics]
    findings: Findings
    narrow: bool = False  # whether float32 holds the gain exactly


def solve(model: Model, request: Request) -> Solution:
    """Return the steady state, or raise Diverged if there is none."""
    if model.states > DENSE_UP_TO and chandrasekhar.applies(model):
        reach = chandrasekhar.horizon(model)
        if reach.damping == 1 or model.states > RICCATI_UP_TO:
            return by_chandrasekhar(model, reach, request)
    n, p = model.states, model.outputs
    advice = "use method 'spectral' for adaptive optics, and 'tt' otherwise"
    square = 0 if riccati.back_projection(model) and p > n // 2 else 3 * p * p
    require_memory("method 'steady'", 8 * (6 * n * n + 2 * n * p + square), advice)
    prior, posterior_variance, gain, steps = riccati.solve(model, request.progress)
    return Solution(
        gain,
        lambda: model.C @ (model.C @ prior).T + model.R.to_dense(),
        lambda: _output_variances(model, prior) + diagonal_of(model.R),
        lambda: np.stack([np.maximum(prior.diagonal(), 0), posterior_variance]),
        lambda: steady_statistics(model, prior, posterior_variance),
        {"riccati_steps": steps},
    )


def _output_variances(model: Model, covariance: Array) -> Array:
    """Return the diagonal of C P Cᵀ, a few rows at a time."""
    C = model.C.to_sparse() if isinstance(model.C, Sparse | Diagonal) else model.C.to_dense()
    pieces = (C[first : first + 256] for first in range(0, model.outputs, 256))
    return np.concatenate([(rows * (rows @ covariance)).sum(axis=1) for rows in pieces]).clip(0)


def stable_gain(model: Model, request: Request) -> Solution:
    """Return the steady state, once its loop has been seen to forget its errors."""
    found = solve(model, request)
    require_stable(spectral_radius(model, found.gain.__matmul__, 500))
    return found


def by_chandrasekhar(model: Model, reach: chandrasekhar.Horizon, request: Request) -> Solution:
    """Return the steady state from products with A and Q alone."""
    with np.errstate(all="ignore"):
        rows, S, steps = chandrasekhar.solve(model, reach, request.progress)
    findings: Findings = {"riccati_steps": steps, "variances": "sampled, to a few percent"}
    if reach.damping < 1:
        require_stable(spectral_radius(model, lambda v: rows.T @ v, 2000))
        findings["damping"] = reach.damping
        request.caution(
            f"A decays too slowly for an exact gain at this size; this is the gain for "
            f"{reach.damping:.4f} A, which is stable with the true A but not the best"
        )

    @functools.cache
    def sampled() -> Array:
        found, complete = variances.sample(model, rows, request.progress)
        if not complete:
            request.caution("the filter's error dies away so slowly that its variances are too low")
        return found

    # Reading the gain is most of a step, and it has no more digits than float32 holds.
    gain = np.ascontiguousarray(rows.T)
    if narrow := bool(1e-15 < abs(gain).max() < 1e30):
        gain = np.where(abs(gain) < 1e-37, 0, gain).astype(np.float32).astype(np.float64)
    return Solution(
        gain,
        lambda: S,
        S.diagonal,
        sampled,
        lambda: statistics_of_outputs(S, sampled()),
        findings,
        narrow,
    )


def precision(innovations: Array) -> Array:
    """Return S⁻¹. Outputs that repeat each other exactly get a trace of noise."""
    variances = np.where(innovations.diagonal() > 0, innovations.diagonal(), 1.0)
    scales = np.sqrt(np.outer(variances, variances))
    values, vectors = np.linalg.eigh(innovations / scales)
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T / scales


def require_stable(radius: float) -> None:
    """Raise Diverged unless a loop with this spectral radius forgets its errors."""
    if not radius < _STABLE_BELOW:
        raise riccati.no_steady_state()
