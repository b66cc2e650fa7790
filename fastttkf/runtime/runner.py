"""The one holder of running state. A filter, a controller and a Volterra model each have one.

It keeps three promises for them all. A checkpoint is the state between two calls, whichever thread
takes it. A change of plan is prepared outside the loop, and none is lost to another. And a call
that raises can put everything back.

A Caution is issued outside the lock, since its handler may use the filter, and before the call has
changed anything, since its handler may raise.
"""

import importlib
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, finite_array, is_nothing, real_array, size_text
from fastttkf.errors import Diverged, Error, InputError, caution
from fastttkf.kernels import status
from fastttkf.kernels.copying import copier
from fastttkf.kernels.monitor import DOUBT, GAP, MISFIT, MUTED, SLACK, TOLD
from fastttkf.runtime import monitoring
from fastttkf.runtime.compiled import Compiled, Stored, advice_on_size, parts_of
from fastttkf.runtime.interfaces import Engine, Estimate

FAILURES = {
    status.NOT_FINITE: "the estimate stopped being finite",
    status.NOT_POSITIVE: "the innovation variance stopped being positive",
    status.NO_SVD: "a singular value decomposition did not converge",
    status.GROWING: "with these measurements missing, the estimate keeps growing",
}

_Variances = TypeVar("_Variances")

_COMPARED = 1024  # states, whose variances a swap compares

#: Does the slow part of moving to a new engine, or refuses it, and returns the quick part.
Follower = Callable[[Engine], Callable[[], None]]


class Port:
    """A buffer that callers' vectors are copied into."""

    def __init__(
        self,
        buffer: Array,
        name: str,
        noun: str,
        other_shape: tuple[int, ...] | None = None,
        advice: str = "",
    ) -> None:
        self._buffer, self._name, self._noun, self._other_shape = buffer, name, noun, other_shape
        self._advice = advice  # for a single value
        #: The short way, which takes only a plain vector of floats and says whether it did.
        self.take = copier(buffer)

    def fill(self, value: ArrayLike | None) -> None:
        """Copy a vector, or an array of the one other shape that is allowed."""
        if self.take(value):
            return
        array = real_array(self._name, value)
        size, other = self._buffer.size, self._other_shape
        if array.size != size or (size not in (1, *array.shape) and array.shape != other):
            found = counted(array.size, "value") if array.ndim < 2 else size_text(array.shape)
            hint = f"; give {size} values or the shape {other}" if other else ""
            hint += self._advice if array.size == 1 else ""
            expected = counted(size, self._noun)
            raise InputError(f"{self._name} has {found} but the model has {expected}{hint}")
        self._buffer.reshape(array.shape)[...] = array


class MeasurementPort(Port):
    """A port for which None, or a lone NaN, means that every entry is missing."""

    def fill(self, value: ArrayLike | None) -> None:
        if self.take(value):
            return
        if is_nothing(value):
            self._buffer.fill(math.nan)
        else:
            super().fill(value)


class Undo:
    """A `with` block that puts arrays back as they were if it raises. It takes its memory now."""

    def __init__(self, arrays: Iterable[Array]) -> None:
        self._pairs = [(array, array.copy()) for array in arrays]

    def __enter__(self) -> None:
        for live, kept in self._pairs:
            kept[...] = live

    def __exit__(self, raised: object, _: object, __: object) -> None:
        if raised is not None:
            for live, kept in self._pairs:
                live[...] = kept


class Runner:
    """A plan's engine, and whatever else must stay in step with it."""

    def __init__(self, plan: Compiled) -> None:
        #: Held by whoever reads or changes the state. A step holds it, so never hold it for long.
        self.lock = threading.Lock()
        self.plan = plan
        self.engine, self.y, self.u = _ready(plan)
        #: The live arrays of the owner's own state, which a checkpoint holds too.
        self.extra: dict[str, Array] = {}
        #: The buffer of inputs, while it is known to hold none.
        self._without_input: Array | None = None
        self.followers: list[Follower] = []
        #: Held from reading the plan until the next one has taken its place.
        self.changing = threading.RLock()

    @classmethod
    def resumed(cls, stored: Stored) -> Self:
        """Return the runner that goes on from a `snapshot`. The owner must check `extra`."""
        runner = cls(stored.plan)
        engine = runner.engine
        engine.resume(stored.state)
        if engine.monitor is not None:
            last = status.UPDATE if stored.header.get("updated") else status.PREDICT
            monitoring.resume(engine.monitor, stored.state, last)
        own = live_state(engine)
        runner.extra = {name: a.copy() for name, a in stored.state.items() if name not in own}
        return runner

    def snapshot(self, kind: str) -> Stored:
        """Return a copy of all the state."""
        with self.lock:
            state = {name: a.copy() for name, a in (live_state(self.engine) | self.extra).items()}
            return Stored(self.plan, {"kind": kind}, state)

    def advance(self, stages: int, y: ArrayLike | None, u: ArrayLike | None) -> Estimate:
        """Take the lock, fill the buffers, run the stages, and return the mean."""
        while True:
            with self.lock:
                engine = self.engine
                if u is not None:
                    self._without_input = None
                    self.u.fill(u)
                elif self._without_input is not engine.u:
                    engine.u.fill(engine.absent_input)
                    self._without_input = engine.u
                if stages & status.UPDATE and not self.y.take(y):
                    self.y.fill(y)
                outcome = engine.run(stages)
                if not outcome:
                    return engine.mean
                doubt = self.doubt(outcome, y, u)
            caution(doubt)

    def run(self, stages: int) -> None:
        """Run the stages on buffers that the owner has filled, under a lock of its own."""
        while outcome := self.engine.run(stages):
            caution(self.doubt(outcome))

    def doubt(self, outcome: int, y: ArrayLike | None = None, u: ArrayLike | None = None) -> str:
        """Return the Caution to issue before a call is repeated, or raise the call's error."""
        monitor = self.engine.monitor
        if outcome != status.DOUBTFUL or monitor is None:
            raise self.failure(outcome, y, u)
        return self.engine.words_of(int(monitor.flags[DOUBT]))

    def mute(self, doubts: int = ~0) -> None:
        """Say nothing of these doubts, which by default are all."""
        if self.engine.monitor is not None:
            self.engine.monitor.traits[MUTED] = doubts

    def use_without_model(self) -> None:
        """Say nothing of gaps or misfit, for an owner whose model only sets a gain."""
        self.mute(MISFIT | GAP)

    def read(self, reader: Callable[[Engine], _Variances]) -> _Variances:
        """Return what a function reads off the covariance, with a Caution if that is too low."""
        with self.lock:
            variances = reader(self.engine)
            monitor = self.engine.monitor
            doubt = monitor and monitoring.doubt_of_variances(monitor)
        if doubt:
            caution(doubt)
        return variances

    def failure(
        self, outcome: int, y: ArrayLike | None = None, u: ArrayLike | None = None
    ) -> Error:
        """Return the error that a kernel's status stands for, and clear what caused it."""
        engine = self.engine
        engine.y.fill(0)
        engine.u.fill(engine.absent_input)
        if outcome != status.BAD_INPUT:
            return Diverged(f"{FAILURES[outcome]}; {engine.advice}")
        if y is not None:
            finite_array("the measurement", y, missing=True)
        if u is not None:
            finite_array("the input u", u, missing=math.isnan(engine.absent_input))
        return InputError(f"the measurement or input is too large for {engine.y.dtype}")

    def retune(self, parameters: Mapping[str, Any]) -> None:
        """Use new parameters from the next step on."""
        with self.changing:
            if tuner := parts_of(self.plan).method.tuner:
                self._turn_to(importlib.import_module(tuner).retuned(self.plan, parameters))
                return
            with self.lock:
                engine, system = self.engine, self.engine.system
                engine.retune(parameters)
                if engine.system is not system:
                    for follower in self.followers:
                        follower(engine)()

    def swap(self, plan: Compiled) -> None:
        """Go on from the same estimate with another plan."""
        if not isinstance(plan, Compiled):
            raise InputError(f"swap takes a Plan, not a {type(plan).__name__}")
        for name in ("states", "outputs", "inputs"):
            if (new := getattr(plan, name)) != (old := getattr(self.plan, name)):
                raise InputError(f"the new plan has {new} {name} but the filter has {old}")
        with self.changing:
            self._turn_to(plan, anew=True)

    def _turn_to(self, plan: Compiled, anew: bool = False) -> None:
        """Replace the engine. If the plan is `anew`, it may repeat the old one's cautions."""
        engine, y, u = _ready(plan)
        moves = [follower(engine) for follower in self.followers]
        engine.prepare_to_adopt(self.engine)
        slack = self._slack_under(engine)
        with self.lock:
            # The old buffers are freed on return, when the loop is running again.
            retired = self.engine
            engine.adopt(retired)
            if engine.monitor is not None and retired.monitor is not None:
                monitoring.hand_over(retired.monitor, engine.monitor, slack)
                if anew:
                    engine.monitor.flags[TOLD] = 0
            self.plan, self.engine, self.y, self.u = plan, engine, y, u
            for move in moves:
                move()

    def _slack_under(self, new: Engine) -> float:
        """Return the share by which a new fixed gain would understate the present variances."""
        old = self.engine
        if not new.fixed_gain or new.monitor is None or old.monitor is None:
            return 0.0
        inherited = float(old.monitor.levels[SLACK])
        if not (old.rates_states and new.rates_states):
            return inherited
        indices = np.linspace(0, self.plan.states - 1, _COMPARED).astype(np.int64)
        with self.lock:
            present = old.variance(indices)
            new.monitor.flags[:] = old.monitor.flags
            new.adopt(old)
        claimed = new.variance(indices)
        floor = 1e-12 * claimed.max() + 1e-300
        ratio = float(np.mean((present + floor) / (claimed + floor)))
        if ratio - 1 > monitoring.ROUGH_FROM and not old.fixed_gain:
            caution(
                f"the estimate's variances are {ratio:.3g} times those that the new plan's fixed "
                "gain is for, so it will be slow to correct; swap once the filter has settled"
            )
        return min(max(ratio * (1 + inherited) - 1, 0.0), monitoring.MOST_SLACK)


def live_state(engine: Engine) -> dict[str, Array]:
    """Return the arrays from which an engine and its monitor continue."""
    return engine.state | monitoring.state_of(engine.monitor)


def _ready(plan: Compiled) -> tuple[Engine, Port, Port]:
    parts = parts_of(plan)
    engine = parts.layout.engine()
    engine.run(0)
    y = MeasurementPort(
        engine.y, "the measurement", "output", parts.measurement_shape, advice_on_size(plan, "C")
    )
    return engine, y, Port(engine.u, "the input u", "input", None, advice_on_size(plan, "B"))
