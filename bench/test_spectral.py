import itertools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastttkf
from bench.conftest import by_width, duration, seconds
from bench.isolation import isolated
from fastttkf import ao
from tests import optics
from tests.optics import THESIS_AIR, THESIS_NOISE, WIND, InformationFilter, telescope

PUPILS = {"square": np.ones((69, 69)), "round": ao.pupil(69, 0.28)}
CASES = {
    "10dB": ({"snr": 10}, 1.10),
    "20dB": ({"snr": 20}, 1.10),
    "thesis": ({"noise_std": THESIS_NOISE}, 1.25),
    "wind": (WIND, 1.25),
}


@pytest.mark.parametrize(("pupil", "case"), list(itertools.product(PUPILS, CASES)))
def test_accuracy_at_35_metres(pupil, case, note):
    settings, limit = CASES[case]
    model = telescope(PUPILS[pupil], air=THESIS_AIR, **settings)
    record = ao.simulate(model, 140, layers=None if case == "wind" else [(1, 0)])
    plan = fastttkf.compile(model, "spectral")
    ratios = optics.filtered_and_predicted(model, plan.filter(), *record)
    ratios /= optics.filtered_and_predicted(model, InformationFilter(model, 8), *record)
    note(f"filtered {ratios[0]:.3f} and predicted {ratios[1]:.3f} of the dense filter's error")
    assert ratios.max() <= limit


def test_accuracy_under_a_whole_lenslet_of_wind(note):
    model = telescope(np.ones((19, 19)), wind_x=1)
    record = ao.simulate(model, 200)
    plan = fastttkf.compile(model, "spectral")
    ratios = optics.filtered_and_predicted(model, plan.filter(), *record)
    ratios /= optics.filtered_and_predicted(model, InformationFilter(model, 30), *record)
    note(f"filtered {ratios[0]:.3f} and predicted {ratios[1]:.3f} of the dense filter's error")
    assert ratios[1] <= 1.25


def test_step_with_the_wind_in_A_against_the_dense_recursion(gate, note):
    model = telescope(PUPILS["square"], air=THESIS_AIR, **WIND)
    frames = itertools.cycle(ao.simulate(model, 50)[0])
    ours = fastttkf.compile(model, "spectral", dtype="float64").filter()
    theirs = InformationFilter(model)
    steps = (lambda: ours.step(next(frames)), lambda: theirs.step(next(frames)))
    gate(*steps, by_width(2200, 2200, 1000), rounds=400, baseline_rounds=2)

    # What a user whose conditions do not change would take instead, all in float32.
    single = itertools.cycle(ao.simulate(model, 50)[0].astype(np.float32))
    gain = np.ones((model.states, model.outputs), np.float32)
    others = {"the dense fixed gain": lambda y: gain @ y}
    others |= {name: fastttkf.compile(model, name).filter().step for name in ("spectral", "steady")}
    with threadpool_limits(1):
        for name, step in others.items():
            note(f"{name} {duration(np.median(seconds(lambda: step(next(single)), 100)))}")  # noqa: B023


def largest():
    model = telescope(180, **WIND)
    running, (slopes, phases) = fastttkf.compile(model).filter(), ao.simulate(model, 40)
    frames = iter(slopes[:-1])
    step = np.median(seconds(lambda: running.step(next(frames)), 38))
    left = ao.residual_variance(phases[-1], running.mean, model.valid)
    retune = np.median(seconds(lambda: running.retune(r0=0.1), 5))
    return step, retune, left / ao.residual_variance(phases[-1], phases[-2], model.valid)


def test_180_lenslets_fit_in_a_gigabyte(note):
    (step, retune, error), _, peak = isolated(largest)
    note(f"{peak / 1e6:.0f} MB, a step {duration(step)}, a retune {duration(retune)}")
    assert error < 1  # Better than a perfect sensor that is one frame late.
    assert peak < 1e9
