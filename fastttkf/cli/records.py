"""The commands run and fit."""

import contextlib
import itertools
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fastttkf import api
from fastttkf.checks import Array, counted, integer, refuse_dense, size_text
from fastttkf.cli import output
from fastttkf.cli.plans import read_model
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.model import Model
from fastttkf.readers.series import Series, fitted, join, open_series
from fastttkf.records import smoothing
from fastttkf.records.pace import Pace
from fastttkf.records.player import Player, keeping
from fastttkf.records.record import Record, checked
from fastttkf.records.running import Filtering, unmeasured
from fastttkf.runtime.compiled import advice_on_size, parts_of
from fastttkf.runtime.filter import runner_of
from fastttkf.runtime.loading import opened
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import Runner

#: Some frames' means, and their variances if those were asked for.
_Rows = tuple[Array, Array | None]
_AT_ONCE, _MOST_ROWS = 2**18, 200  # The first is of numbers.


def run(arguments: Namespace) -> None:
    sources = [*arguments.measurements, arguments.inputs]
    output.check_outputs([arguments.output, arguments.variances], [arguments.plan, *sources])
    ahead = integer("--forecast", arguments.forecast or 0, 0)
    with opened(arguments.plan, "plan", "checkpoint") as (plan, stored):
        resumed = stored.header["kind"] == "checkpoint"
    # A checkpoint may replace the one that it continues, and nothing else.
    kept = [arguments.output, arguments.variances, *sources, None if resumed else arguments.plan]
    output.check_outputs([arguments.checkpoint], kept)
    refuse_dense("one predicted state", (plan.states,))
    series = _read_record(arguments, plan)
    running = api.restore(arguments.plan) if resumed else plan.filter()
    runner, pace = runner_of(running), Pace(output.progress(arguments))

    estimates = _smoothed if arguments.estimate == "smoothed" else _streamed
    parts = itertools.chain(
        estimates(arguments, runner, series, pace), _forecast(arguments, runner, ahead, pace)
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
        for tables in parts:
            for append, table in zip(files, tables, strict=False):
                for row in np.asarray(table):
                    append(row)
            steps += len(tables[0])
        if arguments.checkpoint:
            running.save(arguments.checkpoint)
    noun = "prediction" if arguments.estimate == "predicted" else f"{arguments.estimate} estimate"
    more = f", of which the last {ahead} are forecasts" if ahead else ""
    sizes = f"{counted(steps, noun)} of {counted(plan.states, 'state')}"
    print(f"wrote {arguments.output}: {sizes}{more}")


def _played(arguments: Namespace, player: Filtering) -> _Rows:
    player.play(player.kept)
    early = arguments.estimate == "predicted"
    return player.kept.predicted if early else player.kept.filtered, player.variances


def _streamed(arguments: Namespace, runner: Runner, series: Series, pace: Pace) -> Iterator[_Rows]:
    """Filter the record a piece at a time, so that it may be longer than memory."""
    plan, rows, first = runner.plan, series.rows(), 0
    length = min(max(_AT_ONCE // (plan.states + series.width), 1), _MOST_ROWS)
    while piece := list(itertools.islice(rows, length)):
        y, u = np.hsplit(np.array(piece, np.float64), [plan.outputs])
        record = Record(y.copy(), u.copy() if u.size else None)
        player = Filtering(runner, record, pace, _rated(arguments, runner))
        player.source = series.name, first, series.length
        yield _played(arguments, player)
        first += len(piece)


def _rated(arguments: Namespace, runner: Runner) -> str | None:
    """Return the estimate whose variances are wanted, or raise why the plan has none."""
    if not arguments.variances:
        return None
    runner.read(lambda engine: engine.variance(np.zeros(1, np.int64)))
    return "predicted" if arguments.estimate == "predicted" else "filtered"


def _smoothed(arguments: Namespace, runner: Runner, series: Series, pace: Pace) -> Iterator[_Rows]:
    """Smooth the whole record, and leave the filter at its end if that is needed."""
    plan = runner.plan
    table = series.array()
    needed = 8 * len(table) * (series.width + plan.states)
    require_memory("smoothing", needed, "smooth shorter pieces of the record")
    y, u = np.hsplit(table, [plan.outputs])
    record = checked(plan, y, u if u.size else None)
    yield smoothing.smooth_from(runner, record, pace, bool(arguments.variances))
    if plan.method == "dense":
        return
    if arguments.variances and plan.states > smoothing.EXACT_UP_TO:
        warnings.warn(smoothing.ROUGH, stacklevel=1)
    if arguments.checkpoint or arguments.forecast:
        Player(runner, record, pace).play(keeping(runner.engine.y.dtype))


def _forecast(arguments: Namespace, runner: Runner, steps: int, pace: Pace) -> Iterator[_Rows]:
    """Go on with a copy of the filter, as if the record had more rows and all were missing."""
    if steps:
        if arguments.inputs:
            warnings.warn("the forecast takes the inputs as zero", stacklevel=1)
        yield _played(arguments, unmeasured(runner, steps, None, pace, _rated(arguments, runner)))


def fit(arguments: Namespace) -> None:
    target = arguments.output
    if Path(target).suffix.lower() != ".npz":
        raise InputError(f"{target}: a model is written as .npz")
    sources = [arguments.model, *arguments.measurements, arguments.inputs, arguments.Q, arguments.R]
    output.check_outputs([target], sources)
    model = read_model(arguments)
    y, u = np.hsplit(_read_record(arguments, model).array(), [model.outputs])
    show = output.progress(arguments)
    better = api.fit(model, y, u if u.size else None, arguments.free, progress=show)
    better.save(target)
    for name in sorted(set(arguments.free)):
        print(f"{name}: {_variances(better, name)}, where the guess had {_variances(model, name)}")
    print(f"wrote {target}")


def _variances(model: Model, name: str) -> str:
    values = diagonal_of(getattr(model, name))
    if len(values) <= 6 and len(set(values)) > 1:
        return f"the variances {', '.join(f'{value:.6g}' for value in values)}"
    return f"{'the' if len(set(values)) == 1 else 'a mean'} variance {values.mean():.6g}"


def series_in(
    arguments: Namespace, path: str, keys: Sequence[str], columns: Sequence[str] | None = None
) -> Series:
    """Open a series that is laid out as the arguments say."""
    return open_series(
        path, columns, keys=keys, transpose=arguments.transpose, header=arguments.header
    )


def read_measurements(
    arguments: Namespace, paths: list[str], shape: Sequence[int], expected: str
) -> Series:
    """Return the files side by side, as flat rows of measurements that have this shape."""
    keys = "measurements", "slopes", "y"
    parts = [series_in(arguments, path, keys, arguments.columns) for path in paths]
    series = fitted(join(parts), math.prod(shape), expected)
    for part in parts:
        if sum(size > 1 for size in part.frame) > 1 and list(part.frame) != list(shape):
            raise InputError(
                f"{part.name}: its frames are {size_text(part.frame)}; "
                f"they must be flat, or {size_text(shape)}"
            )
    return series


def _read_record(arguments: Namespace, reader: Plan | Model) -> Series:
    """Return the measurements, each followed by its inputs if they were given."""
    if isinstance(reader, Plan):
        shape = parts_of(reader).measurement_shape
        advice = {name: advice_on_size(reader, name) for name in "BC"}
    else:
        shape, advice = reader.hints.measurement_shape, dict.fromkeys("BC", "")
    expected = f"the model has {counted(reader.outputs, 'output')}{advice['C']}"
    shape = shape or (reader.outputs,)
    series = read_measurements(arguments, arguments.measurements, shape, expected)
    if arguments.inputs:
        known = series_in(arguments, arguments.inputs, ("inputs", "u"))
        expected = f"the model has {counted(reader.inputs, 'input')}{advice['B']}"
        return join([series, fitted(known, reader.inputs, expected)])
    # A controller's inputs are by default its own commands.
    if reader.inputs and not (isinstance(reader, Plan) and reader.method == "controller"):
        warnings.warn("the model's inputs were taken as zero; --inputs gives them", stacklevel=1)
    return series
