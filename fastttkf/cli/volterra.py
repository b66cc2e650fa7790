"""The commands under `fastttkf volterra`."""

from argparse import Namespace

import numpy as np

from fastttkf.checks import Array, integer
from fastttkf.cli import output, plots
from fastttkf.cli.records import series_in
from fastttkf.errors import Diverged, InputError
from fastttkf.files import about
from fastttkf.readers.series import join
from fastttkf.volterra import Volterra
from fastttkf.volterra.estimator import structure_of


def _record(arguments: Namespace, with_outputs: bool) -> tuple[Array, Array]:
    """Return the chosen rows of the inputs and of the outputs, which may have no columns."""
    path = arguments.data
    second = arguments.outputs_file
    if with_outputs and not second and not (arguments.inputs and arguments.outputs):
        raise InputError(f"{path}: name its input columns with -u and its output columns with -y")
    parts = [series_in(arguments, path, ["u"], arguments.inputs)]
    if with_outputs:
        parts.append(series_in(arguments, second or path, ["y"], arguments.outputs))
    table = join(parts).array()
    rows = arguments.rows
    if max(abs(rows.start or 0), abs(rows.stop or 0)) > len(table) or not len(table[rows]):
        raise InputError(f"{path}: --rows must choose some of its {len(table)} rows, and no others")
    return table[rows, : parts[0].width], table[rows, parts[0].width :]


def _score(
    arguments: Namespace, measured: Array, run: tuple[Array, Array], skipped: int, label: str
) -> None:
    simulated, scored = run
    if np.isnan(measured - scored).all(axis=0).any():
        raise InputError(f"no measured output is left to score after the first {skipped} samples")
    errors = np.sqrt(np.nanmean((measured - scored) ** 2, axis=0))
    deviations = np.nanstd(measured[skipped:], axis=0)
    for error, deviation in zip(errors, deviations, strict=True):
        share = f", {error / deviation:.2%} of the output's spread" if deviation else ""
        print(f"{label}: RMSE {error:.4g}{share}")
    if arguments.plot:
        plots.signals(arguments.plot, measured, simulated)


def _free_run(model: Volterra, u: Array, y: Array, initial: int) -> tuple[Array, Array]:
    """Return the outputs, and the same with NaN where they only started a run.

    Each stretch between gaps in u starts from up to `initial` measured outputs.
    """
    simulated, scored = np.full((2, len(u), model.outputs), np.nan)
    edges = np.flatnonzero(np.diff(np.isnan(u).any(axis=1), prepend=True, append=True))
    for start, stop in edges.reshape(-1, 2):
        first = y[start:stop][:initial]
        first = first[: min([initial, *np.flatnonzero(np.isnan(first).any(axis=1))])]
        simulated[start:stop] = model.simulate(u[start:stop], first).reshape(stop - start, -1)
        scored[start + initial : stop] = simulated[start + initial : stop]
    return simulated, scored


def fit(arguments: Namespace) -> None:
    target = output.plan_path(arguments, arguments.data)
    output.check_outputs([target, arguments.plot], [arguments.data, arguments.outputs_file])
    plots.check(arguments.plot)
    u, y = _record(arguments, with_outputs=True)
    names = ("memory", "degree", "feedback", "method", "rank", "noise_var", "prior_var")
    model = Volterra(u.shape[1], y.shape[1], **{name: getattr(arguments, name) for name in names})
    with about(arguments.data):
        model.fit(u, y, progress=output.progress(arguments))
    model.save(target)
    print(f"wrote {target}; noise {', '.join(f'{std:.3g}' for std in np.sqrt(model.noise_var))}")
    initial = structure_of(model).warm_up
    try:
        run = _free_run(model, u, y, initial)
    except Diverged as error:
        raise Diverged(f"{target} was written, but on the training record {error}") from None
    _score(arguments, y, run, initial, "free run on the training record")


def simulate(arguments: Namespace) -> None:
    sources = [arguments.model, arguments.data, arguments.outputs_file]
    output.check_outputs([arguments.output, arguments.plot], sources)
    plots.check(arguments.plot)
    measured = bool(arguments.outputs or arguments.outputs_file)
    if not measured and (arguments.initial or not (arguments.output or arguments.plot)):
        raise InputError("give the measured outputs with -y, or else -o or --plot and no --initial")
    model = Volterra.restore(arguments.model)
    u, y = _record(arguments, measured)
    initial = structure_of(model).warm_up if arguments.initial is None else arguments.initial
    initial = integer("--initial", initial, 0)
    with about(arguments.data):
        run = _free_run(model, *(structure_of(model).record(u, y) if measured else (u, y)), initial)
    if measured:
        _score(arguments, y, run, initial, "free run")
    elif arguments.plot:
        plots.signals(arguments.plot, None, run[0])
    if arguments.output:
        with output.series_file(arguments.output, model.outputs, np.float64) as append:
            for row in run[0]:
                append(row)
        print(f"wrote {arguments.output}")
