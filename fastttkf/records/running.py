"""Filtering a whole record, and forecasting from its end."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, integer
from fastttkf.errors import InputError, caution
from fastttkf.host import require_memory
from fastttkf.kernels.binding import Call
from fastttkf.kernels.status import PAUSE
from fastttkf.model.model import Model
from fastttkf.records.likelihood import of_innovations
from fastttkf.records.pace import Pace
from fastttkf.records.plans import plan_for
from fastttkf.records.player import Player, answering, keeping
from fastttkf.records.record import Record, checked, rows
from fastttkf.runtime import monitoring
from fastttkf.runtime.interfaces import Engine, Progress
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import Runner


class Filtering(Player):
    """A player that keeps the means, the innovations and, of the `rated` one, the variances."""

    def __init__(self, runner: Runner, record: Record, pace: Pace, rated: str | None) -> None:
        super().__init__(runner, record, pace)
        engine, n = runner.engine, runner.plan.states
        assert engine.monitor is not None
        frames, dtype = len(record.y), engine.y.dtype
        check_room(frames, n * engine.vectors, dtype.itemsize)
        means, seen = (frames, n * engine.vectors), engine.monitor.innovation.size
        sizes = {"filtered": means, "predicted": means, "innovations": (frames, seen)}
        self.kept = keeping(dtype, **{name: np.empty(size, dtype) for name, size in sizes.items()})
        self.late = rated == "predicted"
        self.variances = np.empty((frames, n), dtype) if rated and engine.rates_states else None

    def noting(self, engine: Engine) -> Call:
        if self.variances is None:
            return super().noting(engine)
        return engine.noting_variances(self.variances, self.late) or answering(PAUSE)

    def note(self, engine: Engine, frame: int) -> None:
        assert self.variances is not None
        self.variances[frame] = engine.variance(np.arange(self.variances.shape[1]))


def check_room(frames: int, width: int, itemsize: int = 8) -> None:
    """Refuse a record whose two means and variances would not fit in memory."""
    require_memory(
        f"keeping {counted(frames, 'frame')} of {counted(width, 'state')}",
        3 * frames * width * itemsize,
        "take a shorter record, or step plan.filter() and keep only the values that you need",
    )


class Result:
    """What `fastttkf.run` has found. Row k of each table belongs to the measurement y[k].

    The tables are arrays, or DataFrames with the same index if the measurements were pandas'.

    Attributes
    ----------
    filtered
        The mean of x[k], given the measurements up to y[k].
    predicted
        The mean of x[k+1], given the same. It is what `Filter.step` returns.
    innovations
        y[k] less its prediction, and NaN where it was missing. None for a controller.
    """

    def __init__(self, runner: Runner, record: Record, model: Model | None, pace: Pace) -> None:
        engine = runner.engine
        assert engine.monitor is not None
        self._runner, self._model, self._labels = runner, model, record.labels
        self._density = engine.log_density()
        self._doubt = monitoring.doubt_of_variances(engine.monitor)
        player = Filtering(runner, record, pace, "filtered")
        player.play(player.kept)
        filtered, predicted, self._innovations = player.kept
        self.filtered, self.predicted = self._table(filtered), self._table(predicted)
        self.innovations = self._table(self._innovations, True) if self._innovations.size else None
        self._variances = None if player.variances is None else self._table(player.variances)

    def __repr__(self) -> str:
        sizes = counted(len(self.filtered), "frame"), counted(self._runner.plan.states, "state")
        return f"<Result: {', '.join(sizes)}, by method {self._runner.plan.method!r}>"

    def _table(self, values: Array, of_outputs: bool = False, ahead: int = 0) -> Any:
        if self._labels is not None:
            return (self._labels.after(ahead) if ahead else self._labels).table(values, of_outputs)
        states = self._runner.plan.states
        several = not of_outputs and values.shape[1] > states
        return values.reshape(len(values), states, -1) if several else values

    @property
    def variances(self) -> Any:
        """The variances of `filtered`, or None if the plan keeps none."""
        if self._doubt and self._variances is not None:
            doubt, self._doubt = self._doubt, None
            caution(doubt)
        return self._variances

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The log-density of all the measurements, for methods "dense" and "steady".

        Under a fixed gain it is that of a filter which starts from its steady state.
        """
        if self._density is not None:
            return self._density()
        return of_innovations(self._runner.plan, self._model, self._innovations)

    def forecast(self, steps: int, inputs: ArrayLike | None = None) -> tuple[Any, Any]:
        """Return the means and the variances of the states in the frames after the record.

        The first row is the last of `predicted`. Matrices that change stay as they last were.

        Parameters
        ----------
        steps
            The number of frames.
        inputs
            One row for each of them, zero by default. As in the record, a frame's input moves
            the state of the next frame, so the last row has no effect.

        Returns
        -------
        means : (steps, states)
        variances : (steps, states), or None if the plan keeps none
        """
        plan, steps = self._runner.plan, integer("steps", steps)
        if not self._innovations.size:
            raise InputError(f"method {plan.method!r} has no model to forecast with")
        u = None if inputs is None else rows("the inputs", inputs, plan.inputs, "input")
        if u is not None and len(u) != steps:
            raise InputError(f"the forecast has {counted(steps, 'step')} but {len(u)} of inputs")
        player = unmeasured(self._runner, steps, u, Pace(None), "filtered")
        player.play(player.kept)
        means = self._table(player.kept.filtered, ahead=steps)
        if player.variances is None:
            return means, None
        return means, self._table(player.variances, ahead=steps)


def run(
    model: Model | Plan,
    measurements: ArrayLike,
    inputs: ArrayLike | None,
    changes: Mapping[str, Any],
    progress: Progress | None,
) -> Result:
    """Do the work of `fastttkf.run`."""
    record, pace = checked(model, measurements, inputs, changes), Pace(progress)
    if isinstance(model, Plan):
        return Result(Runner(model), record, None, pace)
    check_room(len(record.y), model.states)
    return Result(Runner(plan_for(model, record, pace.show)), record, model, pace)


def unmeasured(
    runner: Runner, steps: int, u: Array | None, pace: Pace, rated: str | None
) -> Filtering:
    """Return the player of frames in which nothing is measured, on a copy of a filter."""
    check_room(steps, runner.plan.states * runner.engine.vectors + runner.plan.outputs)
    runner = Runner.resumed(runner.snapshot("checkpoint"))
    if not (rated and runner.engine.rates_states):
        runner.mute()  # With no measurement to come, gaps harm only variances.
    return Filtering(runner, Record(np.full((steps, runner.plan.outputs), np.nan), u), pace, rated)
