"""The leaky integrator that most telescopes run, with which controllers are compared."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.ao.control.loops import on_mirror
from fastttkf.ao.solvers import solver
from fastttkf.checks import Array, SparseMatrix, densified, is_sparse

LEAK = 0.999
#: The entries of an interaction, up to which its inverse is kept dense.
DENSE_UP_TO = 2**22
_GAINS = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
_RIDGES = (1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0)  # over a typical column's squared norm


class Integrator(NamedTuple):
    """commands ← leak · commands - gain · (DᵀD + ridge)⁻¹ Dᵀ residual, for the interaction D."""

    gain: float
    ridge: float  # over a typical column's squared norm

    def matrix(self, interaction: Array | SparseMatrix) -> Array:
        """Return gain · (DᵀD + ridge)⁻¹ Dᵀ."""
        solve = _regularised(interaction.T @ interaction, self.ridge)
        return self.gain * solve(densified(interaction).T)

    def stepper(self, interaction: Array | SparseMatrix) -> Callable[[Array], Array]:
        """Return its step, which is one float32 product, or for a large mirror a sparse solve."""
        commands = np.zeros(interaction.shape[1], np.float32)
        change: Callable[[Array], Array]
        if is_sparse(interaction) and math.prod(interaction.shape) > DENSE_UP_TO:
            solve = _regularised(interaction.T @ interaction, self.ridge)

            def change(residual: Array) -> Array:
                return self.gain * solve(residual @ interaction)
        else:
            change = self.matrix(interaction).astype(np.float32, "C").dot

        def step(residual: Array) -> Array:
            np.multiply(commands, LEAK, out=commands)
            return np.subtract(commands, change(residual), out=commands)

        return step


def _regularised(normal: Array | SparseMatrix, ridge: float) -> Callable[[Array], Array]:
    typical = np.median(normal.diagonal()[normal.diagonal() > 0])
    return solver(normal + ridge * typical * scipy.sparse.eye_array(normal.shape[0]))


def highest_gain(delay: float) -> float:
    """Return the gain up to which an integrator is stable."""
    return 2 * math.sin(math.pi / (4 * delay - 2))


def best_integrator(
    slopes: Array,
    interaction: Array | SparseMatrix,
    delay: float,
    error: Callable[[Array], float],
    lag: float = 0.0,
) -> tuple[Integrator, float]:
    """Search the gain and the ridge. `error` scores what was on the mirror during each frame."""
    tried = np.array([gain for gain in _GAINS if gain < highest_gain(delay + lag)])
    normal = interaction.T @ interaction
    seen = slopes @ interaction
    whole = math.floor(delay)
    late = delay % 1
    found = dict[Integrator, float]()
    for ridge in _RIDGES:
        solve = _regularised(normal, ridge)
        before = min(found.values(), default=math.inf)
        # Every loop starts where a slow one would have got to.
        commands = np.zeros((whole + 1 + len(slopes), normal.shape[0], len(tried)), np.float32)
        commands[: whole + 1] = -_regularised(normal, _RIDGES[0])(seen[0])[:, None]
        applied = commands[0]
        for k, turbulence in enumerate(seen):
            due = commands[k + 1] + late * (commands[k] - commands[k + 1])
            applied = due + lag * (applied - due)
            change = solve(turbulence[:, None] + normal @ applied)
            commands[k + 1 + whole] = LEAK * commands[k + whole] - tried * change
        for gain, each in zip(tried, commands[whole + 1 :].transpose(2, 0, 1), strict=True):
            found[Integrator(float(gain), ridge)] = error(on_mirror(each, delay, lag))
        if min(error for own, error in found.items() if own.ridge == ridge) > 1.02 * before:
            break
    return min(found.items(), key=lambda item: item[1])
