"""Gates: each is a ratio to a baseline that is timed in the same run, on one thread."""

import itertools
import time

import llvmlite.binding
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fastttkf.kernels.target import TARGET

_LINES, _TURNS = [], 20


def seconds(function, rounds):
    function()
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return np.array(times)


def duration(value):
    unit, factor = ("µs", 1e6) if value < 1e-3 else ("ms", 1e3) if value < 1 else ("s", 1)
    return f"{value * factor:.3g} {unit}"


@pytest.fixture
def note(request):
    """Add a line of figures to the summary."""
    return lambda text: _LINES.append(f"{request.node.name.removeprefix('test_')}: {text}")


def by_width(avx512, avx2, narrow):
    """Return the gate for the vectors that the kernels are compiled for."""
    return {64: avx512, 32: avx2, 16: narrow}[TARGET.vector_bytes]


@pytest.fixture
def gate(benchmark, note):
    """Time ours and a baseline, require a ratio of their medians, and return ours."""

    def check(ours, baseline, at_least, *, rounds=200, baseline_rounds=None):
        theirs, baseline_rounds = [], baseline_rounds or rounds
        turns, calls = min(_TURNS, baseline_rounds), itertools.count()

        def take_turns():
            # Often, so that a change in the machine's load meets both.
            if next(calls) % max(rounds // turns, 1) == 0:
                theirs.extend(seconds(baseline, baseline_rounds // turns))
                ours()

        with threadpool_limits(1):
            benchmark.pedantic(ours, setup=take_turns, rounds=rounds)
        median, tail = np.percentile(benchmark.stats.stats.data, [50, 99])
        ratio = np.median(theirs) / median
        benchmark.extra_info.update(ratio=ratio, p99=tail)
        note(
            f"{ratio:.1f} times (gate {at_least}); median {duration(median)}, "
            f"99th percentile {duration(tail)}, baseline {duration(ratio * median)}"
        )
        assert ratio >= at_least
        return median

    return check


def pytest_terminal_summary(terminalreporter):
    blas = {pool.get("architecture") for pool in threadpool_info()} - {None}
    terminalreporter.section("gates")
    terminalreporter.write_line(
        f"on {llvmlite.binding.get_host_cpu_name()}, with kernels for {TARGET.name} "
        f"and BLAS for {', '.join(blas)}"
    )
    for line in _LINES:
        terminalreporter.write_line(line)
