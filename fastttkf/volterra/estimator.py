"""The Volterra model that users hold."""

import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from fastttkf.checks import Array, choice, counted, integer, number, positive
from fastttkf.errors import Diverged, InputError
from fastttkf.files import PathLike
from fastttkf.methods.common import silent
from fastttkf.runtime.contents import checked_array
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.interfaces import read_only
from fastttkf.runtime.opening import Stored, opened
from fastttkf.tt import TT
from fastttkf.volterra import coefficients, validation
from fastttkf.volterra.kernels import PEAK, SCALE, Lags
from fastttkf.volterra.learners import (
    LEARNERS,
    Settings,
    plan_for,
    rounds_covariance,
)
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
        self._structure = Structure(inputs, outputs, memory, degree, feedback)
        self._settings = settings = Settings(
            choice("method", method, LEARNERS),
            None if rank is None else integer("rank", rank),
            None if noise_var is None else positive("noise_var", noise_var),
            None if prior_var is None else positive("prior_var", prior_var),
            number("drift", drift, 0),
            integer("block", block, 1, 2**11),
            None if state_rank is None else integer("state_rank", state_rank),
            None if tol is None else number("tol", tol, 0, 1),
        )
        if method != "tt" and (block != 1 or state_rank is not None or tol is not None):
            raise InputError("block, state_rank and tol belong to method 'tt'")
        noise, prior = settings.noise_var or _NOISE, settings.prior_var or _PRIOR
        running = plan_for(self._structure, settings, noise, prior).filter()
        self._install(running, Scaling.none(self._structure), noise)
        if rounds_covariance(self._structure, settings):
            # A regressor that is still mostly zeros gets huge coefficients, beside which rounding
            # would discard all later updates.
            self._learner.waiting = self._structure.warm_up

    def _install(self, running: Filter, scaling: Scaling, noise: float) -> None:
        structure = self._structure
        sizes = (structure.inputs, structure.outputs, structure.width, *[structure.outputs] * 2)
        maps = (structure.first_output, scaling.centres, scaling.gains, scaling.levels)
        self._lags = Lags(scaling.rest.copy(), *maps, *map(np.zeros, sizes))
        self._learner = LEARNERS[self._settings.method](running, self._lags, structure)
        self._scaling, self._noise, self._predicted = (
            scaling,
            noise,
            read_only(self._lags.predicted),
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in asdict(self._structure).items())
        return f"Volterra({sizes}, method={self._settings.method!r})"

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._structure.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self._structure.outputs

    @property
    def noise_var(self) -> Array:
        """The variance of each output's noise, as given or as chosen."""
        return self._noise * self._scaling.levels[SCALE] ** 2

    def fit(self, u: Any, y: Any, *, progress: Callable[[str], None] | None = None) -> Self:
        """Learn from a record, in place of all that was learnt before. NaN in y is a gap.

        The signals are scaled, and what was not given is chosen by cross-validation on this record.
        Samples whose regressor reaches back before the record are used only as history.
        """
        structure, settings, progress = self._structure, self._settings, progress or silent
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

        fitted = object.__new__(type(self))
        fitted._structure, fitted._settings = structure, settings
        fitted._install(plan_for(structure, settings, noise, prior).filter(), scaling, noise)
        shown = time.monotonic()
        for done in fitted._learner.learn_record(
            lambda at: scaling.rows(structure.regressors(u, y, at)), scaling.targets(y), times
        ):
            if time.monotonic() - shown > 1 or done == len(times):
                progress(f"learnt from {done} of {len(times)} samples")
                shown = time.monotonic()
        recent = y[: -structure.feedback - 1 : -1]
        last = structure.by_entry(1.0, u[: -structure.memory - 1 : -1], recent)
        fitted._lags.history[:] = np.where(np.isnan(last), scaling.centres, last)
        scaling.levels[PEAK] = np.nanmax(abs(y), axis=0)
        vars(self).update(vars(fitted))
        return self

    def update(self, u_t: Any, y_t: Any) -> Array:
        """Learn from the next sample, or from a block with one sample a row.

        Return what the model predicted before it saw y_t. For one sample that is a read-only view
        which the next call overwrites.
        """
        lags, learner = self._lags, self._learner
        if _fits(u_t, lags.u) and _fits(y_t, lags.y):
            lags.u[...], lags.y[...] = u_t, y_t
            if learner.step():
                return self._predicted
        u, y = self._structure.record(u_t, y_t)
        predicted = np.empty_like(y)
        learner.learn(u, y, predicted)
        return (
            self._predicted
            if len(u) == 1 and np.ndim(y_t) < 2
            else predicted.reshape(np.shape(y_t))
        )

    def simulate(self, u: Any, y_init: Any = None, *, return_variance: bool = False) -> Any:
        """Run the model freely from rest, and return one output for each row of u.

        `y_init` gives the first outputs. The result is a vector if there is one output. With
        `return_variance`, the variance of each noise-free output, given its regressor, comes too.
        """
        structure, scaling = self._structure, self._scaling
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

        predict, stride = self._learner.predictor(), 1 if structure.feedback else _CHUNK
        peak = max(scaling.levels[PEAK].max(), abs(first).max(initial=0))
        limit = _BLOWN_UP * peak if structure.feedback and peak else np.finfo(float).max
        with np.errstate(all="ignore"):
            for t in range(lead + len(first), len(u), stride):
                y[t : t + stride] = outputs = scaling.outputs(predict(rows(t, t + stride)))
                if not abs(outputs).max() <= limit:
                    raise Diverged(
                        f"the free run blew up at sample {t - lead}; keep the input within the "
                        "training record's range, or fit with a lower degree or less feedback"
                    )
        outputs = y[lead:, 0] if structure.outputs == 1 else y[lead:]
        if not return_variance:
            return outputs
        chunks = [self._learner.variance(rows(t, t + _CHUNK)) for t in range(lead, len(u), _CHUNK)]
        return outputs, np.outer(np.concatenate(chunks), scaling.levels[SCALE] ** 2).reshape(
            outputs.shape
        )

    def to_tt(self, output: int = 0) -> TT:
        """Return one output's coefficients of r[t]^⊗degree, in the signals' own units."""
        output = integer("output", output, 0, self.outputs - 1)
        return coefficients.unscaled(self._learner.train()._matrix_cores, output, self._scaling)

    def kernel(self, degree: int, output: int = 0) -> Array:
        """Return the symmetric kernel of one degree, with an axis over r[t] less its 1 for each."""
        degree = integer("degree", degree, 0, self._structure.degree)
        return coefficients.kernel_of(self.to_tt(output), degree)

    def save(self, path: PathLike) -> None:
        """Write the model and its filter. `fastttkf.restore` continues from there bit for bit."""
        keywords = asdict(self._structure) | self._settings._asdict()
        header = {"kind": "Volterra model", "keywords": keywords, "noise": self._noise}
        header["waiting"] = self._learner.waiting
        arrays = self._scaling._asdict() | {"history": self._lags.history}
        self._learner.filter._save(path, header, {f"volterra/{k}": a for k, a in arrays.items()})

    @classmethod
    def restore(cls, path: PathLike) -> Self:
        """Read a model that `save` wrote."""
        with opened(path, "Volterra model") as stored:
            return cls._from_stored(stored)

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        try:
            model = cls(**stored.header["keywords"])
        except (KeyError, TypeError):
            raise InputError("its header is incomplete") from None
        arrays = {
            name: checked_array(stored.state, f"volterra/{name}", like.shape, np.float64)
            for name, like in (model._scaling._asdict() | {"history": model._lags.history}).items()
        }
        history, running = arrays.pop("history"), stored.plan.filter()
        running._resume(stored.header, stored.state)
        model._install(running, Scaling(**arrays), positive("noise", stored.header.get("noise")))
        model._lags.history[:] = history
        model._learner.waiting = integer("waiting", stored.header.get("waiting"), 0)
        return model


def _fits(value: Any, buffer: Array) -> bool:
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
