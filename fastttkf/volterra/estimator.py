"""The Volterra model that users hold."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, integer
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.files import PathLike
from fastttkf.runtime.compiled import Stored
from fastttkf.runtime.interfaces import silent
from fastttkf.runtime.loading import opened
from fastttkf.tt import TT, access
from fastttkf.volterra import bank, coefficients
from fastttkf.volterra.fitting import Fitting
from fastttkf.volterra.free_run import Identified
from fastttkf.volterra.kernels import SCALE
from fastttkf.volterra.settings import Settings
from fastttkf.volterra.structure import Structure


class Volterra:
    """y[t] = coefficients · r[t]^⊗degree + noise, with the coefficients under a Kalman filter.

    The regressor r[t] is 1, then u[t] to u[t - memory + 1], then y[t - 1] to y[t - feedback].

    Parameters
    ----------
    inputs, outputs, memory, degree, feedback
        The sizes above.
    method
        "dictionary" keeps `rank` past regressors, and is exact while they span the data. `fit`
        chooses a rank that is not given, and otherwise it is 256, or more for a long memory.
        "tt" is the filter of Batselier, Chen and Wong, whose covariance has TT rank `rank`:
        uncapped up to 1000 coefficients and 1 above, as in the papers.
    noise_var, prior_var
        The variance of the output's noise, and that of each coefficient at the start. Those
        that are not given are learnt. A given prior_var refers to the signals as they are, so
        these are then not scaled.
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
        # All the state is here, so that `fit` can replace it at one stroke.
        self._bank = bank.untrained(structure, settings)

    def __getstate__(self) -> Stored:
        return self._bank.snapshot()

    def __setstate__(self, stored: Stored) -> None:
        self._bank = bank.resumed(stored)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in asdict(self._bank.structure).items())
        return f"Volterra({sizes}, method={self._bank.settings.method!r})"

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._bank.structure.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self._bank.structure.outputs

    @property
    def noise_var(self) -> Array:
        """The variance of each output's noise, as given or as chosen."""
        parts = (
            each.noise * each.scaling.levels[SCALE, each.outputs] ** 2
            for each in self._bank.learners
        )
        given = self._bank.settings.noise_var
        return np.full(self.outputs, given) if given else np.concatenate(list(parts))

    def fit(
        self,
        u: ArrayLike | Sequence[ArrayLike],
        y: ArrayLike | Sequence[ArrayLike],
        *,
        progress: Callable[[str], None] | None = None,
    ) -> Self:
        """Learn from a record, or from lists of them, in place of all that was learnt before.

        The signals are scaled, and what was not given is chosen by cross-validation. NaN is a gap.
        Samples whose regressor reaches into a gap, or back before a record, serve only as history.
        """
        structure, settings = self._bank.structure, self._bank.settings
        self._bank = Fitting(
            structure, settings, *structure.joined(u, y), progress or silent
        ).best()
        return self

    def update(self, u_t: ArrayLike, y_t: ArrayLike) -> Array:
        """Learn from the next sample, or from several, one in each row.

        Return what the model predicted before it saw y_t. For one sample that is a read-only view
        which the next call overwrites. A call that raises takes none of its samples.
        """
        own = self._bank
        lags = own.lags
        if own.settings.block == 1 and _fits(u_t, lags.u) and _fits(y_t, lags.y):
            with own.lock:
                # Assigning a float to all of an array would first make an array of it.
                lags.u[0 if isinstance(u_t, float) else ...] = u_t
                lags.y[0 if isinstance(y_t, float) else ...] = y_t
                try:
                    held = own.take()
                    result = own.predicted
                except InputError:
                    own.structure.record(u_t, y_t)  # It names an infinite entry.
                    raise
        else:
            u, y = own.structure.record(u_t, y_t)
            predicted = np.empty_like(y)
            with own.lock:
                held = own.take_all(u, y, predicted)
            single = len(u) == 1 and np.ndim(y_t) < 2
            result = own.predicted if single else predicted.reshape(np.shape(y_t))
        if held:
            caution(
                "in a gap of y, the model's own predictions ran far past all outputs that it has "
                "seen; they are fed back only up to a limit, and are no guide until y returns"
            )
        return result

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
        structure = self._bank.structure
        learnt = Identified(self._bank)
        u = structure.series("u", u)
        lead = structure.warm_up
        rest = learnt.parts[0][1].rest
        first = np.empty((0, structure.outputs))
        if y_init is not None and np.size(y_init):
            first = structure.series("y_init", y_init)
        if len(first) > len(u):
            raise InputError(
                f"y_init has {len(first)} samples, which is more than the {len(u)} of u"
            )
        u = np.vstack([np.tile(rest[1 : 1 + structure.inputs], (lead, 1)), u])
        y = np.zeros((len(u), structure.outputs))
        if structure.feedback:
            y[:lead] = rest[-structure.outputs :]
        y[lead : lead + len(first)] = first
        span = np.array([[lead + len(first)], [len(u)]])
        failed = learnt.run(u, y, span[0], span[1], max(learnt.peak, abs(first).max(initial=0)))
        if failed is not None:
            raise Diverged(
                f"the free run blew up at sample {failed - lead}; keep the input within the "
                "training record's range, or fit with a lower degree or less feedback"
            )
        outputs = y[lead:, 0] if structure.outputs == 1 else y[lead:]
        return (
            (outputs, learnt.variance(u, y).reshape(outputs.shape)) if return_variance else outputs
        )

    def to_tt(self, output: int = 0) -> TT:
        """Return one output's coefficients of r[t]^⊗degree, in the signals' own units."""
        output = integer("output", output, 0, self.outputs - 1)
        found, scaling, own = next(
            part for part in Identified(self._bank).parts if output < part[2].stop
        )
        scaling = scaling._replace(levels=scaling.levels[:, own])
        return coefficients.unscaled(
            access.matrix_cores(found.train()), output - own.start, scaling
        )

    def kernel(self, degree: int, output: int = 0) -> Array:
        """Return the symmetric kernel of one degree, with an axis over r[t] less its 1 for each."""
        degree = integer("degree", degree, 0, self._bank.structure.degree)
        return coefficients.kernel_of(self.to_tt(output), degree)

    def save(self, path: PathLike) -> None:
        """Write the model and its filter. `fastttkf.restore` continues from there bit for bit."""
        self._bank.snapshot().write(path)

    @classmethod
    def restore(cls, path: PathLike) -> Self:
        """Read a model that `save` wrote."""
        with opened(path, bank.KIND) as (_, stored):
            return stored.revived(cls)


def structure_of(model: Volterra) -> Structure:
    """Return the sizes of a model's regressor."""
    return model._bank.structure  # noqa: SLF001


def _fits(value: ArrayLike, buffer: Array) -> bool:
    """Tell whether a value is one sample, in a form that can be copied without conversion."""
    if isinstance(value, float):
        return buffer.size == 1
    return type(value) is np.ndarray and value.shape == buffer.shape and value.dtype.kind == "f"
