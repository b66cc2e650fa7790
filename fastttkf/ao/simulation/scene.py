"""The simulator, set up for closed loops: a fine phase, a sensor that averages, and a mirror.

Lengths are in lenslets, and times in frames. The defaults are 16×16 lenslets of 0.5 m at 1 kHz,
with r0 = 0.15 m and L0 = 25 m, under layers of 10, 15 and 25 m/s.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import Turbulence
from fastttkf.ao.geometry import Sensor, pupil
from fastttkf.ao.mirror import SAMPLES, influence_functions, lit_points
from fastttkf.ao.simulation.simulator import Simulator
from fastttkf.checks import Array, SparseMatrix
from fastttkf.model.covariance import symmetric_factors


def blowing(speed: float, degrees: float, weight: float) -> Layer:
    """Return the layer that moves this many lenslets a frame, in this direction."""
    angle = math.radians(degrees)
    return Layer(speed * math.cos(angle), speed * math.sin(angle), weight)


LAYERS = (blowing(0.02, 0, 0.6), blowing(0.03, 70, 0.25), blowing(0.05, 200, 0.15))
TURBULENCE = Turbulence(r0=0.3, L0=50.0)
_BLOCK = 50  # frames that are fitted at once; the fitting error is taken from the first of them


class Exposure(NamedTuple):
    """Some frames of turbulence."""

    slopes: Array  # (frames, slopes), as measured with a flat mirror
    best: Array  # (frames, actuators): the commands that leave least
    fitting_error: float  # what those leave, in rad²


class Scene:
    """A round pupil, with Gaussian actuators at the corners of its lenslets.

    `shift` moves the mirror across the sensor, and the complex factor `twist` turns and magnifies
    it. Each actuator also raises a `skirt` of that height, `skirt_width` lenslets wide. `sense`
    takes flat phases, one in each column, to another sensor's signals. `actuators` is a mask of
    the corners.
    """

    def __init__(
        self,
        lenslets: int = 16,
        coupling: float = 0.2,
        shift: tuple[float, float] = (0.0, 0.0),
        sense: Callable[[Array], Array] | None = None,
        twist: complex = 1,
        skirt: float = 0.0,
        valid: Array | None = None,
        skirt_width: float = 5.0,
        actuators: Array | None = None,
    ) -> None:
        self.valid = pupil(lenslets, obscuration=0.2) if valid is None else valid
        corners = Sensor(self.valid).in_pupil.reshape(lenslets + 1, -1)
        self.actuators = corners if actuators is None else actuators
        self.in_pupil = lit_points(self.valid)
        twisted = (np.argwhere(self.actuators) - lenslets / 2) @ np.array([1, 1j]) * twist
        places = np.c_[twisted.real, twisted.imag] + lenslets / 2 + np.array(shift)
        self.shapes = influence_functions(places, -math.log(coupling), lenslets)
        if skirt:
            self.shapes += skirt * influence_functions(places, 1 / skirt_width**2, lenslets)
        sense = sense or mean_gradients(self.valid).__matmul__
        self._simulator = Simulator(TURBULENCE, lenslets, SAMPLES, sense)
        self.interaction: Array | SparseMatrix = sense(self.shapes)
        self._inside = scipy.sparse.diags_array(self.in_pupil.ravel() * 1.0) @ self.shapes
        self._points = int(self.in_pupil.sum())

    @functools.cached_property
    def _fit(self) -> Callable[[Array], Array]:
        """The solver for the best commands, with the piston as a last, free one."""
        both = scipy.sparse.hstack([self._inside, self.in_pupil.reshape(-1, 1) * 1.0], "csr")
        normal = both.T @ both + 1e-7 * scipy.sparse.eye_array(both.shape[1])
        solve = symmetric_factors(normal).solve
        return lambda phases: -solve(both.T @ phases)[:-1]

    def phases(
        self, layers: Sequence[Layer] = LAYERS, seed: int = 0, boiling: float = 0.0
    ) -> Iterator[Array]:
        """Yield the flat phase, frame after frame."""
        return self._simulator.phases(layers, np.random.default_rng(seed), boiling)

    def expose(self, phases: Iterator[Array], frames: int, noise: float, seed: int = 0) -> Exposure:
        """Return the next frames, with white noise of this size on each slope."""
        rng = np.random.default_rng([seed, 1])
        inside = self.in_pupil.ravel()
        slopes = np.empty((frames, self.interaction.shape[0]), np.float32)
        best = np.empty((frames, self.shapes.shape[1]), np.float32)
        left = 0.0
        blocks = self._simulator.measure(itertools.islice(phases, frames), noise, rng, _BLOCK)
        for start, (measured, block) in zip(range(0, frames, _BLOCK), blocks, strict=True):
            commands = self._fit(block.T)
            slopes[start : start + _BLOCK] = measured
            best[start : start + _BLOCK] = commands.T
            left += (block[0] + self.shapes @ commands[:, 0])[inside].var() * len(measured)
        return Exposure(slopes, best, left / frames)

    def errors(self, exposure: Exposure, applied: Array) -> Array:
        """Return each frame's residual variance that the mirror could have removed, in rad²."""
        wrong = (applied - exposure.best).T.astype(np.float64)
        means = self._inside.sum(axis=0) @ wrong / self._points
        return (wrong * (self._overlaps @ wrong)).sum(axis=0) / self._points - means**2

    def error(self, exposure: Exposure, applied: Array, settling: int = 200) -> float:
        """Return the mean of those, once the loop has settled."""
        return float(self.errors(exposure, applied)[settling:].mean())

    @functools.cached_property
    def _overlaps(self) -> SparseMatrix:
        return self._inside.T @ self._inside


def mean_gradients(valid: Array) -> SparseMatrix:
    """Return the matrix from the phase to all x slopes and then all y slopes."""
    edges = np.arange(len(valid) + 1)[:, None] * SAMPLES
    away = np.arange(edges[-1, 0] + 1) - edges[:-1]
    rise = scipy.sparse.csr_array(1.0 * (away == SAMPLES) - (away == 0))
    mean = scipy.sparse.csr_array(((away >= 0) & (away <= SAMPLES)) - abs(rise) / 2) / SAMPLES
    axes = (scipy.sparse.kron(*pair, "csr")[valid.ravel()] for pair in ((mean, rise), (rise, mean)))
    return scipy.sparse.vstack(list(axes), "csr")
