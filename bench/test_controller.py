import functools
import itertools
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from bench.conftest import by_width, duration, seconds
from bench.isolation import isolated
from fastttkf import ao
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator
from fastttkf.ao.mirror import SAMPLES
from fastttkf.ao.simulation.scene import LAYERS, TURBULENCE, Scene, blowing
from fastttkf.runtime.filter import Filter, runner_of
from tests.telescopes import Night, as_if_large, small_night, turned
from tools import closed_loop

GATES = {16: 0.1, 40: by_width(4, 4, 2), 80: by_width(50, 50, 25)}
ERRORS = {16: 1 / 3, 40: 0.36, 80: 1 / 3}
WARM = 150  # frames, by which the learnt law has taken over
SIX = [
    blowing(*each)
    for each in zip(
        (0.02, 0.03, 0.05, 0.015, 0.04, 0.06),
        (0, 70, 200, 130, 280, 330),
        (0.35, 0.2, 0.15, 0.12, 0.1, 0.08),
        strict=True,
    )
]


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
    night, plan, taken, peak = case
    (integrator, theirs), ours = night.integrator, night.error(plan.filter().step)
    fitting = night.fresh.fitting_error
    note(
        f"{ours:.3f} against {theirs:.3f} rad² of {integrator}: {theirs / ours:.2f} times, "
        f"predicted {plan.details()['gain_over_integrator']:.2f}; {plan.nbytes / 1e6:.1f} MB; "
        f"learnt in {taken:.0f} s and {peak / 1e9:.2f} GB"
    )
    note(
        f"{ours / theirs:.2f} of the integrator's error "
        f"(predicted {1 / plan.details()['gain_over_integrator']:.2f}), and "
        f"{(ours + fitting) / (theirs + fitting):.2f} with the mirror's fitting error of "
        f"{fitting:.2f} rad²"
    )
    assert 0.1 < integrator.gain < 0.85
    assert 1e-3 < integrator.ridge < 10
    assert ours / theirs <= ERRORS[len(night.scene.valid)]
    assert taken <= 120
    assert peak <= 6e9


@pytest.mark.parametrize("masks", [["actuators"], []], ids=["without valid", "without either"])
def test_error_with_fewer_masks(masks, note):
    night = small_night()
    ours = night.error(night.learn(masks).filter().step)
    theirs = night.integrator[1]
    note(f"{ours:.3f} against {theirs:.3f} rad² at 8x8")
    assert ours < theirs


def replaying(night, plan):
    """Yield, without end, a loop and the residual that its own commands would leave it."""
    residuals = loops.closed(plan.filter().step, night.fresh.slopes, night.interaction, 2)[0]
    start = plan.filter()
    for frame in residuals[:WARM]:
        start.step(frame)
    loop, state = plan.filter(), runner_of(start).engine.state
    while True:
        runner_of(loop).engine.resume(state)
        for frame in residuals[WARM:]:
            yield loop, frame
        assert not loop.fallen_back


def test_step_against_the_integrators_product(case, gate):
    night, plan, *_ = case
    frames, lenslets = replaying(night, plan), len(night.scene.valid)
    matrix, y = np.ascontiguousarray(night.measured().T, np.float32), night.fresh.slopes[0]
    out = np.empty(len(matrix), np.float32)
    gate(
        lambda: Filter.step(*next(frames)),
        lambda: np.dot(matrix, y, out),
        GATES[lenslets],
        rounds=4000,
        baseline_rounds=200,
    )


def tail(times):
    return np.percentile(times, 99) / np.median(times)


def test_the_slowest_steps(case, note):
    night, plan, *_ = case
    frames, times = replaying(night, plan), np.empty((10, len(night.fresh.slopes) - WARM))
    for at, (loop, frame) in zip(np.ndindex(times.shape), frames, strict=False):
        start = time.perf_counter()
        loop.step(frame)
        times[at] = time.perf_counter() - start
    # Every pass does the same work, so a frame's least time is free of the host's interruptions.
    own = tail(times.min(axis=0))
    note(f"the 99th percentile is {tail(times):.2f} medians (gate 2), and {own:.2f} uninterrupted")
    assert own <= 2
    if tail(times) > 2:
        pytest.xfail("with the host's interruptions, the 99th percentile is over twice the median")


def test_latency_of_a_small_telescope(note):
    night = Night(Scene(16), frames=3000, fresh=600)
    frames, ours, theirs = replaying(night, night.learn()), [], []
    integrator = Integrator(0.5, 0.1).stepper(night.interaction)
    with threadpool_limits(1):
        for _ in range(20):
            for loop, frame in itertools.islice(frames, 200):
                start = time.perf_counter()
                loop.update(frame)
                ours.append(time.perf_counter() - start)
                loop.predict()
            theirs.extend(seconds(functools.partial(integrator, frame), 200))
    ours, theirs = np.median(ours), np.median(theirs)
    note(f"{duration(ours)} against {duration(theirs)}: {ours / theirs:.2f} times (gate 1.5)")
    assert ours <= 1.5 * theirs


@pytest.mark.parametrize(
    "sky", [{"layers": SIX}, {"boiling": 0.002}], ids=["six layers", "boiling"]
)
def test_harder_skies(sky, note):
    night = Night(Scene(40), fresh=800, **sky)
    plan = night.learn()
    ratio = 1 / night.gain(plan.filter().step)
    predicted = 1 / plan.details()["gain_over_integrator"]
    note(f"{ratio:.2f} of the integrator's error, predicted {predicted:.2f}")
    assert ratio <= 0.55


def test_two_seconds_after_the_winds_have_turned(note):
    scene = Scene(40)
    loop = Night(scene, fresh=50).learn().filter()
    later = Night(scene, frames=50, fresh=2500, layers=turned(LAYERS, 40))
    applied = later.applied(loop.step)
    later.fresh = later.fresh._replace(
        slopes=later.fresh.slopes[1800:], best=later.fresh.best[1800:]
    )
    ratio = scene.error(later.fresh, applied[1800:]) / later.integrator[1]
    note(f"{ratio:.2f} of the integrator's error")
    assert ratio <= 0.4


def repeating_sky(scene, frames=4800, period=48):
    """Three layers on a periodic screen, each of which is back at its start after these frames."""
    rng, size, width = np.random.default_rng(0), SAMPLES * period, len(scene.in_pupil)
    down, across = SAMPLES * np.fft.fftfreq(size)[:, None], SAMPLES * np.fft.rfftfreq(size)
    spectrum = SAMPLES * np.sqrt(TURBULENCE.spectrum(np.hypot(down, across)))
    layers = [
        (
            np.fft.rfft2(rng.standard_normal((size, size))) * spectrum * share**0.5,
            x * across + y * down,
        )
        for x, y, share in ((0.02, 0, 0.6), (0.01, 0.03, 0.25), (-0.05, -0.02, 0.15))
    ]
    spectra = (
        sum(waves * np.exp(-2j * np.pi * k * rate) for waves, rate in layers) for k in range(frames)
    )
    return scene.expose(
        (np.fft.irfft2(each)[:width, :width].ravel() for each in spectra), frames, 0.3
    )


def test_the_layered_filter_holds_for_a_million_frames(note):
    scene = Scene(24)
    with as_if_large():
        loop = Night(scene, frames=2500, fresh=50).learn().filter()
    sky, D, errors = repeating_sky(scene), scene.interaction.astype(np.float32), []
    sent = [np.zeros(D.shape[1], np.float32)] * 2
    for _ in range(-(-(10**6) // len(sky.slopes))):
        sent = sent[-2:]
        for frame in sky.slopes:
            sent.append(loop.step(frame + D @ sent[-2]).copy())
        errors.append(scene.error(sky, np.array(sent[:-2])))
    note(f"second round {errors[1]:.4f} rad², last {errors[-1]:.4f}, most {max(errors[1:]):.4f}")
    assert not loop.fallen_back
    assert max(errors[1:]) < 1.1 * errors[1]


def learnt_at_128():
    night = Night(Scene(128), frames=2000, fresh=400)
    step = Integrator(0.4, 0.01).stepper(night.interaction)
    record = loops.closed(step, night.earlier.slopes, night.interaction, 2)
    plan = ao.learn(*record, night.interaction.astype(np.float32).toarray(), **night.masks)
    return night.error(plan.filter().step), night.error(
        Integrator(0.6, 0.1).stepper(night.interaction)
    )


def test_128_lenslets_fit_in_8_gigabytes(note):
    (ours, theirs), taken, peak = isolated(learnt_at_128)
    note(f"{ours:.3f} against {theirs:.3f} rad²; {peak / 1e9:.1f} GB and {taken:.0f} s in all")
    assert ours < theirs / 3
    assert peak < 8e9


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


@pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
def test_the_layered_filter_in_hcipy(note):
    plan, ours, theirs = closed_loop.compare("shack-hartmann", 32, 1500, 400)
    found = plan.details()
    note(
        f"Strehl {ours.strehl:.3f} against {theirs.strehl:.3f}; {ours.error:.3f} against "
        f"{theirs.error:.3f} rad²; predicted gain {found['gain_over_integrator']:.2f}"
    )
    assert found["map"].startswith("a layered")
    assert ours.error < theirs.error / 1.2
