"""The steady state of the Kalman recursion, with dense matrices.

The covariance of the prediction solves the Riccati equation

    P = A (P - K C P) Aᵀ + Q,  with the gain  K = P Cᵀ (C P Cᵀ + R)⁻¹.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from fastttkf.checks import Array
from fastttkf.errors import Diverged
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.hints import Focus
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Formula, Operator, Sparse
from fastttkf.runtime.interfaces import Progress

# A doubling step costs about ten plain ones. Up to this size that buys full precision.
_SMALL = 1000
_PLAIN_STEPS = 40
_DOUBLINGS = 48


class SteadyState(NamedTuple):
    """The limit of the recursion."""

    prior: Array  # (n, n)
    posterior_variance: Array  # (n,)
    gain: Array  # (n, p)
    steps: int  # of the recursion, which doubling takes many at a time


class _Update(NamedTuple):
    posterior: Array
    gain: Callable[[], Array]  # Only the last step needs it.


def back_projection(model: Model) -> Operator | None:
    """Return Cᵀ R⁻¹ if it is sparse."""
    C, R = model.C, model.R
    if isinstance(C, Sparse | Diagonal) and isinstance(R, Diagonal) and R.values.min() > 0:
        return Sparse(C.to_sparse().T @ scipy.sparse.diags_array(1 / R.entries()))
    return None


def solve(model: Model, progress: Progress) -> SteadyState:
    """Run the recursion until the error that the gain leaves has settled."""
    with np.errstate(all="ignore"):
        try:
            prior, (posterior, gain), steps = _converge(model, progress)
        except np.linalg.LinAlgError:
            raise no_steady_state() from None
    return SteadyState(prior, np.maximum(posterior.diagonal(), 0), gain(), steps)


def no_steady_state() -> Diverged:
    """Return the error for a model whose filter does not settle on a stable gain."""
    return Diverged(
        "the Riccati equation does not converge to a stable filter: a mode of A that does not "
        "decay is unseen by C or undriven by Q; change the model, or use method 'dense'"
    )


def _converge(model: Model, progress: Progress) -> tuple[Array, _Update, int]:
    noise = model.Q.to_dense()
    prior = _start(model, noise)
    small = model.states <= _SMALL
    # A change of P bounds the excess error of its gain, which is of second order in that change.
    tolerance = 1e-2 if model.states > 4 * _SMALL else 1e-3
    errors = _errors(model, prior)
    last_change = np.inf
    settled = False
    for step in range(1, (2 if small else _PLAIN_STEPS) + 1):
        update = _update(model, prior)
        following = _predict(model, update.posterior, noise)
        errors, change = _compare(model, following, errors)
        progress(f"Riccati step {step}: the expected error changed by {change:.2%}")
        remaining = change * change / (last_change - change) if change < last_change else np.inf
        if settled and min(remaining, 1e6 * change) < tolerance and not small:
            return prior, update, step
        prior, last_change = following, change
        settled = change < 3 * tolerance
        del update

    # The second pass restores the digits that the first loses if it starts far from the limit.
    for _ in range(2 if small else 1):
        prior, steps = _double(model, prior, noise, 1e-10 if small else 1e-5, progress)
        step += steps
    return prior, _update(model, prior), step


def _start(model: Model, noise: Array) -> Array:
    """Return the stationary covariance if it is known, since every gain from there is stable."""
    scale = noise.diagonal().max()
    if isinstance(model.P0, Formula) or not scale:
        return model.P0.to_dense()
    floor = noise.diagonal()[noise.diagonal() > 0].min()
    return noise + 1e-6 * floor * np.eye(len(noise))


def _errors(model: Model, covariance: Array) -> Array:
    if not np.isfinite(covariance.diagonal()).all():
        raise no_steady_state()
    if model.hints.focus is None:
        return covariance.diagonal().copy()
    return counted_errors(model.hints.focus, covariance)


def counted_errors(focus: Focus, covariance: Array) -> Array:
    """Return each state's weighted variance, once the harmless directions have been fitted away."""
    weights, ignored, _ = focus
    fit = np.linalg.pinv(ignored.T * weights @ ignored) @ (ignored.T * weights)
    cross = covariance @ fit.T
    harmless = ((2 * cross - ignored @ (fit @ cross)) * ignored).sum(axis=1)
    return np.asarray(weights * (covariance.diagonal() - harmless))


def _compare(model: Model, covariance: Array, before: Array) -> tuple[Array, float]:
    errors = _errors(model, covariance)
    moved = abs(errors - before)
    size = np.maximum(abs(errors), abs(before))
    if model.hints.focus is not None:
        return errors, float(moved.sum() / size.sum())
    # States come in any units, so the least settled one decides. Only a variance that no noise
    # keeps up can fade for ever.
    floors = np.where(diagonal_of(model.Q) > 0, 0.0, 1e-12 * size.max())
    return errors, float((moved / (size + floors + 1e-300)).max())


def _predict(model: Model, posterior: Array, noise: Array) -> Array:
    half = model.A @ posterior
    following = np.empty_like(half)
    for start in range(0, len(half), 64):  # A whole transpose would miss the cache at every entry.
        following[start : start + 64] = (model.A @ half[start : start + 64].T).T
    following += noise
    return following


def _update(model: Model, prior: Array) -> _Update:
    back = back_projection(model)
    if back is not None and model.outputs > model.states // 2:
        information = _inverse(prior.copy())
        if information is not None:
            measured = (back.to_sparse() @ model.C.to_sparse()).tocoo()
            information[measured.row, measured.col] += measured.data
            posterior = _inverse(information)
            if posterior is not None:
                _mirror(posterior)
                return _Update(posterior, functools.partial(_gain, back, posterior))
    seen = model.C @ prior
    gain = solve_innovation(model.C @ seen.T + model.R.to_dense(), seen).T
    posterior = prior - gain @ seen
    _mirror(posterior)
    return _Update(posterior, lambda: gain)


def _gain(back: Operator, posterior: Array) -> Array:
    return (back.T @ posterior).T


def _inverse(matrix: Array) -> Array | None:
    """Invert in place, reading and writing the lower triangle. None if not positive definite."""
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    return None if failed else lapack.dpotri(factor, overwrite_c=True)[0].T


def _mirror(matrix: Array, tile: int = 256) -> None:
    """Copy the lower triangle to the upper, in tiles that stay in the cache."""
    for start in range(0, len(matrix), tile):
        stop = start + tile
        corner = matrix[start:stop, start:stop]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        matrix[start:stop, stop:] = matrix[stop:, start:stop].T


def solve_innovation(covariance: Array, right: Array) -> Array:
    """Return S⁻¹ right, for an innovation covariance S that may be singular."""
    if not np.isfinite(covariance).all():
        raise no_steady_state()
    factor, failed = lapack.dpotrf(covariance)
    if failed or (factor.diagonal() ** 2 < 1e-14 * covariance.diagonal()).any():
        # Noise-free outputs that repeat each other.
        return np.asarray(scipy.linalg.pinvh(covariance) @ right)
    return np.asarray(lapack.dpotrs(factor, right)[0])


def _double(
    model: Model, start: Array, noise: Array, tolerance: float, progress: Progress
) -> tuple[Array, int]:
    """Take 1, 2, 4, ... steps at a time (Anderson's doubling), on the distance from start.

    That distance obeys a Riccati equation whose R is the innovation covariance at start, so
    the model's own R may be singular.
    """
    C = model.C.to_dense()
    seen = C @ start
    scaled = solve_innovation(seen @ C.T + model.R.to_dense(), C)
    identity = np.eye(model.states)
    loop = model.A @ (identity - seen.T @ scaled)
    information = C.T @ scaled
    distance = _predict(model, _update(model, start).posterior, noise) - start
    errors = _errors(model, start)
    last_change = np.inf
    for doubling in range(1, _DOUBLINGS + 1):
        both = np.hstack([loop, distance @ loop.T])
        carried, widened = np.hsplit(np.linalg.solve(identity + distance @ information, both), 2)
        distance = distance + loop @ widened
        information = information + loop.T @ information @ carried
        loop = loop @ carried
        _mirror(distance)
        _mirror(information)
        errors, change = _compare(model, start + distance, errors)
        if model.states > _SMALL:
            progress(f"Riccati doubling {doubling}: the expected error changed by {change:.2%}")
        # A mode that is still far from settled doubles its change, however small that is.
        if change < tolerance and ((change < last_change and doubling > 1) or change < 1e-15):
            return start + distance, 2**doubling
        last_change = change
    raise no_steady_state()
