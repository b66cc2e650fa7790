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
from fastttkf.volterra.kernels import GUESSED, LOW_RANK, UPSET, WILD
from fastttkf.volterra.settings import Settings
from fastttkf.volterra.structure import Structure

_NOTICES = {
    GUESSED: "in a gap of y, the model's own predictions ran far past all outputs that it has "
    "seen; they are fed back only up to a limit, and are no guide until y returns",
    LOW_RANK: "the rank is too low for this system, and what it cannot express counts as noise; "
    "raise rank, lower memory or degree, or use fit",
    WILD: "a sample lay far from all others or from its prediction, so nothing was learnt from "
    "it; later ones are left out without a word, and with prior_var all are believed",
    UPSET: "samples far from the usual ones kept coming, so they are now believed; if the system "
    "changes, give drift, and if they are false, go back to a saved model and mark them as NaN",
}


class Volterra:
    """A polynomial model of a nonlinear system, whose coefficients θ a Kalman filter estimates.

        y[t] = θ · (r[t] ⊗ ⋯ ⊗ r[t]) + noise,    with `degree` factors
        r[t] = (1, u[t], ..., u[t − memory + 1], y[t − 1], ..., y[t − feedback])

    The vector r[t] is called the regressor.

    Parameters
    ----------
    inputs, outputs, memory, degree, feedback
        The lengths of u[t] and of y[t], and the three sizes above.
    method
        "dictionary" keeps `rank` past regressors, and is exact while they span the data. `fit`
        chooses a rank that is not given, and otherwise it is 256.
        "tt" is the filter of Batselier, Chen and Wong, whose covariance has TT rank `rank`:
        uncapped up to 1000 coefficients and 1 above, as in the papers. "cores" estimates the
        cores of a train of TT rank `rank`, by default 4.
    noise_var, prior_var
        The variance of the output's noise, and that of each coefficient at the start. Those
        that are not given are learnt. A given prior_var refers to the signals as they are, so
        these are then not scaled.
    drift
        The variance that each coefficient gains in a step, as a share of prior_var, or else of
        the prior that `update` starts from without `fit`.
    block, state_rank, tol
        For "tt": the samples in one update, and the limits of rounding. "cores" takes block.

    References
    ----------
    K. Batselier, Z. Chen and N. Wong, "A Tensor Network Kalman filter with an application in
    recursive MIMO Volterra system identification", Automatica 84, 2017.

    K. Batselier and N. Wong, "Matrix output extension of the tensor network Kalman filter with an
    application in MIMO Volterra system identification", Automatica 95, 2018.

    Examples
    --------
    >>> import numpy as np
    >>> from fastttkf.volterra import Volterra
    >>> u = np.random.default_rng(0).standard_normal(100)
    >>> y = u + 0.5 * u * np.roll(u, 1)
    >>> model = Volterra(memory=2, degree=2).fit(u, y)
    >>> model.simulate([1.0, 2.0, 3.0])[1:].round(2)
    array([3., 6.])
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
        given = self._bank.settings.noise_var
        return np.full(self.outputs, given) if given else self._bank.noise_variances()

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

        Parameters
        ----------
        u, y
            The inputs and the outputs, with one sample in each row.
        progress
            Called with one line of text for each stage of the work.

        Returns
        -------
        Volterra
            This model.
        """
        structure, settings = self._bank.structure, self._bank.settings
        self._bank = Fitting(
            structure, settings, *structure.joined(u, y), progress or silent
        ).best()
        return self

    def update(self, u_t: ArrayLike, y_t: ArrayLike) -> Array:
        """Learn from the next sample, or from several, one in each row.

        This is a Kalman update with the row c = r[t] ⊗ ⋯ ⊗ r[t] and the covariance P of θ:

            θ ← θ + P cᵀ (y[t] − c θ) / (c P cᵀ + noise_var)

        A call that raises an error takes none of its samples.

        Returns
        -------
        array
            The prediction c θ from before the update. For one sample it is a read-only view, which
            the next call overwrites.

        Examples
        --------
        >>> import numpy as np
        >>> from fastttkf.volterra import Volterra
        >>> u = np.random.default_rng(0).standard_normal(200)
        >>> model = Volterra(memory=1, degree=2)
        >>> _ = model.update(u, u**2)
        >>> model.update(2.0, 4.0).round(1)
        array([4.])
        """
        own = self._bank
        lags = own.lags
        if own.settings.block == 1 and _fits(u_t, lags.u) and _fits(y_t, lags.y):
            with own.lock:
                # Assigning a float to all of an array would first make an array of it.
                lags.u[0 if isinstance(u_t, float) else ...] = u_t
                lags.y[0 if isinstance(y_t, float) else ...] = y_t
                try:
                    news = own.take()
                    result = own.predicted
                except InputError:
                    own.structure.record(u_t, y_t)  # It names an infinite entry.
                    raise
        else:
            u, y = own.structure.record(u_t, y_t)
            predicted = np.empty_like(y)
            with own.lock:
                news = own.take_all(u, y, predicted)
            single = len(u) == 1 and np.ndim(y_t) < 2
            result = own.predicted if single else predicted.reshape(np.shape(y_t))
        for notice, text in _NOTICES.items() if news else ():
            if news & notice:
                caution(text)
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
        """Run the model from rest, feeding back its own outputs: y[t] = θ · (r[t] ⊗ ⋯ ⊗ r[t]).

        Parameters
        ----------
        u
            The inputs, with one sample in each row.
        y_init
            The first outputs, if they are known.
        return_variance
            Whether to return the variances too.

        Returns
        -------
        y : array
            A row for each row of u, or a vector if there is one output.
        variance : array, if asked for
            The variance c P cᵀ of each noise-free output, with c and P as in `update`.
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
        """Return one output's coefficients θ as a train, in the signals' own units."""
        output = integer("output", output, 0, self.outputs - 1)
        found, scaling, own = next(
            part for part in Identified(self._bank).parts if output < part[2].stop
        )
        scaling = scaling._replace(levels=scaling.levels[:, own])
        return coefficients.unscaled(
            access.matrix_cores(found.train()), output - own.start, scaling
        )

    def kernel(self, degree: int, output: int = 0) -> Array:
        """Return one output's symmetric kernel h of this degree, in the signals' own units.

        With s the regressor without its leading 1, the output's terms of degree 2 are
        Σ h[i, j] s[i] s[j], and likewise for other degrees.

        Examples
        --------
        >>> import numpy as np
        >>> from fastttkf.volterra import Volterra
        >>> u = np.random.default_rng(0).standard_normal(100)
        >>> model = Volterra(memory=2, degree=2).fit(u, (u + 2 * np.roll(u, 1)) ** 2)
        >>> model.kernel(2).round(2)
        array([[1., 2.],
               [2., 4.]])
        """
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
