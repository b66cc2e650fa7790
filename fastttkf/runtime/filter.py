"""The running filter: one face for every method."""

from typing import TYPE_CHECKING, Any, cast

from numpy.typing import ArrayLike

from fastttkf.checks import Array, flat_indices
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike
from fastttkf.kernels.status import PREDICT, STEP, UPDATE
from fastttkf.model.model import any_rows
from fastttkf.model.operators import MatrixLike
from fastttkf.runtime import monitoring
from fastttkf.runtime.compiled import Stored
from fastttkf.runtime.interfaces import Estimate
from fastttkf.runtime.runner import Runner
from fastttkf.tt import TT, TTMatrix

if TYPE_CHECKING:
    from fastttkf.runtime.plan import Plan


class Filter:
    """A Kalman filter on preallocated buffers, from `Plan.filter`.

    `update`, `predict` and `step` return the mean as a read-only view that the next call
    overwrites. NaN or None marks a missing entry of y, or alone a missing y. An input u that is
    left out is zero. A call that raises leaves the filter as it was.

    The equations of the methods below are those of the exact filter, with mean x and covariance
    P. docs/methods.md says how each kind of plan approximates them.

    Parameters
    ----------
    plan
        The compiled model.

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    >>> import fastttkf
    >>> kf = fastttkf.compile(fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0)).filter()
    >>> for y in [2.0, None, 8.0]:
    ...     print(kf.step(y).round(3), kf.variance([0]).round(3))
    [1.] [1.5]
    [1.] [2.5]
    [6.] [1.714]
    """

    def __init__(self, plan: "Plan") -> None:
        self._runner = Runner(plan)
        self._driven = plan.inputs > 0

    def __getstate__(self) -> Stored:
        return self._runner.snapshot("checkpoint")

    def __setstate__(self, stored: Stored) -> None:
        self._runner = Runner.resumed(stored)
        self._driven = stored.plan.inputs > 0

    def update(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Estimate:
        """Condition the estimate on a measurement y, and return the mean.

            S = C P Cᵀ + R,    K = P Cᵀ S⁻¹
            x ← x + K (y − C x − D u),    P ← P − K S Kᵀ

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0)).filter()
        >>> kf.update(2.0).round(3), kf.covariance.round(3)
        (array([1.]), array([[0.5]]))
        """
        return self._runner.advance(UPDATE, y, u)

    def predict(self, u: ArrayLike | None = None) -> Estimate:
        """Move the estimate one step ahead, and return the mean.

            x ← A x + B u,    P ← A P Aᵀ + Q

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0, x0=2.0)).filter()
        >>> kf.predict().round(3), kf.covariance.round(3)
        (array([1.8]), array([[1.81]]))
        """
        return self._runner.advance(PREDICT, None, u)

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Estimate:
        """Update with y and then predict, in one call of compiled code, and return the mean.

            x ← A (x + K (y − C x − D u)) + B u

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0)).filter()
        >>> kf.step(2.0).round(3)
        array([0.9])
        """
        runner = self._runner
        with runner.lock:
            # A small filter's step takes three microseconds, so the usual call has a short way.
            engine, take = runner.engine, runner.y.take
            doubt = None
            if u is None and not self._driven and take(y):
                run = engine.run
                outcome = run(STEP)
                if not outcome:
                    return engine.mean
                doubt = runner.doubt(outcome, y)
        if doubt:
            caution(doubt)
        return runner.advance(STEP, y, u)

    @property
    def plan(self) -> "Plan":
        """The plan that the filter runs."""
        return cast("Plan", self._runner.plan)

    @property
    def mean(self) -> Estimate:
        """The present estimate, as the last call returned it."""
        return self._runner.engine.mean

    @property
    def innovation(self) -> Array:
        """A copy of the last update's y − C x − D u, with x from before that update.

        It is NaN where y was missing, and everywhere before the first update.

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0, x0=[5, 5])).filter()
        >>> _ = kf.step([7.0, None])
        >>> kf.innovation
        array([ 2., nan])
        """
        with self._runner.lock:
            monitor = self._runner.engine.monitor
            if monitor is None or not monitor.innovation.size:
                raise InputError(f"method {self.plan.method!r} has no model, so no innovation")
            return monitor.innovation.copy()

    @property
    def innovation_ratio(self) -> float:
        """The running mean of innovation² over its claimed variance, over about 200 updates.

        It is near 1 while the model fits the data, and 1 before the first update. Above 1 the
        filter is surer than it should be: Q, R or P0 is too small, or A or C is wrong. A filter
        issues a `Caution` when the ratio of the latest updates stays well above 4.

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=0.0, C=1.0, Q=1.0, R=1.0)).filter()
        >>> for y in [2.0, -2.0, 2.0]:
        ...     _ = kf.step(y)
        >>> round(kf.innovation_ratio, 3)
        2.0
        """
        with self._runner.lock:
            engine = self._runner.engine
            if engine.monitor is None or not engine.rates_innovations:
                raise InputError(
                    "this plan holds no variances of its innovations; compile a new one from "
                    "a model with Q and R"
                )
            return monitoring.running_ratio(engine.monitor)

    @property
    def fallen_back(self) -> bool:
        """Whether a learnt controller's guard has gone over to its integrator, until a `swap`."""
        return self._runner.engine.fallen_back

    @property
    def log_likelihood(self) -> float:
        """The log-density of all measurements so far. Method `dense` keeps it.

        It is the sum over updates of −½ (log det 2πS + eᵀ S⁻¹ e), with e = y − C x − D u.
        Data that the model rules out make it −∞.
        """
        kept = self._runner.engine.state.get("log_likelihood")
        if kept is None:
            raise InputError(f"method {self.plan.method!r} does not keep log_likelihood")
        return float(kept[0])

    @property
    def covariance(self) -> Array | TTMatrix:
        """A copy of the covariance: an array for method `dense`, a TTMatrix for `tt`."""
        with self._runner.lock:
            return self._runner.engine.covariance()

    @property
    def discarded(self) -> dict[str, float]:
        """The relative error of each rounding in the last update and the last prediction."""
        return self._runner.engine.discarded()

    def values(self, indices: ArrayLike) -> Array:
        """Return the entries of the mean at these flat indices."""
        with self._runner.lock:
            return self._runner.engine.values(flat_indices(indices, self.plan.states))

    def variance(self, indices: ArrayLike) -> Array:
        """Return the variances P[i, i] of the states at these flat indices."""
        flat = flat_indices(indices, self.plan.states)
        return self._runner.read(lambda engine: engine.variance(flat))

    def project(self, C: MatrixLike | TT) -> tuple[Array, Array]:
        """Return the means and the variances of C x, for any rows C. Nothing changes.

            means = C x,    variances = diag(C P Cᵀ)

        C may be dense, sparse or a train, and a vector is one row. The variances hold no noise of
        a measurement; add R for those of a forecast.

        Examples
        --------
        >>> import fastttkf
        >>> model = fastttkf.Model(A=1.0, C=1.0, Q=0.0, R=1.0, x0=[1, 2], P0=[3, 4])
        >>> fastttkf.compile(model).filter().project([[1, 1], [2, 0]])
        (array([3., 2.]), array([ 7., 12.]))
        """
        rows = any_rows(C, self.plan.states)
        return self._runner.read(lambda engine: engine.project(rows))

    def retune(self, **parameters: Any) -> None:
        """Use new parameters from the next step on.

        Method `spectral` takes the numbers of `fastttkf.ao.model`, `dense` any of A, B, C, D, Q
        and R, and `tt`, `dictionary` and `cores` C and R.

        Examples
        --------
        >>> import fastttkf
        >>> kf = fastttkf.compile(fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0)).filter()
        >>> kf.retune(R=3.0)
        >>> kf.update(2.0).round(3)
        array([0.5])
        """
        self._runner.retune(parameters)

    def swap(self, plan: "Plan") -> None:
        """Go on from the same estimate with another plan of the same model size.

        Another thread may call this while the loop runs. That thread takes the new buffers and
        loads the code, and the loop waits only while the estimate is copied, between two steps.
        A plan that keeps a covariance takes over the old one, and cautions if there is none.
        """
        self._runner.swap(plan)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, from which `fastttkf.restore` continues bit for bit."""
        self.__getstate__().write(path)


def runner_of(running: Filter) -> Runner:
    """Return what users do not see of a filter."""
    return running._runner  # noqa: SLF001
