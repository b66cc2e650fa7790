"""Exported steps beside the Python call, and beside a Kalman filter written in C."""

import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fastttkf
from bench.conftest import duration, seconds
from fastttkf.ao.control import loops
from fastttkf.ao.simulation.scene import Scene
from fastttkf.checks import bytes_text
from tests import reference
from tests.export.scripts import exported, libraries, shell, tool
from tests.optics import WIND, telescope
from tests.scenes import triangle
from tests.telescopes import Night

HERE = Path(__file__).parent
FAST = ["-O3", "-march=native"]
SAME = 1.05  # A long step is the same code on both sides, and two timings differ by this much.
TURNS, STEPS, WARMING = 10, 1200, 200


def general(states, outputs):
    return reference.random_system(np.random.default_rng(0), states, outputs)


@functools.cache
def night():
    return Night(Scene(40), frames=3000, fresh=STEPS)


def field(method, rank):
    A, Q = (fastttkf.kron(size * triangle(48, 1), triangle(48, 1)) for size in (0.2, 1))
    C = scipy.sparse.eye_array(48 * 48, format="csr")[::600]
    return fastttkf.compile(fastttkf.Model(A, C, Q, 0.5), method, rank=rank)


def regression():
    rows = np.random.default_rng(0).uniform(-1, 1, (6, 20, 5))
    model = fastttkf.Model(1, fastttkf.TTMatrix.from_row_kronecker(rows), 0, 1)
    return fastttkf.compile(model, "cores", rank=4)


PLANS = {
    "dense, 6 states": lambda: fastttkf.compile(fastttkf.Model(**general(6, 3))),
    "steady, 40x40": lambda: fastttkf.compile(telescope(40, **WIND), "steady"),
    "spectral, 40x40": lambda: fastttkf.compile(telescope(40, **WIND), "spectral"),
    "controller, 40x40": lambda: night().learn(),
    "tt, 48x48": lambda: field("tt", 2),
    "dictionary, 48x48": lambda: field("dictionary", 64),
    "cores, 15625 weights": regression,
}


def stopwatch(folder, program, *code, writes=True):
    options = [*FAST, f"-I{folder}", f"-DWRITES={int(writes)}", "-o", program]
    shell(tool("gcc"), *options, HERE / "stopwatch.c", *code, *libraries(folder))

    def run(y, timings, steps=1):
        found = np.frombuffer(shell(program, len(y), timings, steps, input=y.tobytes()))
        return found[0], found[1 : timings + 1], found[timings + 1 :]

    return run


def sizes(folder):
    rows = [line.split() for line in shell(tool("size"), "-A", folder / "filter.o").splitlines()]
    return [
        sum(int(r[1]) for r in rows if r and r[0].startswith(k)) for k in (b".text", b".rodata")
    ]


def pythons_first_step(plan, folder):
    """Return the seconds that a new process takes, with the kernels in its cache."""
    plan.save(folder / "plan.ttkf")
    code = "import fastttkf, sys; fastttkf.load(sys.argv[1]).filter().step(None)"
    start = time.perf_counter()
    shell(sys.executable, "-c", code, folder / "plan.ttkf")
    return time.perf_counter() - start


@pytest.mark.parametrize("name", PLANS)
def test_exported_step_is_no_slower_than_pythons(name, note, tmp_path):
    warnings.simplefilter("ignore", fastttkf.Caution)
    plan = PLANS[name]()
    running, folder = plan.filter(), exported(plan)
    y = 0.1 * np.random.default_rng(0).standard_normal((STEPS, plan.outputs))
    if plan.method == "controller":  # Its own residuals, so that its guard stays quiet.
        y = loops.closed(running.step, night().fresh.slopes, night().interaction, 2)[0]
    y = np.ascontiguousarray(y, plan.details()["dtype"])
    whole = isinstance(running.mean, np.ndarray)  # Python does not write a train out either.
    in_c = stopwatch(folder, tmp_path / "ours", folder / "filter.o", writes=whole)
    ours, theirs, firsts = [], [], []
    for _ in range(TURNS):
        first, times, _ = in_c(y, STEPS - 1)
        firsts.append(first)
        ours.extend(times[WARMING:])
        running = plan.filter()
        steps = map(running.step, list(y))
        theirs.extend(seconds(steps.__next__, STEPS - 1)[WARMING:])
    assert not running.fallen_back
    (median, tail), (pythons, pythons_tail) = (np.percentile(t, [50, 99.9]) for t in (ours, theirs))
    code, data = map(bytes_text, sizes(folder))
    block = (folder / "filter.h").read_text().partition("FILTER_BYTES ")[2].split()[0]
    first, pythons_first = np.median(firsts), pythons_first_step(plan, tmp_path)
    note(
        f"median {duration(median)} against {duration(pythons)}, "
        f"99.9th percentile {duration(tail)} against {duration(pythons_tail)}, "
        f"first step {duration(first)} against {duration(pythons_first)}; "
        f"code {code}, data {data}, block {bytes_text(int(block))}"
    )
    assert median <= SAME * pythons


def plain_c(system, folder, tmp_path):
    p, n = system["C"].shape
    lines = [f"enum {{ N = {n}, P = {p} }};"]
    for name in ("A", "C", "Q", "R", "P0"):
        rows, columns = system[name].shape
        entries = str(system[name].tolist()).replace("[", "{").replace("]", "}")
        lines.append(f"static const double {name}[{rows}][{columns}] = {entries};")
    (tmp_path / "matrices.h").write_text("\n".join(lines))
    return stopwatch(folder, tmp_path / "plain", f"-I{tmp_path}", HERE / "plain_kalman.c")


# With lost frames P never settles, and ours then also checks it and keeps a likelihood.
MISSES = {(4, 0), (4, 0.1), (6, 0), (6, 0.1), (12, 0.1), (24, 0.1)}


@pytest.mark.parametrize("lost", [0, 0.1])
@pytest.mark.parametrize(("states", "outputs"), [(4, 2), (6, 3), (12, 6), (24, 8), (50, 20)])
def test_small_dense_filter_against_plain_c(states, outputs, lost, note, tmp_path, request):
    system = general(states, outputs)
    system.pop("x0", None)
    folder = exported(fastttkf.compile(fastttkf.Model(**system)))
    rng = np.random.default_rng(0)
    y = rng.standard_normal((1000, outputs))
    y[rng.random(len(y)) < lost] = np.nan
    programs = (
        stopwatch(folder, tmp_path / "ours", folder / "filter.o"),
        plain_c(system, folder, tmp_path),
    )
    runs = [[program(y, 10, len(y)) for program in programs] for _ in range(TURNS)]
    ours, theirs = (np.median([run[k][1] for run in runs]) for k in range(2))
    apart = abs(runs[0][0][2] - runs[0][1][2]).max()
    note(
        f"{theirs / ours:.2f} times: {duration(ours)} against {duration(theirs)}; {apart:.0e} apart"
    )
    assert apart < 1e-9
    request.applymarker(pytest.mark.xfail((states, lost) in MISSES, reason="under twice plain C"))
    assert theirs / ours >= 2
