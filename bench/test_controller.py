import itertools

import numpy as np
import pytest

from bench.conftest import by_width
from bench.isolation import isolated
from fastttkf import ao
from fastttkf.ao.control import loops
from fastttkf.ao.simulation.scene import Scene
from tests.telescopes import Night, small_night
from tools import closed_loop

GATES = {16: 0.1, 40: by_width(1.5, 1.5, 1), 80: by_width(17, 15, 10)}


def learnt(path):
    with np.load(path) as record:
        return ao.learn(**record)


@pytest.fixture(scope="module", params=GATES)
def case(request, tmp_path_factory):
    night, path = Night(Scene(request.param), fresh=600), tmp_path_factory.mktemp("night") / "a.npz"
    slopes, commands = night.telemetry()
    np.savez(path, slopes=slopes, commands=commands, interaction=night.measured(), **night.masks)
    return night, *isolated(learnt, path)


def test_error_and_learning(case, note):
    night, plan, seconds, peak = case
    (integrator, theirs), ours = night.integrator, night.error(plan.filter().step)
    fitting = night.fresh.fitting_error
    note(
        f"{ours:.3f} against {theirs:.3f} rad² of {integrator}: {theirs / ours:.2f} times, "
        f"predicted {plan.details()['gain_over_integrator']:.2f}; {plan.nbytes / 1e6:.1f} MB; "
        f"learnt in {seconds:.0f} s and {peak / 1e9:.2f} GB"
    )
    note(
        f"{ours / theirs:.2f} of the integrator's error "
        f"(predicted {1 / plan.details()['gain_over_integrator']:.2f}), and "
        f"{(ours + fitting) / (theirs + fitting):.2f} with the mirror's fitting error of "
        f"{fitting:.2f} rad²"
    )
    assert 0.1 < integrator.gain < 0.85
    assert 1e-3 < integrator.ridge < 10
    assert theirs / ours >= 1.5
    assert seconds <= 300
    assert peak <= 6e9


@pytest.mark.parametrize("masks", [["actuators"], []], ids=["without valid", "without either"])
def test_error_with_fewer_masks(masks, note):
    night = small_night()
    ours = night.error(night.learn(masks).filter().step)
    theirs = night.integrator[1]
    note(f"{ours:.3f} against {theirs:.3f} rad² at 8x8")
    assert ours < theirs


def test_step_against_the_integrators_product(case, gate):
    night, plan, *_ = case
    residuals, commands = loops.closed(plan.filter().step, night.fresh.slopes, night.interaction, 2)
    frames = itertools.cycle(list(zip(residuals, loops.on_mirror(commands, 2), strict=True)))
    matrix = np.ascontiguousarray(night.measured().T, np.float32)
    running, out = plan.filter(), np.empty(len(matrix), np.float32)
    gate(
        lambda: running.step(*next(frames)),
        lambda: np.dot(matrix, next(frames)[0], out),
        GATES[len(night.scene.valid)],
        rounds=4000,
        baseline_rounds=200,
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
@pytest.mark.parametrize("optics", closed_loop.CASES)
def test_in_hcipy(optics, note):
    plan, ours, theirs = closed_loop.compare(optics)
    note(
        f"Strehl {ours.strehl:.3f} against {theirs.strehl:.3f}; {ours.error:.3f} against "
        f"{theirs.error:.3f} rad²; by {plan.details()['route']}"
    )
    assert ours.error < theirs.error
    assert ours.strehl > theirs.strehl
