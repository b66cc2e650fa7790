"""What a filter's checks of itself cost."""

import time

import numba

import fastttkf
from fastttkf.kernels.monitor import judge
from fastttkf.kernels.status import STEP
from fastttkf.methods.steady.kernels import _energy

_CALLS = 10_000


def compiled_with_times(model):
    """Return the plan, the seconds before its trial, and the seconds of the trial."""
    start, marks = time.perf_counter(), []

    def progress(text):
        if text.startswith("trying the plan"):
            marks.append(time.perf_counter())

    plan = fastttkf.compile(model, progress=progress)
    return plan, marks[0] - start, time.perf_counter() - marks[0]


@numba.njit(_nrt=False)
def _watch(monitor, weights, y, innovation):
    for _ in range(_CALLS):
        judge(monitor, STEP, y, innovation, numba.float64(_energy(weights, innovation)), len(y))


def seconds_of_watching(plan, y):
    """Return the time that a step of a `steady` plan spends on its innovations."""
    running = plan.filter()
    running.step(y)
    engine, times = running._runner.engine, []
    innovation = 0 * running.innovation
    for _ in range(6):
        start = time.perf_counter()
        _watch(engine.monitor, plan._parts.layout.weights.copy(), engine.y, innovation)
        times.append((time.perf_counter() - start) / _CALLS)
    return sorted(times)[2]
