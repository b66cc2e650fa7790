"""The sparse A of the turbulence, learnt from phases or from phases rebuilt out of slopes."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from fastttkf.ao.geometry import Sensor
from fastttkf.checks import Array, SparseMatrix
from fastttkf.identification.regression import Record, least_squares, regress
from fastttkf.model.covariance import symmetric_factors
from fastttkf.runtime.plan import Plan

# Every row of A sums to this. A piston then stays a piston, which no slope sees, and dies out.
_ROW_SUM = 0.9995
_FIRST_FRAMES = 800


def _without_piston(ridge: float, gram: Array, right: Array, own: Array) -> Array:
    """Solve for a row of A on the differences between each neighbour and the point itself."""
    (k,) = own
    column = gram[:, own]
    differences = gram - column - column.T + gram[k, k]
    # The point's difference from itself is zero, but for rounding that would wreck the solve.
    differences[k] = differences[:, k] = 0
    differences[k, k] = 1
    wanted = right - _ROW_SUM * column
    weights = least_squares(differences, wanted - wanted[k], ridge=ridge)
    weights[k] = 0
    weights[k] = _ROW_SUM - weights.sum()
    return weights


def transition(
    phases: Record, stop: int, sensor: Sensor, radius: float, lag: int, ridge: float
) -> SparseMatrix:
    """Return the A that takes each phase in the pupil, from those near it, `lag` frames ahead."""
    positions = np.indices((sensor.width, sensor.width)).reshape(2, -1).T.astype(float)
    solver = functools.partial(_without_piston, ridge)
    return regress(
        phases, min(stop, len(phases.values)), positions, [radius], stride=lag, solver=solver
    )[0][0]


def roughness(sensor: Sensor) -> SparseMatrix:
    """Return the square of the pupil's Laplacian: large for waffle, and nothing for a tilt."""
    line = scipy.sparse.diags_array(
        [-1.0, 1.0], offsets=[0, 1], shape=(sensor.width - 1, sensor.width)
    )
    unit = scipy.sparse.eye_array(sensor.width)
    steps = scipy.sparse.vstack(
        [scipy.sparse.kron(line, unit), scipy.sparse.kron(unit, line)], "csr"
    )
    steps = steps[abs(steps) @ sensor.in_pupil == 2]
    return (steps.T @ steps) @ (steps.T @ steps)


def factorised(normal: SparseMatrix) -> Callable[[Array], Array]:
    """Return the solver of sparse normal equations, which leaves unlit points at zero."""
    return symmetric_factors(normal + 1e-8 * scipy.sparse.eye_array(normal.shape[0])).solve


def reconstructed(slopes: Record, stop: int, sensor: Sensor) -> Record:
    """Return the least-squares phase of enough of the first frames for a first A."""
    stop = min(stop, int(np.searchsorted(np.cumsum(slopes.present), _FIRST_FRAMES)) + 1)
    columns = np.flatnonzero(slopes.alive)
    C = sensor.slope_matrix()[columns]
    solve = factorised(C.T @ C + 1e-3 * roughness(sensor))
    phases = np.empty((stop, C.shape[1]), np.float32)
    for start in range(0, stop, 64):
        piece = slopes.read(start, min(start + 64, stop), columns, np.float64, centred=False)
        phases[start : start + 64] = solve(C.T @ piece.T).T
    phases[~slopes.present[:stop]] = np.nan
    return Record("the reconstructed phases", phases)


def refined(slopes: Record, stop: int, sensor: Sensor, plan: Plan) -> Record:
    """Return a filter's estimates of the phases, which hold less noise than reconstructed ones."""
    running = plan.filter()
    phases = np.empty((stop, sensor.width**2), np.float32)
    for t, frame in enumerate(slopes.frames(0, stop)):
        phases[t] = running.update(frame) if slopes.present[t] else np.nan
        running.predict()
    return Record("the estimated phases", phases)
