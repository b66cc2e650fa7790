"""The two filters behind `Volterra`, with one face. They work in scaled units."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array, integer, positive
from fastttkf.errors import InputError
from fastttkf.kernels import status
from fastttkf.kernels.binding import bind
from fastttkf.methods.dictionary import kernels as dictionary
from fastttkf.methods.dictionary.engine import DictionaryEngine
from fastttkf.methods.dictionary.span import Span
from fastttkf.methods.tt.engine import TrainEngine
from fastttkf.runtime.contents import checked_array
from fastttkf.runtime.interfaces import read_only
from fastttkf.runtime.plan import Stored
from fastttkf.runtime.runner import Runner, Undo
from fastttkf.tt import TT, TTMatrix, access
from fastttkf.volterra import kernels, validation
from fastttkf.volterra.kernels import Lags
from fastttkf.volterra.settings import Settings, plan_for
from fastttkf.volterra.structure import Scaling, Structure

KIND = "Volterra model"
_ROWS_AT_ONCE = 4096
_CANDIDATES = 16_384  # samples, among which a record's rows are chosen


class Posterior(NamedTuple):
    """What has been learnt, in scaled units. It stays as it is while the learner goes on."""

    #: From regressors, one in each row, to the outputs' means and to their noise-free variance.
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    #: The coefficients, with a column for each output.
    train: Callable[[], TT | TTMatrix]


class Learner(ABC):
    """A running filter of the coefficients, with the lags that feed it and their units.

    Its caller holds the runner's lock.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        runner: Runner,
        scaling: Scaling,
        noise: float,
    ) -> None:
        self.structure, self.settings, self.runner = structure, settings, runner
        self.scaling, self.noise = scaling, noise
        self.lags = Lags(
            scaling.rest.copy(),
            structure.first_output,
            scaling.centres,
            scaling.gains,
            scaling.levels,
            u=np.zeros(structure.inputs),
            y=np.zeros(structure.outputs),
            row=np.zeros(structure.width),
            target=np.zeros(structure.outputs),
            predicted=np.zeros(structure.outputs),
        )
        self.predicted = read_only(self.lags.predicted)
        #: How many more samples only fill the memory. Method `tt` heeds it.
        self.waiting = np.zeros((), np.int64)
        own = scaling._asdict() | {"history": self.lags.history}
        runner.extra = {f"volterra/{name}": a for name, a in own.items()} | {
            "waiting": self.waiting
        }
        self._attach(structure, runner)

    @abstractmethod
    def _attach(self, structure: Structure, runner: Runner) -> None:
        """Check that the runner's engine fits, and bind the kernels to it and to the lags."""

    @functools.cached_property
    def undo(self) -> Undo:
        """Makes one change of many samples. Only a caller that has those pays for its memory."""
        state = self.runner.engine.state | self.runner.extra
        return Undo([*state.values(), self.lags.predicted])

    def snapshot(self) -> Stored:
        """Return a copy of all the state, from which `resumed` goes on."""
        stored = self.runner.snapshot(KIND)
        keywords, waiting = (
            asdict(self.structure) | asdict(self.settings),
            stored.state.pop("waiting"),
        )
        stored.header.update(keywords=keywords, noise=self.noise, waiting=int(waiting))
        return stored

    @abstractmethod
    def step(self) -> bool:
        """Take the sample in the lags by the shortest way, or return False and change nothing."""

    @abstractmethod
    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        """Take samples in order, and write what was predicted of each before it was seen."""

    @abstractmethod
    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        """Take the samples at these times, yielding now and then how many have been taken."""

    @abstractmethod
    def posterior(self) -> Posterior:
        """Return a copy of what has been learnt."""

    def _check(self, outcome: int) -> None:
        if outcome:
            raise self.runner.failure(outcome)


class DictionaryLearner(Learner):
    def _attach(self, structure: Structure, runner: Runner) -> None:
        book = runner.engine.book if isinstance(runner.engine, DictionaryEngine) else None
        expected = (structure.width, structure.degree, structure.outputs)
        if book is None or (*book.pieces, book.power, len(book.mean)) != expected:
            raise InputError("the filter does not fit the Volterra model")
        self._book, self._learn = book, bind(kernels.learn, book, self.lags)

    def step(self) -> bool:
        return not self._learn(0)

    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        lags = self.lags
        for t in range(len(u)):
            lags.u[...], lags.y[...] = u[t], y[t]
            self._check(self._learn(0))
            predicted[t] = lags.predicted

    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        book, row, target = self._book, self.lags.row, self.lags.target
        observe = bind(dictionary.observe_bound, book, row, target)
        # With the whole record at hand, the rows can be chosen before any learning.
        candidates = rows(validation.thinned(times, _CANDIDATES))
        chosen, _ = validation.pivots(candidates, self.structure.degree, len(book.rows) - 1)
        target[:] = np.nan
        for row[:] in candidates[chosen]:
            self._check(observe(1))
        drifts = book.variances[dictionary.DRIFT] > 0
        for start in range(0, len(times), _ROWS_AT_ONCE):
            chunk = times[start : start + _ROWS_AT_ONCE]
            for row[:], target[:] in zip(rows(chunk), targets[chunk], strict=True):
                self._check(observe(1))
                if drifts:
                    self.runner.run(status.PREDICT)
            yield start + len(chunk)

    def posterior(self) -> Posterior:
        span, degree = Span(self._book, copied=True), self.structure.degree
        weights = functools.cache(span.weights)

        def inner(rows: Array) -> Array:
            return (rows @ span.rows.T) ** degree

        return Posterior(
            lambda rows: inner(rows) @ weights(),
            lambda rows: span.variance_along(inner(rows).T, (rows**2).sum(axis=1) ** degree),
            span.train,
        )


class TrainLearner(Learner):
    def _attach(self, structure: Structure, runner: Runner) -> None:
        engine, self._block, lags = (
            runner.engine,
            runner.plan.outputs // structure.outputs,
            self.lags,
        )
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
        self.runner.run(status.UPDATE)
        for _ in range(count):
            self.runner.run(status.PREDICT)

    def learn(self, u: Array, y: Array, predicted: Array) -> None:
        lags = self.lags
        for start in range(0, len(u), self._block):
            samples, waiting = range(start, min(start + self._block, len(u))), int(self.waiting)
            # The update forecasts every row anyway, but a gap needs its forecast before that.
            gaps = waiting or np.isnan(y[start : samples.stop]).any()
            cores = access.matrix_cores(self._engine.mean) if gaps else None
            for k, t in enumerate(samples):
                lags.u[...], lags.y[...] = u[t], y[t]
                self._stage(k)
                self._remember(_predicted(cores, lags.row[None])[0] if cores else lags.target)
                predicted[t] = lags.predicted
            self._targets[:waiting] = np.nan
            self._update(len(samples))
            self.waiting[...] = max(waiting - len(samples), 0)
            if not gaps:
                forecast = self._forecast[: len(samples)]
                predicted[start : samples.stop] = self.scaling.outputs(forecast)
        lags.predicted[:] = predicted[-1]

    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        for start in range(0, len(times), self._block):
            chunk = times[start : start + self._block]
            self._pieces[: len(chunk)], self._targets[: len(chunk)] = (
                rows(chunk)[:, None],
                targets[chunk],
            )
            self._update(len(chunk))
            yield start + len(chunk)

    def posterior(self) -> Posterior:
        mean, covariance = self._engine.mean.copy(), self._engine.covariance()

        def variance(rows: Array) -> Array:
            carried = np.ones((len(rows), 1))
            for core in covariance.cores:
                carried = np.einsum("ta,aijb,ti,tj->tb", carried, core, rows, rows, optimize=True)
            return carried[:, 0]

        return Posterior(
            functools.partial(_predicted, access.matrix_cores(mean)), variance, lambda: mean
        )


def _predicted(cores: list[Array], rows: Array) -> Array:
    """Return the inner product of each row's Kronecker power with each column of a train."""
    first, *rest = cores
    carried = (rows @ first.reshape(rows.shape[1], -1)).reshape(len(rows), *first.shape[2:])
    for core in rest:
        carried = carried @ (rows @ core[:, :, 0]).transpose(1, 0, 2)
    return carried[:, :, 0]


_LEARNERS = {"dictionary": DictionaryLearner, "tt": TrainLearner}


def started(
    structure: Structure, settings: Settings, scaling: Scaling, noise: float, prior: float
) -> Learner:
    """Return a learner that knows nothing yet."""
    runner = Runner(plan_for(structure, settings, noise, prior))
    return _LEARNERS[settings.method](structure, settings, runner, scaling, noise)


def resumed(stored: Stored) -> Learner:
    """Return the learner that goes on from a `snapshot`, all of which is checked."""
    try:
        keywords = stored.header["keywords"].copy()
        structure = Structure(*(keywords.pop(field.name) for field in fields(Structure)))
        settings = Settings(**keywords)
    except (KeyError, TypeError, AttributeError):
        raise InputError("its header is incomplete") from None
    noise = positive("noise", stored.header.get("noise"))
    runner, scaling = Runner.resumed(stored), Scaling.none(structure)
    learner = _LEARNERS[settings.method](structure, settings, runner, scaling, noise)
    waiting = np.array(integer("waiting", stored.header.get("waiting"), 0), np.int64)
    for name, live in runner.extra.items():
        live[...] = checked_array(stored.state | {"waiting": waiting}, name, live.shape, live.dtype)
    return learner
