"""The slowest steps, with BLAS at its default threads and another process busy."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fastttkf
from bench.conftest import duration, seconds
from bench.test_steady import case  # noqa: F401
from fastttkf import ao
from fastttkf.video import Completer
from fastttkf.volterra import Volterra
from tests.optics import WIND, telescope


@pytest.fixture
def tails(note):
    """Require that the default threads at most double the 99th percentile."""

    def check(step, rounds):
        assert max(pool["num_threads"] for pool in threadpool_info()) > 1
        times = {1: [], None: []}
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                for threads in [1, None] * 10:
                    with threadpool_limits(threads):
                        times[threads].extend(seconds(step, rounds // 10))
            finally:
                busy.kill()
        one, default = (np.percentile(each, 99) for each in times.values())
        note(f"99th percentile {duration(default)}, and {duration(one)} on one thread")
        assert default <= 2 * one

    return check


def wavefront_step(model, plan):
    running, frames = plan.filter(), itertools.cycle(ao.simulate(model, 50)[0])
    return lambda: running.step(next(frames))


@pytest.mark.parametrize("case", [(80, 10)], indirect=True, ids=["80"])
def test_steady(case, tails):  # noqa: F811
    tails(wavefront_step(*case[:2]), 20_000)


def test_spectral(tails):
    model = telescope(100, **WIND)
    tails(wavefront_step(model, fastttkf.compile(model, "spectral")), 2000)


def test_dictionary(tails):
    model, samples = Volterra(), np.random.default_rng(0).standard_normal((1000, 2))
    cycle = itertools.cycle(samples.tolist())
    tails(lambda: model.update(*next(cycle)), 20_000)


def test_video(tails):
    rng = np.random.default_rng(0)
    completer, frame = Completer(np.zeros((480, 720))), rng.random((480, 720))
    mask = rng.random(frame.shape) < 0.05
    tails(lambda: completer.step(frame, mask), 2000)
