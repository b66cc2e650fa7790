"""Estimating every state of a record from all of it, in the way that the model's size allows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.kernels.monitor import ALARM, MISFIT, TOLERATED
from fastttkf.methods.compiling import compile_model
from fastttkf.methods.dense import compiler as dense
from fastttkf.methods.steady import compiler as steady
from fastttkf.methods.steady import solution
from fastttkf.methods.steady.smoother import Fixed, Smoother
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense
from fastttkf.records import exact
from fastttkf.records.guides import fixed, guides
from fastttkf.records.kriging import Kriging
from fastttkf.records.labels import Indexed
from fastttkf.records.pace import Pace
from fastttkf.records.plans import model_of
from fastttkf.records.record import Record, checked
from fastttkf.records.running import check_room
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.interfaces import Progress, Request
from fastttkf.runtime.monitoring import DOUBTS
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import Runner
from fastttkf.trial.verdict import run_trial

Smoothed = tuple[Array, Array | None]

#: The states up to which the variances are exact.
EXACT_UP_TO = dense.FIRST_UP_TO
_SAMPLES = 32  # squared errors, whose mean stands for a variance above that
ROUGH = (
    f"above {EXACT_UP_TO} states the variances are estimated by simulation, and each has a "
    f"standard error of {(2 / _SAMPLES) ** 0.5:.0%}"
)
_TOLERANCE, _LOOSE = 1e-7, 1e-3  # of the iterations: for the record, and for a drawn one


def smooth(
    model: Model | Plan,
    measurements: ArrayLike,
    inputs: ArrayLike | None,
    changes: Mapping[str, Any],
    progress: Progress | None,
) -> tuple[Array, Array]:
    """Do the work of `fastttkf.smooth`."""
    record, pace = checked(model, measurements, inputs, changes), Pace(progress)
    if isinstance(model, Plan):
        means, variances = smooth_from(Runner(model), record, pace)
    else:
        means, variances = _smooth_model(model, record, pace)
    assert variances is not None
    return Indexed.of(means, record.labels), Indexed.of(variances, record.labels)


def _smooth_model(model: Model, record: Record, pace: Pace, rated: bool = True) -> Smoothed:
    """Return the means, and the variances if they are to be `rated` or come for nothing."""
    if model.states <= EXACT_UP_TO:
        return exact.smooth(Runner(compile_model(model, "dense")), record, pace)
    check_room(len(record.y), model.states)
    kriging = Kriging(model, record, pace)
    if kriging.keeps_its_digits():
        return _by_kriging(kriging, model, record, pace, rated)
    if record.changes:
        return exact.smooth(Runner(compile_model(model, "dense")), record, pace)
    return _by_fixed_gain(_under_steady_gain(model, pace), record, pace, rated)


def smooth_from(runner: Runner, record: Record, pace: Pace, rated: bool = True) -> Smoothed:
    """Do the same from a filter's present estimate. An exact filter is left at the record's end."""
    plan = runner.plan
    if plan.method == "dense":
        return exact.smooth(runner, record, pace)
    model = None if plan.method != "steady" else model_of(plan, np.array(runner.engine.mean))
    if model is None:
        raise InputError(
            "this plan holds too little of its model to smooth; compile with method 'dense' or "
            "with method 'steady' and gap_rank, or give the model itself to fastttkf.smooth"
        )
    _, contents, _, layout, _ = parts_of(plan)
    if "precision" not in contents.arrays:  # a sampled grid
        return _smooth_model(model, record, pace, rated)
    if model.states <= EXACT_UP_TO:
        model.P0 = Dense(np.asarray(runner.engine.dense_covariance()))
        return _smooth_model(model, record, pace)
    if record.changes:
        raise InputError("a fixed gain cannot follow matrices that change; give smooth the model")
    gain = fixed(model, layout.gain(), contents.arrays["precision"])
    return _by_fixed_gain(gain, record, pace, rated)


def _by_kriging(
    kriging: Kriging, model: Model, record: Record, pace: Pace, rated: bool
) -> Smoothed:
    guide = guides(model, record, pace.show)(model)
    weights = kriging.solve(kriging.surprises, guide, _TOLERANCE)
    if weights @ kriging.surprises > TOLERATED * len(weights) + ALARM:
        caution(DOUBTS[MISFIT])

    def errors(rng: np.random.Generator) -> Array:
        states, surprises = kriging.draw(rng)
        return kriging.posterior(kriging.solve(surprises, guide, _LOOSE)).states - states

    means = _finite(kriging.expected + kriging.posterior(weights).states)
    return means, _sampled(errors, pace) if rated else None


def _by_fixed_gain(model: Fixed, record: Record, pace: Pace, rated: bool) -> Smoothed:
    check_room(len(record.y), len(model.start))
    smoother, missing = Smoother(model), np.isnan(record.y)
    means = _finite(smoother.smooth(record.y, record.u))
    return means, _sampled(lambda rng: smoother.draw_errors(missing, rng), pace) if rated else None


def _sampled(errors: Callable[[np.random.Generator], Array], pace: Pace) -> Array:
    """Return the mean square of the smoother's errors on records drawn from the model."""
    rng, total = np.random.default_rng(0), np.zeros(())
    for done in range(_SAMPLES):
        with pace.within(f"estimating the variances, record {done + 1} of {_SAMPLES}"):
            total = total + errors(rng) ** 2
    return _finite(total / _SAMPLES)


def _under_steady_gain(model: Model, pace: Pace) -> Fixed:
    """Return the model with its steady gain, and caution of what is wrong with that."""
    request = Request(np.dtype(np.float64), progress=pace.show)
    found = solution.solve(model, request)
    verdict = run_trial(model, Plan("steady", *steady.from_solution(model, request, found, 0)))
    if verdict.fault:
        caution(
            "so large a model with a diffuse start or a growing state is smoothed under a fixed "
            "gain, which does not use P0, and fails on data drawn from the model: "
            f"{verdict.fault}; a plan of method 'dense' is exact"
        )
    return fixed(model, Dense(found.gain), solution.precision(found.innovations()))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise Diverged("the smoothed states are not finite; check that the model fits the data")
    return values
