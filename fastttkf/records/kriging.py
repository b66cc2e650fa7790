"""The smoother of a large model, by conjugate gradients on the record's measurements.

Let Σ be the covariance of all the measurements that were seen, and e = Σ⁻¹ (y - E y) their weights.
One pass back and one forward give the smoothed states:

    r[k] = Cᵀ e[k] + Aᵀ r[k+1]        x[0] = x0 + P0 r[0],   x[k+1] = A x[k] + B u[k] + Q r[k+1]

The same two passes multiply by Σ, so no covariance is formed. It is exact for any start and any
gaps, and for matrices that change. An A that grows much over the record would cost its digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import caution
from fastttkf.host import require_memory
from fastttkf.methods.batches import Batched, covariance_product
from fastttkf.methods.common import dense_start
from fastttkf.model.covariance import coloured
from fastttkf.model.model import Model, replacement
from fastttkf.model.operators import Dense, Formula, Operator
from fastttkf.model.start import Stationary
from fastttkf.records.pace import Pace
from fastttkf.records.record import Record, shapes_of

#: Applies roughly Σ⁻¹ to a vector of the measurements that were seen.
Preconditioner = Callable[[Array], Array]

_MOST_ITERATIONS = 3000
_MOST_GROWTH = 1e4
_ROUGH = 1e-2  # as a residual


class Posterior(NamedTuple):
    """A frame in each row."""

    states: Array
    adjoints: Array  # r
    weights: Array  # e, and 0 in the gaps


class _Along:
    """One of the model's matrices, at each frame."""

    def __init__(self, operators: list[Operator]) -> None:
        self._operators = operators
        self._products = [Batched(operator) for operator in operators]

    def at(self, frame: int, x: Array) -> Array:
        return self._products[frame % len(self._products)](x[None])[0]

    def __call__(self, rows: Array) -> Array:
        if len(self._products) == 1:
            return self._products[0](rows)
        return np.array([self.at(frame, x) for frame, x in enumerate(rows)])

    @property
    def T(self) -> "_Along":
        return _Along([operator.T for operator in self._operators])


class Kriging:
    """A model over one record's frames and gaps."""

    def __init__(self, model: Model, record: Record, pace: Pace) -> None:
        self._model, self._pace = model, pace
        self.seen = ~np.isnan(record.y)
        frames = len(record.y)
        needed = 80 * frames * (model.states + model.outputs)
        require_memory("smoothing", needed, "smooth shorter pieces of the record")
        self._matrices = matrices = {name: _matrices(model, record, name) for name in "ABCDQR"}
        P0 = model.P0
        self._P0 = P0 if isinstance(P0, Stationary) else _matrices(model, record, "P0")[0]
        self._A, self._C, self._R = (_Along(matrices[name]) for name in "ACR")
        self._back, self._spread = self._A.T, self._C.T
        changing = "Q" in record.changes
        self._Q = _Along(matrices["Q"]) if changing else covariance_product(matrices["Q"][0])
        self._colours: dict[str, list[Callable[[Array], Array]]] = {}
        pushes = np.zeros((frames, model.states))
        pushes[0] = dense_start(model, np.dtype(np.float64))
        known = np.zeros(record.y.shape)
        if record.u is not None and matrices["B"]:
            pushes[1:] = _Along(matrices["B"])(record.u)[:-1]
        if record.u is not None and matrices["D"]:
            known = _Along(matrices["D"])(record.u)
        #: The states' means without any measurement, and what those leave of the measurements.
        self.expected = self._forward(pushes)
        self.surprises = (record.y - known - self._C(self.expected))[self.seen]

    def keeps_its_digits(self) -> bool:
        """Tell whether the start and A leave the states within bounds over the record."""
        pushes = np.zeros(self.expected.shape)
        pushes[0] = np.random.default_rng(0).standard_normal(self._model.states)
        with np.errstate(all="ignore"):
            bounded = bool(abs(self._forward(pushes)).max() < _MOST_GROWTH)
        return bounded and self._model.hints.start != "diffuse"

    def _forward(self, pushes: Array) -> Array:
        for k in range(1, len(pushes)):
            pushes[k] += self._A.at(k - 1, pushes[k - 1])
        return pushes

    def posterior(self, weights: Array) -> Posterior:
        """Return what these weights of the seen measurements add to the expected states."""
        spread = np.zeros(self.seen.shape)
        spread[self.seen] = weights
        adjoints = self._spread(spread)
        for k in range(len(adjoints) - 2, -1, -1):
            adjoints[k] += self._back.at(k, adjoints[k + 1])
        pushes = np.empty(adjoints.shape)
        pushes[0] = self._P0 @ adjoints[0]
        if len(pushes) > 1:
            pushes[1:] = self._Q(adjoints[1:])
        return Posterior(self._forward(pushes), adjoints, spread)

    def _covariance(self, weights: Array) -> Array:
        states, _, spread = self.posterior(weights)
        return (self._C(states) + self._R(spread))[self.seen]

    def solve(
        self, surprises: Array, guide: Preconditioner, tolerance: float, start: Array | None = None
    ) -> Array:
        """Return Σ⁻¹ surprises."""
        weights = np.zeros(len(surprises))
        residual, direction = surprises.copy(), guide(surprises)
        whole = energy = residual @ direction
        if start is not None:
            rest = surprises - self._covariance(start)
            if rest @ (guided := guide(rest)) < whole:
                weights, residual, direction, energy = start.copy(), rest, guided, rest @ guided
        iterations = 0
        while energy > tolerance**2 * whole and iterations < _MOST_ITERATIONS:
            image = self._covariance(direction)
            if not (curvature := direction @ image) > 0:
                break
            weights += energy / curvature * direction
            residual -= energy / curvature * image
            guided = guide(residual)
            direction = guided + (residual @ guided) / energy * direction
            energy = residual @ guided
            iterations += 1
            self._pace.show(f"solving for the record's weights, iteration {iterations}")
        if not energy <= max(tolerance, _ROUGH) ** 2 * whole:
            caution("the smoother's iterations did not converge, so its results are rough; raise R")
        return weights

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return states less their expected values, and their surprises, drawn from the model."""
        P0, (frames, n) = self._P0, self.expected.shape
        first = P0.draw(rng) if isinstance(P0, Stationary) else self._noise("P0", 1, n, rng)[0]
        states = self._forward(np.vstack([first, self._noise("Q", frames, n, rng)[:-1]]))
        noise = self._noise("R", frames, self._model.outputs, rng)
        return states, (self._C(states) + noise)[self.seen]

    def _noise(self, name: str, frames: int, size: int, rng: np.random.Generator) -> Array:
        if name not in self._colours:
            self._colours[name] = list(map(coloured, self._matrices.get(name, [self._P0])))
        colours = self._colours[name]
        parts = np.hsplit(rng.standard_normal((size, frames)), len(colours))
        return np.hstack([colour(part) for colour, part in zip(colours, parts, strict=True)]).T


def _matrices(model: Model, record: Record, name: str) -> list[Operator]:
    """Return the matrix of each frame, or the one of them all, or none."""
    if name in record.changes:
        return [replacement(name, each, shapes_of(model)[name]) for each in record.changes[name]]
    matrix = getattr(model, name)
    if isinstance(matrix, Formula):
        return [Dense(matrix.to_dense())]
    return [] if matrix is None else [matrix]
