import hashlib
import itertools
import pickle
import time
from pathlib import Path

import numpy as np
import pytest

import fastttkf
from bench import checking, limits
from bench.conftest import by_width, duration, seconds
from bench.isolation import isolated
from fastttkf import ao
from fastttkf.kernels.target import TARGET
from tests import reference
from tests.optics import WIND, prediction_error, telescope

# Of the dense recursion: at 80×80, twice as many as the compiler takes.
STEPS = 10
GATES = {20: by_width(3, 3, 1.7), 40: by_width(12, 10, 5.5), 80: by_width(120, 80, 50)}


def compiled(lenslets, snr):
    fastttkf.compile(telescope(9, **WIND))  # Loads the kernels.
    return checking.compiled_with_times(telescope(lenslets, snr, **WIND))


def solved(lenslets, snr):
    """The plan, the dense gain, and what each took."""
    (plan, *compiling), _, peak = isolated(compiled, lenslets, snr)
    model = telescope(lenslets, snr, **WIND)
    A, C, Q = model.A.to_sparse(), model.C.to_sparse(), model.Q.to_dense()
    start = time.perf_counter()
    gain = reference.iterated_gain(A, C, Q, model.R.values, model.P0.to_dense(), STEPS)
    return plan, gain, compiling, peak, (time.perf_counter() - start) / STEPS


@pytest.fixture(
    scope="module", params=itertools.product(GATES, [10, 20]), ids="{0[0]}-{0[1]}dB".format
)
def case(request):
    """Solving takes minutes and is the same for all vectors, so it is kept for this source."""
    files = sorted(Path(fastttkf.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    path = request.config.cache.mkdir("steady") / "{}-{}".format(*request.param)
    if not path.exists() or pickle.loads(path.read_bytes())[0] != digest:
        path.write_bytes(pickle.dumps((digest, solved(*request.param))))
    return telescope(*request.param, **WIND), *pickle.loads(path.read_bytes())[1]


def test_accuracy_and_compiling(case, note):
    model, plan, gain, (building, trial), peak, iteration = case
    compiling = building + trial
    A, C, details = model.A.to_sparse(), model.C.to_sparse(), plan.details()
    slopes, phases = ao.simulate(model, 400, seed=7)
    error = prediction_error(model, phases, reference.run(plan.filter(), slopes))
    error /= prediction_error(model, phases, reference.run_gain(A, C, gain, slopes))
    note(
        f"error {error:.3f} of the dense gain's; rank {details['ranks']} + "
        f"{details['low_rank_terms']}; {plan.nbytes / 1e6:.2f} MB; compiled in {compiling:.0f} s "
        f"({compiling / iteration:.1f} dense iterations) and {peak / 1e9:.2f} GB; the trial "
        f"adds {trial / building:.1%}, and finds {details['error_over_variance']:.2f}"
    )
    assert error <= 1.05
    if len(model.valid) == 80:
        assert plan.nbytes < 10e6
        assert peak <= 4e9
        assert trial <= building / 3
        assert compiling <= 15 * iteration


def test_accuracy_under_a_layer_that_the_model_lacks(note):
    """A third of the turbulence blows across the wind that both gains were made for."""
    model = telescope(20, 10, **WIND)
    slopes, phases = ao.simulate(model, 400, layers=[(0.5, 0.25, 2), (-0.25, 0.5, 1)], seed=7)
    plans = fastttkf.compile(model), fastttkf.compile(model, excess=0)
    ours, dense = (
        prediction_error(model, phases, reference.run(plan.filter(), slopes)) for plan in plans
    )
    note(f"error {ours / dense:.3f} of the dense gain's")
    assert ours <= 1.10 * dense


def test_watching_the_innovations(case, note):
    model, plan, *_ = case
    y = ao.simulate(model, 1)[0][0].astype(np.float32)
    running = plan.filter()
    step = np.median(seconds(lambda: [running.step(y) for _ in range(100)], 30)) / 100
    watching = checking.seconds_of_watching(plan, y)
    note(f"{duration(watching)}, which is {watching / (step - watching):.1%} of the rest of a step")
    assert watching <= 0.05 * (step - watching)


def test_step_against_the_dense_product(case, gate, note, request):
    model, plan, gain, *_ = case
    if len(model.valid) == 20:
        reason = "2.5 times on Zen 4, where the dense gain stays in the cache"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    C, details = model.C.to_sparse(), plan.details()
    dense = np.ascontiguousarray(gain[abs(C).sum(axis=0) > 0], np.float32)
    frames = itertools.cycle(ao.simulate(model, 100, seed=7)[0].astype(np.float32))
    running, out = plan.filter(), np.empty(len(dense), np.float32)
    step = gate(
        lambda: running.step(next(frames)),
        lambda: np.dot(dense, next(frames), out),
        GATES[len(model.valid)],
        rounds=20_000,
        baseline_rounds=200,
    )

    cosines, terms = details["cosines"], details["low_rank_terms"]
    per_point = 2 * (cosines + details["ranks"][0] * (2 * details["band_reach"] + 1 + cosines))
    work = (
        per_point * model.states
        + terms * (model.states + len(dense))
        + 2 * C.nnz
        + 4 * model.states
    )
    # The low-rank factors, and the framed grid, its image and six vectors.
    size = terms * (model.states + 2 * len(dense)) + 4 * model.states * (7 + details["ranks"][0])
    rate, bandwidth = (
        limits.multiply_adds_per_second(TARGET.vector_bytes // 4),
        limits.bytes_per_second(size),
    )
    note(
        f"{work / 1e6:.2f} million multiply-adds would take {duration(work / rate)} at "
        f"{rate / 1e9:.0f} G/s, {work / rate / step:.0%} of a step; reading {size / 1e6:.2f} MB "
        f"{duration(size / bandwidth)} at {bandwidth / 1e9:.0f} GB/s, {size / bandwidth / step:.0%}"
    )
