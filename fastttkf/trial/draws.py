"""Records that are drawn from a model itself, for a plan's trial."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from fastttkf.checks import Array
from fastttkf.model.conversion import vector_as_train
from fastttkf.model.covariance import coloured, upper_root
from fastttkf.model.model import Model
from fastttkf.model.start import VECTORS_UP_TO, Stationary
from fastttkf.runtime.interfaces import Engine
from fastttkf.trial.lags import KroneckerLags, lags_of

#: A measurement, and the state that it was taken of if that is known.
Frame = tuple[Array, Array | None]

_RECENTRED_FROM = 1e3  # times the size of the first state
_LARGEST = 1e100
_JOINT_OUTPUTS = 2048  # of all frames together
_JOINT_FRAMES = 16


class Source(ABC):
    """A way to draw records."""

    #: Roughly the nanoseconds of a frame.
    cost: float = 0.0
    #: The most frames that a record can have.
    longest: int = 2**62

    @abstractmethod
    def frames(self, count: int, rng: np.random.Generator, engine: Engine) -> Iterator[Frame]:
        """Yield up to this many frames, for an engine that takes each before the next is drawn."""


def source_for(model: Model) -> Source:
    """Return the way that suits the model."""
    if model.hints.simulate is not None:
        return _Simulated(model)
    return _States(model) if model.states <= VECTORS_UP_TO else _Outputs(model)


class _States(Source):
    """The model's own recursion, from x0 and P0."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._process, self._noise = coloured(model.Q), coloured(model.R)
        self._start = None if isinstance(model.P0, Stationary) else coloured(model.P0)
        self.cost = 100.0 * model.states

    def _first(self, rng: np.random.Generator) -> Array:
        model = self._model
        mean = 0.0 if model.x0 is None else np.asarray(model.x0)
        if isinstance(model.P0, Stationary):
            return mean + model.P0.draw(rng)
        assert self._start is not None
        return mean + self._start(rng.standard_normal((model.states, 1)))[:, 0]

    def frames(self, count: int, rng: np.random.Generator, engine: Engine) -> Iterator[Frame]:
        model = self._model
        kicks = _columns(self._process, model.states, count, rng)
        noises = _columns(self._noise, model.outputs, count, rng)
        state = self._first(rng)
        usual = None
        for kick, noise in zip(kicks, noises, strict=True):
            yield model.C @ state + noise, state
            usual = usual or abs(state).max() + abs(kick).max()
            state = model.A @ state + kick
            movable = engine.movable_mean and engine.vectors == 1
            if movable and abs(state).max() > _RECENTRED_FROM * usual:
                # An unstable state soon has no digits left. A linear filter's error is the same
                # once its mean has been taken from both.
                state = state - engine.whole_mean()
                engine.set_mean(np.zeros(model.states))
            if not abs(state).max() < _LARGEST:
                return


def _columns(
    colour: Callable[[Array], Array], size: int, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield coloured noise, which is drawn for many frames at a time."""
    together = max(2**20 // size, 1)
    for first in range(0, count, together):
        yield from colour(rng.standard_normal((size, min(together, count - first)))).T


class _Simulated(Source):
    """The simulation that the model's field has."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.cost = 500.0 * model.states

    def frames(self, count: int, rng: np.random.Generator, engine: Engine) -> Iterator[Frame]:
        assert self._model.hints.simulate is not None
        measurements, states = self._model.hints.simulate(count, int(rng.integers(2**62)))
        for y, state in zip(measurements, states, strict=True):
            yield y, np.pad(state, (0, self._model.states - len(state)))


class _Outputs(Source):
    """The outputs of a few frames, from their joint covariance, which trains give without a state.

    With the rows M[k] = C Aᵏ, the outputs of frames j ≥ k have the covariance

        M[j] P0 M[k]ᵀ + Σ M[j - i] Q M[k - i]ᵀ over i = 1, ..., k,  and R more if j = k.
    """

    def __init__(self, model: Model) -> None:
        p = model.outputs
        self.longest = min(_JOINT_FRAMES, _JOINT_OUTPUTS // p)
        if not self.longest:
            return
        lags = lags_of(model, self.longest)
        self.longest = count = lags.count
        if isinstance(model.P0, Stationary) and isinstance(lags, KroneckerLags):
            joint = lags.stationary(model.Q)
        else:
            joint, kicks = lags.covariances(model.P0), lags.covariances(model.Q)
            for i in range(1, count):
                joint[i:, :, i:] += kicks[:-i, :, :-i]
        joint = joint.reshape(count * p, -1) + np.kron(np.eye(count), model.R.to_dense())
        self._root = upper_root(joint)
        self._means = lags.means(vector_as_train(model.x0, lags.modes))

    def frames(self, count: int, rng: np.random.Generator, engine: Engine) -> Iterator[Frame]:
        noise = rng.standard_normal(len(self._root)) @ self._root
        for y in (self._means + noise.reshape(self._means.shape))[:count]:
            yield y, None
