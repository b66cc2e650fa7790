import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.records import fitting
from tests import reference
from tests.fields import Field
from tests.scenes import triangle

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")
NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def drawn(rng, model, frames, share=0.2):
    A, C, Q, R, P0 = (getattr(model, name).to_dense() for name in ("A", "C", "Q", "R", "P0"))
    kicks, noise = (rng.multivariate_normal(np.zeros(len(m)), m, frames) for m in (Q, R))
    x = rng.multivariate_normal(np.zeros(len(A)), P0 * (model.hints.start != "diffuse"))
    for k in range(frames):
        noise[k] += C @ x
        x = A @ x + kicks[k]
    return reference.with_gaps(rng, noise, share)


def variances(model):
    return np.concatenate([model.Q.to_dense().diagonal(), model.R.to_dense().diagonal()])


@pytest.mark.parametrize("R", [1e-8, 1, 1e12])
@pytest.mark.parametrize("Q", [1e-8, 1e4, 1e12])
def test_the_niles_published_variances_from_any_guess(Q, R):
    """Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.10."""
    found = fastttkf.fit(fastttkf.Model(1, 1, Q, R, P0="diffuse"), NILE)
    assert_allclose(variances(found), [1469.1, 15099], rtol=1e-3)


def test_local_linear_trend_with_gaps_agrees_with_statsmodels(rng):
    shape = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "P0": "diffuse"}
    y = drawn(rng, fastttkf.Model(Q=[2, 0.05], R=5, **shape), 400)
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True).fit(
        disp=0, pgtol=1e-9
    )
    ours = fastttkf.fit(fastttkf.Model(Q=[1e-4, 1e-4], R=1e4, **shape), y)
    assert_allclose(variances(ours), theirs.params[[1, 2, 0]], rtol=0.01)


def test_seasonal_model_keeps_its_zeros_and_agrees_with_statsmodels(rng):
    A = scipy.linalg.block_diag(1, np.vstack([-np.ones(3), np.eye(2, 3)]))
    shape = {"A": A, "C": [[1, 1, 0, 0]], "P0": "diffuse"}
    y = drawn(rng, fastttkf.Model(Q=[1, 0.3, 0, 0], R=2, **shape), 400, 0)
    theirs = sm.tsa.UnobservedComponents(y, "llevel", seasonal=4, use_exact_diffuse=True).fit(
        disp=0
    )
    ours = fastttkf.fit(fastttkf.Model(Q=[100, 100, 0, 0], R=0.01, **shape), y)
    assert_allclose(variances(ours), [*theirs.params[1:], 0, 0, theirs.params[0]], rtol=0.01)


def test_noisy_autoregression_from_its_stationary_start_agrees_with_statsmodels(rng):
    shape = {"A": [[1.2, 1], [-0.4, 0]], "C": [[1, 0]], "P0": "stationary"}
    y = drawn(rng, fastttkf.Model(Q=[1, 0], R=1, **shape), 60)
    theirs = sm.tsa.SARIMAX(y, order=(2, 0, 0), measurement_error=True, enforce_stationarity=True)
    found = theirs.fit_constrained({"ar.L1": 1.2, "ar.L2": -0.4}, disp=0).params
    ours = fastttkf.fit(fastttkf.Model(Q=[1e3, 0], R=1e-3, **shape), y)
    assert_allclose(variances(ours), [found[3], 0, found[2]], rtol=0.01)


@pytest.mark.parametrize(("p", "diagonal"), [(3, False), (30, True)])
@pytest.mark.parametrize("free", ["Q", ("R",), ("Q", "R")])
def test_whole_matrices_get_the_factors_that_scipy_finds(rng, p, diagonal, free):
    system = reference.random_system(rng, 6, p, inputs=1)
    system["R"] = np.diag(system["R"].diagonal()) if diagonal else system["R"]
    y, u = 3 * drawn(rng, fastttkf.Model(**system), 100), rng.standard_normal(100)

    def scaled(logs):
        own = {name: system[name] * np.exp(log) for name, log in zip(free, logs, strict=True)}
        return fastttkf.Model(**system | own)

    with warnings.catch_warnings(action="ignore"):
        best = scipy.optimize.minimize(
            lambda logs: -fastttkf.run(scaled(logs), y, u).log_likelihood, [2.0] * len(free)
        )
    warnings.filterwarnings("ignore", "the record starts far")  # It was drawn without x0.
    ours = fastttkf.fit(fastttkf.Model(**system), y, u, free)
    assert_allclose(variances(ours), variances(scaled(best.x)), rtol=1e-3)


def test_each_sensor_of_a_vector_gets_its_own_noise_even_from_equal_guesses(rng, tmp_path):
    noise = np.geomspace(1e-2, 1e6, 30)
    shape = {"A": 0.9, "C": np.ones((30, 1)), "Q": 1}
    y = drawn(rng, fastttkf.Model(R=noise, **shape), 1000)
    fastttkf.Model(R=np.ones(30), **shape).save(tmp_path / "vector.npz")
    assert_allclose(variances(fastttkf.fit(tmp_path / "vector.npz", y))[1:], noise, rtol=0.3)
    fastttkf.Model(R=np.diag(noise), **shape).save(tmp_path / "matrix.npz")
    assert np.ptp(variances(fastttkf.fit(tmp_path / "matrix.npz", y))[1:] / noise) < 1e-12


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        ((1, 1, 1, 1), (-1.0) ** np.arange(100), "Q came out too small to matter"),
        ((1, 1, 1, 1), np.arange(100.0) ** 1.5, "R came out too small to matter"),
        ((1, 1, 1, 1), np.full(50, 3.0), "grows without end"),
        ((1, [[1], [1]], 1, 1), np.column_stack([NILE, NILE]), "grows without end as R"),
        ((0, 1, 1, 1), NILE - NILE.mean(), "hardly determines Q, R"),
        ((1, [[1], [1]], 1, [1, 1]), np.column_stack([NILE, np.nan * NILE]), "R[1] came out"),
    ],
    ids=["no drift", "no noise", "constant", "repeated", "only a sum", "never seen"],
)
def test_a_degenerate_optimum_is_never_silent(model, y, words):
    with pytest.warns(fastttkf.Caution) as caught:
        found = fastttkf.fit(fastttkf.Model(*model, P0="diffuse"), y)
    assert words in " ".join(str(each.message) for each in caught)
    assert np.isfinite(variances(found)).all()


@pytest.mark.parametrize("offset", [30, 1000])
def test_default_start_far_from_the_data_is_not_taken_for_noise_in_silence(rng, offset):
    y = offset + drawn(rng, fastttkf.Model(1, 1, 2, 25), 300, 0)
    with pytest.warns(fastttkf.Caution, match="starts far from x0"):
        fastttkf.fit(fastttkf.Model(1, 1, 1, 1), y)


@pytest.mark.parametrize(
    ("Q", "y", "free", "words"),
    [
        (0, NILE, "Q", "Q is zero"),
        (1, NILE, ("A",), "each name in free"),
        (1, NILE, (), "free is empty"),
        (1, [None, None], "Q", "no measurement"),
    ],
)
def test_what_cannot_be_fitted_is_refused(Q, y, free, words):
    with pytest.raises(fastttkf.InputError, match=words):
        fastttkf.fit(fastttkf.Model(1, 1, Q, 1), y, free=free)


@slow
@pytest.mark.parametrize("seed", range(30))
def test_no_guess_leads_to_a_lower_top_than_a_search_of_all_ratios(seed):
    rng = np.random.default_rng(seed)
    system = reference.random_system(rng, rng.integers(1, 6), rng.integers(1, 3))
    system |= {"A": system["A"] / 0.9 if seed % 2 else system["A"], "P0": "diffuse"}

    def scaled(logs):
        return fastttkf.Model(
            **system | {n: system[n] * 10**k for n, k in zip("QR", logs, strict=True)}
        )

    y = drawn(rng, scaled(rng.uniform(-2, 2, 2)), 80)
    with warnings.catch_warnings(action="ignore"):
        found = fastttkf.fit(scaled(rng.uniform(-8, 8, 2)), y)
        grid = [(q, r) for q in np.arange(-6, 3.1, 0.5) for r in np.arange(-6, 3.1, 0.5)]
        best = max(fastttkf.run(scaled(logs), y).log_likelihood for logs in grid)
        assert fastttkf.run(found, y).log_likelihood > best - 0.01


@slow
@pytest.mark.parametrize("guess", [(1, 1), (1e4, 1e-4), (1e-4, 1e4)])
@pytest.mark.parametrize("kind", ["grid", "probes"])
def test_sampled_fit_of_a_large_model_is_near_the_exact_one(rng, monkeypatch, kind, guess):
    if kind == "grid":
        A, C, Q = 0.8, 1, fastttkf.kron(triangle(8, 2), triangle(9, 3))
    else:
        field = Field(9, 12, decay=0.9, length=2)
        A, C, Q = field.A, field.C, fastttkf.kron(field.W, field.W)
    y = drawn(rng, fastttkf.Model(A, C, Q, 0.1, P0="stationary"), 100, 0.4)
    model = fastttkf.Model(A, C, Q * guess[0], 0.1 * guess[1], P0="stationary")
    exact = fastttkf.fit(model, y)
    monkeypatch.setattr(fitting, "_CHEAP_STATES", 0)
    monkeypatch.setattr(fitting, "_CHEAP_WORK", 0)
    sampled = fastttkf.fit(model, y)
    assert fastttkf.run(sampled, y).log_likelihood > fastttkf.run(exact, y).log_likelihood - 0.5


def test_command_line_fits_a_file(shell):
    np.savez("model.npz", A=1, C=1, P0="diffuse")
    np.savetxt("nile.csv", np.column_stack([range(100), NILE]), delimiter=",", header="t,flow")
    arguments = "fit", "model.npz", "nile.csv", "--columns", "1", "--Q", 1, "--R", 1
    assert "Q: the variance 1469." in shell(*arguments, "-o", "fitted.npz")
    assert_allclose(variances(fastttkf.load_model("fitted.npz")), [1469.1, 15099], rtol=1e-3)
    assert "already uses" in shell.fails(*arguments, "-o", "model.npz")
    assert "as .npz" in shell.fails(*arguments, "-o", "fitted.csv")
