"""The smoother of a fixed gain, which needs no covariance (after Durbin and Koopman).

A forward pass gives the innovations v, whose covariance is W⁻¹. A backward pass gives

    e[k] = W v[k] - Kᵀ Aᵀ r[k],    r[k-1] = Aᵀ r[k] + Cᵀ e[k]

and the smoothed state is the prediction plus d[k] = P r[k-1]. P is never formed, since

    d[k+1] = A (d[k] - K (C d[k] + R e[k])) + Q r[k]

which is stable even where A is not. It starts from zero, long enough before the record.

e is the gradient of the record's negative log-density. A missing measurement is filled with the
value that makes its entry of e zero, which is its expectation given all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from fastttkf.checks import Array
from fastttkf.errors import caution
from fastttkf.kernels.monitor import ALARM, MISFIT, TOLERATED
from fastttkf.model.covariance import coloured
from fastttkf.model.operators import Diagonal, Operator
from fastttkf.runtime.monitoring import DOUBTS

_TOLERANCE, _LOOSE = 1e-10, 1e-4
_ENOUGH = 1e-4
_MOST_ITERATIONS = 2000
_LONGEST_LEAD = 100_000


class Fixed(NamedTuple):
    """A model under its steady gain."""

    A: Operator
    B: Operator | None
    C: Operator
    D: Operator | None
    Q: Operator
    R: Operator
    gain: Operator
    precision: Array  # W
    start: Array


class Smoother:
    """The recursions over a record, which has a frame in each row."""

    def __init__(self, model: Fixed, tolerance: float = _TOLERANCE) -> None:
        self._model, self._tolerance = model, tolerance
        self._transposes = model.A.T, model.C.T, model.gain.T

    def smooth(self, measurements: Array, inputs: Array | None) -> Array:
        """Return the mean of each state, given the whole record."""
        model = self._model
        missing = np.isnan(measurements)
        filled = np.where(missing, 0.0, measurements)
        states = np.empty((len(missing), len(model.start)))
        if inputs is not None and model.D is not None:
            filled -= (model.D @ inputs.T).T
        if missing.any():
            gradient = self._backward(self._forward(filled, model.start, inputs))
            filled[missing] += self._fill(missing, -gradient[missing])
        innovations = self._forward(filled, model.start, inputs, states)
        adjoints = np.empty_like(states)
        gradient = self._backward(innovations, adjoints)
        At, Ct, _ = self._transposes
        change = self._first_change(At @ adjoints[0] + Ct @ gradient[0])
        self._check_fit(innovations)
        for k in range(len(states)):
            states[k] += change
            change = self._next_change(change, gradient[k], adjoints[k])
        return states

    def whole_precision(self, values: Array) -> Array:
        """Return the inverse of a record's covariance, for one without gaps, times these values."""
        return self._backward(self._forward(values, np.zeros_like(self._model.start)))

    def draw_errors(self, missing: Array, rng: np.random.Generator) -> Array:
        """Return the smoother's errors on a record with these gaps, drawn from the model.

        A known input changes no error. One that cancels each prediction leaves the filter's error
        as the state, which stays small even where A is not stable.
        """
        model = self._model
        n, p = model.gain.shape
        process, noise = coloured(model.Q), coloured(model.R)

        def step(x: Array) -> tuple[Array, Array, Array]:
            y = model.C @ x + noise(rng.standard_normal((p, 1)))[:, 0]
            push = -(model.A @ (model.gain @ y))
            return model.A @ x + push + process(rng.standard_normal((n, 1)))[:, 0], y, push

        x, probe = np.zeros(n), rng.standard_normal(n)
        for _ in range(_LONGEST_LEAD):
            x, probe = step(x)[0], model.A @ (probe - model.gain @ (model.C @ probe))
            if abs(probe).max() < 0.01:
                break
        states, pushes, y = *np.empty((2, len(missing), n)), np.empty(missing.shape)
        for k in range(len(missing)):
            states[k] = x
            x, y[k], pushes[k] = step(x)
        driven = model._replace(B=Diagonal(np.ones(1), n), D=None, start=np.zeros(n))
        return Smoother(driven, _LOOSE).smooth(np.where(missing, np.nan, y), pushes) - states

    def _check_fit(self, innovations: Array) -> None:
        """Caution as a filter's monitor would, but by the median, which the start does not move."""
        ratios = np.mean(innovations @ self._model.precision * innovations, axis=1)
        if (np.median(ratios) - TOLERATED) * len(ratios) > ALARM:
            caution(DOUBTS[MISFIT])

    def _forward(
        self, y: Array, x: Array, inputs: Array | None = None, predictions: Array | None = None
    ) -> Array:
        model = self._model
        innovations = np.empty_like(y)
        for k in range(len(y)):
            if predictions is not None:
                predictions[k] = x
            innovations[k] = y[k] - model.C @ x
            x = model.A @ (x + model.gain @ innovations[k])
            if inputs is not None and model.B is not None:
                x += model.B @ inputs[k]
        return innovations

    def _backward(self, innovations: Array, adjoints: Array | None = None) -> Array:
        gradient = innovations @ self._model.precision
        r = np.zeros_like(self._model.start)
        for k in reversed(range(len(gradient))):
            if adjoints is not None:
                adjoints[k] = r
            gradient[k], r = self._step_back(gradient[k], r)
        return gradient

    def _step_back(self, weighted: Array | float, r: Array) -> tuple[Array, Array]:
        At, Ct, Kt = self._transposes
        moved = At @ r
        e = weighted - Kt @ moved
        return e, moved + Ct @ e

    def _next_change(self, d: Array, e: Array, r: Array) -> Array:
        model = self._model
        return model.A @ (d - model.gain @ (model.C @ d + model.R @ e)) + model.Q @ r

    def _first_change(self, r: Array) -> Array:
        """Return P r, from frames before the record that hold no innovation."""
        marks = [r]
        stride = 64
        peak = abs(r)
        while (abs(r) > 1e-7 * (peak + 1e-6 * peak.max())).any():
            if len(marks) * stride > _LONGEST_LEAD:
                caution("the filter settles so slowly that the first smoothed states are rough")
                break
            for _ in range(stride):
                r = self._step_back(0.0, r)[1]
                peak = np.maximum(peak, abs(r))
            marks.append(r)
        change = np.zeros_like(r)
        for r in reversed(marks):
            steps = []
            for _ in range(stride):
                e, earlier = self._step_back(0.0, r)
                steps.append((e, r))
                r = earlier
            for e, later in reversed(steps):
                change = self._next_change(change, e, later)
        return change

    def _fill(self, missing: Array, right: Array) -> Array:
        """Return the changes of the missing entries that change e there by `right`."""
        # In units of each output's deviation given the others, so that the tolerance has none.
        units = np.broadcast_to(self._model.precision.diagonal() ** -0.5, missing.shape)[missing]

        def curvature(values: Array) -> Array:
            record = np.zeros(missing.shape)
            record[missing] = units * values
            return units * self.whole_precision(record)[missing]

        shape = (len(right), len(right))
        right = units * right
        operator, preconditioner = (
            scipy.sparse.linalg.LinearOperator(shape, product, dtype=float)
            for product in (curvature, self._within_frames(missing))
        )
        values, unfinished = scipy.sparse.linalg.cg(
            operator, right, rtol=self._tolerance, maxiter=_MOST_ITERATIONS, M=preconditioner
        )
        if unfinished and np.linalg.norm(curvature(values) - right) > _ENOUGH * np.linalg.norm(
            right
        ):
            caution("the gaps are so long that the smoothed states in them are rough")
        return units * values

    def _within_frames(self, missing: Array) -> Callable[[Array], Array]:
        """Return the solver for each frame's own missing entries, with the other frames fixed."""
        units = self._model.precision.diagonal() ** -0.5
        correlations = units[:, None] * self._model.precision * units
        patterns, which = np.unique(missing, axis=0, return_inverse=True)
        inverses = [np.linalg.inv(correlations[np.ix_(m, m)]) for m in patterns]
        stops = np.cumsum(missing.sum(axis=1))[:-1]

        def solve(values: Array) -> Array:
            parts = zip(which.ravel(), np.split(values, stops), strict=True)
            return np.concatenate([inverses[k] @ part for k, part in parts])

        return solve
