"""What every filter says of its innovations, and when it cautions."""

import copy
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.runtime.compiled import parts_of
from tests import plans, reference
from tests.conformance import models
from tests.conformance.test_conformance import cautions
from tests.optics import WIND, telescope

ROUTES = [
    ("sparse", "dense", {}),
    ("sparse", "steady", {}),
    ("sampled grid", "steady", {}),
    ("kronecker", "tt", {"rank": 4}),
    ("sparse", "tt", {"update": "block"}),
    ("sparse", "tt", {"update": "rows"}),
    ("kronecker", "tt", {"update": "spread"}),
    ("regression", "dictionary", {}),
    ("optics", "steady", {}),
    ("optics", "spectral", {}),
]


@pytest.fixture(scope="module", params=ROUTES, ids=lambda route: " ".join(map(str, route)))
def case(request):
    kind, method, options = request.param
    model, matrices = models.generate(kind, 0)
    return fastttkf.compile(model, method, **options), matrices


def record(matrices, frames, seed=0):
    rng, A, C = np.random.default_rng(seed), matrices["A"], matrices["C"]
    P0, Q, R = (matrices[name] for name in ("P0", "Q", "R"))
    x = rng.multivariate_normal(np.zeros(len(A)), P0)
    ys = rng.multivariate_normal(np.zeros(len(C)), R, frames)
    for y, kick in zip(ys, rng.multivariate_normal(np.zeros(len(A)), Q, frames), strict=True):
        y += C @ x
        x = A @ x + kick
    return ys


@pytest.mark.filterwarnings("ignore:measurements are missing")
def test_innovation_is_the_measurement_less_its_prediction(case, rng):
    plan, matrices = case
    running = plan.filter()
    assert np.isnan(running.innovation).all()
    assert running.innovation_ratio == 1
    for y in reference.with_gaps(rng, record(matrices, 6), 0.3):
        expected = y - matrices["C"] @ np.asarray(running.mean)
        running.step(y)
        assert_allclose(running.innovation, expected, atol=1e-4)
    running.predict()
    assert_allclose(copy.copy(running).innovation, expected, atol=1e-4)


@pytest.mark.parametrize(("unit", "told"), [(1, 0), (0.2, 0), (1.2, 0), (4, 1)])
def test_ratio_is_near_the_misfit_and_a_large_one_gets_one_caution(case, unit, told):
    plan, matrices = case
    running = plan.filter()
    with cautions() as caught:
        reference.run(running, unit * record(matrices, 300))
    assert ["further from their forecasts" in str(each.message) for each in caught] == [True] * told
    assert running.innovation_ratio == pytest.approx(unit**2, rel=0.25)
    assert copy.copy(running).innovation_ratio == running.innovation_ratio


def test_caution_that_is_an_error_leaves_the_filter_as_it_was(case):
    plan, matrices = case
    ours, twin = plan.filter(), plan.filter()
    ys = record(matrices, 20)
    for running in (ours, twin):
        reference.run(running, ys[:-1])
    with warnings.catch_warnings(action="error"), pytest.raises(fastttkf.Caution):
        ours.step(ys[-1] + 1e4)
    assert_array_equal(ours.innovation, twin.innovation)
    assert_allclose(ours.step(ys[-1]), twin.step(ys[-1]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "outputs"), [("dense", 1), ("steady", 1), ("steady", 8)])
def test_a_million_steps_of_the_model_get_no_caution(method, outputs):
    # One output, or several that move together, is the case with the widest spread.
    matrices = {"A": [[0.9]], "C": np.ones((outputs, 1)), "Q": [[1]], "R": 0.1 * np.eye(outputs)}
    matrices = {name: np.array(matrix) for name, matrix in (matrices | {"P0": [[1]]}).items()}
    running = fastttkf.compile(fastttkf.Model(**matrices), method).filter()
    with cautions() as caught:
        for y in record(matrices, 10**6):
            running.step(y)
    assert not caught


@pytest.mark.parametrize("method", ["dense", "steady"])
def test_bias_of_one_among_sensors_that_move_together_is_seen(method, rng):
    running = fastttkf.compile(
        fastttkf.Model(1, np.ones((4, 1)), 100, 0.01, P0=100), method
    ).filter()
    ys = np.cumsum(10 * rng.standard_normal((20, 1)), axis=0) + rng.normal(
        [3, 0, 0, 0], 0.1, (20, 4)
    )
    with pytest.warns(fastttkf.Caution, match="further from their forecasts"):
        reference.run(running, ys)


def test_monitor_speaks_again_once_the_filter_has_recovered(rng):
    running = fastttkf.compile(fastttkf.Model(0, 1, 0.5, 0.5)).filter()
    ys = rng.standard_normal(3000)
    ys[[0, 1, 2, 2900]] = 30
    with cautions() as caught:
        reference.run(running, ys)
    assert len(caught) == 2


def test_plan_that_is_made_for_predictions_cautions_only_of_a_lone_update():
    model = telescope(9, 40, **WIND)
    ys = fastttkf.ao.simulate(model, 30)[0]
    with cautions() as caught:
        running = fastttkf.compile(model).filter()
        reference.run(running, ys[:-1])
    assert not caught
    with pytest.warns(fastttkf.Caution, match="after an update alone"):
        running.update(ys[-1])


def test_fixed_gain_allows_for_its_own_start_and_for_lost_frames():
    model = telescope(8, **WIND)
    plan = fastttkf.compile(model)
    for seed in range(5):
        ys = fastttkf.ao.simulate(model, 300, seed=seed)[0]
        ys[100:200] = np.nan
        with cautions() as caught:
            reference.run(plan.filter(), ys)
        assert not caught


@pytest.mark.parametrize("call", ["step", "update", "controller"])
def test_handler_of_a_caution_may_use_the_filter(call):
    model = telescope(4, **WIND)
    running, read = fastttkf.compile(model, "spectral").filter(), []
    loop = fastttkf.ao.Controller(running, model.C.to_dense())
    advance = {"step": running.step, "update": running.update, "controller": loop.step}[call]
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_: read.append(running.variance([0]))
        thread = threading.Thread(target=advance, args=[np.full(model.outputs, 1e4)], daemon=True)
        thread.start()
        thread.join(20)
    assert len(read) == 1


@pytest.mark.slow
def test_plans_without_a_model_say_what_they_lack():
    with pytest.raises(fastttkf.InputError, match="has no model"):
        plans.small_plan("controller").filter().innovation  # noqa: B018
    identified = plans.small_plan("steady-two-stage")
    assert "innovation_weights" not in parts_of(identified).contents.arrays
    with pytest.raises(fastttkf.InputError, match="holds no variances of its innovations"):
        identified.filter().innovation_ratio  # noqa: B018
