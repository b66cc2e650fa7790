"""Benches that are not as `ao.learn` is told, and telemetry as observatories keep it."""

import tracemalloc
import warnings

import numpy as np
import pytest

from fastttkf import InputError, ao
from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator
from fastttkf.ao.simulation.scene import LAYERS, Scene
from tests.ao.marks import slow
from tests.telescopes import Night, small_night, small_plan
from tools import random_benches

pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")
OWN = Integrator(0.3, 0.01)


def on_bench(night, step, sky, delay=2, lag=0.0, gain=1.0):
    """Return the telemetry and the error of a loop."""
    record = loops.closed(step, gain * sky.slopes, gain * night.interaction, delay, lag)
    return record, night.scene.error(sky, loops.on_mirror(record[1], delay, lag))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.3, 0.03])
@pytest.mark.parametrize(
    "plant",
    [{"delay": 2.5}, {"delay": 1.5}, {"lag": 0.5}, {"gain": 0.4}, {"gain": 1.3}],
    ids=str,
)
def test_a_plant_that_differs_is_bracketed_and_mastered(plant, noise):
    night = small_night(noise=noise)
    record = on_bench(night, OWN.stepper(night.interaction), night.earlier, **plant)[0]
    plan = ao.learn(*record, night.measured(), **night.masks)
    loop, found = plan.filter(), plan.details()
    ours, theirs = (
        on_bench(night, step, night.fresh, **plant)[1]
        for step in (loop.step, OWN.stepper(night.interaction))
    )
    assert ours < theirs / 2
    assert not loop.fallen_back
    assert found["gain_over_integrator"] < 1.5 * theirs / ours
    ((name, value),) = plant.items()
    low, high = found[{"lag": "mirror_lag", "gain": "sensor_gain"}.get(name, name) + "_range"]
    assert low - 0.11 <= value <= high + 0.11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "noise", "ridge"), [(2, 0.1, 1), (2.5, 0.3, 0.01), (3, 0.1, 0.1)]
)
def test_fast_winds_feign_neither_another_plant_nor_boiling(delay, noise, ridge):
    layers = [Layer(5 * x, 5 * y, weight) for x, y, weight in LAYERS]
    night = Night(Scene(10), noise, delay, frames=3000, fresh=700, layers=layers)
    own = Integrator(0.9 / delay, ridge)
    record = on_bench(night, own.stepper(night.interaction), night.earlier, delay)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fast winds can have that effect")
        plan = ao.learn(*record, night.measured(), delay=delay, **night.masks)
    found, loop = plan.details(), plan.filter()
    for name, true in {"delay": delay, "mirror_lag": 0, "sensor_gain": 1}.items():
        assert found[f"{name}_range"][0] <= true <= found[f"{name}_range"][1]
    assert abs(found["delay"] - delay) <= 0.5
    assert found["boiling"] < 0.015
    assert night.gain(loop.step) > 1.5
    assert not loop.fallen_back


@pytest.mark.slow
def test_a_still_aberration_is_not_taken_for_the_flat(rng):
    D = small_night().interaction
    slopes = D @ rng.normal(0, 3, D.shape[1]) + rng.normal(0, 0.1, (1500, D.shape[0]))
    record = loops.closed(Integrator(0.4, 0.3).stepper(D), slopes, D, 2)
    with warnings.catch_warnings(action="ignore"):
        assert ao.learn(*(each[500:] for each in record), D).details()["flat"] < 1e-6


def test_slopes_that_stay_missing_are_cautioned_of_and_those_that_flicker_are_not(rng):
    night, plan = small_night(), small_plan("grid")
    lost, loop = np.arange(plan.outputs) % 10 == 0, plan.filter()
    night.applied(lambda residual: loop.step(np.where(rng.permutation(lost), np.nan, residual)))
    loop = plan.filter()
    with pytest.warns(UserWarning, match="stayed missing"):
        night.applied(lambda residual: loop.step(np.where(lost, np.nan, residual)))


def test_the_margins_are_where_the_loop_becomes_unstable():
    night, plan = small_night(), small_plan("grid")
    highest = plan.details()["gain_margin"][1]
    for gain, falls in ((0.75 * highest, False), (1.3 * highest, True)):
        loop = plan.filter()
        with np.testing.suppress_warnings() as quiet:
            quiet.filter(UserWarning)
            loops.closed(loop.step, night.fresh.slopes, gain * night.interaction, 2)
        assert loop.fallen_back == falls


@pytest.mark.slow
def test_an_open_loop_is_designed_for_the_whole_range():
    night = small_night(noise=0.03)
    plan = ao.learn(night.earlier.slopes, None, night.measured(), **night.masks)
    assert plan.details()["sensor_gain_range"] == [0.4, 1.3]
    for plant in ({"delay": 1.5}, {"delay": 2.5}, {"lag": 0.5}, {"gain": 0.4}, {"gain": 1.3}):
        steps = plan.filter().step, OWN.stepper(night.interaction)
        ours, theirs = (on_bench(night, step, night.fresh, **plant)[1] for step in steps)
        assert ours < theirs


@pytest.mark.slow
def test_actuators_with_a_skirt():
    night = Night(Scene(10, skirt=0.03), frames=3000, fresh=700)
    plan = night.learn()
    gain = night.gain(plan.filter().step)
    assert plan.details()["route"].startswith("a Shack-Hartmann")
    assert gain > max(2, plan.details()["gain_over_integrator"] / 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_benches(seed):
    outcome = random_benches.run(seed)
    assert min(outcome.over_own, outcome.after_turning) > 1 / 1.05
    assert outcome.reported < 1.5 * outcome.over_best


def rows(order):
    return lambda D: D[order(np.arange(len(D)).reshape(2, -1)).ravel()]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (rows(np.transpose), "parted into two blocks"),
        (rows(np.flipud), "x and y swapped"),
        (rows(np.flip), "in reverse"),
        (lambda D: D * np.repeat([1, -1], len(D) // 2)[:, None], "one axis negated"),
        (lambda D: np.random.default_rng(0).permutation(D), "does not fit the record"),
        (lambda D: np.random.default_rng(0).permutation(D, axis=1), "does not fit the record"),
        (lambda D: 1e6 * D, "own units"),
        (lambda D: 1e-3 * D, "own units"),
    ],
)
def test_an_interaction_that_does_not_fit_is_refused_by_name(change, words):
    night = small_night()
    with pytest.raises(InputError, match=words):
        ao.learn(*night.telemetry(), change(night.measured()))


@pytest.mark.parametrize("noise", [0.3, slow(0.01)])
def test_commands_that_are_logged_as_they_arrive_are_refused(noise):
    night = small_night(noise=noise)
    slopes, commands = night.telemetry()
    with pytest.raises(InputError, match="sent after frame k"):
        ao.learn(slopes, loops.on_mirror(commands, 2), night.measured())


@pytest.mark.parametrize("given", [False, slow(True)])
def test_a_flat_wild_values_and_unequal_limits(given, rng):
    night = small_night()
    (slopes, commands), flat = night.telemetry(), rng.uniform(200, 300, night.interaction.shape[1])
    commands = commands + flat
    slopes[900, 40], slopes[2900, 3], commands[1200, 7] = 1e4, -300, 0
    limit = {"low": 0, "high": flat + 100}
    plan = ao.learn(slopes, commands, night.measured(), limit=limit, flat=flat if given else None)
    assert plan.details()["wild_values"] == 3
    assert slopes[900, 40] == 1e4
    loop = plan.filter()
    np.testing.assert_allclose(loop.mean, flat, atol=0.1)
    error = night.error(lambda residual: loop.step(residual) - flat)
    assert error == pytest.approx(night.error(small_plan("modes").filter().step), rel=0.03)
    with pytest.warns(UserWarning, match="fallen back"):
        sent = [loop.step(1e3 * night.fresh.slopes[0]).copy() for _ in range(30)]
    assert np.min(sent) == 0
    assert np.max(sent - flat) == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"limit": {"low": 1, "high": 0}}, "below the high"),
        ({"limit": {"least": 1}}, "'low' and 'high'"),
        ({"limit": [-1, 1]}, "one for each"),
        ({"flat": 5, "limit": 1}, "outside limit"),
        ({"flat": [1, 2]}, "one for each"),
        ({"modes": np.ones((80, 3))}, "a column for each"),
        ({"actuators": np.ones((5, 2))}, "the same"),
    ],
)
def test_what_does_not_describe_the_mirror_is_named(given, words):
    night = small_night()
    with pytest.raises(InputError, match=words):
        ao.learn(*night.telemetry(), night.measured(), **given)


@pytest.mark.slow
@pytest.mark.parametrize("masks", [["valid", "actuators"], ["actuators"], []], ids=len)
def test_a_modal_basis(masks):
    night = small_night()
    D = night.interaction.toarray()
    modes = np.linalg.svd(D)[2][:-8].T * np.geomspace(1, 100, D.shape[1] - 8)
    inverse = modes @ np.linalg.pinv(D @ modes)
    held = np.zeros(D.shape[1])

    def own(residual):
        held[:] = 0.999 * held - 0.4 * inverse @ residual
        return held

    record, _ = on_bench(night, own, night.earlier)
    plan = ao.learn(*record, D @ modes, modes=modes, **{name: night.masks[name] for name in masks})
    (_, sent), ours = on_bench(night, plan.filter().step, night.fresh)
    np.testing.assert_allclose(sent @ (modes @ np.linalg.pinv(modes)), sent, atol=0.01)
    assert ours < on_bench(night, own, night.fresh)[1]


@pytest.mark.slow
@pytest.mark.parametrize("with_valid", [True, False])
def test_actuators_by_position_in_any_order(with_valid, rng):
    night = Night(Scene(8, twist=np.exp(0.1j)), frames=3000, fresh=700)
    (slopes, commands), order = night.telemetry(), rng.permutation(night.interaction.shape[1])
    places = 1e-3 * np.argwhere(night.scene.actuators)[order] @ [[0.8, 0.6], [-0.6, 0.8]] - 7
    valid = night.scene.valid if with_valid else None
    step = (
        ao.learn(
            slopes, commands[:, order], night.measured()[:, order], valid=valid, actuators=places
        )
        .filter()
        .step
    )
    gain = night.gain(lambda residual: step(residual)[np.argsort(order)])
    assert gain > (2 if with_valid else 1.1)


@pytest.mark.slow
def test_memory_grows_with_the_frames_alone(rng):
    y = np.cumsum(0.02 * rng.standard_normal((60_000, 2)), axis=0)
    y += np.sin(0.3 * np.arange(len(y)))[:, None] + 0.05 * rng.standard_normal(y.shape)
    ao.learn(y[:2000], None, np.eye(2))
    tracemalloc.start()
    plan = ao.learn(y, None, np.eye(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.details()["vibrations"]
    assert peak < 80e6
