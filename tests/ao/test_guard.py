"""A learnt loop that is left alone: falling back, darkness, taking over and swapping."""

import itertools
import warnings

import numpy as np
import pytest

import fastttkf
from fastttkf import Caution, ao
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator
from tests.allocation import assert_allocates_nothing
from tests.ao.marks import slow
from tests.telescopes import small_night, small_plan

pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")
CHANGE = 300  # the frame


@pytest.fixture(params=[slow("whole"), "grid", slow("modes")])
def plan(request):
    return small_plan(request.param)


def run(step, sense=None):
    """Return the commands and each frame's error. From CHANGE on, `sense` gives the residual."""
    night = small_night()
    D, sent = night.interaction, [np.zeros(night.interaction.shape[1])] * 6
    for k, slopes in enumerate(night.fresh.slopes):
        changed = sense and k >= CHANGE
        residual = (
            sense(slopes, lambda delay: D @ sent[-delay], k - CHANGE)
            if changed
            else slopes + D @ sent[-2]
        )
        sent.append(np.array(step(residual, sent), float))
    commands = np.array(sent[6:])
    return commands, night.scene.errors(night.fresh, loops.on_mirror(commands, 2))


def undisturbed(plan):
    loop = plan.filter()
    return run(lambda y, _: loop.step(y))[1]


FAULTS = {
    "a higher gain": lambda s, mirror, k: 2.3 * (s + mirror(2)),
    "a stuck mirror": lambda s, mirror, k: s,
    "a frozen camera": lambda s, mirror, k: np.full(len(s), 0.1),
    "the wrong sign": lambda s, mirror, k: s - mirror(2),
    "a longer delay": lambda s, mirror, k: s + mirror(6),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_falls_back_with_one_caution_before_the_commands_run_away(plan, fault):
    loop, fallen = plan.filter(), []

    def step(residual, _):
        fallen.append(loop.fallen_back)
        return loop.step(residual)

    with warnings.catch_warnings(record=True, action="always") as said:
        commands, _ = run(step, FAULTS[fault])
    assert len(said) == loop.fallen_back
    assert abs(commands).max() < 8 * abs(small_night().earlier.best).max()
    if fault not in ("a frozen camera", "a higher gain"):
        assert CHANGE < fallen.index(True) < CHANGE + 50


def test_the_cautious_law_is_the_recorded_integrator_and_swap_ends_it(plan, tmp_path):
    loop, night = plan.filter(), small_night()

    def glitch(slopes, mirror, k):
        return slopes + mirror(2) + 5 * (k < 8) * np.cos(np.arange(len(slopes)) * k)

    with pytest.warns(Caution, match="fallen back"):
        errors = run(lambda y, _: loop.step(y), glitch)[1]
    own = Integrator(0.4, 0.01).stepper(night.interaction)
    assert errors[-200:].mean() == pytest.approx(run(lambda y, _: own(y))[1][-200:].mean(), rel=0.1)
    loop.save(tmp_path / "loop.ttkf")
    assert fastttkf.restore(tmp_path / "loop.ttkf").fallen_back
    residual = np.zeros(plan.outputs, np.float32) + 0.01
    assert_allocates_nothing(lambda: loop.step(residual))
    loop.swap(plan)
    assert not loop.fallen_back


@pytest.mark.slow
def test_shapes_that_the_integrator_never_made_do_not_stay_after_falling_back():
    night = small_night()
    D, held = night.interaction.toarray(), np.zeros(night.interaction.shape[1])
    inverse, unused = np.linalg.pinv(D, 0.05), np.linalg.svd(D)[2][-2:]

    def own(residual):
        held[:] = 0.99 * held - 0.4 * inverse @ residual
        return held

    record = loops.closed(own, night.earlier.slopes, D, 2)
    loop = ao.learn(*record, D, **night.masks).filter()
    with pytest.warns(Caution, match="fallen back"):
        commands = run(lambda y, _: loop.step(y), lambda s, m, k: s + m(2) + 5 * (k < 8))[0]
    assert abs(unused @ commands[-1]).max() < 0.01 * abs(unused @ commands[:CHANGE].T).max()


def test_commands_that_sit_at_their_limits():
    night = small_night()
    limit = 1.2 * abs(night.earlier.best).max()
    loop = night.learn([], limit=limit).filter()
    push = night.interaction @ np.where(np.argwhere(night.scene.actuators)[:, 0] > 4, 1.0, -1.0)
    with pytest.warns(Caution, match="at their limits"):
        run(lambda y, _: loop.step(y), lambda s, mirror, k: s + mirror(2) + push * limit * k / 100)


def test_worse_seeing_and_a_lone_wild_frame_leave_it_bold(plan):
    loop = plan.filter()
    usual = undisturbed(plan)
    run(lambda y, _: loop.step(y), lambda s, mirror, k: s * min(1 + k / 200, 1.8) + mirror(2))
    loop = plan.filter()

    def hit(slopes, mirror, k):
        return slopes + mirror(2) + 1e4 * (k % 100 == 0) * (np.arange(len(slopes)) == 7)

    with pytest.warns(Caution, match="taken as lost") as said:
        errors = run(lambda y, _: loop.step(y), hit)[1]
    assert (len(said), loop.fallen_back) == (1, False)
    assert errors[CHANGE:].mean() < 1.05 * usual[CHANGE:].mean()


@pytest.mark.parametrize("dark", [np.nan, 0.0])
def test_without_light_the_mirror_relaxes_and_then_locks_again(plan, dark):
    loop = plan.filter()
    usual = undisturbed(plan)
    commands, errors = run(
        lambda y, _: loop.step(y), lambda s, mirror, k: s + mirror(2) if k >= 200 else 0 * s + dark
    )
    assert abs(commands[CHANGE + 199]).max() < 1e-3 * abs(commands).max()
    assert abs(commands[CHANGE : CHANGE + 200]).max() < 1.5 * abs(commands[:CHANGE]).max()
    assert errors[-80:].mean() < 1.5 * usual[-80:].mean()


@pytest.mark.parametrize("watched", [0, 80])
def test_taking_over_a_running_loop_gives_no_bump(plan, watched):
    interaction, loop, frames = small_night().interaction, plan.filter(), itertools.count(-CHANGE)
    own, alone = (Integrator(0.4, 0.01).stepper(interaction) for _ in range(2))

    def step(residual, sent):
        if (k := next(frames)) < -watched:
            return own(residual)
        commands = loop.step(residual, sent[-2]) if k < 2 else loop.step(residual)
        return own(residual) if k < 0 else commands

    ours, theirs = (run(each)[1][CHANGE : CHANGE + 100] for each in (step, lambda y, _: alone(y)))
    assert (ours / theirs).max() < 1.4


def test_replaying_an_open_loop_gives_the_closed_loops_commands(plan):
    night, replay = small_night(), plan.filter()
    flat = np.zeros(plan.inputs)
    replayed = np.array([replay.step(frame, flat).copy() for frame in night.fresh.slopes])
    closed = loops.closed(plan.filter().step, night.fresh.slopes, night.interaction, 2)[1]
    assert night.scene.error(night.fresh, loops.on_mirror(replayed, 2)) == pytest.approx(
        night.scene.error(night.fresh, loops.on_mirror(closed, 2)), rel=0.1
    )


@pytest.mark.parametrize(("start", "most"), [(0, 1.01), (1000, 2)])
def test_a_swap_keeps_a_vibration_cancelled(start, most, rng):
    sky = np.cumsum(0.02 * rng.standard_normal((6000, 2)), axis=0)
    sky += 2 * np.sin(2 * np.pi * 0.048 * np.arange(6000))[:, None] * [1, 0.5]
    seen = sky + 0.05 * rng.standard_normal(sky.shape)
    old, new = (ao.learn(seen[first : first + 4000], None, np.eye(2)) for first in (0, start))
    errors = []
    for swaps in (False, True):
        loop, frames = old.filter(), itertools.count()

        def step(residual, loop=loop, frames=frames, swaps=swaps):
            if next(frames) == 600 and swaps:
                loop.swap(new)
            return loop.step(residual)

        sent = loops.closed(step, seen[5000:], np.eye(2), 2)[1]
        errors.append(np.mean((sky[5000:] + loops.on_mirror(sent, 2))[600:650] ** 2))
    assert errors[1] < most * errors[0]


def test_update_gives_the_commands_of_step_and_predict_changes_nothing(plan):
    whole, split = plan.filter(), plan.filter()

    def step(residual, _):
        commands = split.update(residual).copy()
        np.testing.assert_array_equal(split.predict(), commands)
        np.testing.assert_array_equal(whole.step(residual), commands)
        return commands

    run(step)
    np.testing.assert_array_equal(split.predict(), whole.step(None))
