import itertools
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from bench import baselines
from bench.conftest import by_width, seconds
from bench.isolation import isolated
from fastttkf import ao
from fastttkf.ao.open_loop import frames
from tests import reference
from tests.optics import prediction_error

FRAMES = 5000


@pytest.mark.parametrize("case", ["one layer", "three layers", "round"])
def test_accuracy_on_the_thesis_case(case, note):
    model = baselines.thesis_case(ao.pupil(36, 0.28) if case == "round" else np.ones((36, 36)))
    layers = baselines.THREE_LAYERS if case == "three layers" else None
    slopes, phases = ao.simulate(model, FRAMES, layers=layers)
    fresh, truth = ao.simulate(model, 800, layers=layers, seed=1)
    plans = {
        "two-stage": ao.identify(slopes, model.valid, phases),
        "full": ao.identify(slopes, model.valid, phases, method="juang"),
        "slopes alone": ao.identify(slopes, model.valid),
    }
    # The baselines get an A that reaches as far as the identified one.
    A = baselines.fitted_transition(model, phases, plans["full"].details()["transition_distance"])
    runs = {name: reference.run(plan.filter(), fresh) for name, plan in plans.items()}
    runs["Riccati"] = baselines.riccati(model, A, phases, fresh)
    runs["matrix-vector"] = baselines.matrix_vector(model, A, fresh)
    errors = {name: prediction_error(model, truth, run) for name, run in runs.items()}
    note(", ".join(f"{name} {error:.3f}" for name, error in errors.items()))
    limits = (1, 1) if layers else (1.10, 1.15)
    assert errors["full"] <= limits[0] * errors["Riccati"]
    assert errors["two-stage"] <= limits[1] * errors["Riccati"]
    if not layers:
        assert max(errors[name] for name in plans) < errors["matrix-vector"]


def recorded(lenslets, folder):
    """Write a record of slopes and one of phases, and return their model and their files."""
    model = baselines.thesis_case(np.ones((lenslets, lenslets)))
    paths = folder / "slopes.npy", folder / "phases.npy"
    slopes, phases = (
        np.lib.format.open_memmap(path, "w+", np.float32, (FRAMES, width))
        for path, width in zip(paths, (model.outputs, model.states), strict=True)
    )
    for t, frame in zip(range(FRAMES), frames(model), strict=False):
        slopes[t], phases[t] = frame
    return model, paths


def identified(paths, valid):
    slopes, phases = (np.load(path, mmap_mode="r") for path in paths)
    with threadpool_limits(1):
        ao.identify(slopes[:100, :2], [[1]])  # Loads the compiled code.
        start = time.perf_counter()
        return ao.identify(slopes, valid, phases), time.perf_counter() - start


@pytest.fixture(scope="module")
def ninety(tmp_path_factory):
    model, path = recorded(90, tmp_path_factory.mktemp("ninety"))
    (plan, elapsed), _, peak = isolated(identified, path, model.valid)
    return model, path, plan, elapsed, peak


def test_identification_against_one_lstsq_a_row(ninety, note):
    model, path, plan, elapsed, _ = ninety
    details, slopes = (
        plan.details(),
        np.ascontiguousarray(np.load(path[0])[: FRAMES * 85 // 100].T, float),
    )
    order, places = details["order"], np.tile(np.argwhere(model.valid), (2, 1))
    rows = itertools.cycle(np.random.default_rng(0).permutation(model.outputs))

    def one_row():
        row = next(rows)
        distances = np.linalg.norm(places - places[row], axis=1)
        near = (distances <= details["distance"] + lag / 2 for lag in range(order))
        past = np.vstack(
            [slopes[some, order - 1 - lag : -1 - lag] for lag, some in enumerate(near)]
        )
        np.linalg.lstsq(past.T, slopes[row, order:])

    with threadpool_limits(1):
        baseline = model.outputs * seconds(one_row, 100).mean()
    note(
        f"{baseline / elapsed:.1f} times (gate 10); all of identify {elapsed:.0f} s, "
        f"the Markov parameters alone by lstsq {baseline:.0f} s, at order {order}"
    )
    assert baseline / elapsed >= 10


def test_two_stage_step_against_the_dense_product(ninety, gate, note):
    model, _, plan, *_ = ninety
    fresh, truth = ao.simulate(model, 300, seed=1)
    error = prediction_error(model, truth, reference.run(plan.filter(), fresh))
    note(f"error {error:.3f} rad², plan {plan.nbytes / 1e6:.1f} MB")
    dense, running = np.ones((model.states, model.outputs), np.float32), plan.filter()
    y = itertools.cycle(fresh.astype(np.float32))
    gate(
        lambda: running.step(next(y)),
        lambda: dense @ next(y),
        by_width(90, 90, 65),
        rounds=2000,
        baseline_rounds=40,
    )


def test_180_lenslets_grow_linearly_and_fit_in_6_gigabytes(ninety, tmp_path, note):
    model, path = recorded(180, tmp_path)
    (_, elapsed), _, peak = isolated(identified, path, model.valid)
    note(
        f"{elapsed:.0f} s and {peak / 1e9:.2f} GB; "
        f"at 90, {ninety[3]:.0f} s and {ninety[4] / 1e9:.2f} GB"
    )
    assert peak < 6e9
    assert elapsed < 1.5 * 4 * ninety[3]
    assert peak < 1.5 * 4 * ninety[4]
