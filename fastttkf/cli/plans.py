"""The commands compile, inspect, export and run."""

import contextlib
import json
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf import api
from fastttkf.checks import Array, counted, refuse_dense, size_text
from fastttkf.cli import output
from fastttkf.errors import Error, InputError
from fastttkf.model.model import Model
from fastttkf.model.operators import MatrixLike
from fastttkf.readers.series import Series, fitted, join, open_series, read_array
from fastttkf.records.smoothing import smooth_from
from fastttkf.runtime.compiled import advice_on_size, parts_of
from fastttkf.runtime.filter import Filter, runner_of
from fastttkf.runtime.loading import opened
from fastttkf.runtime.plan import Plan


def read_model(arguments: Namespace) -> Model:
    """Read the model that the arguments name, with their Q, R and time step."""
    noises = {name: _noise(name, getattr(arguments, name)) for name in "QR"}
    return api.load_model(arguments.model, dt=arguments.dt, **noises)


def _noise(name: str, text: str | None) -> MatrixLike | None:
    if text is None:
        return None
    try:
        return np.array([float(part) for part in text.split(",")])
    except ValueError:
        return read_array(text, [name])


def compile_file(arguments: Namespace) -> None:
    model = read_model(arguments)
    target = arguments.output or str(Path(arguments.model).with_suffix(".ttkf"))
    output.check_outputs([target], [arguments.model])
    options = {"excess": arguments.excess, "gap_rank": arguments.gap_rank}
    plan = api.compile(
        model,
        arguments.method,
        rank=arguments.rank,
        state_rank=arguments.state_rank,
        dtype=arguments.dtype,
        progress=output.progress(arguments),
        **{name: value for name, value in options.items() if value is not None},
    )
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")


def inspect(arguments: Namespace) -> None:
    with opened(arguments.plan, "plan", "checkpoint", "Volterra model") as file:
        plan = file.plan
    print(json.dumps(plan.details(), indent=2) if arguments.json else plan.report())


def export(arguments: Namespace) -> None:
    folder, name = arguments.output, arguments.name
    api.load(arguments.plan).export(folder, name, arguments.target)
    print(f"wrote {name}.h and {name}.o in {folder}; 'make -C {folder} run' tries them")


def run(arguments: Namespace) -> None:
    sources = [*arguments.measurements, arguments.inputs]
    output.check_outputs([arguments.output, arguments.variances], [arguments.plan, *sources])
    with opened(arguments.plan, "plan", "checkpoint") as (plan, stored):
        resumed = stored.header["kind"] == "checkpoint"
    # A checkpoint may replace the one that it continues, and nothing else.
    kept = [arguments.output, arguments.variances, *sources, None if resumed else arguments.plan]
    output.check_outputs([arguments.checkpoint], kept)
    refuse_dense("one predicted state", (plan.states,))
    series = _read_record(arguments, plan)
    running = api.restore(arguments.plan) if resumed else plan.filter()

    estimates = (_smoothed if arguments.estimate == "smoothed" else _streamed)(
        arguments, running, series
    )
    steps = 0
    dtype = plan.details()["dtype"]
    widths = {arguments.output: math.prod(running.mean.shape), arguments.variances: plan.states}
    with contextlib.ExitStack() as stack:
        files = [
            stack.enter_context(output.series_file(path, width, dtype))
            for path, width in widths.items()
            if path
        ]
        for rows in output.counting(arguments, estimates, series.length):
            for append, row in zip(files, rows, strict=False):
                append(row)
            steps += 1
        if arguments.checkpoint:
            running.save(arguments.checkpoint)
    noun = "prediction" if arguments.estimate == "predicted" else f"{arguments.estimate} estimate"
    print(f"wrote {arguments.output}: {counted(steps, noun)} of {counted(plan.states, 'state')}")


def _streamed(arguments: Namespace, running: Filter, series: Series) -> Iterator[list[Array]]:
    """Yield each frame's mean, and its variances if they were asked for."""
    outputs = running.plan.outputs
    filtered = arguments.estimate == "filtered"
    everything = np.arange(running.plan.states) if arguments.variances else None
    for k, row in enumerate(series.rows()):
        y = row[:outputs]
        u = row[outputs:] if len(row) > outputs else None
        try:
            mean = running.update(y, u) if filtered else running.step(y, u)
            yield [mean] if everything is None else [mean, running.variance(everything)]
            if filtered:
                running.predict(u)
        except Error as error:
            kind = InputError if isinstance(error, InputError) else Error
            raise kind(f"{series.name}, row {k}: {error}") from None


def _smoothed(arguments: Namespace, running: Filter, series: Series) -> Iterator[list[Array]]:
    """Yield the same given the whole record, and leave the filter at the record's end."""
    exact = running.plan.method == "dense"
    if arguments.variances and not exact:
        raise InputError("only a plan of method 'dense' gives smoothed variances")
    y, u = np.hsplit(series.array(), [running.plan.outputs])
    means, variances = smooth_from(runner_of(running), y, u if u.size else None)
    if arguments.checkpoint and not exact:
        for measured, known in zip(y, u, strict=True):
            running.step(measured, known if u.size else None)
    for k, mean in enumerate(means):
        yield [mean] if variances is None else [mean, variances[k]]


def read_measurements(
    arguments: Namespace, paths: list[str], shape: Sequence[int], expected: str
) -> Series:
    """Return the files side by side, as flat rows of measurements that have this shape."""
    options: Any = {"keys": ("measurements", "slopes", "y"), "transpose": arguments.transpose}
    parts = [open_series(path, arguments.columns, **options) for path in paths]
    series = fitted(join(parts), math.prod(shape), expected)
    for part in parts:
        if sum(size > 1 for size in part.frame) > 1 and list(part.frame) != list(shape):
            raise InputError(
                f"{part.name}: its frames are {size_text(part.frame)}; "
                f"they must be flat, or {size_text(shape)}"
            )
    return series


def _read_record(arguments: Namespace, plan: Plan) -> Series:
    """Return the measurements, each followed by its inputs if they were given."""
    expected = f"the model has {counted(plan.outputs, 'output')}"
    inputs = plan.inputs
    expected += advice_on_size(plan, "C")
    shape = parts_of(plan).measurement_shape or [plan.outputs]
    series = read_measurements(arguments, arguments.measurements, shape, expected)
    if arguments.inputs:
        known = open_series(arguments.inputs, keys=("inputs", "u"), transpose=arguments.transpose)
        expected = f"the model has {counted(inputs, 'input')}{advice_on_size(plan, 'B')}"
        return join([series, fitted(known, inputs, expected)])
    if inputs and plan.method != "controller":  # whose inputs are by default its own commands
        warnings.warn("the model's inputs were taken as zero; --inputs gives them", stacklevel=1)
    return series
