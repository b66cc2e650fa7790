import itertools
import subprocess
import sys
import time

import numpy as np
import pytest

import fastttkf
from bench.isolation import isolated
from fastttkf import ao
from tests import reference
from tests.optics import WIND, prediction_error, telescope

# Of the dense recursion: at 80×80, twice as many as the compiler takes.
STEPS = 10


def compiled(lenslets, snr):
    return fastttkf.compile(telescope(lenslets, snr, **WIND))


@pytest.mark.parametrize(("lenslets", "snr"), list(itertools.product([20, 40, 80], [10, 20])))
def test_steady(lenslets, snr, gate, note, tmp_path):
    plan, compiling, peak = isolated(compiled, lenslets, snr)
    model = telescope(lenslets, snr, **WIND)
    A, C, Q = model.A.to_sparse(), model.C.to_sparse(), model.Q.to_dense()
    start = time.perf_counter()
    gain = reference.iterated_gain(A, C, Q, model.R.values, model.P0.to_dense(), STEPS)
    iteration = (time.perf_counter() - start) / STEPS

    slopes, phases = ao.simulate(model, 400, seed=7)
    error = prediction_error(model, phases, reference.run(plan.filter(), slopes))
    error /= prediction_error(model, phases, reference.run_gain(A, C, gain, slopes))
    details = plan.details()
    note(
        f"error {error:.3f} of the dense gain's; rank {details['ranks']} + "
        f"{details['low_rank_terms']}; {plan.nbytes / 1e6:.2f} MB; compiled in {compiling:.0f} s "
        f"({compiling / iteration:.1f} dense iterations) and {peak / 1e9:.2f} GB"
    )
    assert error <= 1.05
    if lenslets == 80:
        assert plan.nbytes < 10e6
        assert peak <= 4e9
        assert compiling <= 15 * iteration

    dense = np.ascontiguousarray(gain[abs(C).sum(axis=0) > 0], np.float32)
    frames, running = itertools.cycle(slopes.astype(np.float32)), plan.filter()
    out = np.empty(len(dense), np.float32)
    gate(
        lambda: running.step(next(frames)),
        lambda: np.dot(dense, next(frames), out),
        30 if lenslets == 80 else 1,
        rounds=5000,
        baseline_rounds=100,
    )

    if (lenslets, snr) == (80, 10):
        plan.save(tmp_path / "plan.ttkf")
        script = (
            f"import fastttkf; fastttkf.load('plan.ttkf').filter().step([0.0] * {len(slopes[0])})"
        )
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
        note(f"a new process loads the plan and steps in {time.perf_counter() - start:.2f} s")
