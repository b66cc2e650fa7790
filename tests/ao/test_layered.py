"""The layered filter of a large pupil, on one that is small enough for a test."""

import copy
import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fastttkf
from fastttkf import ao
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator
from fastttkf.ao.simulation.scene import LAYERS, Scene
from fastttkf.methods.controller import gains
from fastttkf.runtime.filter import runner_of
from tests.allocation import assert_allocates_nothing
from tests.telescopes import Night, as_if_large, turned

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::fastttkf.Caution")]
SIZE, SHORT = 24, {"frames": 2500, "fresh": 700}


@pytest.fixture(autouse=True, scope="module")
def _large():
    with as_if_large():
        yield


@pytest.fixture(scope="module")
def night():
    return Night(Scene(SIZE), **SHORT)


@pytest.fixture(scope="module")
def plan(night):
    return night.learn()


def winds_of(loop):
    return runner_of(loop).engine.state["winds"][:-1, ::-1].copy()


def assert_gains(night, plan, least, step=None):
    gain = night.gain(step or plan.filter().step)
    assert plan.details()["map"].startswith("a layered")
    assert gain > max(least, plan.details()["gain_over_integrator"] / 1.5)


def test_it_leaves_two_fifths_of_the_error(night, plan):
    assert_gains(night, plan, 2.5)
    np.testing.assert_allclose(winds_of(plan.filter())[:3], np.array(LAYERS)[:, :2], atol=0.002)


def test_its_gains_are_the_dense_kalman_filters(plan):
    law = runner_of(plan.filter()).engine.loop.law
    for block, lane in ((0, 0), (3, 5), (17, 15)):
        wave, facts = law.waves[block, ..., lane].astype(float), law.sky.facts[block, ..., lane]
        A, C = np.diag(wave[:, gains.A] + 1j * wave[:, gains.A + 1]), wave[:, gains.C :].T
        P = np.diag(facts[:, gains.VARIANCE]).astype(complex)
        Q, R = P - A @ P @ A.conj(), law.sky.noise[block, lane] * np.eye(2)
        for _ in range(law.sky.iterations + 1):
            K = scipy.linalg.solve(C @ P @ C.T + R, C @ P).conj().T
            P = A @ (P - K @ C @ P) @ A.conj() + Q
        ours = wave[:, gains.K : gains.K + 4].copy().view(complex)
        np.testing.assert_allclose(ours, K, atol=1e-4 * abs(K).max())


@pytest.mark.parametrize("degrees", [40, 180])
def test_it_follows_the_winds_and_its_checkpoint_has_them(night, plan, degrees, tmp_path):
    layers = turned(LAYERS, degrees)
    later, loop = Night(night.scene, frames=50, fresh=4000, layers=layers), plan.filter()
    errors = night.scene.errors(later.fresh, later.applied(loop.step))
    assert errors[3000:].mean() < (0.45 if degrees < 90 else 1) * night.integrator[1]
    loop.save(tmp_path / "loop.ttkf")
    restored = fastttkf.restore(tmp_path / "loop.ttkf")
    if degrees < 90:
        np.testing.assert_allclose(winds_of(restored)[:3], np.array(layers)[:, :2], atol=0.004)
    for frame in 0.1 * later.fresh.slopes[:60]:
        np.testing.assert_array_equal(restored.step(frame), loop.step(frame))


def test_it_stays_put_under_a_still_sky_and_allocates_nothing(night, plan, rng):
    loop, noise = plan.filter(), 0.3 * rng.standard_normal((5000, plan.outputs), np.float32)
    loops.closed(loop.step, noise, night.interaction, 2)
    np.testing.assert_array_equal(winds_of(loop), winds_of(plan.filter()))
    assert_allocates_nothing(lambda: loop.update(noise[0]), repeats=8)


def test_a_swap_keeps_the_waves(night, plan):
    newer, frames = Night(night.scene, noise=0.5, frames=2000, fresh=50).learn(), itertools.count()
    usual = night.scene.errors(night.fresh, night.applied(plan.filter().step))
    loop = plan.filter()

    def step(residual):
        if (frame := next(frames)) in (300, 500):
            loop.swap(plan if frame == 300 else newer)
        return loop.step(residual)

    errors = night.scene.errors(night.fresh, night.applied(step))
    np.testing.assert_allclose(errors[:500], usual[:500], rtol=0.02)
    assert (errors / usual)[500:].max() < 1.5


@pytest.mark.parametrize("width", [1, 2])
def test_the_parts_between_spiders_stay_level(width):
    """The whole map is the best linear law for the model, so the filter should be near it."""
    valid = ao.pupil(SIZE, 0.2)
    valid[SIZE // 2 :][:width] = valid[:, SIZE // 2 - 1 :][:, :width] = False
    night = Night(Scene(SIZE, valid=valid), frames=2500, fresh=2000)
    plan = night.learn()
    assert_gains(night, plan, 1.8)
    with as_if_large(False):
        whole = night.learn()
    assert night.error(plan.filter().step) < 2 * night.error(whole.filter().step)


def test_it_does_without_lenslets_that_are_lost_for_good(night, plan, rng):
    lost = np.tile(rng.random(plan.outputs // 2) < 0.15, 2)
    ours, theirs = plan.filter().step, night.integrator[0].stepper(night.interaction)
    with pytest.warns(fastttkf.Caution, match="stayed missing"):
        error = night.error(lambda residual: ours(np.where(lost, np.nan, residual)))
    assert error < 0.5 * night.error(lambda residual: theirs(np.where(lost, 0, residual)))


@pytest.mark.parametrize(
    ("mirror", "delay"),
    [
        ({"twist": np.exp(0.02j)}, 2),
        ({"twist": 1.04, "coupling": 0.3}, 2),
        ({}, 2.6),
    ],
    ids=["rotated", "magnified", "late"],
)
def test_real_mirrors(mirror, delay):
    night = Night(Scene(SIZE, **mirror), delay=delay, **SHORT)
    assert_gains(night, night.learn(), 1.8)


@pytest.mark.parametrize("height", [0.03, 0.2])
def test_a_skirt_costs_little_and_is_not_held_against_the_design(night, plan, height):
    skirted = Night(Scene(SIZE, skirt=height, skirt_width=2), **SHORT)
    own = skirted.learn()
    assert_gains(skirted, own, 1.8)
    assert own.details()["gain_over_integrator"] > 1.5
    assert skirted.error(own.filter().step) < 1.5 * night.error(plan.filter().step)


def test_a_mirror_that_ends_at_the_rim_takes_no_turbulence_for_an_offset(rng):
    inside = np.hypot(*(np.indices((SIZE + 1,) * 2) - SIZE / 2)) <= SIZE / 2
    night = Night(Scene(SIZE, actuators=inside & Scene(SIZE).actuators), **SHORT)
    plan, noise = night.learn(), rng.normal(0, 0.3, night.fresh.slopes.shape).astype(np.float32)
    assert_gains(night, plan, 1.8)
    night.fresh = night.fresh._replace(slopes=noise, best=0 * night.fresh.best)
    assert night.error(plan.filter().step) < 0.15


def test_a_mirror_that_is_shifted_by_half_a_lenslet():
    """The integrator's error at its bare rim varies threefold between skies, so one is too few."""
    night = Night(Scene(SIZE, shift=(0.5, 0.23)), **SHORT)
    plan, scene, gained = night.learn(), night.scene, []
    for seed in range(1, 5):
        later = copy.copy(night)
        later.fresh = scene.expose(scene.phases(LAYERS, seed), SHORT["fresh"], 0.3, seed)
        gained.append(later.gain(plan.filter().step))
    assert plan.details()["map"].startswith("a layered")
    assert min(gained) > 1.8
    assert np.mean(gained) > plan.details()["gain_over_integrator"] / 1.5


def test_dead_actuators_other_orders_and_a_tip_tilt_mirror(night, rng):
    p, m = night.interaction.shape
    working, order = ~np.isin(np.arange(m), [100, 101, 333]), np.arange(p).reshape(2, -1).T.ravel()
    tilts = np.kron(np.eye(2), np.ones((p // 2, 1)))
    D = night.interaction @ scipy.sparse.diags_array(working * 1.0)
    slopes, commands = loops.closed(Integrator(0.4, 0.01).stepper(D), night.earlier.slopes, D, 2)
    both = -2 * np.hstack([D.toarray(), 0.1 * tilts])[order]
    plan = ao.learn(-2 * slopes[:, order], np.pad(commands, ((0, 0), (0, 2))), both, **night.masks)
    sent = loops.closed(plan.filter().step, -2 * night.fresh.slopes[:, order], both, 2)[1]
    assert plan.details()["map"].startswith("a layered")
    assert not sent[:, :m][:, ~working].any()
    assert sent[200:, m:].std() > 1
    ramps = 0.1 * (np.argwhere(night.scene.actuators)[:, ::-1] - SIZE / 2) * np.log(5) / np.pi
    ours = night.scene.error(night.fresh, loops.on_mirror(sent[:, :m] + sent[:, m:] @ ramps.T, 2))
    assert ours < 0.7 * night.error(Integrator(0.5, 0.03).stepper(D))


def test_a_vibration(night, plan):
    shaken, tilt = copy.copy(night), np.argwhere(night.scene.actuators)[:, 1] - SIZE / 2
    tilt /= (night.scene.shapes @ tilt)[night.scene.in_pupil.ravel()].std()
    for name in ("earlier", "fresh"):
        still = getattr(night, name)
        moved = np.outer(2 * np.sin(0.3 * np.arange(len(still.slopes))), tilt).astype(np.float32)
        slopes = still.slopes + (moved @ night.interaction.T).astype(np.float32)
        setattr(shaken, name, still._replace(slopes=slopes, best=still.best - moved))
    assert shaken.error(shaken.learn().filter().step) < night.error(plan.filter().step) + 0.2


def test_a_mirror_that_it_cannot_serve_takes_the_next_route():
    night = Night(Scene(10, twist=1.2), **SHORT)
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(fastttkf.Caution)
        found = night.learn().details()
    assert "1.20 lenslets apart" in found["passed_over"]
