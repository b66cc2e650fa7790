"""Filtering one drawn record, and setting each error beside its claimed variance."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels import status
from fastttkf.kernels.monitor import MUTED, OUTRUN, WEIGHT
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.model import Model
from fastttkf.runtime.interfaces import Engine
from fastttkf.runtime.monitoring import running_ratio
from fastttkf.runtime.runner import Runner
from fastttkf.trial.draws import Frame

#: The columns of a score. The first four are means of error² over its claimed variance: of all
#: states after the prediction and after the update, of those that the update moved most, and of the
#: innovations. Then come the error of the estimated outputs over the sensor's own, and the error
#: of the prediction over the exact filter's.
PREDICTED, UPDATED, MEASURED, INNOVATIONS, SENSOR, EXACT = COLUMNS = range(6)

#: The states, and outputs, up to which the exact variances cost little. They show a plan that is
#: honest about an error which it need not have.
EXACT_UP_TO = 256


class Score(NamedTuple):
    """The ratios of one record."""

    table: Array  # (frames, COLUMNS), NaN where a column does not apply
    states: Array  # (frames, 2, kept states): of each, before and after the update


class Scorer:
    """It scores records whose frames all lack the same outputs, so the claims are the same too."""

    def __init__(self, model: Model, lost: Array, most_states: int) -> None:
        self._model, self._lost, self._most_states = model, lost, most_states
        self._claims: list[Array] = []
        noises = diagonal_of(model.R)
        self._sensors = np.flatnonzero(noises > 0)
        self._sensor_weights = 1 / (noises[self._sensors] * len(self._sensors))
        #: The states whose errors are kept.
        self.kept = np.empty(0, np.int64)

    def score(self, runner: Runner, frames: Iterable[Frame]) -> Score:
        """Filter the frames, less the lost outputs of each, until the plan cautions of that."""
        engine = runner.engine
        assert engine.monitor is not None
        engine.monitor.traits[MUTED] = ~OUTRUN
        rows: list[Array] = []
        states: list[Array] = []
        for k, ((y, state), missing) in enumerate(zip(frames, self._lost, strict=False)):
            engine.y.reshape(len(y), -1)[:] = np.where(missing, np.nan, y)[:, None]
            engine.monitor.levels[:] = 0
            before = self._error(engine, state, 2 * k)
            if not _advanced(runner, status.UPDATE):
                break
            after = self._error(engine, state, 2 * k + 1)
            row = np.full(len(COLUMNS), np.nan)
            if engine.monitor.levels[WEIGHT]:
                row[INNOVATIONS] = running_ratio(engine.monitor)
            if state is not None and len(self._sensors) and not missing.any():
                outputs = (self._model.C @ after)[self._sensors]
                row[SENSOR] = outputs**2 @ self._sensor_weights
            if state is not None and self._claims:
                states.append(self._score_states(k, state, np.array([before, after]), row))
                if not engine.fixed_gain and self._least is not None:
                    floors = 1e-12 * self._claims[2 * k] + np.square(1e-11 * state) + 1e-300
                    row[EXACT] = np.mean(before**2 / (self._least[k] + floors))
            rows.append(row)
            if not _advanced(runner, status.PREDICT):
                break
        return Score(np.array(rows), np.reshape(states, (len(rows), 2, len(self.kept))))

    @functools.cached_property
    def _least(self) -> Array | None:
        """The exact filter's variances before each frame's update, if the model is small."""
        model = self._model
        if max(model.states, model.outputs) > EXACT_UP_TO:
            return None
        A, C, Q, R, P = (part.to_dense() for part in (model.A, model.C, model.Q, model.R, model.P0))
        variances = []
        for seen in ~self._lost:
            variances.append(P.diagonal().clip(0))
            rows, noise = C[seen], R[seen][:, seen]
            if seen.any() and np.isfinite(P).all():
                gain = np.linalg.lstsq(rows @ P @ rows.T + noise, rows @ P)[0].T
                kept = np.eye(len(P)) - gain @ rows
                P = kept @ P @ kept.T + gain @ noise @ gain.T
            P = A @ P @ A.T + Q
        return np.array(variances)

    def _error(self, engine: Engine, state: Array | None, stage: int) -> Array:
        """Return the mean's error, and note its variances if this stage has not been met."""
        if state is None:
            return np.empty(0)
        # A field that counts only part of the error has variances for the rest too.
        if engine.rates_states and self._model.hints.focus is None and stage == len(self._claims):
            if not stage:
                self.kept = _sample_of_states(self._model, self._most_states)
            self._claims.append(engine.variance(self.kept))
        return engine.whole_mean().reshape(len(state), -1)[:, 0] - state

    def _score_states(self, frame: int, state: Array, errors: Array, row: Array) -> Array:
        """Fill in the row's columns for the states, and return both ratios of each kept one."""
        claims = np.array(self._claims[2 * frame : 2 * frame + 2])
        # What is claimed to be known exactly may be off by rounding.
        floors = 1e-12 * claims[0] + np.square(1e-11 * state[self.kept]) + 1e-300
        claims += floors
        ratios = (np.square(errors[:, self.kept]) + floors) / claims
        moved = np.maximum(1 - claims[1] / claims[0], 0) ** 2
        row[PREDICTED : UPDATED + 1] = ratios.sum(axis=1) / len(floors)
        row[MEASURED] = moved @ ratios[1] / moved.sum()
        return np.minimum(ratios, 1e38).astype(np.float32)


def _advanced(runner: Runner, stage: int) -> bool:
    """Run a stage. False if the plan says that it cannot follow these gaps."""
    outcome = runner.engine.run(stage)
    if outcome not in (status.OK, status.DOUBTFUL):
        raise runner.failure(outcome)
    return outcome == status.OK


def _sample_of_states(model: Model, most: int) -> Array:
    """Return all the states, or those that C sees best and as many others."""
    n = model.states
    if n <= most:
        return np.arange(n)
    rng = np.random.default_rng(0)
    seen = abs(model.C.T @ rng.standard_normal(model.outputs))
    best = np.argsort(-seen, kind="stable")[: min(np.count_nonzero(seen), most // 2)]
    return np.union1d(best, rng.choice(n, most // 2, replace=False))
