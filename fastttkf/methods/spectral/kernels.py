"""The step of a filter whose covariance is diagonal in a Kronecker basis U ⊗ U.

The prior of a correction is that diagonal and, with wind, a second field that is confined to the
upwind rim. With innovation v and noise σ², the correction δ solves

    (σ² P⁻¹ + Cᵀ C) δ = Cᵀ v,

and each mode's variance then becomes p / (1 + p c / σ²), where c is its diagonal entry of Cᵀ C.
Conjugate gradients solve for both fields, preconditioned with their updated diagonals.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, dot, scale_and_add, times, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, entry, kernel, spliced
from fastttkf.kernels.monitor import Monitor, count_seen, judge
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.product import multiply
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.kernels.values import Reals

#: The rows of the state's variances: of the phase, between it and the one before, and of that one.
NOW, CROSS, BEFORE = range(3)
# The solve has converged when its residual's energy has fallen by this much.
_CONVERGED = 1e-16


class Spectral(NamedTuple):
    """The model on a grid of n points. Its spectra are in the basis."""

    Ct: Packed
    basis: Floats  # U
    transposed_basis: Floats
    rim: Floats  # (n,), the deviation of the second field; empty without wind
    rim_spectrum: Floats  # (n,)
    rim_weight: float  # the mean square of rim where the sensor sees it
    process: Floats  # (n,), the diagonal of Q
    passed: Floats  # (n,), the squared gain of the wind's shift
    information: Floats  # (n,), the diagonal of CᵀC
    coefficients: Floats  # (2,), of the phase one and two steps back
    noise: float
    rim_signal: float  # the trace of C P Cᵀ for the second field
    iterations: int


class Solver(NamedTuple):
    """The vectors of conjugate gradients, each (1 or 2 fields, n) and in the basis."""

    stiffness: Floats  # σ² P⁻¹
    preconditioner: Floats
    solution: Floats
    residual: Floats
    direction: Floats
    image: Floats


class Buffers(NamedTuple):
    """The rest of the space that a step needs."""

    correction: Floats  # (n,)
    rim_phase: Floats  # (n,)
    half_transformed: Floats  # (n,)
    innovation: Floats
    slopes: Floats
    estimate: Floats  # (states,)
    phase: Floats  # (states,): of a direction, and in the end the prediction
    variances: Floats  # (3, n)


@vectorised
def _add_times(x: Reals, y: Reals, out: Reals) -> None:
    for lanes in cover(x, x.size):
        out[lanes] += x[lanes] * y[lanes]


@vectorised
def _keep_seen(y: Reals, slopes: Reals) -> None:
    for lanes in cover(y, y.size):
        slopes[lanes] = slopes[lanes].where(y[lanes].equals(y[lanes]), 0.0)


@kernel
def _transform(left: Floats, field: Floats, right: Floats, spare: Floats, out: Floats) -> None:
    """Set out to left @ field @ right."""
    multiply(left, view(field, 0, left.shape), view(spare, 0, left.shape))
    multiply(view(spare, 0, left.shape), right, view(out, 0, left.shape))


@spliced
def _to_grid(model: Spectral, work: Buffers, fields: Floats, out: Floats) -> None:
    """Write the phase of both fields to the start of out."""
    for k in range(len(fields)):
        target = work.rim_phase if k else out
        _transform(model.transposed_basis, fields[k], model.basis, work.half_transformed, target)
        if k:
            times(model.rim, target, target)
            add(1.0, target, out)


@spliced
def _from_slopes(system: System, model: Spectral, work: Buffers, out: Floats) -> None:
    """Apply the adjoint of C after `_to_grid` to work.slopes."""
    apply(model.Ct, work.slopes, system.work, work.phase)
    for k in range(len(out)):
        if k:
            times(model.rim, work.phase, work.phase)
        _transform(model.basis, work.phase, model.transposed_basis, work.half_transformed, out[k])


@spliced
def _solve(system: System, model: Spectral, solver: Solver, work: Buffers) -> None:
    """Solve (σ² P⁻¹ + Cᵀ M C) δ = Cᵀ M v, where M keeps the slopes that were seen."""
    stiffness, preconditioner, solution, residual, direction, image = solver
    clear(solution)
    clear(direction)
    first = last = 1.0
    for iteration in range(model.iterations + 1):
        _from_slopes(system, model, work, image if iteration else residual)
        if iteration:
            _add_times(stiffness, direction, image)
            length = last / dot(direction, image)
            add(length, direction, solution)
            add(-length, image, residual)
        times(preconditioner, residual, image)
        energy = dot(residual, image)
        first = first if iteration else energy
        if iteration == model.iterations or energy <= _CONVERGED * first < math.inf:
            break
        scale_and_add(energy / last, image, direction)
        last = energy
        _to_grid(model, work, direction, work.phase)
        apply(system.C, work.phase, system.work, work.slopes)
        _keep_seen(system.y, work.slopes)


@kernel
def _update_variances(variances: Floats, information: Floats, weight: float) -> None:
    """Condition each mode's (now, cross, before) variances on weight * information."""
    now, cross, before = variances[NOW], variances[CROSS], variances[BEFORE]
    for i in range(now.size):
        gained = weight * information[i]
        kept = 1 / (1 + gained * now[i])
        before[i] = max(before[i] - cross[i] * cross[i] * gained * kept, 0.0)
        now[i] *= kept
        cross[i] *= kept


@kernel
def _predict_variances(variances: Floats, model: Spectral) -> None:
    """Move each mode by phase ← a phase + b before, and by the wind, and add Q."""
    now, cross, before = variances[NOW], variances[CROSS], variances[BEFORE]
    process, passed = model.process, model.passed
    a, b = model.coefficients
    for i in range(now.size):
        following = max(a * a * now[i] + 2 * a * b * cross[i] + b * b * before[i], 0.0)
        cross[i] = passed[i] * (a * now[i] + b * cross[i])
        before[i] = passed[i] * now[i]
        now[i] = passed[i] * following + process[i]


@spliced
def _update(system: System, model: Spectral, solver: Solver, work: Buffers, seen: int) -> float:
    """Update the drafts, and return the innovation's energy over its mean variance."""
    variances = work.variances
    n = len(model.information)
    signal = dot(variances[NOW], model.information) + model.rim_signal
    share = seen / system.y.size
    for k in range(len(solver.solution)):
        prior, weight = (model.rim_spectrum, model.rim_weight) if k else (variances[NOW], 1.0)
        stiffness = solver.stiffness[k]
        preconditioner = solver.preconditioner[k]
        for i in range(n):
            stiffness[i] = model.noise / prior[i]
            preconditioner[i] = 1 / (stiffness[i] + share * weight * model.information[i])
    innovate(system, work.estimate, work.innovation)
    copy(work.innovation, work.slopes)
    _solve(system, model, solver, work)
    for start in range(0, work.estimate.size, n):
        if start:  # The earlier phase follows as far as it is correlated with the present one.
            for i in range(n):
                solver.solution[0, i] *= variances[CROSS, i] / variances[NOW, i]
        _to_grid(model, work, solver.solution, work.correction)
        add(1.0, work.correction, work.estimate[start:])
    _update_variances(variances, model.information, share / model.noise)
    return float(dot(work.innovation, work.innovation) / (model.noise + signal / system.y.size))


@entry("method 'spectral'")
def step(
    bound: Bound[System, Spectral, Solver, Buffers, Monitor, Floats, Floats], stages: int
) -> int:
    """Update, predict, or both. The state is left as it was unless the status is OK."""
    system, model, solver, work, monitor, mean, variances = arguments(bound)
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    estimate = work.estimate
    copy(mean, estimate)
    copy(variances, work.variances)
    seen = count_seen(system.y)
    energy = _update(system, model, solver, work, seen) if stages & UPDATE else 0.0
    if stages & PREDICT:
        propagate(system, estimate, work.phase)
        estimate = work.phase
        _predict_variances(work.variances, model)
    if not (all_finite(estimate) and all_finite(work.variances)):
        return NOT_FINITE
    outcome = judge(monitor, stages, system.y, work.innovation, energy, seen)
    if outcome != OK:
        return outcome
    copy(estimate, mean)
    copy(work.variances, variances)
    return OK
