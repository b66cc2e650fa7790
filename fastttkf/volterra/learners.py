"""The two filters behind `Volterra`, with one face. They work in scaled units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import Diverged, InputError
from fastttkf.kernels import status
from fastttkf.kernels.binding import bind
from fastttkf.methods.compiling import compile_model
from fastttkf.methods.dictionary import compiler as dictionary_compiler
from fastttkf.methods.dictionary import kernels as dictionary
from fastttkf.methods.dictionary.engine import DictionaryEngine
from fastttkf.methods.tt.engine import TrainEngine
from fastttkf.model.model import Model
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.plan import Plan
from fastttkf.tt import TTMatrix, kron
from fastttkf.tt.sizes import UNCAPPED, Shape
from fastttkf.volterra import kernels, validation
from fastttkf.volterra.kernels import CENTRE, SCALE, Lags
from fastttkf.volterra.structure import Structure

_EXACT_UP_TO = 1000  # coefficients, for which `tt` caps no rank unless it is told to
_PAPER_RANK, _PAPER_STATE_RANK, _PAPER_TOL = 1, 32, 0.1


class Settings(NamedTuple):
    """The keywords of `Volterra`."""

    method: str
    rank: int | None
    noise_var: float | None
    prior_var: float | None
    drift: float
    block: int
    state_rank: int | None
    tol: float | None


def rounds_covariance(structure: Structure, settings: Settings) -> bool:
    """Tell whether the filter is `tt` with a cap on its covariance that can bind."""
    modes = (structure.width,) * structure.degree
    if settings.rank is None:
        return settings.method == "tt" and math.prod(modes) > _EXACT_UP_TO
    return settings.method == "tt" and settings.rank < max(
        Shape.capped(modes, modes, UNCAPPED).ranks
    )


def plan_for(structure: Structure, settings: Settings, noise: float, prior: float) -> Plan:
    """Compile the filter of the coefficients."""
    width, degree, drift = structure.width, structure.degree, settings.drift * prior
    if settings.method == "dictionary":
        variances = (noise, prior, drift)
        contents, findings = dictionary_compiler.laid_out(
            np.zeros(width), (width,), degree, variances, settings.rank, structure.outputs
        )
        return Plan("dictionary", contents, findings)
    modes = (width,) * degree
    exact = not rounds_covariance(structure, settings)
    rows = kron(np.ones((settings.block, width)), *[np.ones((1, width))] * (degree - 1))
    return compile_model(
        Model(1, rows, drift, noise, P0=prior, modes=modes),
        "tt",
        rank=UNCAPPED if exact else settings.rank or _PAPER_RANK,
        state_rank=settings.state_rank or (UNCAPPED if exact else _PAPER_STATE_RANK),
        tol=(1e-13 if exact else _PAPER_TOL) if settings.tol is None else settings.tol,
        update="matrix",
        vectors=structure.outputs,
        observation_rank=settings.block,
    )


class Learner(ABC):
    """A running filter of the coefficients, fed from the lags."""

    def __init__(self, running: Filter, lags: Lags, structure: Structure) -> None:
        self.filter, self._lags, self._structure = running, lags, structure
        #: How many more samples only fill the memory. Method `tt` heeds it.
        self.waiting = 0

    @abstractmethod
    def step(self) -> bool:
        """Take the sample in the lags by the shortest way, or return False and change nothing."""

    @abstractmethod
    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        """Take samples in order, and write what was predicted of each before it was seen."""

    @abstractmethod
    def learn_record(self, rows: Callable[[Array], Array], targets: Array, times: Array) -> Any:
        """Take the samples at these times, yielding now and then how many have been taken."""

    @abstractmethod
    def predictor(self) -> Callable[[Array], Array]:
        """Return the function from regressors to the outputs' means."""

    @abstractmethod
    def variance(self, rows: Array) -> Array:
        """Return the variance of the noise-free output at each regressor."""

    @abstractmethod
    def train(self) -> Any:
        """Return the coefficients as a train, with a column for each output."""

    def _check(self, outcome: int) -> None:
        if outcome:
            raise self.filter._failure(outcome, None, None)


class DictionaryLearner(Learner):
    def __init__(self, running: Filter, lags: Lags, structure: Structure) -> None:
        super().__init__(running, lags, structure)
        engine, book = running._engine, getattr(running._engine, "book", None)
        expected = (structure.width, structure.degree, structure.outputs)
        if book is None or (*book.pieces, book.power, len(book.mean)) != expected:
            raise InputError("the filter does not fit the Volterra model")
        assert isinstance(engine, DictionaryEngine)
        self._engine = engine
        self._learn = bind(kernels.learn, book, lags)

    def step(self) -> bool:
        return not self._learn(0)

    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        lags = self._lags
        for t in range(len(u)):
            lags.u[...], lags.y[...] = u[t], y[t]
            self._check(self._learn(0))
            predicted[t] = lags.predicted

    def learn_record(self, rows: Callable[[Array], Array], targets: Array, times: Array) -> Any:
        book, row, target = self._engine.book, self._lags.row, self._lags.target
        observe = bind(dictionary.observe_bound, book, row, target)
        # With the whole record at hand, the rows can be chosen before any learning.
        candidates = rows(validation.thinned(times, 16_384))
        target[:] = np.nan
        for row[:] in candidates[
            validation.pivots(candidates, self._structure.degree, len(book.rows) - 1)[0]
        ]:
            self._check(observe(1))
        drifts = book.variances[dictionary.DRIFT] > 0
        for start in range(0, len(times), 4096):
            chunk = times[start : start + 4096]
            for row[:], target[:] in zip(rows(chunk), targets[chunk], strict=True):
                self._check(observe(1))
                if drifts:
                    self._engine.run(status.PREDICT)
            yield start + len(chunk)

    def predictor(self) -> Callable[[Array], Array]:
        kept, weights = self._engine.factors()[0], self._engine.weights()
        return lambda rows: (rows @ kept.T) ** self._structure.degree @ weights

    def variance(self, rows: Array) -> Array:
        kept, degree = self._engine.factors()[0], self._structure.degree
        return self._engine.variance_along(
            (kept @ rows.T) ** degree, (rows**2).sum(axis=1) ** degree
        )

    def train(self) -> Any:
        return self._engine.train()


class TrainLearner(Learner):
    def __init__(self, running: Filter, lags: Lags, structure: Structure) -> None:
        super().__init__(running, lags, structure)
        engine, self._block = running._engine, running.plan.outputs // structure.outputs
        rows = (self._block, (structure.width,) * structure.degree, structure.outputs)
        if not isinstance(engine, TrainEngine) or not engine.takes_rows(*rows):
            raise InputError("the filter does not fit the Volterra model")
        self._engine = engine
        self._pieces = np.zeros((self._block, structure.degree, structure.width))
        self._targets = self._engine.y.reshape(self._block, -1)
        self._flat_pieces, self._forecast = self._pieces.reshape(self._block, -1), engine.forecast()
        self._stage = bind(kernels.stage, lags, self._pieces, self._targets)
        self._stand_in = np.zeros(structure.outputs)
        self._close = bind(kernels.close, lags, self._stand_in)

    def _remember(self, forecast: Array) -> None:
        self._stand_in[:] = forecast
        self._close(0)

    def step(self) -> bool:
        if self._block > 1 or self.waiting or self._stage(0):
            return False
        self._engine.observe_rows(self._flat_pieces)
        if self._engine.run(status.STEP):
            return False
        self._remember(self._forecast[0])
        return True

    def _update(self, count: int) -> None:
        """Update with the first `count` rows of the block."""
        self._targets[count:], self._pieces[count:] = np.nan, 0
        self._engine.observe_rows(self._flat_pieces)
        self._check(self._engine.run(status.UPDATE))
        for _ in range(count):
            self._check(self._engine.run(status.PREDICT))

    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        lags = self._lags
        for start in range(0, len(u), self._block):
            samples, before = range(start, min(start + self._block, len(u))), lags.history.copy()
            # The update forecasts every row anyway, but a gap needs its forecast before that.
            gaps = self.waiting or np.isnan(y[start : samples.stop]).any()
            predict = self.predictor() if gaps else None
            for k, t in enumerate(samples):
                lags.u[...], lags.y[...] = u[t], y[t]
                self._stage(k)
                self._remember(predict(lags.row[None])[0] if predict else lags.target)
                predicted[t] = lags.predicted
            try:
                self._targets[: self.waiting] = np.nan
                self._update(len(samples))
                self.waiting = max(self.waiting - len(samples), 0)
            except Diverged:
                lags.history[:] = before
                raise
            if predict is None:
                forecast = self._forecast[: len(samples)]
                predicted[start : samples.stop] = (
                    lags.levels[CENTRE] + lags.levels[SCALE] * forecast
                )
        lags.predicted[:] = predicted[-1]

    def learn_record(self, rows: Callable[[Array], Array], targets: Array, times: Array) -> Any:
        for start in range(0, len(times), self._block):
            chunk = times[start : start + self._block]
            self._pieces[: len(chunk)], self._targets[: len(chunk)] = (
                rows(chunk)[:, None],
                targets[chunk],
            )
            self._update(len(chunk))
            yield start + len(chunk)

    def predictor(self) -> Callable[[Array], Array]:
        first, *rest = self.train()._matrix_cores

        def predict(rows: Array) -> Array:
            carried = (rows @ first.reshape(rows.shape[1], -1)).reshape(len(rows), *first.shape[2:])
            for core in rest:
                carried = carried @ (rows @ core[:, :, 0]).transpose(1, 0, 2)
            return carried[:, :, 0]

        return predict

    def variance(self, rows: Array) -> Array:
        covariance: TTMatrix = self.filter.covariance
        carried = np.ones((len(rows), 1))
        for core in covariance.cores:
            carried = np.einsum("ta,aijb,ti,tj->tb", carried, core, rows, rows, optimize=True)
        return carried[:, 0]

    def train(self) -> Any:
        return self.filter.mean


LEARNERS = {"dictionary": DictionaryLearner, "tt": TrainLearner}
