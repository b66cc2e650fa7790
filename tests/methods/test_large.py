import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.methods.batches import covariance_product
from fastttkf.methods.compiling import choices
from fastttkf.methods.steady import solution
from fastttkf.model.operators import Train
from fastttkf.runtime.interfaces import Request
from tests import plans, reference
from tests.fields import Field


@pytest.fixture
def no_dense_matrices(monkeypatch):
    monkeypatch.setattr(solution, "DENSE_UP_TO", 0)
    monkeypatch.setattr(solution, "RICCATI_UP_TO", 0)
    monkeypatch.setattr(solution.variances, "_MORE_SAMPLES", 2**18)


def small_model(form, rng):
    field = Field(10, 9, length=2)
    A, C, Q, R = field.A, field.C, fastttkf.kron(field.W, field.W), 0.01
    if form == "kronecker":
        A = fastttkf.kron(reference.stable(rng, 10, 0.98), reference.stable(rng, 10, 0.98))
        C, R = rng.standard_normal((5, 100)), reference.covariance(rng, 5)
    elif form == "long and short":
        smooth = 1 + np.cos(np.subtract.outer(range(10), range(10)) / 3) + 0.1 * np.eye(10)
        Q = fastttkf.kron(smooth, np.eye(10) + 0.4 * (np.eye(10, k=1) + np.eye(10, k=-1)))
    elif form == "sparse Q":
        Q, R = field.A @ field.A.T, 0.0
    elif form == "train Q":
        Q = Q + fastttkf.kron(np.eye(10), 0.1 * field.W)
    elif form == "delay line":
        A, Q = scipy.sparse.eye_array(100, k=-1), np.arange(100) % 20 == 0
    elif form == "units":
        units = scipy.sparse.diags_array(10.0 ** rng.uniform(-3, 3, 100))
        A, C, Q = units @ A @ units.power(-1), C @ units.power(-1), units.diagonal() ** 2
    return fastttkf.Model(A, C, Q, R)


@pytest.mark.usefixtures("no_dense_matrices")
@pytest.mark.parametrize(
    "form", ["field", "kronecker", "long and short", "sparse Q", "train Q", "delay line", "units"]
)
def test_gain_without_dense_matrices_equals_scipys(rng, form):
    model = small_model(form, rng)
    plan = fastttkf.compile(model, "steady", excess=0)
    A, C, Q, R = (getattr(model, name).to_dense() for name in "ACQR")
    (gain, prior), running = reference.steady_gain(A, C, Q, R), plan.filter()
    deviations = np.sqrt(prior.diagonal())[:, None] + 1e-9
    assert "sampled" in plan.details()["variances"]
    assert_allclose(plan.gain.to_dense() / deviations, gain / deviations, atol=2e-6)
    assert_allclose(running.variance(range(100)), prior.diagonal(), rtol=0.1, atol=1e-9)
    running.update(np.zeros(len(C)))
    posterior = np.diag(prior - gain @ C @ prior) / deviations.T**2
    assert_allclose(running.variance(range(100)) / deviations.T**2, posterior, rtol=0.1, atol=1e-3)


@pytest.mark.usefixtures("no_dense_matrices")
def test_plant_that_does_not_decay_gets_a_stable_gain_and_a_caution():
    ring = sum(w * np.roll(np.eye(48), k, 0) for k, w in ((-1, 0.1), (0, 0.6), (1, 0.3)))
    matrices = ring, np.eye(48)[::6], np.eye(48), np.eye(8)
    with pytest.warns(fastttkf.Caution, match="decays too slowly"):
        plan = fastttkf.compile(
            fastttkf.Model(scipy.sparse.csr_array(ring), *matrices[1:]), "steady", excess=0
        )
    ours = reference.error_covariance(*matrices, plan.gain.to_dense())
    assert np.trace(ours) < 1.02 * np.trace(reference.steady_gain(*matrices)[1])
    assert_allclose(plan.filter().variance(range(48)), ours.diagonal(), rtol=0.1)


def test_large_field_compiles_in_less_memory_than_one_covariance():
    fastttkf.compile(Field(4, 2).model(), "steady").filter()
    field = Field(112, 6, decay=0.8)
    tracemalloc.start()
    plan = fastttkf.compile(field.model())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.method == "steady"
    assert peak < 8 * plan.states**2 / 10
    (states, ys), running = field.record(60), plan.filter()
    errors = (reference.run(running, ys)[20:-1] - states[21:]) ** 2
    assert np.mean(errors / running.variance(range(plan.states))) == pytest.approx(1, abs=0.06)


def chain(n, p=4, **others):
    return fastttkf.Model(
        0.5 * scipy.sparse.eye_array(n, k=1), scipy.sparse.eye_array(p, n), 1, 1, **others
    )


@pytest.mark.parametrize(
    ("model", "options", "methods"),
    [
        (chain(512, 9000), {}, "dense"),
        (chain(2000), {}, "dense"),
        (chain(2001), {}, "steady dense"),
        (chain(5001), {}, "steady tt"),
        (chain(12_000, 4000), {}, "steady tt"),
        (chain(12_001, 513), {}, "steady tt"),
        (chain(12_001, 4000), {}, "tt"),
        (chain(10**6 + 1), {}, "tt"),
        (chain(600), {"excess": 0}, "dense"),
        (chain(2001), {"excess": 0}, "steady dense"),
        (chain(600), {"excess": 0.1}, "steady"),
        (chain(4), {"tol": 0.1}, "tt"),
    ],
)
def test_auto_tries_what_is_affordable_and_has_the_options(model, options, methods):
    tried = choices(model, Request(np.dtype(float)), options)
    assert [method.name for method, *_ in tried] == methods.split()


def test_start_that_steady_leaves_out_gets_the_exact_filter_or_a_caution():
    plan = fastttkf.compile(chain(2001, P0=1e4))
    assert plan.method == "dense"
    assert "'steady' was passed over: at the start its error" in plan.details()["why"]
    with pytest.warns(fastttkf.Caution, match="at the start.*does not use P0"):
        assert fastttkf.compile(chain(5001, P0=1e4)).method == "steady"


def test_model_without_a_steady_state_gets_the_exact_filter(monkeypatch):
    monkeypatch.setattr("fastttkf.methods.dense.compiler.FIRST_UP_TO", 0)
    plan = fastttkf.compile(fastttkf.Model(1, np.ones((1, 20)), 1, 1))
    assert plan.method == "dense"
    assert "the Riccati equation does not converge" in plan.details()["why"]
    with pytest.raises(fastttkf.Diverged, match="does not converge"):
        plan.gain  # noqa: B018


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("large", [False, True], ids=["dense matrices", "none"])
def test_slow_field_in_other_units_than_a_quick_one_gets_its_own_gain(monkeypatch, large, unit):
    monkeypatch.setattr(solution, "DENSE_UP_TO", 0 if large else 99)
    monkeypatch.setattr(solution.riccati, "_SMALL", 0)
    monkeypatch.setattr(solution.variances, "_MORE_SAMPLES", 0)
    units = np.repeat([1.0, unit], 4)
    A, Q = np.repeat([0.5, 0.99], 4), np.repeat([1.0, 1e-3], 4) * units**2
    model = fastttkf.Model(A, scipy.sparse.eye_array(8, format="csr")[::4], Q, units[::4] ** 2)
    gain = fastttkf.compile(model).gain.to_dense()
    expected = reference.steady_gain(*(np.array([[m]]) for m in (0.99, 1, 1e-3, 1)))[0]
    assert gain[4, 1] == pytest.approx(expected.item(), rel=1e-3)


@pytest.mark.usefixtures("no_dense_matrices")
def test_one_slow_state_among_many_quick_ones_gets_its_variance():
    A, Q = np.full(400, 0.5), np.ones(400)
    A[[0, -1]], Q[[0, -1]] = 0.98, 1e-3
    model = fastttkf.Model(A, scipy.sparse.eye_array(5, 400), Q, 1, P0="stationary")
    measured = reference.steady_gain(*np.reshape([0.98, 1, 1e-3, 1], (4, 1, 1)))[1].item()
    variances = fastttkf.compile(model, "steady", excess=0).filter().variance([0, 399])
    assert_allclose(variances, [measured, 1e-3 / (1 - 0.98**2)], rtol=0.1)


def test_sparse_model_that_has_no_low_rank_is_refused_before_memory_runs_out(rng, monkeypatch):
    A = 0.1 * scipy.sparse.random_array((4096, 4096), density=1e-3, rng=rng)
    monkeypatch.setattr("fastttkf.host.memory", lambda: 2**25)
    monkeypatch.setattr("fastttkf.methods.dense.compiler.FALLBACK_UP_TO", 0)
    with pytest.raises(fastttkf.InputError, match="no method takes this model.*no low rank"):
        fastttkf.compile(fastttkf.Model(A, 1, 1, 1))


@pytest.mark.parametrize("name", [name for name in plans.NAMES if name.startswith("steady")])
@pytest.mark.slow
def test_gain_operator_is_what_an_update_applies(rng, name):
    plan = plans.small_plan(name)
    start = plan.filter().update(np.zeros(plan.outputs)).copy()
    expected, gain = reference.gain_of(plan) - start[:, None], plan.gain
    assert_allclose(gain.to_dense(), expected, atol=1e-4 * abs(expected).max())
    v = rng.standard_normal(plan.outputs)
    assert_allclose(gain @ v, gain.T.to_dense().T @ v, atol=1e-5)
    with pytest.raises(fastttkf.InputError, match="fixed gain"):
        plans.small_plan("tt").gain  # noqa: B018


@pytest.mark.parametrize("length", [1, 40])
def test_lean_product_with_a_kronecker_covariance_equals_the_whole_one(rng, length):
    down, across = Field(70, length=length).W, Field(37, length=3).W
    rows, product = (
        rng.standard_normal((3, 70, 37)),
        covariance_product(Train(fastttkf.kron(down, across))),
    )
    assert_allclose(product(rows.reshape(3, -1)), (down @ rows @ across).reshape(3, -1), atol=1e-9)
