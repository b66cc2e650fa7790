"""Volterra models must notice a low rank, a wild sample, and a record that they cannot explain."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from fastttkf import Caution
from fastttkf.volterra import Volterra
from tests.systems import powers, regressors, rmse

pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")


def filtered(rng, u, memory):
    x = np.convolve(u, rng.standard_normal(memory) * 0.9 ** np.arange(memory))[: len(u)]
    return x / x.std()


def bent(u):
    x = np.convolve(u, [1, 0.5, -0.3])[: len(u)]
    return x + 0.2 * x**2 - 0.05 * x**3


@pytest.mark.parametrize(
    ("noise", "binary", "options"),
    [
        (1e-2, False, {"memory": 64}),
        (1e-5, False, {"memory": 16, "degree": 7, "rank": 40}),
        (1e-2, True, {"memory": 16}),
        (1e-2, False, {"memory": 32, "rank": 20, "prior_var": 1.0}),
        (1e-2, False, {"memory": 32, "rank": 20, "noise_var": 1e-4}),
    ],
    ids=str,
)
def test_a_high_degree_does_not_lose_the_linear_part(rng, noise, binary, options):
    u = rng.choice([-1.0, 1.0], 4000) if binary else rng.standard_normal(4000)
    clean, model = filtered(rng, u, options["memory"]), Volterra(**options)
    predicted = model.update(u, clean + rng.normal(0, noise, 4000))
    assert rmse(predicted[-1000:], clean[-1000:]) < noise
    assert_allclose(np.sqrt(model.noise_var), noise, rtol=0.2)


def test_the_linear_terms_leave_the_filter_exact_while_it_spans_the_data(rng):
    u, y = rng.standard_normal((2, 20))
    model = Volterra(memory=5, rank=20, noise_var=0.1, prior_var=2.0)
    model.update(u, y)
    rows, asked = powers(regressors(u, 5), 3), powers(regressors(y, 5), 3)
    covariance = np.linalg.inv(rows.T @ rows / 0.1 + np.eye(216) / 2)
    assert_allclose(model.to_tt(), covariance @ rows.T @ y / 0.1, atol=1e-9)
    mean, variance = model.simulate(y, return_variance=True)
    assert_allclose(mean, asked @ model.to_tt().to_dense().ravel(), atol=1e-9)
    assert_allclose(variance[:1], (asked @ covariance * asked).sum(axis=1)[:1], rtol=1e-8)


def test_a_low_rank_is_cautioned_of_once_and_counts_as_noise(rng):
    u, model = rng.standard_normal(4000), Volterra(memory=8, rank=40)
    x = filtered(rng, u, 8)
    with pytest.warns(Caution, match="rank is too low"):
        model.update(u[:3000], (x + 0.2 * x**2)[:3000])
    twin = pickle.loads(pickle.dumps(model))
    left = model.update(u[3000:], y := (x + 0.2 * x**2)[3000:]) - y
    assert_array_equal(twin.update(u[3000:], y) - y, left)
    assert 0.5 < np.sqrt(model.noise_var[0]) / left.std() < 1


@pytest.mark.parametrize(
    ("signals", "at", "glitch", "options"),
    [
        ("u", 1500, 30, {}),
        ("u", 1500, 3, {}),
        ("u", 20, 30, {}),
        ("uy", 1500, 1e37, {}),
        ("y", 1500, 2, {"feedback": 1}),
        ("y", 100, -9999, {}),
        ("u", 2500, 4, {"method": "cores"}),
    ],
    ids=str,
)
def test_a_wild_sample_is_left_out(rng, signals, at, glitch, options):
    u, test = rng.standard_normal((2, 3000))
    record = {"u": u, "y": bent(u) + rng.normal(0, 0.01, 3000)}
    sound, model = Volterra(memory=3, **options), Volterra(memory=3, **options)
    sound.update(*record.values())
    for name in signals:
        record[name][at] += glitch
    with pytest.warns(Caution, match="nothing was learnt from it"):
        model.update(*record.values())
    assert rmse(model.simulate(test), bent(test)) < 1.5 * rmse(sound.simulate(test), bent(test))


def test_fit_leaves_out_a_wild_value_and_so_do_later_updates(rng):
    u, test = rng.standard_normal((2, 2000))
    y, model = bent(u) + rng.normal(0, 0.01, 2000), Volterra(memory=3)
    u[[300, 1500]] = 9999, 20
    with pytest.warns(Caution, match="1 wild value, the first of which is in u at sample 300"):
        model.fit(u[:1000], y[:1000])
    with pytest.warns(Caution, match="nothing was learnt from it"):
        model.update(u[1000:], y[1000:])
    assert rmse(model.simulate(test), bent(test)) < 2e-3
    assert u[300] == 9999


@pytest.mark.parametrize("floor", [0, 1e-3, 1e-2])
def test_impulses_over_a_quiet_floor_are_learnt(rng, floor):
    u = 3 * (rng.random(6000) < 0.02) + rng.normal(0, floor, 6000)
    with warnings.catch_warnings(action="ignore"):
        errors = Volterra(memory=5).update(u, bent(u) + rng.normal(0, 0.01, 6000)) - bent(u)
    assert np.median(abs(errors[3000:][u[3000:] > 1])) < 3e-3


@pytest.mark.parametrize(
    ("lag", "power", "said"),
    [
        (40, 1, "follows u by 40 samples"),
        (12, 2, "follows u by 12 samples"),
        (-3, 1, "comes 3 samples before u"),
        (0, 0, "belong together"),
    ],
)
def test_fit_says_when_it_explains_nothing(rng, lag, power, said):
    u = rng.standard_normal(600)
    with pytest.warns(Caution, match=f"explains only .*{said}"):
        Volterra(memory=3, degree=2).fit(u, np.roll(u, lag) ** power + rng.normal(0, 0.3, 600))


@pytest.mark.parametrize(("noise", "drift"), [(1e-3, 1e-10), (0.1, 1e-7)])
def test_drift_means_the_same_after_fit(rng, noise, drift):
    u = rng.standard_normal(6000)
    clean = u * (1 + 0.1 * np.maximum(np.arange(6000) - 3000, 0) / 1000)
    y, errors = clean + rng.normal(0, noise, 6000), []
    for call in ("fit", "update"):
        model = Volterra(memory=3, degree=2, drift=drift)
        getattr(model, call)(u[:3000], y[:3000])
        errors.append(rmse(model.update(u[3000:], y[3000:])[1000:], clean[4000:]))
    assert_allclose(*errors, rtol=0.3)


@pytest.mark.parametrize(
    ("signal", "times", "options"),
    [
        (0, [1200, 1300], {}),
        (1, [1200, 1201], {"feedback": 1}),
        (1, [1200], {"method": "tt"}),
    ],
    ids=str,
)
def test_a_loggers_marks_are_left_out_after_fit(rng, signal, times, options):
    u = rng.standard_normal(1500)
    record = np.array([u, u + 0.4 * u * np.roll(u, 1) + rng.normal(0, 0.05, 1500)])
    model = Volterra(memory=2, degree=2, **options).fit(*record[:, :1000])
    record[signal, times] = -999
    with pytest.warns(Caution, match="nothing was learnt from it"):
        model.update(*record[:, 1000:])
    assert_allclose(model.kernel(2)[0, 1], 0.2, atol=0.01)


def test_a_long_burst_is_left_out_by_fit_and_cautioned_of_by_update(rng):
    u = rng.standard_normal(2000)
    y, u[1500:1540] = bent(u) + rng.normal(0, 0.01, 2000), -999
    with pytest.warns(Caution, match="left out 40 wild values"):
        assert_allclose(Volterra(memory=3).fit(u, y).kernel(1), [1, 0.5, -0.3], atol=0.01)
    with pytest.warns(Caution, match="now believed"):
        Volterra(memory=3).update(u, y)


@pytest.mark.parametrize("call", ["fit", "update"])
@pytest.mark.parametrize(("period", "floor"), [(200, 0.01), (700, 0)])
def test_rare_pulses_that_the_output_answers_are_learnt(rng, call, period, floor):
    u = 3 * (np.arange(6000) % period == 150) + rng.normal(0, floor, 6000)
    model = Volterra(memory=3)
    # `update` cannot know that the first pulse is true.
    with warnings.catch_warnings(action="ignore" if call == "update" else "error"):
        getattr(model, call)(u, bent(u) + rng.normal(0, 0.01, 6000))
    assert abs(model.simulate(u) - bent(u))[150:153].max() < 0.03


def test_a_fitted_model_that_drifts_follows_a_large_change(rng):
    u, model = rng.standard_normal(3000), Volterra(memory=3, drift=1e-6)
    y = bent(u) + rng.normal(0, 0.01, 3000) + 100 * (np.arange(3000) > 1200)
    model.fit(u[:1000], y[:1000])
    assert rmse(model.update(u[1000:], y[1000:])[-500:], y[-500:]) < 1


def test_after_a_short_fit_infinity_is_refused_and_a_wild_value_reported(rng):
    u = rng.standard_normal(150)
    y, model = bent(u) + rng.normal(0, 0.01, 150), Volterra(memory=3)
    model.fit(u[:100], y[:100])
    with pytest.raises(ValueError, match="infinity"):
        model.update(np.inf, 0.0)
    u[110] = -999
    with pytest.warns(Caution, match="nothing was learnt from it"):
        model.update(u[100:], y[100:])


@pytest.mark.parametrize(
    ("hold", "memory", "degree", "offset", "jitter", "noise"),
    [
        (1000, 64, 1, 0, 0, 0.01),
        (1000, 8, 2, 0, 0, 0.01),
        (700, 64, 1, 0, 0.01, 0.01),
        (700, 64, 1, 100, 0, 0.3),
    ],
)
def test_a_staircase_is_learnt_about_as_well_as_by_least_squares(
    rng, hold, memory, degree, offset, jitter, noise
):
    levels = rng.standard_normal(15)
    u = np.repeat(levels, hold) + rng.normal(0, jitter, 15 * hold)
    fresh = np.repeat(rng.uniform(levels.min(), levels.max(), 30), 100)
    y, clean = np.split(filtered(rng, np.append(u, fresh), memory), [len(u)])
    y, model = y + rng.normal(0, noise, len(y)), Volterra(memory=memory, degree=degree)
    with warnings.catch_warnings(action="ignore", category=Caution):
        model.update(u + offset, y)
    rows, asked = (powers(regressors(each, memory), degree) for each in (u, fresh))
    least = rmse((asked @ np.linalg.lstsq(rows, y)[0])[memory:], clean[memory:])
    assert rmse(model.simulate(fresh + offset)[memory:], clean[memory:]) < max(3 * least, 0.01)


@pytest.mark.parametrize(
    "taps", [np.cos(2.5 * np.arange(64)) * 0.95 ** np.arange(64), [0, 1, -0.8, -0.1]], ids=len
)
def test_transients_far_larger_than_the_steps_are_soon_believed(rng, taps):
    u = np.repeat(rng.uniform(-1, 1, 20), 400)
    y = np.convolve(u, taps)[: len(u)]
    with warnings.catch_warnings(action="ignore", category=Caution):
        predicted = Volterra(memory=64, degree=1).update(u, y + rng.normal(0, 1e-3, len(y)))
    assert rmse(predicted[-2000:], y[-2000:]) < 1e-3


@pytest.mark.parametrize("hold", [30, 400])
def test_fit_believes_spikes_that_follow_steps_and_no_others(rng, hold):
    u = np.repeat(np.resize([0.0, 1.0], 4000 // hold), hold)
    spikes, noise = np.diff(u, prepend=0), rng.normal(0, 1e-3, len(u))
    model = Volterra(memory=8, degree=1).fit(u, spikes + noise)
    assert rmse(model.simulate(u), spikes) < 1e-3
    noise[rng.integers(len(u), size=8)] = 100
    with pytest.warns(Caution, match="left out 8 wild"):
        assert rmse(model.fit(u, u + noise).simulate(u), u) < 1e-3


def test_one_step_is_not_forgotten_while_the_input_rests(rng):
    u, model = np.repeat([0.0, 1.0, -0.5], [1000, 2000, 50]), Volterra(memory=8, degree=1)
    y = filtered(rng, u, 8)
    assert rmse(model.update(u, y + rng.normal(0, 1e-3, len(y)))[-50:], y[-50:]) < 0.01


def test_a_new_operating_point_gets_scales_of_its_own(rng):
    u = rng.standard_normal(4000) + 1000 * (np.arange(4000) > 1500)
    y = np.diff(u, prepend=0) ** 2
    with pytest.warns(Caution, match="far from"):
        predicted = Volterra(memory=3).update(u, y + rng.normal(0, 0.01, 4000))
    assert rmse(predicted[-500:], y[-500:]) < 0.01


def test_inputs_that_are_stepped_in_turn_keep_their_scales(rng):
    turns = np.arange(5400)[:, None] // 900 % 2 == [0, 1]
    u = np.repeat(rng.uniform(-1, 1, (90, 2)), 60, axis=0) * turns + rng.normal(0, 2e-3, (5400, 2))
    x = np.convolve(u @ [1, -0.7], [0, 0.1, 0.4, 0.3])[:5400]
    y = x + 0.3 * x**2
    predicted = Volterra(inputs=2, memory=4, degree=2).update(u, y + rng.normal(0, 0.01, 5400))
    assert rmse(predicted[3600:], y[3600:]) < 0.01


@pytest.mark.parametrize("jitter", [0, 2e-3])
def test_rare_doublets_teach_fit_and_update(rng, jitter):
    shape = np.repeat([0, 1, -1, 0], [600, 10, 10, 80])
    u = np.outer(rng.uniform(0.3, 1, 10), shape).ravel() + rng.normal(0, jitter, 7000)
    y = scipy.signal.lfilter([0, 0, 0.1], [1, -0.9], u + 0.3 * u**2)
    measured, model = y + rng.normal(0, 1e-3, 7000), Volterra(memory=3, degree=2, feedback=1)
    with warnings.catch_warnings(action="ignore", category=Caution):
        assert rmse(model.update(u, measured)[-2100:], y[-2100:]) < 2e-3
    assert rmse(model.fit(u[:2800], measured[:2800]).simulate(u), y) < 2e-3


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_more_monomials_than_kept_samples_are_learnt_without_fitting_the_noise(rng, noise):
    u, model = rng.standard_normal(3500), Volterra(memory=32, degree=2, rank=600)
    clean = filtered(rng, u, 32)
    model.update(u[:500], clean[:500] + rng.normal(0, noise, 500))
    assert np.sqrt(model.noise_var[0]) > 0.3 * noise
    predicted = model.update(u[500:], clean[500:] + rng.normal(0, noise, 3000))
    # Least squares for 561 coefficients leaves about half the noise by then.
    assert rmse(predicted[-500:], clean[-500:]) < 0.7 * noise
    assert_allclose(np.sqrt(model.noise_var), noise, rtol=0.2)


@pytest.mark.parametrize(("pole", "degree"), [(0, 7), (0.9, 5)])
def test_a_low_rank_is_noticed_among_very_many_monomials(rng, pole, degree):
    u = scipy.signal.lfilter([1], [1, -pole], rng.standard_normal(4000))
    x, noise = filtered(rng, u, 100), rng.normal(0, 0.05, 4000)
    Volterra(memory=100, degree=degree).update(u, x + noise)
    with pytest.warns(Caution, match="rank is too low"):
        Volterra(memory=100, degree=degree).update(u, x + 0.1 * x**2 + noise)


@pytest.mark.parametrize(("lag", "said"), [(50, "follows u by 50"), (None, "belong together")])
def test_feedback_does_not_hide_that_the_input_explains_nothing(rng, lag, said):
    u, other = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((2, 3000)))
    with pytest.warns(Caution, match=said):
        Volterra(memory=3, degree=2, feedback=2).fit(u, np.roll(u, lag) if lag else other)
