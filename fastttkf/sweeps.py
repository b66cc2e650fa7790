"""Compiling and scoring one model under many settings, here or on a cluster."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastttkf import api
from fastttkf.checks import Array, choice, finite_array, integer, refuse_dense, size_text
from fastttkf.errors import Error, InputError
from fastttkf.host import one_thread
from fastttkf.methods import METHODS
from fastttkf.methods.compiling import CHOICES, candidates
from fastttkf.model.covariance import root
from fastttkf.model.model import Model
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.interfaces import silent


class Score(NamedTuple):
    """One point of a sweep. If it could not be compiled or run, `failure` says why."""

    method: str
    rank: int | None
    error: float | None = None  # mean square, of the predicted state or else measurement
    latency: float | None = None  # the median step, in seconds
    nbytes: int | None = None
    failure: str | None = None


def sweep(
    model: Model,
    methods: Iterable[str] | None = None,
    ranks: Iterable[int] = (1, 2, 4, 8),
    *,
    measurements: ArrayLike | None = None,
    steps: int = 300,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    executor: Executor | None = None,
    progress: Callable[[str], None] | None = None,
) -> list[Score]:
    """Score each method, at each rank if it has one, on the same record.

    With x̂[k] the prediction from the measurements before k, the error is the mean square entry of
    x[k] − x̂[k] on a simulated record, and of y[k] − C x̂[k] on given measurements.

    Parameters
    ----------
    methods
        By default "steady" and "spectral" for adaptive optics, and else "dense", "steady" and "tt".
    measurements
        A record on which the prediction of each next measurement is scored. Without one, `steps`
        steps are simulated from `seed` and the predicted state is scored, for adaptive optics in
        the pupil and without piston. The first fifth is left for the filter to settle.
    executor
        Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. Each job gets
        one BLAS thread; in workers that are already running, or forked, that takes the extra
        `sweep`. Jobs that share a machine lengthen each other's latency.

    Returns
    -------
    list of Score
        Named tuples of `method`, `rank`, `error`, `latency` (the median step, in seconds),
        `nbytes` (of the plan) and `failure` (None, or why that setting could not be run).

    Examples
    --------
    >>> import fastttkf
    >>> model = fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0)
    >>> for score in fastttkf.sweep(model, ["dense"], steps=2000, seed=0):
    ...     print(score.method, round(score.error, 1))
    dense 1.5
    """
    if not isinstance(model, Model):
        raise InputError(f"sweep takes a Model, not a {type(model).__name__}")
    if methods is None:
        methods = [method.name for method in candidates(model)]
    names = [
        choice("a method", name, CHOICES)
        for name in ([methods] if isinstance(methods, str) else methods)
    ]
    caps: list[int | None] = [integer("a rank", rank) for rank in ranks]
    ranked = [method.name for method in METHODS.values() if method.ranked]
    grid = [
        (name, rank) for name in names for rank in (caps if name in ranked and caps else [None])
    ]
    if measurements is None:
        record = _simulated(model, integer("steps", steps, 10), integer("seed", seed, 0))
    else:
        record = finite_array("measurements", measurements, missing=True), None
        if record[0].ndim == 0 or len(record[0]) < 10 or record[0][0].size != model.outputs:
            raise InputError(
                f"measurements is {size_text(record[0].shape)}; "
                f"it needs at least 10 rows of {model.outputs}"
            )

    jobs = [(model, method, rank, dtype, *record) for method, rank in grid]
    results: Iterable[Score] = itertools.starmap(_score, jobs)
    scores = []
    # Workers that each took every core would spend their time waiting for one another.
    with contextlib.nullcontext() if executor is None else one_thread():
        if executor is not None:
            futures = [executor.submit(_score_on_one_thread, *job) for job in jobs]
            results = (future.result() for future in futures)
        for score in results:
            scores.append(score)
            (progress or silent)(f"scored {len(scores)} of {len(jobs)}")
    return scores


def _score_on_one_thread(*job: Any) -> Score:
    with one_thread():
        return _score(*job)


def _simulated(model: Model, steps: int, seed: int) -> tuple[Array, Array | None]:
    """Return measurements and the states that they were taken of."""
    refuse_dense("a simulated record", (steps, model.states), limit=2**28)
    if model.hints.simulate is not None:
        return model.hints.simulate(steps, seed)
    rng = np.random.default_rng(seed)
    start, process, noise = map(root, (model.P0, model.Q, model.R))
    states = process.T @ rng.standard_normal((model.states, steps))
    states[:, 0] = start.T @ rng.standard_normal(model.states) + np.asarray(
        0 if model.x0 is None else model.x0
    )
    with np.errstate(all="ignore"):
        for k in range(1, steps):
            states[:, k] += model.A @ states[:, k - 1]
    if not abs(states).max() < 1e100:
        raise InputError("the model is unstable and its simulation overflows; give measurements")
    return (model.C @ states + noise.T @ rng.standard_normal((model.outputs, steps))).T, states.T


def _score(
    model: Model, method: str, rank: int | None, dtype: DTypeLike, y: Array, states: Array | None
) -> Score:
    seconds = []
    errors = []
    try:
        plan = api.compile(model, method, rank=rank, dtype=dtype)
        running = plan.filter()
        for k, measured in enumerate(np.ascontiguousarray(y)):
            if k >= len(y) // 5:
                errors.append(
                    _error(model, running, measured.ravel(), None if states is None else states[k])
                )
            start = time.perf_counter()
            running.step(measured)
            seconds.append(time.perf_counter() - start)
    except Error as error:
        return Score(method, rank, failure=str(error))
    total, count = np.sum(errors, axis=0)
    return Score(method, rank, float(total / max(count, 1)), float(np.median(seconds)), plan.nbytes)


def _error(
    model: Model, running: Filter, measured: Array, state: Array | None
) -> tuple[float, int]:
    """Return a prediction's sum of squared errors, and the number of its terms."""
    mean = np.asarray(running.mean, np.float64)
    if state is None:
        error = (measured - model.C @ mean)[~np.isnan(measured)]
    else:
        error = state - mean[: len(state)]
        if model.hints.focus is not None:
            error = error[model.hints.focus.weights[: len(state)] > 0]
            error -= error.mean()
    return error @ error, len(error)
