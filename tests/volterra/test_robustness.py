"""Volterra models away from the papers' cases."""

import copy
import warnings

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.volterra import Volterra
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.systems import powers, regressors, rmse


def wiener(u):
    z = scipy.signal.lfilter([1, 0.5, -0.2], 1, u)
    return z + 0.2 * z**2


def noisy(rng, samples, noise=0.01):
    u = rng.standard_normal(samples)
    return u, wiener(u), wiener(u) + rng.normal(0, noise, samples)


@pytest.mark.parametrize(
    "options",
    [{}, {"feedback": 2, "memory": 3}, {"method": "tt", "memory": 3, "degree": 2, "block": 2}],
    ids=str,
)
def test_online_learning_does_not_depend_on_the_units(rng, options):
    u, clean, y = noisy(rng, 1500)
    plain = Volterra(**options).update(u, y)
    assert rmse(plain[-500:], clean[-500:]) < 0.006
    for u_unit, y_unit, offset in ((1e-6, 1e6, 0), (1e6, 1e-6, 0), (1e3, 1e3, 3e4)):
        model = Volterra(**options)
        scaled = model.update(u_unit * u + offset, y_unit * y + offset)
        assert_allclose((scaled[50:] - offset) / y_unit, plain[50:], atol=1e-3)
        assert model.noise_var / y_unit**2 == pytest.approx(1e-4, rel=0.4)


@pytest.mark.parametrize("noise", [1e-6, 1e-2, 3.0])
def test_online_learning_is_near_least_squares_at_any_noise(rng, noise):
    (u, _, y), model = noisy(rng, 3000, noise), Volterra(memory=4, degree=2)
    model.update(u, y)
    fresh = rng.standard_normal(1000)
    best = powers(regressors(fresh, 4), 2) @ np.linalg.lstsq(powers(regressors(u, 4), 2), y)[0]
    assert rmse(model.simulate(fresh), wiener(fresh)) < 1.6 * rmse(best, wiener(fresh))
    assert model.noise_var == pytest.approx(noise**2, rel=0.25)


@pytest.mark.parametrize("quiet", [0, 1e-6, 0.02])
@pytest.mark.parametrize("length", [3, 2000])
def test_online_learning_outlives_a_quiet_start(rng, quiet, length):
    u = np.concatenate([quiet * rng.standard_normal(length), rng.standard_normal(2000)])
    y = wiener(u) + rng.normal(0, 0.01, len(u)) * np.where(np.arange(len(u)) < length, quiet, 1)
    assert rmse(Volterra(memory=4).update(u, y)[-500:], wiener(u)[-500:]) < 0.004


def test_one_sample_at_a_time_equals_many_and_allocates_nothing(rng):
    u, y = rng.standard_normal((700, 2)), reference.with_gaps(rng, rng.standard_normal((700, 2)))
    one, many = (Volterra(2, 2, memory=2, degree=2, feedback=1) for _ in range(2))
    assert_array_equal(
        [one.update(*pair).copy() for pair in zip(u, y, strict=True)], many.update(u, y)
    )
    model, samples = Volterra(2, 2, memory=2), iter(list(zip(u, y, strict=True)))
    assert_allocates_nothing(lambda: model.update(*next(samples)), repeats=600)


@pytest.mark.parametrize("call", ["fit", "update"])
@pytest.mark.parametrize("method", ["dictionary", "tt"])
def test_each_output_is_learnt_as_if_it_were_alone(rng, call, method):
    u, clean, _ = noisy(rng, 900)
    y = reference.with_gaps(rng, clean[:, None] + rng.normal(0, [0.01, 3], (900, 2)), 0.3)
    both, settings = (
        Volterra(1, 2, 3, 2, method=method),
        {"memory": 3, "degree": 2, "method": method},
    )
    getattr(both, call)(u, y)
    both = copy.deepcopy(both)
    assert both.noise_var == pytest.approx([1e-4, 9], rel=0.4)
    for output in range(2):
        getattr(alone := Volterra(**settings), call)(u, y[:, output])
        limit = 1e-9 if call == "fit" else 0.1 * both.noise_var[output] ** 0.5
        assert rmse(both.simulate(u)[:, output], alone.simulate(u)) < limit
        assert_allclose(both.kernel(1, output), alone.kernel(1), atol=limit)


@pytest.mark.slow
def test_fit_chooses_the_rank_for_a_long_path_and_cautions_of_a_cap(rng):
    u, taps = rng.standard_normal(3000), rng.standard_normal(300) / np.sqrt(300)
    clean = scipy.signal.lfilter(taps, 1, u)
    y = clean + rng.normal(0, 1e-3, 3000)
    assert rmse(Volterra(memory=300, degree=1).fit(u, y).simulate(u), clean) < 5e-4
    with pytest.warns(fastttkf.Caution, match="rank 100 leaves .* times the error of rank 317"):
        Volterra(memory=300, degree=1, rank=100).fit(u, y)
    with warnings.catch_warnings(action="error"):
        Volterra(memory=300, degree=1, rank=301).fit(u, y)
    with pytest.warns(fastttkf.Caution, match="explains only") as said:
        Volterra(rank=100).fit(u[:500], rng.standard_normal(500))
    assert len(said) == 1


@pytest.mark.slow
def test_fit_chooses_the_rank_for_many_monomials(rng):
    u = rng.standard_normal(2500)
    y = (z := scipy.signal.lfilter(rng.standard_normal(25) / 5, 1, u)) + z**2
    assert rmse(Volterra(memory=25, degree=2).fit(u, y).simulate(u), y) < 1e-5


def quadratic_loop(u):
    y = np.zeros(len(u))
    for t in range(1, len(u)):
        y[t] = 0.5 * y[t - 1] + 0.1 * y[t - 1] ** 2 + 0.3 * u[t]
    return y


@pytest.mark.parametrize("call", ["fit", "update"])
@pytest.mark.parametrize("options", [{}, {"feedback": 3, "degree": 3}, {"method": "tt"}], ids=str)
def test_long_gap_under_a_wild_input_does_no_lasting_harm(rng, call, options):
    u, later = rng.standard_normal((2, 600))
    model = Volterra(**({"memory": 1, "degree": 2, "feedback": 1} | options))
    getattr(model, call)(u, quadratic_loop(u) + rng.normal(0, 1e-3, 600))
    with pytest.warns(fastttkf.Caution, match="in a gap of y"):
        assert np.isfinite(model.update(np.full(200, 4.0), np.full(200, np.nan))).all()
    assert rmse(model.update(later, quadratic_loop(later))[5:], quadratic_loop(later)[5:]) < 1e-3


@pytest.mark.parametrize("method", ["dictionary", "tt"])
@pytest.mark.parametrize("gaps", ["in y", "in both", "every other"])
def test_guesses_in_short_gaps_do_not_spoil_a_quiet_record(rng, method, gaps):
    u = rng.uniform(-1, 1, 2000)
    y = quadratic_loop(u) + rng.normal(0, 1e-4, 2000)
    lost = np.arange(1500) % 2 == 0 if gaps == "every other" else rng.random(1500) < 0.15
    held = (rng.random(1500) < 0.03) & (gaps == "in both")
    model = Volterra(memory=2, degree=2, feedback=1, method=method)
    model.update(np.where(held, np.nan, u[:1500]), np.where(lost, np.nan, y[:1500]))
    # With every other output lost, no regressor is ever measured whole.
    limit = 0.5 * y.std() if gaps == "every other" else 2e-4
    assert rmse(model.update(u[1500:], y[1500:])[3:], y[1503:]) < limit


@pytest.mark.parametrize("seed", range(4))
def test_fit_prefers_a_model_whose_free_run_is_stable(seed):
    rng = np.random.default_rng(seed)
    u, y = scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal(800)), np.zeros(800)
    for t in range(2, 800):
        y[t] = np.clip(1.5 * y[t - 1] - 0.56 * y[t - 2] + 0.1 * u[t], -1, 1)
    model = Volterra(memory=2, degree=4, feedback=2).fit(u, y + rng.normal(0, 1e-3, 800))
    assert rmse(model.simulate(u), y) < 0.5 * y.std()


def test_records_are_separate_and_gaps_in_u_lose_only_their_own_samples(rng):
    us = [rng.standard_normal(length) for length in (40, 60, 50)]
    ys = [wiener(np.append(rng.normal(0, 9, 5), u))[5:] for u in us]
    us[1][30], settings = np.nan, {"memory": 3, "degree": 2, "noise_var": 1.0, "prior_var": 1.0}
    rows = np.vstack([powers(regressors(u, 3), 2)[2:] for u in us])
    kept, targets = ~np.isnan(rows).any(axis=1), np.concatenate([y[2:] for y in ys])
    expected = np.linalg.solve(rows[kept].T @ rows[kept] + np.eye(16), rows[kept].T @ targets[kept])
    assert_allclose(Volterra(**settings).fit(us, ys).to_tt(), expected, atol=1e-9)
    assert_allclose(Volterra(memory=3, degree=2).fit(us, ys).kernel(1), [1, 0.5, -0.2], atol=1e-6)
    online = Volterra(**settings)
    for u, y in zip(us, ys, strict=True):
        assert np.isfinite(online.update(np.append(np.nan, u), np.append(np.nan, y))).all()
    assert_allclose(online.to_tt(), expected, atol=1e-9)
    with pytest.raises(fastttkf.InputError, match="record 1: u has 60 samples and y has 50"):
        Volterra().fit(us[:2], ys[::2])
