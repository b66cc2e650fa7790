"""The running filter: one face for every method."""

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from fastttkf.checks import Array, counted, finite_array, flat_indices, real_array, size_text
from fastttkf.errors import Diverged, Error, InputError
from fastttkf.files import PathLike
from fastttkf.kernels import status
from fastttkf.kernels.intake import intake
from fastttkf.runtime.interfaces import Engine

if TYPE_CHECKING:
    from fastttkf.runtime.plan import Plan

_FAILURES = {
    status.NOT_FINITE: "the estimate stopped being finite",
    status.NOT_POSITIVE: "the innovation variance stopped being positive",
    status.NO_SVD: "a singular value decomposition did not converge",
}


class Filter:
    """A Kalman filter on preallocated buffers, from `Plan.filter`.

    `update`, `predict` and `step` return the mean as a read-only view that the next call
    overwrites. NaN marks a missing entry of y. An input u that is left out is zero. A call that
    raises leaves the filter as it was.
    """

    def __init__(self, plan: "Plan") -> None:
        self._lock = threading.Lock()
        self._plan, self._engine = plan, _ready(plan)
        self._updated, self._has_inputs = False, plan.inputs > 0
        self._take = intake(self._engine.y)

    def update(self, y: Any, u: Any = None) -> Any:
        """Condition the estimate on a measurement."""
        return self._advance(status.UPDATE, y, u)

    def predict(self, u: Any = None) -> Any:
        """Move the estimate one step ahead."""
        return self._advance(status.PREDICT, None, u)

    def step(self, y: Any, u: Any = None) -> Any:
        """Update with y and then predict, in one call of compiled code."""
        with self._lock:
            engine = self._engine
            # A small filter's step takes three microseconds, so the usual call has a short way.
            if u is None and not self._has_inputs and self._take(y):
                if outcome := engine.run(status.STEP):
                    raise self._failure(outcome, y, u)
                self._updated = False
                return engine.mean
        return self._advance(status.STEP, y, u)

    def _advance(self, stages: int, y: Any, u: Any) -> Any:
        with self._lock:
            engine = self._engine
            if u is not None:
                fill(engine.u, "the input u", u, "input")
            elif engine.u.size:
                engine.u.fill(0)
            if stages & status.UPDATE and not self._take(y):
                fill(engine.y, "the measurement", y, "output", self._plan._measurement_shape)
            self._run(stages, y, u)
            return engine.mean

    def _run(self, stages: int, y: Any, u: Any) -> None:
        """Run the stages on the engine's buffers, which were filled from y and u."""
        if outcome := self._engine.run(stages):
            raise self._failure(outcome, y, u)
        self._updated = stages == status.UPDATE

    def _failure(self, outcome: int, y: Any, u: Any) -> Error:
        engine = self._engine
        engine.y.fill(0)
        engine.u.fill(0)
        if outcome != status.BAD_INPUT:
            return Diverged(f"{_FAILURES[outcome]}; {engine.advice}")
        if y is not None:
            finite_array("the measurement", y, missing=True)
        if u is not None:
            finite_array("the input u", u)
        return InputError(f"the measurement or input is too large for {engine.y.dtype}")

    @property
    def plan(self) -> "Plan":
        """The plan that the filter runs."""
        return self._plan

    @property
    def mean(self) -> Any:
        """The present estimate, as the last call returned it."""
        return self._engine.mean

    @property
    def log_likelihood(self) -> float:
        """The log-density of all measurements so far. Method `dense` keeps it."""
        return float(self._kept("log_likelihood")[0])

    @property
    def covariance(self) -> Any:
        """A copy of the covariance: an array for method `dense`, a TTMatrix for `tt`."""
        with self._lock:
            return self._engine.covariance()

    @property
    def discarded(self) -> dict[str, float]:
        """The relative error of each rounding in the last update and the last prediction."""
        return self._engine.discarded()

    def _kept(self, name: str) -> Array:
        if name not in self._engine.state:
            raise InputError(f"method {self._plan.method!r} does not keep {name}")
        return self._engine.state[name]

    def values(self, indices: Any) -> Array:
        """Return the entries of the mean at these flat indices."""
        with self._lock:
            return self._engine.values(flat_indices(indices, self._plan.states))

    def variance(self, indices: Any) -> Array:
        """Return the variances of the states at these flat indices."""
        with self._lock:
            return self._engine.variance(flat_indices(indices, self._plan.states), self._updated)

    def retune(self, **parameters: Any) -> None:
        """Use new parameters from the next step on.

        Method `spectral` takes the numbers of `fastttkf.ao.model`, and `tt` takes C and R.
        """
        if self._plan._tuner is not None:
            self.swap(self._plan._tuner(self._plan, parameters))
            return
        with self._lock:
            self._engine.retune(parameters)

    def swap(self, plan: "Plan") -> None:
        """Go on from the same estimate with another plan of the same model size.

        Another thread may call this while the loop runs. That thread takes the new buffers and
        loads the code, and the loop waits only while the estimate is copied, between two steps.
        """
        if not isinstance(plan, type(self._plan)):
            raise InputError(f"swap takes a Plan, not a {type(plan).__name__}")
        for name in ("states", "outputs", "inputs"):
            if (new := getattr(plan, name)) != (old := getattr(self._plan, name)):
                raise InputError(f"the new plan has {new} {name} but the filter has {old}")
        engine = _ready(plan)
        take = intake(engine.y)
        with self._lock:
            engine.adopt(self._engine)
            # The old buffers are freed on return, when the loop is running again.
            _retired, self._engine = self._engine, engine
            self._plan, self._take = plan, take

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which `fastttkf.restore` continues bit for bit."""
        self._save(path, {"kind": "checkpoint"}, {})

    def _save(self, path: PathLike, header: dict[str, Any], extra: dict[str, Array]) -> None:
        with self._lock:
            plan, own = self._plan, {"updated": self._updated}
            state = {name: array.copy() for name, array in self._engine.state.items()}
        plan._write(path, header | own, state | extra)

    def _resume(self, header: dict[str, Any], state: dict[str, Array]) -> None:
        self._engine.resume(state)
        self._updated = bool(header.get("updated"))


def fill(buffer: Array, name: str, value: Any, noun: str, other_shape: Any = None) -> None:
    """Copy a vector, or an array of the one other shape that is allowed, into a buffer."""
    if type(value) is np.ndarray and value.shape == buffer.shape and value.dtype.kind == "f":
        buffer[...] = value
        return
    array, size = real_array(name, value), buffer.size
    if array.size != size or (size not in (1, *array.shape) and list(array.shape) != other_shape):
        found = counted(array.size, "value") if array.ndim < 2 else size_text(array.shape)
        hint = f"; give {size} values or the shape {tuple(other_shape)}" if other_shape else ""
        raise InputError(f"{name} has {found} but the model has {counted(size, noun)}{hint}")
    buffer.reshape(array.shape)[...] = array


def _ready(plan: "Plan") -> Engine:
    engine = plan._layout.engine()
    engine.run(0)
    return engine
