import collections

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import ao
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.ao.marks import slow
from tests.optics import WIND, drift, telescope
from tools import closed_loop
from tools.optical_bench import L0, PITCH, PIXELS, R0, Telescope


@pytest.fixture(scope="module")
def bench():
    """A model, its plan, and a mirror with one actuator under each phase point."""
    model = telescope(8, snr=20, **WIND)
    return (
        model,
        fastttkf.compile(model, "spectral", dtype="float64", iterations=200),
        model.C.to_sparse(),
    )


def close_loop(controller, sense, slopes, mirror, delay):
    pending, issued = collections.deque([np.zeros(mirror.shape[1])] * delay), []
    for y in slopes:
        issued.append(controller.step(sense(y + mirror @ pending.popleft())).copy())
        pending.append(issued[-1])
    return np.array(issued)


@pytest.mark.parametrize("delay", [1, 2, 3])
def test_commands_cancel_the_open_loop_prediction_over_the_delay(bench, delay):
    model, plan, mirror = bench
    slopes = ao.simulate(model, 30)[0]
    controller = ao.Controller(plan, mirror, delay=delay, fit=-np.eye(model.states))
    issued, open_loop = close_loop(controller, np.copy, slopes, mirror, delay), plan.filter()
    ahead = np.linalg.matrix_power(model.A.to_dense(), delay - 1)
    assert_allclose(issued, [-ahead @ open_loop.step(y) for y in slopes], atol=1e-4)


@pytest.mark.parametrize("order", ["blocked", "interleaved"])
@pytest.mark.parametrize("axes", ["xy", "yx"])
def test_sensors_own_units_signs_and_order_give_the_same_commands(bench, order, axes):
    model, plan, mirror = bench

    def sense(slopes):
        x, y = np.split(slopes, 2)
        pair = [x / 50, y / -20][:: 1 if axes == "xy" else -1]
        return np.stack(pair, order == "interleaved").reshape(slopes.shape)

    slopes = ao.simulate(model, 20)[0]
    own = ao.Controller(plan, sense(mirror.toarray()), scale=(50, -20), order=order, axes=axes)
    plain = close_loop(ao.Controller(plan, mirror), np.copy, slopes, mirror, 2)
    assert_allclose(close_loop(own, sense, slopes, mirror, 2), plain, atol=1e-4)


def test_clipped_and_overridden_commands_are_accounted_for(bench):
    model, plan, mirror = bench
    slopes, open_loop = ao.simulate(model, 20)[0], plan.filter()
    clipped, told = ao.Controller(plan, mirror, limit=2.0), ao.Controller(plan, mirror)
    assert abs(close_loop(clipped, np.copy, slopes, mirror, 2)).max() == 2
    for y in slopes:
        told.step(y + mirror @ np.arange(81.0), applied=np.arange(81.0))
        open_loop.step(y)
    assert_allclose(clipped.filter.mean, open_loop.mean, atol=1e-4)
    assert_allclose(told.filter.mean, open_loop.mean, atol=1e-4)


def test_controller_survives_bad_input_and_retuning_and_allocates_nothing(bench):
    model, plan, mirror = bench
    controller, untouched, y = (
        ao.Controller(plan, mirror),
        ao.Controller(plan, mirror),
        np.ones(model.outputs),
    )
    for arguments, message in (
        ((y * np.inf,), "infinity"),
        ((y, np.full(81, np.nan)), "applied holds NaN"),
    ):
        with pytest.raises(fastttkf.InputError, match=message):
            controller.step(*arguments)
    assert_array_equal(controller.step(y), untouched.step(y))
    controller.filter.retune(wind_x=-1)
    assert not np.allclose(controller.step(y), untouched.step(y))
    assert_allocates_nothing(lambda: controller.step(y))
    with pytest.raises(fastttkf.InputError, match="interaction is 5x5"):
        ao.Controller(plan, scipy.sparse.eye_array(5))


@pytest.mark.parametrize("how", ["argument", "attribute"])
def test_checkpoint_holds_the_commands_on_their_way(bench, how, tmp_path):
    model, plan, mirror = bench
    slopes, first = ao.simulate(model, 12)[0], ao.Controller(plan, mirror, delay=3)
    reference.run(first, slopes[:4])
    first.filter.retune(r0=0.1)
    reference.run(first, slopes[4:8])
    first.filter.save(tmp_path / "loop.ttkf")
    restored = fastttkf.restore(tmp_path / "loop.ttkf")
    with pytest.raises(
        fastttkf.InputError, match="delay of 3 and 81 actuators, and this one has 2"
    ):
        ao.Controller(restored, mirror)
    second = ao.Controller(restored if how == "argument" else plan, mirror, delay=3)
    second.filter = restored
    assert_array_equal(reference.run(second, slopes[8:]), reference.run(first, slopes[8:]))


@pytest.mark.parametrize("method", [slow("dense"), slow("steady"), "spectral"])
def test_step_whose_commands_overflow_leaves_the_controller_as_it_was(bench, method):
    model, _, mirror = bench
    plan, y = fastttkf.compile(model, method, dtype="float32"), ao.simulate(model, 2)[0]
    hit, spared = (ao.Controller(plan, mirror, fit=1e30 * np.eye(81), limit=1) for _ in range(2))
    assert_array_equal(hit.step(y[0]), spared.step(y[0]))
    with pytest.raises(fastttkf.Diverged, match="commands"):
        hit.step(1e12 * y[1])
    assert_array_equal(hit.filter.variance(range(81)), spared.filter.variance(range(81)))
    assert_array_equal(hit.step(y[1]), spared.step(y[1]))
    assert_array_equal(hit.filter.mean, spared.filter.mean)


@pytest.mark.slow
def test_swap_prepares_the_controller_outside_the_loop_or_is_refused(bench, monkeypatch):
    model, plan, mirror = bench
    controller, y = ao.Controller(plan, mirror), np.ones(model.outputs)
    with pytest.raises(fastttkf.InputError, match="keep to plans in float64"):
        controller.filter.swap(fastttkf.compile(model, "spectral"))
    assert controller.filter.plan is plan
    controller.filter.swap(fastttkf.compile(model, "steady", dtype="float64"))
    fresh = ao.Controller(controller.filter.plan, mirror)
    monkeypatch.delattr("fastttkf.ao.control.controller.bind")
    assert_array_equal(controller.step(y), fresh.step(y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
def test_closed_loop_in_hcipy_beats_the_best_integrator():
    optics = Telescope(10)
    interaction, scale = optics.interaction(), optics.scale()
    screens = list(optics.turbulence(170, [(PITCH / 8, 0, 1)], seed=1))
    down, across = drift(*(screen.reshape(10 * PIXELS, -1) for screen in screens[:2]), PIXELS // 8)
    noise = abs(scale[0]) * optics.slopes(0, np.random.default_rng(0)).std()
    wind = {"wind_x": across / 8, "wind_y": down / 8}
    model = ao.model(optics.valid, PITCH, R0, L0, noise_std=noise, decay=0.999, **wind)
    controller = ao.Controller(fastttkf.compile(model), interaction, scale=scale)
    theirs = closed_loop.best_integrator(optics, screens, interaction)[1]
    assert closed_loop.run(optics, screens, controller.step).strehl > theirs.strehl > 0.1


@pytest.mark.parametrize("unit", [300, 1 / 300])
def test_a_tip_tilt_mirror_in_other_units_is_scaled_before_the_cutoff(bench, unit):
    model, plan, mirror = bench
    slopes, tilts = ao.simulate(model, 60)[0], np.kron(np.eye(2), np.ones((model.outputs // 2, 1)))
    made = []
    for both in (mirror.toarray(), np.hstack([mirror.toarray(), unit * tilts])):
        commands = close_loop(ao.Controller(plan, both), lambda y: y, slopes, both, 2)
        made.append(commands @ both.T)
    assert np.var(made[1] - made[0]) < 1e-3 * np.var(made[0])
