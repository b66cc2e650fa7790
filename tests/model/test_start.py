import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.model import start
from tests import reference


@given(st.integers(0, 999), st.sampled_from(["dense", "scalar", "diagonal", "sparse", "kron"]))
def test_stationary_start_solves_lyapunovs_equation(seed, form):
    rng = np.random.default_rng(seed)
    A = {
        "dense": reference.stable(rng, 6, 0.999),
        "scalar": 0.9,
        "diagonal": rng.uniform(-1, 1, 6),
        "sparse": scipy.sparse.eye_array(6, k=1),
        "kron": fastttkf.kron(reference.stable(rng, 2), reference.stable(rng, 3)),
    }[form]
    noises = [rng.uniform(0, 2, 6), fastttkf.kron(reference.covariance(rng, 2), np.eye(3))]
    model = fastttkf.Model(A, np.ones((1, 6)), noises[seed % 2], 1, P0="stationary")
    expected = scipy.linalg.solve_discrete_lyapunov(model.A.to_dense(), model.Q.to_dense())
    assert_allclose(model.P0.to_dense(), expected, atol=1e-9 * expected.max())


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("A", "Q"),
    [(1, 1), ([[1, 1], [0, 0.5]], [0, 1]), ([[0, 1], [-1, 0]], 0), ([[2, 1], [0, 0]], 1)],
)
def test_model_that_does_not_forget_has_no_stationary_start(A, Q, large, monkeypatch):
    monkeypatch.setattr(start, "_DENSE_UP_TO", 0 if large else 9)
    with pytest.raises(fastttkf.InputError, match="needs an A whose every mode decays"):
        fastttkf.Model(A, [[1, 0]], Q, 1, P0="stationary")


@pytest.mark.parametrize("method", ["dense", "steady", "tt"])
def test_large_stationary_start_serves_each_method(rng, method, monkeypatch):
    monkeypatch.setattr(start, "_DENSE_UP_TO", 0)
    A = fastttkf.kron(reference.stable(rng, 3, 0.8), reference.stable(rng, 4, 0.8))
    model = fastttkf.Model(A, rng.standard_normal((1, 12)), 1, 1e4, P0="stationary")
    expected = scipy.linalg.solve_discrete_lyapunov(A.to_dense(), np.eye(12))
    variances = fastttkf.compile(model, method).filter().variance(range(12))
    assert_allclose(variances, expected.diagonal(), rtol=1e-2 if method == "steady" else 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("step", [1e-4, 1, 1e4])
def test_diffuse_start_gives_the_least_squares_line_in_any_units(rng, unit, step):
    y, basis = 1e6 + rng.standard_normal(30), np.vander(step * np.arange(30.0), 2, True)
    line = fastttkf.Model([[1, step], [0, 1]], [[1, 0]], 0, unit**2, P0="diffuse")
    means, variances = fastttkf.smooth(line, unit * y)
    expected = np.linalg.inv(basis.T @ basis).diagonal()
    assert_allclose((means[0] / unit - np.linalg.lstsq(basis, y)[0]) / expected**0.5, 0, atol=1e-5)
    assert_allclose(variances[0] / unit**2, expected, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_diffuse_start_agrees_with_statsmodels_exact_one(rng):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = 1e3 + np.cumsum(rng.standard_normal(60)) + np.tile(rng.standard_normal(12), 5)
    theirs = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    result = theirs.filter([0.5, 1, 0.1, 0.01])
    Q = theirs["selection"] @ theirs["state_cov"] @ theirs["selection"].T
    model = fastttkf.Model(theirs["transition"], theirs["design"], Q, 0.5, P0="diffuse")
    running = fastttkf.compile(model).filter()
    reference.run(running, y)
    assert_allclose(running.mean, result.predicted_state[:, -1], atol=1e-6)
    assert_allclose(running.covariance, result.predicted_state_cov[..., -1], atol=1e-6)
    assert running.log_likelihood == pytest.approx(result.llf)


def test_diffuse_likelihood_of_a_regression_that_is_slow_to_resolve(rng):
    angles = np.outer(np.arange(400), [1, 2]) * 2 * np.pi / 365
    rows = np.column_stack([np.ones(400), np.arange(400) / 365, np.cos(angles), np.sin(angles)])
    y = rows @ rng.standard_normal(6) + rng.standard_normal(400)
    running = fastttkf.compile(fastttkf.Model(1, np.ones((1, 6)), 0, 1, P0="diffuse")).filter()
    for row, value in zip(rows, y, strict=True):
        running.retune(C=row[None])
        running.step(value)
    terms = (
        400 * np.log(2 * np.pi),
        np.linalg.slogdet(rows.T @ rows)[1],
        *np.linalg.lstsq(rows, y)[1],
    )
    assert running.log_likelihood == pytest.approx(-sum(terms) / 2)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_diffuse_start_takes_its_units_from_matrices_that_replace_placeholders(rng, scale):
    rows, y = rng.uniform(1, 2, (20, 2)), rng.standard_normal(20)
    running = fastttkf.compile(fastttkf.Model(1, [[1, 1]], 0, 1e-9, P0="diffuse")).filter()
    running.retune(R=1e10)
    for row, value in zip(rows, y, strict=True):
        running.retune(C=[row * [scale, 1]])
        running.step(1e5 * value)
    assert_allclose(running.mean * [scale, 1], np.linalg.lstsq(rows, 1e5 * y)[0], rtol=1e-6)


@pytest.mark.parametrize("name", start.NAMES)
def test_named_start_survives_a_file_and_follows_its_new_noise(name, tmp_path):
    given = {"A": [[0.9, 0.1], [0, 0.5]], "C": [[1, 0]], "R": 1, "P0": name}
    fastttkf.Model(**given, Q=1).save(tmp_path / "model.npz")
    loaded = fastttkf.load_model(tmp_path / "model.npz", Q=5)
    assert_allclose(loaded.P0.to_dense(), fastttkf.Model(**given, Q=5).P0.to_dense())


def test_stationary_start_of_a_continuous_model_is_that_of_its_steps(tmp_path):
    np.savez(tmp_path / "model.npz", A=-3.0, C=1.0, Q=1.0, R=1.0, P0="stationary")
    model = fastttkf.load_model(tmp_path / "model.npz", dt=0.1)
    assert_allclose(model.P0.to_dense(), [[1 / (1 - np.exp(-0.6))]])


def test_wrong_name_or_method_is_refused():
    with pytest.raises(fastttkf.InputError, match="stationary.*diffuse"):
        fastttkf.Model(1, 1, 1, 1, P0="flat")
    for options in ({"method": "tt"}, {"method": "dictionary"}, {"dtype": "float32"}):
        with pytest.raises(fastttkf.InputError, match="P0='diffuse'"):
            fastttkf.compile(fastttkf.Model(1, 1, 1, 1, P0="diffuse"), **options)
