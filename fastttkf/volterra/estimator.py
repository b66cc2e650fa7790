"""The Volterra model that users hold."""

import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, integer
from fastttkf.errors import Diverged, InputError
from fastttkf.files import PathLike
from fastttkf.runtime.interfaces import silent
from fastttkf.runtime.opening import opened
from fastttkf.runtime.plan import Stored
from fastttkf.tt import TT, access
from fastttkf.volterra import coefficients, learners, validation
from fastttkf.volterra.kernels import PEAK, SCALE
from fastttkf.volterra.learners import Posterior
from fastttkf.volterra.settings import Settings, rounds_covariance
from fastttkf.volterra.structure import Scaling, Structure

_NOISE, _PRIOR = 1e-2, 1.0  # for `update` when neither they nor a record were given
_BLOWN_UP = 1e4  # times the largest output that the model has seen
_CHUNK = 4096


class Volterra:
    """y[t] = coefficients · r[t]^⊗degree + noise, with the coefficients under a Kalman filter.

    The regressor r[t] is 1, then u[t] to u[t - memory + 1], then y[t - 1] to y[t - feedback].

    Parameters
    ----------
    inputs, outputs, memory, degree, feedback
        The sizes above.
    method
        "dictionary" keeps `rank` past regressors (256), and is exact while they span the data.
        "tt" is the filter of Batselier, Chen and Wong, whose covariance has TT rank `rank`:
        uncapped up to 1000 coefficients and 1 above, as in the papers.
    noise_var, prior_var
        The variance of the output's noise, and that of each coefficient at the start. `fit`
        chooses those that are not given; `update` alone takes 0.01 and 1. A given prior_var
        refers to the signals as they are, so `fit` does not scale them.
    drift
        The variance that each coefficient gains in a step, as a share of the prior's.
    block, state_rank, tol
        For "tt": the samples in one matrix update, and the limits of rounding.
    """

    def __init__(
        self,
        inputs: int = 1,
        outputs: int = 1,
        memory: int = 8,
        degree: int = 3,
        feedback: int = 0,
        *,
        method: str = "dictionary",
        rank: int | None = None,
        noise_var: float | None = None,
        prior_var: float | None = None,
        drift: float = 0.0,
        block: int = 1,
        state_rank: int | None = None,
        tol: float | None = None,
    ) -> None:
        structure = Structure(inputs, outputs, memory, degree, feedback)
        settings = Settings(method, rank, noise_var, prior_var, drift, block, state_rank, tol)
        variances = settings.noise_var or _NOISE, settings.prior_var or _PRIOR
        # All the state is here, so that `fit` can replace it at one stroke.
        self._learner = learners.started(structure, settings, Scaling.none(structure), *variances)
        if rounds_covariance(structure, settings):
            # A regressor that is still mostly zeros gets huge coefficients, beside which rounding
            # would discard all later updates.
            self._learner.waiting[...] = structure.warm_up

    def __getstate__(self) -> Stored:
        return self._learner.snapshot()

    def __setstate__(self, stored: Stored) -> None:
        self._learner = learners.resumed(stored)

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{name}={size}" for name, size in asdict(self._learner.structure).items()
        )
        return f"Volterra({sizes}, method={self._learner.settings.method!r})"

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._learner.structure.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self._learner.structure.outputs

    @property
    def noise_var(self) -> Array:
        """The variance of each output's noise, as given or as chosen."""
        return self._learner.noise * self._learner.scaling.levels[SCALE] ** 2

    def fit(
        self, u: ArrayLike, y: ArrayLike, *, progress: Callable[[str], None] | None = None
    ) -> Self:
        """Learn from a record, in place of all that was learnt before. NaN in y is a gap.

        The signals are scaled, and what was not given is chosen by cross-validation on this record.
        Samples whose regressor reaches back before the record are used only as history.
        """
        structure, settings, progress = (
            self._learner.structure,
            self._learner.settings,
            progress or silent,
        )
        u, y = structure.record(u, y)
        times = _usable_times(structure, y)
        scaled = settings.prior_var is None
        scaling = Scaling.standard(structure, u, y) if scaled else Scaling.none(structure)
        if scaled and settings.noise_var is not None:
            scaling.levels[SCALE] = scaling.levels[
                SCALE
            ].max()  # One noise variance needs one unit.
        noise = settings.noise_var and settings.noise_var / scaling.levels[SCALE, 0] ** 2
        prior = settings.prior_var
        if noise is None or prior is None:
            sample = validation.thinned(times)
            rank = (settings.method == "dictionary" and settings.rank) or 256
            rows = structure.regressors(u, y, sample)
            scaling, noise, prior = validation.choose(
                structure, scaling, rows, y[sample], rank, (noise, prior), progress
            )
            if scaled and settings.method == "tt":
                # A covariance of low rank hardly shrinks, so its prior is a step size that stays.
                # One of full rank loses as many digits as the prior stands above the noise.
                lengths = (scaling.rows(rows) ** 2).sum(axis=1) ** structure.degree
                most = 1.0 if rounds_covariance(structure, settings) else 1e9
                prior = min(prior, most * noise / lengths.mean())

        fitted = learners.started(structure, settings, scaling, noise, prior)
        shown = time.monotonic()
        for done in fitted.learn_record(
            lambda at: scaling.rows(structure.regressors(u, y, at)), scaling.targets(y), times
        ):
            if time.monotonic() - shown > 1 or done == len(times):
                progress(f"learnt from {done} of {len(times)} samples")
                shown = time.monotonic()
        recent = y[: -structure.feedback - 1 : -1]
        last = structure.by_entry(1.0, u[: -structure.memory - 1 : -1], recent)
        fitted.lags.history[:] = np.where(np.isnan(last), scaling.centres, last)
        scaling.levels[PEAK] = np.nanmax(abs(y), axis=0)
        self._learner = fitted
        return self

    def update(self, u_t: ArrayLike, y_t: ArrayLike) -> Array:
        """Learn from the next sample, or from several, one in each row.

        Return what the model predicted before it saw y_t. For one sample that is a read-only view
        which the next call overwrites. A call that raises takes none of its samples.
        """
        learner = self._learner
        lags = learner.lags
        if _fits(u_t, lags.u) and _fits(y_t, lags.y):
            with learner.runner.lock:
                # Assigning a float to all of an array would first make an array of it.
                lags.u[0 if isinstance(u_t, float) else ...] = u_t
                lags.y[0 if isinstance(y_t, float) else ...] = y_t
                if learner.step():
                    return learner.predicted
        u, y = learner.structure.record(u_t, y_t)
        predicted = np.empty_like(y)
        with learner.runner.lock:
            lags.u[...], lags.y[...] = u[0], y[0]
            if len(u) == 1 and learner.step():
                predicted[0] = lags.predicted
            else:
                with learner.undo:
                    learner.learn(u, y, predicted)
        if len(u) == 1 and np.ndim(y_t) < 2:
            return learner.predicted
        return predicted.reshape(np.shape(y_t))

    def _learnt(self) -> tuple[Posterior, Scaling]:
        learner = self._learner
        with learner.runner.lock:
            return learner.posterior(), learner.scaling

    @overload
    def simulate(
        self,
        u: ArrayLike,
        y_init: ArrayLike | None = None,
        *,
        return_variance: Literal[False] = False,
    ) -> Array: ...

    @overload
    def simulate(
        self, u: ArrayLike, y_init: ArrayLike | None = None, *, return_variance: Literal[True]
    ) -> tuple[Array, Array]: ...

    def simulate(
        self, u: ArrayLike, y_init: ArrayLike | None = None, *, return_variance: bool = False
    ) -> Array | tuple[Array, Array]:
        """Run the model freely from rest, and return one output for each row of u.

        `y_init` gives the first outputs. The result is a vector if there is one output. With
        `return_variance`, the variance of each noise-free output, given its regressor, comes too.
        """
        structure, (posterior, scaling) = self._learner.structure, self._learnt()
        u, lead = structure.series("u", u), structure.warm_up
        first = np.empty((0, structure.outputs))
        if y_init is not None and np.size(y_init):
            first = structure.series("y_init", y_init)
        if len(first) > len(u):
            raise InputError(
                f"y_init has {len(first)} samples, which is more than the {len(u)} of u"
            )
        u = np.vstack([np.tile(scaling.rest[1 : 1 + structure.inputs], (lead, 1)), u])
        y = np.zeros((len(u), structure.outputs))
        y[:lead], y[lead : lead + len(first)] = scaling.rest[-structure.outputs :], first

        def rows(start: int, stop: int) -> Array:
            return scaling.rows(structure.regressors(u, y, np.arange(start, min(stop, len(u)))))

        stride = 1 if structure.feedback else _CHUNK
        peak = max(scaling.levels[PEAK].max(), abs(first).max(initial=0))
        limit = _BLOWN_UP * peak if structure.feedback and peak else np.finfo(float).max
        with np.errstate(all="ignore"):
            for t in range(lead + len(first), len(u), stride):
                y[t : t + stride] = outputs = scaling.outputs(posterior.mean(rows(t, t + stride)))
                if not abs(outputs).max() <= limit:
                    raise Diverged(
                        f"the free run blew up at sample {t - lead}; keep the input within the "
                        "training record's range, or fit with a lower degree or less feedback"
                    )
        outputs = y[lead:, 0] if structure.outputs == 1 else y[lead:]
        if not return_variance:
            return outputs
        chunks = [posterior.variance(rows(t, t + _CHUNK)) for t in range(lead, len(u), _CHUNK)]
        return outputs, np.outer(np.concatenate(chunks), scaling.levels[SCALE] ** 2).reshape(
            outputs.shape
        )

    def to_tt(self, output: int = 0) -> TT:
        """Return one output's coefficients of r[t]^⊗degree, in the signals' own units."""
        output = integer("output", output, 0, self.outputs - 1)
        posterior, scaling = self._learnt()
        return coefficients.unscaled(access.matrix_cores(posterior.train()), output, scaling)

    def kernel(self, degree: int, output: int = 0) -> Array:
        """Return the symmetric kernel of one degree, with an axis over r[t] less its 1 for each."""
        degree = integer("degree", degree, 0, self._learner.structure.degree)
        return coefficients.kernel_of(self.to_tt(output), degree)

    def save(self, path: PathLike) -> None:
        """Write the model and its filter. `fastttkf.restore` continues from there bit for bit."""
        self._learner.snapshot().write(path)

    @classmethod
    def restore(cls, path: PathLike) -> Self:
        """Read a model that `save` wrote."""
        with opened(path, learners.KIND) as stored:
            return stored.revived(cls)


def structure_of(model: Volterra) -> Structure:
    """Return the sizes of a model's regressor."""
    return model._learner.structure  # noqa: SLF001


def _fits(value: ArrayLike, buffer: Array) -> bool:
    """Tell whether a value is one sample, in a form that can be copied without conversion."""
    if isinstance(value, float):
        return buffer.size == 1
    return type(value) is np.ndarray and value.shape == buffer.shape and value.dtype.kind == "f"


def _usable_times(structure: Structure, y: Array) -> Array:
    """Return the times whose outputs, and fed-back outputs, were all seen."""
    gaps = np.concatenate([[0], np.cumsum(np.isnan(y).any(axis=1))])
    times = np.arange(structure.warm_up, len(y))
    times = times[gaps[times + 1] == gaps[times - structure.feedback]]
    if len(times) < 2 * validation.FOLDS:
        raise InputError(
            f"the record has {counted(len(times), 'usable sample')} of {len(y)}; fit needs "
            f"{2 * validation.FOLDS} after the {structure.warm_up} that fill the memory"
        )
    return times
