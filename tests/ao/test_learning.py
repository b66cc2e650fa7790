"""A learnt controller against the best integrator, always on turbulence that it has not seen."""

import copy

import numpy as np
import pytest

from fastttkf import Caution, ao
from fastttkf.ao.control import loops
from fastttkf.ao.simulation.scene import Scene, blowing
from tests.ao.marks import slow
from tests.telescopes import ROUTES, Night, kapao, keck, pyramid, small_night, small_plan


@pytest.fixture(scope="module")
def reference():
    night = Night(Scene())
    return night, night.learn()


@pytest.mark.slow
def test_the_reference_scene_has_half_the_error_and_the_report_says_so(reference):
    night, plan = reference
    (integrator, _), gain, found = night.integrator, night.gain(plan.filter().step), plan.details()
    assert 0.1 < integrator.gain < 0.85
    assert 1e-3 < integrator.ridge < 10
    assert gain > 2.5
    assert found["gain_over_integrator"] == pytest.approx(gain, rel=0.25)
    assert found["slope_noise"] == pytest.approx(0.3, rel=0.1)
    assert found["actuator_coupling"] == pytest.approx(0.2, abs=0.02)
    assert found["vibrations"] is None


@pytest.mark.slow
def test_the_reference_scene_with_a_faint_star():
    night = Night(Scene(), noise=2)
    assert night.gain(night.learn().filter().step) > 1.8


@pytest.mark.slow
def test_a_pyramid():
    night = Night(Scene(sense=pyramid(ao.pupil(16, 0.2))), noise=0.1)
    assert night.gain(night.learn(["actuators"]).filter().step) > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_a_sensor_whose_gain_has_changed(reference, gain):
    night, plan = reference
    assert night.error(plan.filter().step, gain) < 0.6 * night.integrator[1]


@pytest.mark.slow
def test_a_mirror_that_has_moved(reference):
    moved = Night(Scene(shift=(0.09, 0.12)), frames=50)
    assert moved.gain(reference[1].filter().step) > 1.5


@pytest.mark.slow
def test_a_wind_that_has_turned_and_grown(reference):
    layers = [
        blowing(1.3 * v, a + 40, w)
        for v, a, w in [(0.02, 0, 0.6), (0.03, 70, 0.25), (0.05, 200, 0.15)]
    ]
    assert Night(Scene(), frames=50, layers=layers).gain(reference[1].filter().step) > 1.2


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "least"), [(1, 1.3), (1.5, 1.5), (3.3, 2), (6, 2)])
def test_other_delays(delay, least):
    night = small_night(delay=delay)
    assert night.gain(night.learn().filter().step) > least


@pytest.mark.slow
def test_a_wrong_delay_is_named_without_masks():
    night = small_night()
    with pytest.warns(Caution, match="a delay of 2 better than 3"):
        ao.learn(*night.telemetry(), night.measured(), delay=3)


@pytest.mark.slow
@pytest.mark.parametrize(("true", "given"), [(3, 2), (2, 3), (1, 2)])
def test_a_wrong_delay_is_named(true, given):
    night = small_night(delay=true)
    with pytest.warns(Caution, match=f"a delay of {true} better than {given}"):
        ao.learn(*night.telemetry(), night.measured(), delay=given, **night.masks)


@pytest.mark.parametrize(("route", "name"), [("grid", "any sensor"), ("modes", "modes")])
@pytest.mark.slow
def test_routes_that_know_less(route, name):
    plan = small_plan(route)
    assert plan.details()["route"].startswith(name)
    assert small_night().gain(plan.filter().step) > 1.05


@pytest.mark.parametrize("route", [slow("whole"), slow("grid"), "modes"])
@pytest.mark.parametrize("frequency", [0.048, slow(0.1234)])
def test_a_vibration_is_found_and_cancelled(route, frequency):
    calm = small_night()
    night, places = copy.copy(calm), np.argwhere(calm.scene.actuators)
    tilt = places[:, 1] - places[:, 1].mean()
    tilt /= (calm.scene.shapes @ tilt)[calm.scene.in_pupil.ravel()].std()
    for name, start in (("earlier", 0), ("fresh", 1)):
        still = getattr(calm, name)
        wave = np.sin(2 * np.pi * frequency * np.arange(len(still.slopes)) + start)
        shaking = np.outer(1.5 * 2**0.5 * wave, tilt).astype(np.float32)
        slopes = still.slopes + (shaking @ calm.interaction.T).astype(np.float32)
        setattr(night, name, still._replace(slopes=slopes, best=still.best - shaking))
    plan = night.learn(ROUTES[route])
    assert float(plan.details()["vibrations"].split()[0]) == pytest.approx(frequency, abs=0.002)
    added = night.error(plan.filter().step) - calm.error(small_plan(route).filter().step)
    assert added < 1.5**2 / 5


@pytest.mark.slow
def test_a_mirror_of_other_shapes_takes_the_next_route():
    scene = Scene(8)
    ringing = np.eye(scene.shapes.shape[1]) - 0.2 * (
        np.linalg.norm(np.argwhere(scene.actuators)[:, None] - np.argwhere(scene.actuators), axis=2)
        == 2
    )
    night = small_night()
    slopes, commands = night.telemetry()
    plan = ao.learn(
        slopes, commands @ np.linalg.inv(ringing).T, night.measured() @ ringing, **night.masks
    )
    assert "Gaussian bumps miss" in plan.details()["passed_over"]
    step = plan.filter().step
    assert night.gain(lambda residual: ringing @ step(residual)) > 1


def test_a_record_of_noise_gives_a_caution_or_a_harmless_plan(rng, recwarn):
    plan = ao.learn(rng.standard_normal((2000, 6)), None, np.eye(6))
    cautioned = any(issubclass(each.category, Caution) for each in recwarn)
    assert cautioned == (plan.details()["gain_over_integrator"] <= 1)
    commands = loops.closed(plan.filter().step, rng.standard_normal((1000, 6)), np.eye(6), 2)[1]
    assert commands[300:].var() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@pytest.mark.parametrize("read", [kapao, keck])
def test_real_records_against_an_autoregression(data, read):
    record = read(data)
    split, identity = int(0.7 * len(record)), np.eye(record.shape[1])
    running = ao.learn(record[:split], None, identity).filter()
    ours = loops.closed(running.step, record[split:], identity, 2)[0][200:] ** 2
    theirs = []
    for signal in (record - record[:split].mean(axis=0)).T:
        past = np.lib.stride_tricks.sliding_window_view(signal[:-2], 10)
        weights = np.linalg.lstsq(past[: split - 11], signal[11:split])[0]
        theirs.append((past @ weights - signal[11:])[split + 189 :] ** 2)
    assert ours.mean() < 1.05 * np.mean(theirs)
