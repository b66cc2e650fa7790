"""The filters of an output's coefficients, with one face. They work in scaled units."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numba
import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels import status
from fastttkf.kernels.binding import bind
from fastttkf.methods.cores import kernels as cores
from fastttkf.methods.cores import readout
from fastttkf.methods.cores.engine import CoreEngine
from fastttkf.methods.dictionary.basis import COUNT
from fastttkf.methods.dictionary.engine import DictionaryEngine
from fastttkf.methods.dictionary.kernels import DRIFT
from fastttkf.methods.tt.engine import TrainEngine
from fastttkf.model.rows import Rows
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.runner import Runner
from fastttkf.tt import TT, TTMatrix, access
from fastttkf.volterra import dictionary, kernels, validation
from fastttkf.volterra.kernels import VARIANCE, Lags, Units
from fastttkf.volterra.settings import Settings, rounds_covariance
from fastttkf.volterra.span import PolynomialSpan
from fastttkf.volterra.structure import Scaling, Structure

_ROWS_AT_ONCE = 4096
_PASSES = 2  # over a record, by method `cores`
_QUIETEST = 1e-24  # noise


class Posterior(NamedTuple):
    """What has been learnt, in scaled units. It stays as it is while the learner goes on."""

    #: From regressors, one in each row, to the outputs' means and to their noise-free variance.
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    #: The coefficients, with a column for each output.
    train: Callable[[], TT | TTMatrix]


class Learner(ABC):
    """A running filter of the coefficients of one output, or in some files of them all."""

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        lags: Lags,
        runner: Runner,
        scaling: Scaling,
        outputs: slice,
        noise: float,
        first_guess: float,
    ) -> None:
        self.structure, self.settings, self.runner = structure, settings, runner
        runner.use_without_model()
        self.scaling, self.outputs = scaling, outputs
        count = outputs.stop - outputs.start
        self.units = Units(
            scaling.centres,
            scaling.gains,
            scaling.levels,
            outputs.start,
            structure.degree,
            row=np.zeros(structure.width),
            target=np.zeros(count),
            forecast=np.zeros(count),
            tracker=np.zeros(5),
            noise=np.array([noise], float),
            first_guess=first_guess,
            watch=np.zeros(0 if settings.prior_var else len(kernels.WATCH)),
        )
        self.expect_noise(noise)
        #: The live arrays besides the engine's from which the learner continues.
        self.state = scaling._asdict() | {"tracker": self.units.tracker, "watch": self.units.watch}
        #: Forms the present sample, and returns a status. It changes no state.
        self.stage = bind(kernels.stage, lags, self.units)
        self._attach(lags, count)

    @property
    def noise(self) -> float:
        """The variance of the scaled noise."""
        return float(self.units.tracker[VARIANCE])

    def expect_noise(self, variance: float, samples: int = 0) -> None:
        """Forget what has been learnt of the noise, and go on as if these samples had shown it."""
        tracker, weight = self.units.tracker, max(samples / 8, 1.0)
        tracker[0], tracker[1] = variance, variance * weight
        tracker[2], tracker[3] = weight, samples

    @abstractmethod
    def _attach(self, lags: Lags, count: int) -> None:
        """Check that the runner's engine fits `count` outputs, and bind the kernels to it."""

    @abstractmethod
    def learn(self) -> None:
        """Predict the staged sample, and take it."""

    @abstractmethod
    def flush(self) -> None:
        """Take the samples that wait for their block to fill."""

    def keep_linear_terms(self) -> None:  # noqa: B027
        """Have a new filter hold on to these, whatever else it drops."""

    def drop_waiting(self) -> None:  # noqa: B027
        """Forget the samples that wait, after a failure."""

    @abstractmethod
    def forgetting(self) -> Callable[[], None]:
        """Return a function that makes the filter as new, without allocating."""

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
    def _attach(self, lags: Lags, count: int) -> None:
        engine = self.runner.engine
        expected = (self.structure.width, self.structure.degree, count)
        book = engine.book if isinstance(engine, DictionaryEngine) else None
        if book is None or (*book.pieces, book.power, len(book.basis.mean)) != expected:
            raise InputError("the filter does not fit the Volterra model")
        self._book = book
        self._both = both = dictionary.book_for(book)
        self.state |= {name: getattr(both, name) for name in dictionary.STATE}
        self._learn = bind(dictionary.learn, both, lags, self.units)
        self._reset = bind(dictionary.reset, both)

    def keep_linear_terms(self) -> None:
        self._reset(1)

    def learn(self) -> None:
        if outcome := self._learn(0):
            raise self.runner.failure(outcome)

    def flush(self) -> None:
        """None ever waits."""

    def forgetting(self) -> Callable[[], None]:
        return functools.partial(self._reset, 0)

    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        book, row, target = self._book, self.units.row, self.units.target
        observe = bind(dictionary.learn_settled, book, row, target)
        # With the whole record at hand, the rows can be chosen before any learning.
        candidates = rows(validation.thinned(times, validation.MOST_CANDIDATES))
        linear = int(book.basis.counters[COUNT])
        room = len(book.rows) - 1 - linear
        chosen, _ = validation.pivots(candidates, self.structure.degree, room, linear > 0)
        target[:] = np.nan
        for row[:] in candidates[chosen]:
            self._check(observe(1))
        drifts = book.variances[DRIFT] > 0
        for start in range(0, len(times), _ROWS_AT_ONCE):
            chunk = times[start : start + _ROWS_AT_ONCE]
            for row[:], target[:] in zip(rows(chunk), targets[chunk], strict=True):
                self._check(observe(1))
                if drifts:
                    self.runner.run(status.PREDICT)
            yield start + len(chunk)

    def posterior(self) -> Posterior:
        known = PolynomialSpan(self._both)
        return Posterior(known.mean, known.variance, known.train)


class _BlockLearner(Learner):
    """A filter whose mean is a train, and which takes a block of samples in one update."""

    #: Views of the engine's last forecasts, and of its R if that follows the learnt noise.
    _forecast: Array
    _noise: Array | None

    def _attach(self, lags: Lags, count: int) -> None:
        structure = self.structure
        self._engine = self.runner.engine
        self._block = self.runner.plan.outputs // count
        if not self._connect((structure.width,) * structure.degree, count):
            raise InputError("the filter does not fit the Volterra model")
        self._waiting = 0
        self._pieces = np.zeros((self._block, structure.degree, structure.width))
        self._targets = self._engine.y.reshape(self._block, -1)
        self._flat_pieces = self._pieces.reshape(self._block, -1)
        self._judge = bind(kernels.screen_bound, lags, self.units)
        self._conclude = bind(kernels.conclude, lags, self.units, last=numba.float64)

    @abstractmethod
    def _connect(self, modes: tuple[int, ...], count: int) -> bool:
        """Take the views of the engine, if it is one for these modes and outputs."""

    @abstractmethod
    def _observe_rows(self, pieces: Array) -> None:
        """Make each row of C the Kronecker product of its pieces."""

    @abstractmethod
    def _deviation(self) -> float:
        """Return that of the last innovation, for a block of one."""

    @abstractmethod
    def _forecast_waiting(self, k: int) -> None:
        """Write the forecast of the newest sample, which is row k of the block."""

    def _screen(self, k: int) -> None:
        """Blank the target if it is wild, where a forecast of row k costs little."""

    def learn(self) -> None:
        units, k = self.units, self._waiting
        tells = self._block == 1 and self._noise is not None
        deviation = math.nan if tells else 0.0
        self._pieces[k] = units.row
        self._screen(k)
        self._targets[k] = units.target
        self._waiting = k + 1
        if self._block == 1 and not math.isnan(units.target[0]):
            self.flush()
            units.forecast[:] = self._forecast[0]
            deviation = self._deviation() if tells else 0.0
        else:
            self._forecast_waiting(k)
            if self._waiting == self._block:
                self.flush()
        self._conclude(deviation)

    def flush(self) -> None:
        count = self._waiting
        self._waiting = 0
        if count:
            self._update(count)

    def drop_waiting(self) -> None:
        self._waiting = 0

    def _update(self, count: int) -> None:
        """Update with the first `count` rows of the block."""
        if count < self._block:
            self._targets[count:].fill(np.nan)
            self._pieces[count:].fill(0)
        if self._noise is not None:
            self._noise[:] = self.units.noise
        self._observe_rows(self._flat_pieces)
        self.runner.run(status.STEP)
        for _ in range(count - 1):
            self.runner.run(status.PREDICT)

    def forgetting(self) -> Callable[[], None]:
        new = parts_of(self.runner.plan).layout.engine().state
        pairs = [(live, new[name].copy()) for name, live in self._engine.state.items()]

        def forget() -> None:
            self.drop_waiting()
            for live, fresh in pairs:
                live[...] = fresh

        return forget

    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        for start in range(0, len(times), self._block):
            chunk = times[start : start + self._block]
            self._pieces[: len(chunk)] = rows(chunk)[:, None]
            self._targets[: len(chunk)] = targets[chunk]
            self._update(len(chunk))
            yield start + len(chunk)


class TrainLearner(_BlockLearner):
    def _connect(self, modes: tuple[int, ...], count: int) -> bool:
        engine = self._engine
        if not isinstance(engine, TrainEngine) or not engine.takes_rows(self._block, modes, count):
            return False
        self._trains = engine
        self._forecast, self._root = engine.forecast(), engine.innovation_root()
        # For a rounded covariance the noise sets a step size, which must stay.
        follows = self.settings.prior_var is not None or not rounds_covariance(
            self.structure, self.settings
        )
        self._noise = engine.state["noise"].reshape(-1)[:: self._block + 1] if follows else None
        return True

    def _observe_rows(self, pieces: Array) -> None:
        self._trains.observe_rows(pieces)

    def _deviation(self) -> float:
        return float(self._root[0])

    def _forecast_waiting(self, k: int) -> None:
        mean = access.matrix_cores(self._engine.mean)
        self.units.forecast[:] = _predicted(mean, self.units.row[None])[0]

    def posterior(self) -> Posterior:
        mean, cores = self._trains.mean.copy(), self._trains.covariance().cores
        return Posterior(
            functools.partial(_predicted, access.matrix_cores(mean)),
            lambda rows: Rows.of_pieces([rows] * len(cores)).variances(cores),
            lambda: mean,
        )


class CoreLearner(_BlockLearner):
    def _connect(self, modes: tuple[int, ...], count: int) -> bool:
        engine = self._engine
        if not isinstance(engine, CoreEngine) or (engine.mean.modes, count) != (modes, 1):
            return False
        self._train, self._sensors = engine.train, engine.sensors
        self._forecast, self._noise = engine.sensors.forecast[:, None], engine.sensors.noise
        self._forecast_row = bind(cores.forecast_row, engine.train, engine.sensors)
        return True

    def _forecast_waiting(self, k: int) -> None:
        self._sensors.rows[k] = self._flat_pieces[k]
        self.units.forecast.fill(self._forecast_row(k))

    def _screen(self, k: int) -> None:
        self._forecast_waiting(k)
        self._judge(0)

    def _observe_rows(self, pieces: Array) -> None:
        self._sensors.rows[...] = pieces

    def _deviation(self) -> float:
        # As if the filter had added nothing to R, so that what it did add is learnt as noise.
        noise, excess = self._sensors.noise[0], max(self._train.averages[cores.EXCESS], 0.0)
        return math.sqrt(noise * (1 + self._sensors.variances[0] / (noise + excess)))

    def learn_record(
        self, rows: Callable[[Array], Array], targets: Array, times: Array
    ) -> Iterator[int]:
        # The filter finds the noise itself, and may do better than the search that guessed it.
        self.units.noise[0] = self.noise if self.settings.noise_var else 0.0
        root, averages = self._train.root.lower, self._train.averages
        prior = root.copy()
        for done in range(_PASSES):
            # A later pass takes the same samples afresh, linearised at better cores.
            root[...] = prior
            for taken in super().learn_record(rows, targets, times):
                yield (done * len(times) + taken) // _PASSES
        if not self.settings.noise_var:
            self.expect_noise(max(averages[cores.MISSED], _QUIETEST))
            averages[[cores.EXCESS, cores.MISSED]] -= self.noise

    def posterior(self) -> Posterior:
        mean, known = self._engine.mean.copy(), readout.Posterior(self._train, copied=True)

        def variance(rows: Array) -> Array:
            blocks = np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1)
            pieces = ([block] * len(known.cores) for block in blocks)
            return np.concatenate([known.project(Rows.of_pieces(each))[1] for each in pieces])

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


LEARNERS: dict[str, type[Learner]] = {
    "dictionary": DictionaryLearner,
    "tt": TrainLearner,
    "cores": CoreLearner,
}
