"""Estimating every state of a record from all of it."""

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, finite_array, is_nothing, size_text
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.host import require_memory
from fastttkf.methods.common import dense_start
from fastttkf.methods.compiling import compile_model
from fastttkf.methods.dense import compiler as dense
from fastttkf.methods.dense import smoother
from fastttkf.methods.steady import compiler as steady
from fastttkf.methods.steady import solution
from fastttkf.methods.steady.smoother import Fixed, Smoother
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense, Formula
from fastttkf.runtime.compiled import Compiled, parts_of
from fastttkf.runtime.interfaces import Request
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import Runner
from fastttkf.trial.verdict import run_trial

Smoothed = tuple[Array, Array | None]


def smooth_model(model: Model, measurements: ArrayLike, inputs: ArrayLike | None) -> Smoothed:
    """Smooth under the steady gain if the model is large and that gain passes, else exactly."""
    y, u = _record(model, measurements, inputs)
    affordable = model.states <= dense.FIRST_UP_TO
    if model.states > dense.SMALL_UP_TO and not (affordable and model.hints.start_given):
        try:
            fixed, faults = _under_steady_gain(model)
        except Diverged:
            if not affordable:
                raise
        else:
            if not (faults and affordable):
                for fault in faults:
                    caution(fault)
                return _finite(Smoother(fixed).smooth(y, u)), None
    return smoother.smooth(Runner(compile_model(model, "dense")), y, u)


def smooth_from(runner: Runner, measurements: ArrayLike, inputs: ArrayLike | None) -> Smoothed:
    """Smooth from a filter's present estimate."""
    plan = runner.plan
    if plan.method == "dense":
        return smoother.smooth(runner, *_record(plan, measurements, inputs))
    contents = parts_of(plan).contents
    n, p, q = plan.states, plan.outputs, plan.inputs
    if "precision" not in contents.arrays or contents.optional_operator("Q", n, n) is None:
        raise InputError(
            "this plan holds too little of its model to smooth; compile with method 'dense' or "
            "with method 'steady' and gap_rank, or give the model itself to fastttkf.smooth"
        )
    fixed = Fixed(
        contents.operator("A", n, n),
        contents.optional_operator("B", n, q),
        contents.operator("C", p, n),
        contents.optional_operator("D", p, q),
        contents.operator("Q", n, n),
        contents.operator("R", p, p),
        parts_of(plan).layout.gain(),
        contents.arrays["precision"],
        np.array(runner.engine.mean, np.float64),
    )
    return _finite(Smoother(fixed).smooth(*_record(plan, measurements, inputs))), None


def _under_steady_gain(model: Model) -> tuple[Fixed, list[str]]:
    """Return the model with its steady gain, and what is wrong with that gain's filter."""
    faults: list[str] = []
    request = Request(np.dtype(np.float64), caution=faults.append)
    found = solution.solve(model, request)
    verdict = run_trial(model, Plan("steady", *steady.from_solution(model, request, found, 0)))
    if verdict.fault:
        faults.append(
            "the smoother of so large a model runs a fixed gain, which does not use P0, and fails "
            f"on data drawn from the model: {verdict.fault}; a plan of method 'dense' is exact"
        )
    Q = Dense(model.Q.to_dense()) if isinstance(model.Q, Formula) else model.Q
    precision = solution.precision(found.innovations())
    start = dense_start(model, request.dtype)
    matrices = model.A, model.B, model.C, model.D, Q, model.R
    return Fixed(*matrices, Dense(found.gain), precision, start), faults


def _finite(means: Array) -> Array:
    if not np.isfinite(means).all():
        raise Diverged("the smoothed states are not finite; check that the model fits the data")
    return means


def _record(
    sizes: Model | Compiled, measurements: ArrayLike, inputs: ArrayLike | None
) -> tuple[Array, Array | None]:
    """Return the measurements and the inputs with a frame in each row, checked."""
    if isinstance(measurements, list | tuple) and sizes.outputs > 1:
        lost = np.full(sizes.outputs, np.nan)
        measurements = [lost if is_nothing(row) else row for row in measurements]
    y = _rows("the measurements", measurements, sizes.outputs, "output", missing=True)
    u = None if inputs is None else _rows("the inputs", inputs, sizes.inputs, "input")
    if u is not None and len(u) != len(y):
        raise InputError(f"there are {len(y)} frames of measurements but {len(u)} of inputs")
    require_memory("smoothing", 24 * len(y) * sizes.states, "smooth shorter pieces of the record")
    return y, u


def _rows(name: str, value: ArrayLike, width: int, noun: str, missing: bool = False) -> Array:
    array = finite_array(name, value, missing=missing)
    if not (array.ndim and array.size and array.size == len(array) * width):
        raise InputError(
            f"{name} are {size_text(array.shape)} but the model has {counted(width, noun)}; "
            "give one row for each frame"
        )
    return array.reshape(len(array), width)
