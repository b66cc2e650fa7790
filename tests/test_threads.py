"""A step must not wait for BLAS's threads, one of which may have lost its core."""

import itertools
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fastttkf
from fastttkf import ao, sweeps
from fastttkf.video import Completer
from fastttkf.volterra import Volterra
from tests import reference
from tests.optics import WIND, telescope


def settled_time_of_other_threads():
    """The nanoseconds that the threads which Python did not start have run, once they sleep."""
    ours, last = {str(thread.native_id) for thread in threading.enumerate()}, None
    for _ in range(100):
        tasks = [task for task in Path("/proc/self/task").iterdir() if task.name not in ours]
        now = sum(int((task / "schedstat").read_text().split()[0]) for task in tasks)
        if now == last:
            return now
        last = now
        time.sleep(0.2)
    raise AssertionError("the threads do not come to rest")


def filter_step(plan):
    running, y = plan.filter(), np.ones(plan.outputs)
    return lambda: running.step(y)


def dense_gain(rng):
    A = reference.stable(rng, 800)
    return filter_step(fastttkf.compile(fastttkf.Model(A, A, 1, 1), "steady", excess=0))


def controller(rng):
    plan = fastttkf.compile(telescope(30, **WIND), "spectral")
    interaction = rng.standard_normal((plan.outputs, 600))
    loop = ao.Controller(plan, interaction, fit=np.zeros((600, plan.states)))
    return lambda: loop.step(np.ones(plan.outputs))


def dictionary(rng):
    model = Volterra(memory=20, rank=800)
    return lambda: model.update(*rng.standard_normal((2, 100)))


def video(rng):
    """Each mask stays until it has been factorised."""
    completer, frame = Completer(np.zeros((240, 360)), 5, noise_std=2), np.ones((240, 360))
    masks = itertools.chain.from_iterable([mask] * 5 for mask in rng.random((3, 240, 360)) < 0.2)
    return lambda: completer.step(frame, next(masks))


STEPS = {
    "dense gain": dense_gain,
    "spectral": lambda _: filter_step(fastttkf.compile(telescope(300, **WIND))),
    "controller": controller,
    "dictionary": dictionary,
    "video": video,
}


def woken(name):
    with threadpool_limits(1):
        step = STEPS[name](np.random.default_rng(0))
    with threadpool_limits(2):
        before = settled_time_of_other_threads()
        for _ in range(11):
            step()
        after = settled_time_of_other_threads()
        np.ones((500, 500)) @ np.ones((500, 500))
        return after > before, settled_time_of_other_threads() > after


@pytest.fixture(scope="module")
def worker():
    """A process in which no other test has left threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="needs Linux")
@pytest.mark.parametrize("name", STEPS)
def test_step_leaves_blas_threads_asleep(name, worker):
    by_steps, by_numpy = worker.submit(woken, name).result()
    assert by_numpy
    assert not by_steps


def threads_as_score(*_):
    return sweeps.Score("", max(pool["num_threads"] for pool in threadpool_info()))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["spawn", "fork"])
def test_workers_of_a_sweep_get_one_thread(start, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    # A new process is limited by its environment alone, and a forked one from within.
    patched = "_score_on_one_thread" if start == "spawn" else "_score"
    monkeypatch.setattr(sweeps, patched, threads_as_score)
    with threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        (score,) = fastttkf.sweep(fastttkf.Model(0.5, 1, 1, 1), ["dense"], executor=pool)
        assert (score.rank, threads_as_score().rank) == (1, 2)
