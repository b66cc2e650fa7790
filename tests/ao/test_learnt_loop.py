"""A learnt controller on a bench with faults, and as a plan like any other."""

import itertools

import numpy as np
import pytest

import fastttkf
from fastttkf import InputError, ao
from fastttkf.ao import mirror
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator
from tests.allocation import assert_allocates_nothing
from tests.ao.marks import slow
from tests.telescopes import ROUTES, small_night, small_plan

FAINTER = {"noise": 0.5}
# For tests that learn nothing of their own, and so are quick on any route.
on_every_route = pytest.mark.parametrize("route", [slow("whole"), "grid", "modes"], indirect=True)


@pytest.fixture(scope="module", params=[slow("whole"), slow("grid"), "modes"])
def route(request):
    return request.param


@pytest.fixture(scope="module")
def night():
    return small_night()


@pytest.fixture
def masks(night, route):
    return {name: night.masks[name] for name in ROUTES[route]}


@pytest.fixture(scope="module")
def plan(route):
    return small_plan(route)


@pytest.fixture(scope="module")
def usual(night, plan):
    return night.error(plan.filter().step)


def test_any_order_signs_units_and_gains(night, masks, usual, rng):
    (slopes, commands), count = night.telemetry(), night.interaction.shape[0]
    order = np.arange(count).reshape(2, -1)[::-1].T.ravel()
    gains = np.tile([-1e-3, 1e-3], count // 2) * rng.uniform(0.7, 1.3, count)
    interaction = gains[:, None] * night.measured()[order] * 1e6
    step = ao.learn(gains * slopes[:, order], commands / 1e6, interaction, **masks).filter().step
    assert night.error(lambda residual: 1e6 * step(gains * residual[order])) < 1.15 * usual


@pytest.mark.slow
def test_a_reference_is_steered_toward(night, masks, usual, rng):
    (slopes, commands), offsets = (
        night.telemetry(),
        3 * rng.standard_normal(night.interaction.shape[0]),
    )
    step = (
        ao.learn(slopes + offsets, commands, night.measured(), reference=offsets, **masks)
        .filter()
        .step
    )
    assert night.error(lambda residual: step(residual + offsets)) == pytest.approx(usual, rel=0.02)


@pytest.mark.slow
def test_offsets_that_the_mirror_cannot_make_do_no_harm(night, masks, usual, rng):
    (slopes, commands), matrix = night.telemetry(), night.interaction.toarray()
    offsets = 3 * rng.standard_normal(len(matrix))
    offsets -= matrix @ np.linalg.lstsq(matrix, offsets)[0]
    step = ao.learn(slopes + offsets, commands, night.measured(), **masks).filter().step
    assert night.error(lambda residual: step(residual + offsets)) < 1.15 * usual


def test_dead_lenslets_and_dropped_frames_in_the_record(night, masks, usual, rng):
    slopes, commands = night.telemetry()
    dead = np.isin(np.arange(slopes.shape[1]) % (slopes.shape[1] // 2), [9, 40])
    slopes[:, dead], slopes[rng.random(len(slopes)) < 0.03] = 0, np.nan
    commands[rng.random(len(slopes)) < 0.01] = np.nan
    plan = ao.learn(slopes, commands, night.measured(), **masks)
    assert plan.details()["dead_slopes"] == 4
    step = plan.filter().step
    assert night.error(lambda residual: step(residual * ~dead)) < 1.6 * usual


@pytest.mark.slow
def test_a_dead_actuator_is_left_alone(night, masks, rng):
    measured, working = night.measured(), np.arange(night.interaction.shape[1]) != 20
    measured[:, 20] = 1e-3 * rng.standard_normal(len(measured))
    interaction = night.interaction.toarray() * working
    telemetry = loops.closed(
        Integrator(0.4, 0.01).stepper(interaction), night.earlier.slopes, interaction, 2
    )
    plan = ao.learn(*telemetry, measured, **masks)
    assert plan.details()["dead_actuators"] == 1
    residuals, commands = loops.closed(plan.filter().step, night.fresh.slopes, interaction, 2)
    assert abs(commands[:, 20]).max() < 0.01 * commands.std()
    assert residuals[200:].var() < 1.3 * telemetry[0][200:].var()


@on_every_route
def test_gaps_in_the_loop(night, plan, usual, rng):
    step, count = plan.filter().step, night.interaction.shape[0]

    def gappy(residual):
        return step(np.where((rng.random(count) < 0.03) | (rng.random() < 0.03), np.nan, residual))

    assert night.error(gappy) < 1.3 * usual


@pytest.mark.parametrize("share", [slow(0.2), 1])
def test_the_loop_recovers_from_a_long_darkness(night, plan, usual, share):
    step, dark = plan.filter().step, night.fresh.slopes[:500].copy()
    dark[100:].reshape(400, 2, -1)[..., : round(share * dark.shape[1] / 2)] = np.nan
    commands = loops.closed(step, dark, night.interaction, 2)[1]
    assert abs(commands).max() < 5 * abs(night.fresh.best).max()
    residuals = loops.closed(step, night.fresh.slopes, night.interaction, 2)[0]
    assert residuals[400:].var() < 0.3 * night.fresh.slopes.var()


@pytest.mark.parametrize("unit", [300, slow(1 / 300)])
@pytest.mark.slow
def test_a_tip_tilt_mirror_in_other_units(night, masks, plan, unit):
    slopes, commands = night.telemetry()
    tilts = np.kron(np.eye(2), np.ones((slopes.shape[1] // 2, 1)))
    true = np.hstack([night.interaction.toarray(), unit * tilts])
    measured = np.hstack([night.measured(), unit * tilts])
    tilting = ao.learn(slopes, np.pad(commands, ((0, 0), (0, 2))), measured, **masks)
    sent = loops.closed(tilting.filter().step, night.fresh.slopes, true, 2)[1]
    applied = loops.on_mirror(sent, 2)
    scene, alone = night.scene, night.applied(plan.filter().step)
    phases = np.transpose(list(itertools.islice(scene.phases(seed=1), len(applied))))
    ramps = np.indices(scene.in_pupil.shape)[::-1].reshape(2, -1).T * unit / mirror.SAMPLES
    both, one = (
        (phases + made)[scene.in_pupil.ravel(), 200:].var(axis=0).mean()
        for made in (
            scene.shapes @ applied[:, :-2].T + ramps @ applied[:, -2:].T,
            scene.shapes @ alone.T,
        )
    )
    assert both < 1.05 * one


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
def test_saturation_does_not_wind_up(night, masks):
    limit = float(2 * abs(night.fresh.best).max())
    slopes = night.fresh.slopes.copy()
    slopes[100:300] *= 30
    step = night.learn(masks, limit=limit).filter().step
    residuals, commands = loops.closed(step, slopes, night.interaction, 2)
    assert abs(commands).max() == pytest.approx(limit)
    assert residuals[340:380].var() < 2 * night.telemetry()[0][200:].var()


@pytest.mark.parametrize(
    ("newer", "star"),
    [slow("whole", FAINTER), slow("grid", FAINTER), slow("modes", FAINTER), ("modes", {})],
    ids=str,
)
def test_a_newer_plan_swaps_in_without_a_jump(night, route, plan, newer, star):
    other = small_plan(newer, **star)
    running = plan.filter()
    frames = iter(range(700))

    def step(residual):
        if next(frames) == 400:
            running.swap(other)
        return running.step(residual)

    commands = loops.closed(step, night.fresh.slopes, night.interaction, 2)[1]
    errors = night.scene.errors(night.fresh, loops.on_mirror(commands, 2))
    alone = loops.closed(other.filter().step, night.fresh.slopes, night.interaction, 2)[1]
    theirs = night.scene.errors(night.fresh, loops.on_mirror(alone, 2))
    assert errors[400:440].mean() < 1.5 * max(errors[360:400].mean(), theirs[400:440].mean())


@on_every_route
def test_a_step_allocates_nothing_and_a_checkpoint_goes_on_exactly(night, plan, tmp_path):
    running, frame = plan.filter(), night.fresh.slopes[0]
    flat = np.zeros(plan.inputs, np.float32)
    assert_allocates_nothing(lambda: running.step(frame, flat))
    running.save(tmp_path / "loop.ttkf")
    restored = fastttkf.restore(tmp_path / "loop.ttkf")
    with pytest.raises(InputError):
        running.step(frame * np.inf)
    for _ in range(5):
        np.testing.assert_array_equal(running.step(frame), restored.step(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, c, D: (s, c, -D), "changing its sign"),
        (lambda s, c, D: (s, c[1:], D), "commands is 2999x"),
        (lambda s, c, D: (s[:100], c[:100], D), "at least 300"),
        (lambda s, c, D: (s, c, D.T), "interaction has"),
        (lambda s, c, D: (s, c, 0 * D), "interaction is zero"),
    ],
)
def test_telemetry_that_does_not_fit_is_named(night, change, message):
    with pytest.raises(InputError, match=message):
        ao.learn(*change(*night.telemetry(), night.measured()))


@pytest.mark.parametrize(("kind", "reported"), [slow("whole", "winds"), slow("grid", "any sensor")])
def test_the_command_learns_what_the_call_does(night, shell, kind, reported):
    slopes, commands = night.telemetry()
    files = {"commands": commands, "interaction": night.measured()}
    files |= {name: night.masks[name] for name in ROUTES[kind]}
    for name, array in (files | {"slopes": slopes}).items():
        np.save(name, array)
    flags = [word for name in files for word in (f"--{name}", f"{name}.npy")]
    assert reported in shell("ao", "learn", "slopes.npy", *flags, "-o", "loop.ttkf")
    assert "gain over integrator" in shell("inspect", "loop.ttkf")
    np.save("few.npy", slopes[:20])
    shell("run", "loop.ttkf", "few.npy", "-o", "sent.npy")
    assert not shell.notes
    running = small_plan(kind).filter()
    expected = [running.step(frame).copy() for frame in slopes[:20]]
    np.testing.assert_allclose(np.load("sent.npy"), expected, atol=1e-3)
