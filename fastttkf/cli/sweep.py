"""The command sweep."""

import multiprocessing
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from fastttkf.checks import bytes_text, counted, integer
from fastttkf.cli import output, plots
from fastttkf.cli.plans import read_model
from fastttkf.cli.records import read_measurements
from fastttkf.errors import Error, InputError
from fastttkf.host import optional
from fastttkf.sweeps import sweep


@contextmanager
def _executor(arguments: Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler and arguments.workers:
        raise InputError("give --workers or --scheduler, not both")
    if arguments.scheduler:
        with optional("distributed", "dask", "a cluster").Client(arguments.scheduler) as client:
            yield client.get_executor(pure=False)
    elif arguments.workers is not None:
        workers = integer("--workers", arguments.workers, 1, 1024)
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def run(arguments: Namespace) -> None:
    output.check_outputs([arguments.output], [arguments.model, arguments.measurements])
    plots.check(arguments.output)
    model = read_model(arguments)
    measurements = None
    if arguments.measurements:
        expected = f"the model has {counted(model.outputs, 'output')}"
        shape = model.hints.measurement_shape or (model.outputs,)
        measurements = read_measurements(
            arguments, [arguments.measurements], shape, expected
        ).array()
    with _executor(arguments) as executor:
        scores = sweep(
            model,
            arguments.methods,
            arguments.ranks,
            measurements=measurements,
            steps=arguments.steps,
            seed=arguments.seed,
            dtype=arguments.dtype,
            executor=executor,
            progress=output.progress(arguments),
        )
    print(f"{'method':10}{'rank':>5}{'error':>12}{'step':>12}{'plan':>11}")
    for method, rank, error, latency, size, failure in scores:
        figures = f"  {failure}"
        if latency is not None and size is not None:
            figures = f"{error:12.5g}{1e6 * latency:9.1f} µs{bytes_text(size):>11}"
        print(f"{method:10}{rank or '':>5}{figures}")
    if all(score.failure for score in scores):
        raise Error(f"no setting could be run: {scores[0].failure}")
    if arguments.output:
        plots.tradeoff(arguments.output, [score for score in scores if not score.failure])
        print(f"wrote {arguments.output}")
