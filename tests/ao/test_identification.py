import numpy as np
import pytest

import fastttkf
from bench import baselines
from fastttkf import ao
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.optics import prediction_error

FIXED = {"order": 3, "distance": 1.5, "transition_distance": 2.3}


class Scene:
    """A record to learn from, fresh turbulence to score on, and the baselines' scores."""

    def __init__(self, valid, layers=None, **settings):
        self.model = model = baselines.thesis_case(valid, **settings)
        self.slopes, self.phases = ao.simulate(model, 3000, layers=layers)
        self.fresh, self.truth = ao.simulate(model, 500, layers=layers, seed=1)
        A = baselines.fitted_transition(model, self.phases)
        self.matrix_vector = self.score(baselines.matrix_vector(model, A, self.fresh))
        self.riccati = self.score(baselines.riccati(model, A, self.phases, self.fresh))

    def score(self, predictions):
        return prediction_error(self.model, self.truth, predictions)

    def error(self, plan):
        return self.score(reference.run(plan.filter(), self.fresh))

    def identify(self, **settings):
        return ao.identify(self.slopes, self.model.valid, self.phases, **settings)


@pytest.fixture(scope="module")
def square():
    return Scene(np.ones((17, 17)))


@pytest.fixture(scope="module")
def ring():
    return Scene(ao.pupil(19, 0.28), wind_x=-0.2, wind_y=0.15)


@pytest.mark.slow
def test_default_is_near_the_riccati_gain_and_reports_its_held_out_error(square):
    plan = square.identify()
    assert square.error(plan) <= min(1.15 * square.riccati, square.matrix_vector)
    details = plan.details()
    assert details["held_out_error"] < 0.7 * details["last_frame_error"]
    assert details["held_out_phase_error"] == pytest.approx(square.error(plan), rel=0.15)
    running, y = plan.filter(), square.fresh[0]
    assert abs(running.step(y).mean()) < 1e-5
    assert_allocates_nothing(lambda: running.step(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"method": "juang"}, {"method": "mark"}, {"method": "juang", "gain": "compressed"}],
    ids=str,
)
def test_full_gain_is_near_the_riccati_gain(square, settings):
    plan = square.identify(**settings, **FIXED)
    assert square.error(plan) <= min(1.10 * square.riccati, square.matrix_vector)
    assert bool(plan.details().get("ranks")) == ("gain" in settings)


@pytest.mark.slow
def test_full_gain_has_no_piston_and_reconstructs_better_than_it_predicts(square):
    plan = square.identify(method="juang", **FIXED)
    assert abs(reference.gain_of(plan).mean(axis=0)).max() < 1e-6
    running = plan.filter()
    updated = [(running.update(y).copy(), running.predict())[0] for y in square.fresh]
    assert ao.residual_variance(square.truth[50:], updated[50:], square.model.valid) < square.error(
        plan
    )


@pytest.mark.slow
def test_coarse_stage_recovers_what_a_sparse_gain_misses(square):
    short = {"method": "juang", "gain_distance": 1, **FIXED}
    sparse, both = (
        square.error(square.identify(gain=gain, **short)) for gain in ("sparse", "two-stage")
    )
    assert both < 0.9 * sparse


@pytest.mark.slow
def test_three_layers_beat_the_riccati_gain_of_one():
    scene = Scene(np.ones((14, 14)), baselines.THREE_LAYERS)
    for method in ("two-stage", "juang"):
        assert scene.error(scene.identify(method=method)) < scene.riccati


@pytest.mark.slow
def test_round_pupil_from_slopes_alone_with_gaps_beats_matrix_vector(ring, rng, tmp_path):
    slopes = reference.with_gaps(rng, ring.slopes, 0.002).astype(np.float32)
    slopes[rng.random(3000) < 0.02], slopes[:, 40], slopes[:, 100] = np.nan, np.nan, 0
    np.save(tmp_path / "slopes.npy", slopes)
    plan = ao.identify(np.load(tmp_path / "slopes.npy", mmap_mode="r"), ring.model.valid)
    assert plan.details()["dead_slopes"] == 2
    assert ring.error(plan) < 0.7 * ring.matrix_vector
    assert not plan.filter().step(np.eye(plan.outputs)[100]).any()  # The dead one is not heard.


@pytest.mark.slow
def test_lagged_model_predicts_a_slow_wind_better():
    scene = Scene(np.ones((10, 10)), wind_x=0.5)
    plain, lagged = (scene.identify(lag=lag) for lag in (1, 2))
    assert lagged.states == 2 * plain.states
    assert lagged.details()["held_out_error"] < plain.details()["held_out_error"]
    assert scene.error(lagged) < scene.matrix_vector


@pytest.mark.slow
def test_short_record_says_how_many_frames_are_enough(square):
    valid = square.model.valid
    with pytest.raises(fastttkf.InputError, match="has 60 frames and at least") as caught:
        ao.identify(square.slopes[:60], valid)
    needed = int(str(caught.value).split("at least ")[1].split()[0])
    assert ao.identify(square.slopes[:needed], valid).details()["spectral_radius"] < 1


@pytest.mark.slow
def test_unstable_result_is_never_returned(square, monkeypatch):
    monkeypatch.setattr(
        "fastttkf.ao.identification.estimation.spectral_radius", lambda *_, **__: 1.01
    )
    with pytest.raises(fastttkf.Diverged, match="unstable"):
        square.identify(order=1, distance=1, transition_distance=1)


def test_command_line_takes_x_and_y_files_and_names_a_wrong_mask(shell, ring):
    x, y = np.hsplit(ring.slopes[:600], 2)
    np.save("x.npy", x)
    np.save("y.npy", y)
    np.savetxt("mask.txt", ring.model.valid, "%d")
    options = ["--valid", "mask.txt", "--order", 2, "--distance", 1.5, "--transition-distance", 1.5]
    assert "last frame error" in shell("ao", "identify", "x.npy", "y.npy", *options)
    assert ring.error(fastttkf.load("x.ttkf")) < ring.matrix_vector
    np.save("y.npy", y[1:])
    assert "have 600 and 599 rows" in shell.fails("ao", "identify", "x.npy", "y.npy", *options)
    assert "the mask lights" in shell.fails("ao", "identify", "x.npy", *options)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "juang"}, {"method": "mark", "gain": "sparse"}, {"lag": 2}], ids=str
)
def test_every_kind_of_gain_beats_the_last_frame_on_a_small_pupil(settings):
    model = baselines.thesis_case(np.ones((6, 6)), wind_x=0.5)
    slopes, phases = ao.simulate(model, 1200)
    found = ao.identify(slopes, model.valid, phases, **settings, **FIXED).details()
    assert found["held_out_error"] < found["last_frame_error"]


def test_rounding_of_the_slopes_does_not_change_the_predictor():
    model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3, wind_x=0.5)
    slopes, settings = ao.simulate(model, 1000)[0], {"distance": 1.5, "transition_distance": 1.5}
    found = [
        ao.identify(slopes * (1 + 1e-7 * k), model.valid, order=2, **settings).details()
        for k in range(4)
    ]
    errors = [each["held_out_error"] for each in found]
    assert max(errors) < 1.02 * min(errors) < found[0]["last_frame_error"]
