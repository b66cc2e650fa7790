"""The trial's figures, against errors that are known in closed form or from a dense filter."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.trial import draws
from tests import reference
from tests.fields import Field
from tests.optics import WIND, telescope


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="error", category=fastttkf.Caution):
        return fastttkf.compile(*arguments, **options)


@pytest.mark.parametrize("n", [1, 2, 12])
def test_gain_that_is_right_passes_whatever_the_model(n):
    ratios = []
    for seed in range(6):
        system = reference.random_system(np.random.default_rng(seed), n, 1 + seed % 3)
        system["A"] *= 1.3 if seed % 2 else 1
        system["P0"] = reference.steady_gain(*(system[name] for name in "ACQR"))[1]
        details = quietly(fastttkf.Model(**system), "steady").details()
        assert details["trial"].startswith("passed")
        ratios.append(details["error_over_variance"])
    assert_allclose(ratios, 1, atol=0.4)


def test_report_gives_the_true_ratio_of_a_gain_that_has_not_settled():
    Q, steps = 1e-4, np.arange(32, 64)
    gain, P = (m.item() for m in reference.steady_gain(*np.reshape([1, 1, Q, 1], (4, 1, 1))))
    expected = 1 + np.mean((1 - P) * (1 - gain) ** (2 * steps)) / P
    with pytest.warns(fastttkf.Caution, match="fails on data drawn from its own model.*P0"):
        plan = fastttkf.compile(fastttkf.Model(np.ones(150), 1, Q, 1), "steady", excess=0)
    assert plan.details()["error_over_variance"] == pytest.approx(expected, rel=0.25)


def test_one_wrong_state_among_many_is_named():
    start = np.where(np.arange(300) == 7, 400, 1 / (1 - 0.99**2))
    start[7] *= 10
    model = fastttkf.Model(0.99, scipy.sparse.eye_array(1, 300), 1, 1e4, P0=start)
    with pytest.warns(fastttkf.Caution, match="its error in state 7 is"):
        fastttkf.compile(model, "steady")


@pytest.mark.slow
def test_lost_digits_fail():
    far = fastttkf.Model(1, 1, 1e-4, 1e-4, x0=[4.5e6], P0=1.6e-4)
    quietly(far, "steady")
    with pytest.warns(fastttkf.Caution, match="dtype float64"):
        fastttkf.compile(far, "steady", dtype="float32")


def test_same_model_gets_the_same_report():
    model = Field(6, 4).model()
    assert quietly(model, "steady").report() == quietly(model, "steady").report()


@pytest.mark.slow
def test_rounded_mean_fails_and_the_default_keeps_it_whole(rng):
    line = 0.79 * np.eye(20) + 0.1 * (np.eye(20, k=1) + np.eye(20, k=-1))
    model = fastttkf.Model(fastttkf.kron(line, line), np.eye(400)[::57], 1, 1)
    assert quietly(model, "tt", update="matrix").details()["state_ranks"] == [20]
    with pytest.warns(fastttkf.Caution, match="method 'tt' fails"):
        fastttkf.compile(model, "tt", update="matrix", state_rank=1)


@pytest.mark.slow
def test_image_with_every_pixel_measured_has_the_exact_error(rng):
    line = 0.79 * np.eye(110) + 0.1 * (np.eye(110, k=1) + np.eye(110, k=-1))
    values, vectors = np.linalg.eigh(line)
    decays = np.outer(values, values)
    running = quietly(fastttkf.Model(fastttkf.kron(line, line), 1, 1, 0.1)).filter()
    mean, P = np.zeros((110, 110)), np.ones((110, 110))  # in the eigenvectors
    for y in rng.standard_normal((6, 110, 110)):
        mean += P / (P + 0.1) * (vectors.T @ y @ vectors - mean)
        ours = running.update(y.ravel()).to_dense().reshape(110, 110)
        assert_allclose(ours, vectors @ mean @ vectors.T, atol=1e-4)
        running.predict()
        mean, P = decays * mean, decays**2 * 0.1 * P / (P + 0.1) + 1


@pytest.mark.slow
def test_513_probes_on_12100_states_have_the_exact_error(rng):
    line = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(110, 110))
    unit = scipy.sparse.eye_array(12_100, format="csr")
    A = scipy.sparse.csr_array(0.9 * unit + 0.1 * scipy.sparse.kronsum(line, line))
    seen = np.sort(rng.choice(12_100, 513, replace=False))
    plan = quietly(fastttkf.Model(A, unit[seen], 0.1, 0.01))
    running, x, errors = plan.filter(), rng.standard_normal(12_100), []
    for _ in range(60):
        errors.append((running.update(x[seen] + 0.1 * rng.standard_normal(513)) - x)[seen])
        running.predict()
        x = A @ x + 0.1**0.5 * rng.standard_normal(12_100)
    # The exact filter's prediction has at least the variance Q, which bounds its error below.
    assert np.mean(np.square(errors[10:])) < 1.1 / (1 / 0.1 + 1 / 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("R", [1e-4, 0.3])
def test_compressed_gain_has_the_variances_that_it_claims_after_an_update_too(R):
    field = Field(14, 150, length=2, R=R)
    plan = fastttkf.compile(field.model(), "steady", excess=0.2)
    A, C, Q, R = field.matrices()
    A, K, running = A.toarray(), plan.gain.to_dense(), plan.filter()
    kept = np.eye(196) - K @ C
    true = kept @ reference.error_covariance(A, C, Q, R, K) @ kept.T + K @ R @ K.T
    for _ in range(40):
        running.step(np.zeros(150))
    running.update(np.zeros(150))
    assert_allclose(running.variance(range(196)), true.diagonal(), rtol=0.2)
    assert (C @ true.diagonal()).mean() < 1.25 * field.R


@pytest.mark.parametrize("method", ["steady", "spectral"])
def test_telescope_passes_on_its_own_turbulence(method):
    details = quietly(telescope(8, **WIND), method).details()
    assert 0.5 < details["error_over_variance"] < 1.5


@pytest.mark.parametrize("products", [False, True])
@pytest.mark.parametrize("P0", [3, "stationary"])
def test_outputs_of_trains_are_drawn_with_the_dense_covariance(products, P0, rng, monkeypatch):
    monkeypatch.setattr(draws, "VECTORS_UP_TO", 0)
    A = fastttkf.kron(*(reference.stable(rng, n) for n in (2, 3)))
    Q = fastttkf.kron(*(reference.covariance(rng, n) for n in (2, 3)))
    rows = fastttkf.TTMatrix.from_row_kronecker([rng.standard_normal((2, n)) for n in (2, 3)])
    C = rows if products else rng.standard_normal((2, 6))
    model = fastttkf.Model(A, C, Q, [1, 2], x0=np.arange(6), P0=P0)
    source = draws.source_for(model)
    matrices = {name: getattr(model, name).to_dense() for name in ("A", "C", "Q", "R", "P0")}
    whitened = []
    for _ in range(100):
        exact = reference.Kalman(**matrices, x0=np.arange(6.0))
        for y, _ in source.frames(6, rng, None):
            root = np.linalg.cholesky(exact.C @ exact.P @ exact.C.T + exact.R)
            whitened.append(np.linalg.solve(root, y - exact.C @ exact.x))
            exact.step(y)
    assert_allclose(np.cov(np.reshape(whitened, (100, -1)).T), np.eye(12), atol=0.45)
    assert np.mean(np.square(whitened)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("error", [fastttkf.InputError, np.linalg.LinAlgError])
def test_trial_that_cannot_run_gives_the_plan_and_a_caution(error, monkeypatch):
    def refuse(model):
        raise error("no record can be drawn")

    monkeypatch.setattr("fastttkf.trial.verdict.source_for", refuse)
    with pytest.warns(fastttkf.Caution, match="no record can be drawn"):
        plan = fastttkf.compile(fastttkf.Model(0.9, 1.0, 1.0, 1.0), "steady")
    assert plan.details()["trial"].startswith("failed")
