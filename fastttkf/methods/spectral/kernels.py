"""The step of a filter whose covariance is diagonal in a Kronecker basis U ⊗ U.

The prior of a correction is that diagonal and, with wind, a second field that is confined to the
upwind rim. Conjugate gradients solve for both, preconditioned with their updated diagonals.
"""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, dot, scale_and_add, times, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, kernel, spliced
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.product import multiply
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.kernels.values import Reals

#: Rows of Spectral.fields.
STIFFNESS, PRECONDITIONER, SOLUTION, RESIDUAL, DIRECTION, IMAGE = range(6)
FIELDS = 6


class Spectral(NamedTuple):
    """The model on a grid of n points, and the buffers of a step."""

    Ct: Packed
    bases: Floats  # (2, width, width): U, and its transpose
    rim: Floats  # (n,), the spread of the second field; empty without wind
    rim_spectrum: Floats  # (n,)
    rim_weight: float  # the mean square of rim where the sensor sees it
    diagonals: Floats  # (3, n): of Q, of the squared gain of the wind's shift, and of CᵀC
    coefficients: Floats  # (2,), of the phase one and two steps back
    noise: float
    iterations: int
    fields: Floats  # (FIELDS, 1 or 2, n), in the basis
    grids: Floats  # (3, n)
    slopes: Floats
    drafts: Floats  # (2, states)
    draft_variances: Floats


@vectorised
def _add_times(x: Reals, y: Reals, out: Reals) -> None:
    for lanes in cover(x, x.size):
        out[lanes] += x[lanes] * y[lanes]


@vectorised
def _keep_seen(y: Reals, slopes: Reals) -> None:
    for lanes in cover(y, y.size):
        slopes[lanes] = slopes[lanes].where(y[lanes].equals(y[lanes]), 0.0)


@kernel
def _transform(bases: Floats, which: int, field: Floats, spare: Floats, out: Floats) -> None:
    """Set out to B field Bᵀ, with B = bases[which]."""
    shape = (bases.shape[1], bases.shape[1])
    multiply(bases[which], view(field, 0, shape), view(spare, 0, shape))
    multiply(view(spare, 0, shape), bases[1 - which], view(out, 0, shape))


@spliced
def _to_grid(model: Spectral, parts: Floats, out: Floats) -> None:
    """Write the phase of both fields to the start of out."""
    for k in range(len(parts)):
        target = model.grids[1] if k else out
        _transform(model.bases, len(model.bases) - 1, parts[k], model.grids[2], target)
        if k:
            times(model.rim, target, target)
            add(1.0, target, out)


@spliced
def _from_slopes(system: System, model: Spectral, out: Floats) -> None:
    """Apply the adjoint of C after `_to_grid` to model.slopes."""
    grid = model.drafts[1]
    apply(model.Ct, model.slopes, system.work, grid)
    for k in range(len(out)):
        if k:
            times(model.rim, grid, grid)
        _transform(model.bases, len(model.bases) - 2, grid, model.grids[2], out[k])


@spliced
def _solve(system: System, model: Spectral) -> None:
    """Solve (σ² P⁻¹ + Cᵀ M C) δ = Cᵀ M v, where M keeps the slopes that were seen."""
    fields, y, slopes = model.fields, system.y, model.slopes
    residual, direction, image = fields[RESIDUAL], fields[DIRECTION], fields[IMAGE]
    clear(fields[SOLUTION])
    clear(direction)
    first = last = 1.0
    for iteration in range(model.iterations + 1):
        _from_slopes(system, model, image if iteration else residual)
        if iteration:
            _add_times(fields[STIFFNESS], direction, image)
            length = last / dot(direction, image)
            add(length, direction, fields[SOLUTION])
            add(-length, image, residual)
        times(fields[PRECONDITIONER], residual, image)
        energy = dot(residual, image)
        first = first if iteration else energy
        if iteration == model.iterations or energy <= 1e-16 * first < 1e300:
            break
        scale_and_add(energy / last, image, direction)
        last = energy
        _to_grid(model, direction, model.drafts[1])
        apply(system.C, model.drafts[1], system.work, slopes)
        _keep_seen(y, slopes)


@kernel
def _update_variances(variances: Floats, information: Floats, weight: float) -> None:
    """Condition each mode's (now, cross, before) variances on weight * information."""
    now, cross, before = variances[0], variances[1], variances[2]
    for i in range(now.size):
        gained = weight * information[i]
        kept = 1 / (1 + gained * now[i])
        before[i] = max(before[i] - cross[i] * cross[i] * gained * kept, 0.0)
        now[i] *= kept
        cross[i] *= kept


@kernel
def _predict_variances(variances: Floats, diagonals: Floats, coefficients: Floats) -> None:
    now, cross, before = variances[0], variances[1], variances[2]
    process, passed, a, b = diagonals[0], diagonals[1], coefficients[0], coefficients[1]
    for i in range(now.size):
        following = max(a * a * now[i] + 2 * a * b * cross[i] + b * b * before[i], 0.0)
        cross[i] = passed[i] * (a * now[i] + b * cross[i])
        before[i] = passed[i] * now[i]
        now[i] = passed[i] * following + process[i]


@spliced
def _update(system: System, model: Spectral, mean: Floats, variances: Floats) -> None:
    fields, information, n = model.fields, model.diagonals[2], variances.shape[1]
    seen = 0
    for value in system.y:
        seen += value == value
    share = seen / system.y.size
    for k in range(fields.shape[1]):
        prior, weight = (model.rim_spectrum, model.rim_weight) if k else (variances[0], 1.0)
        stiffness, preconditioner = fields[STIFFNESS, k], fields[PRECONDITIONER, k]
        for i in range(n):
            stiffness[i] = model.noise / prior[i]
            preconditioner[i] = 1 / (stiffness[i] + share * weight * information[i])
    innovate(system, mean, model.slopes)
    _solve(system, model)
    for start in range(0, mean.size, n):
        if start:  # The earlier phase follows as far as it is correlated with the present one.
            for i in range(n):
                fields[SOLUTION, 0, i] *= variances[1, i] / variances[0, i]
        _to_grid(model, fields[SOLUTION], model.grids[0])
        add(1.0, model.grids[0], mean[start:])
    _update_variances(variances, information, share / model.noise)


@entry("method 'spectral'")
def step(bound: Bound[System, Spectral, Floats, Floats], stages: int) -> int:
    """Update, predict, or both. The state is left as it was unless the status is OK."""
    system, model, mean, variances = arguments(bound)
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    estimate, spread = model.drafts[0], model.draft_variances
    copy(mean, estimate)
    copy(variances, spread)
    if stages & UPDATE:
        _update(system, model, estimate, spread)
    if stages & PREDICT:
        propagate(system, estimate, model.drafts[1])
        estimate = model.drafts[1]
        _predict_variances(spread, model.diagonals, model.coefficients)
    if not (all_finite(estimate) and all_finite(spread)):
        return NOT_FINITE
    copy(estimate, mean)
    copy(spread, variances)
    return OK
