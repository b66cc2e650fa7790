"""Gates: each is a ratio to a baseline that is timed in the same run, on one thread."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

_LINES = []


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


@pytest.fixture
def gate(benchmark, note):
    """Time ours and a baseline, and require a ratio of their medians.

    `scale` multiplies a baseline that is timed on a sample of its work.
    """

    def check(ours, baseline, at_least, *, rounds=200, baseline_rounds=None, scale=1.0):
        with threadpool_limits(1):
            # Before and after, so that a change in the machine's load meets both.
            half = max((baseline_rounds or rounds) // 2, 1)
            before = seconds(baseline, half)
            benchmark.pedantic(ours, rounds=rounds, warmup_rounds=max(rounds // 10, 1))
            theirs = scale * np.median([*before, *seconds(baseline, half)])
        median, tail = np.percentile(benchmark.stats.stats.data, [50, 99])
        benchmark.extra_info.update(baseline=theirs, ratio=theirs / median, p99=tail)
        note(
            f"{theirs / median:.1f} times (gate {at_least}); median {duration(median)}, "
            f"99th percentile {duration(tail)}, baseline {duration(theirs)}"
        )
        assert theirs / median >= at_least

    return check


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("gates")
    for line in _LINES:
        terminalreporter.write_line(line)
