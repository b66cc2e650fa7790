import functools
import itertools

import numpy as np
from filterpy.kalman import KalmanFilter

import fastttkf
from bench.conftest import duration, seconds
from tests import reference


def _filterpy(system):
    theirs = KalmanFilter(*system["C"].shape[::-1])
    for name, key in zip(("F", "H", "Q", "R", "x", "P"), (*"ACQR", "x0", "P0"), strict=True):
        setattr(theirs, name, system[key].copy())
    return theirs


def test_dense_against_filterpy(gate, note):
    rng = np.random.default_rng(0)
    system, y = reference.random_system(rng, 10, 4), rng.standard_normal(4)
    ours, theirs = fastttkf.compile(fastttkf.Model(**system)).filter(), _filterpy(system)

    def baseline():
        theirs.update(y)
        theirs.predict()

    for _ in range(100):
        baseline()
        ours.step(y)
    note(f"means differ by {abs(ours.mean - theirs.x).max():.1e}")
    np.testing.assert_allclose(ours.mean, theirs.x, atol=1e-10)
    gate(lambda: ours.step(y), baseline, 5, rounds=20_000, baseline_rounds=4000)


def test_time_varying_dense_against_filterpy(gate):
    rng = np.random.default_rng(0)
    system, y = reference.random_system(rng, 10, 4), rng.standard_normal(4)
    ours, theirs = fastttkf.compile(fastttkf.Model(**system)).filter(), _filterpy(system)
    changes = [(reference.stable(rng, 10), reference.covariance(rng, 10)) for _ in range(50)]
    our_changes, their_changes = itertools.cycle(changes), itertools.cycle(changes)

    def step():
        A, Q = next(our_changes)
        ours.retune(A=A, Q=Q)
        ours.step(y)

    def baseline():
        A, Q = next(their_changes)
        theirs.update(y)
        theirs.predict(F=A, Q=Q)

    for _ in range(100):
        baseline()
        step()
    np.testing.assert_allclose(ours.mean, theirs.x, atol=1e-10)
    gate(step, baseline, 3, rounds=20_000, baseline_rounds=4000)


def test_time_is_linear_in_the_outputs(note):
    rng, times = np.random.default_rng(0), {}
    for p in (1000, 10_000, 100_000):
        running = fastttkf.compile(fastttkf.Model(0.9, rng.standard_normal((p, 4)), 1, 1)).filter()
        y = reference.with_gaps(rng, rng.standard_normal(p), 0.5)
        times[p] = np.median(seconds(functools.partial(running.step, y), 50))
    note(", ".join(f"{duration(time)} with {p} outputs" for p, time in times.items()))
    assert times[100_000] < 15 * times[10_000]
