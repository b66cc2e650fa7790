"""Method cores: regression by an extended filter on the cores of a train."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastttkf
from fastttkf import TT, kron
from fastttkf.volterra import Volterra
from tests import reference
from tests.regression import NumPyCores, forecasts, kin40k, learnt, legendre, rows_of
from tests.systems import rmse, wiener

pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")


def low_rank(rng, count, inputs=6):
    """Rows, and the values there of a function of TT rank 2 and unit variance."""
    X = rng.uniform(-1, 1, (count, inputs))
    values = np.sin(X @ rng.uniform(0.3, 0.8, inputs) + 0.5)
    return legendre(X), values / values.std()


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@given(st.integers(1, 70), st.integers(1, 40), st.integers(0, 99))
def test_one_core_is_the_exact_filter(n, p, seed):
    rng = np.random.default_rng(seed)
    system = {"C": rng.normal(size=(p, n)), "R": np.diag(rng.uniform(0.1, 1, p))}
    system |= {"Q": np.diag(rng.uniform(0, 0.1, n) * (n <= 40)), "P0": reference.covariance(rng, n)}
    ours = fastttkf.compile(fastttkf.Model(1, **system), "cores").filter()
    theirs = reference.Kalman(np.eye(n), **system)
    for y in reference.with_gaps(rng, rng.standard_normal((4, p))):
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-9)
    assert_allclose(ours.variance(range(n)), theirs.P.diagonal(), atol=1e-9)


@pytest.mark.parametrize(("block", "rank"), [(1, 2), (3, 3), (50, 6), (125, 4)])
def test_it_equals_the_same_filter_with_a_full_root(rng, block, rank):
    pieces, y = low_rank(rng, 5 * block + 1)
    model = fastttkf.Model(1, rows_of(pieces, 0, block), 0, 0.01)
    ours = fastttkf.compile(model, "cores", rank=rank).filter()
    theirs = NumPyCores(ours.mean.cores, 0.01)
    for at in range(0, 5 * block, block):
        ours.retune(C=rows_of(pieces, at, block))
        ours.step(y[at : at + block])
        theirs.step([piece[at : at + block] for piece in pieces], y[at : at + block])
    assert_allclose(ours.mean, TT(theirs.cores), atol=1e-8)


@pytest.mark.parametrize("noise", [0.003, 0.3])
@pytest.mark.parametrize("block", [1, 20])
def test_a_function_of_low_rank_is_learnt_with_honest_variances(rng, block, noise):
    pieces, clean = low_rank(rng, 5000)
    y = clean[:4000] + noise * rng.standard_normal(4000)
    running = learnt(pieces, y, block, noise**2, rank=3)
    means, variances = forecasts(running, [piece[4000:] for piece in pieces])
    assert rmse(means, clean[4000:]) < max(noise / 2, 0.01)
    assert np.mean((means - clean[4000:]) ** 2 < 4 * variances) > 0.85
    assert variances.mean() < 5 * np.mean((means - clean[4000:]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [(3,) * 20, (2,) * 70])
def test_more_than_a_billion_weights(rng, modes):
    X = rng.uniform(-1, 1, (3300, len(modes)))
    pieces, y = legendre(X, modes[0], 0.3), np.prod(1 + X * 1.2 / np.sqrt(len(modes)), axis=1)
    means, _ = forecasts(learnt(pieces, y[:3000], 10, 1e-4, rank=2), [c[3000:] for c in pieces])
    assert rmse(means, y[3000:]) < 0.05 * y.std()


def test_the_prior_weighs_the_features_and_sets_the_unit(rng):
    pieces, y = low_rank(rng, 200, 3)
    weights = 0.7 ** np.arange(5)
    plain = learnt([piece * weights for piece in pieces], y, 10, 0.01, rank=2)
    prior = kron(1e6, *[weights**2] * 3)
    model = fastttkf.Model(1, rows_of(pieces, 0, 10), 0, 1e4, P0=prior)
    other = fastttkf.compile(model, "cores", rank=2).filter()
    for at in range(0, 200, 10):
        other.retune(C=rows_of(pieces, at, 10))
        other.step(1e3 * y[at : at + 10])
    expected = plain.project(rows_of([piece * weights for piece in pieces], 0, 20))
    found = other.project(rows_of(pieces, 0, 20))
    assert_allclose(found, expected * np.array([[1e3], [1e6]]), rtol=1e-6)


def test_drift_follows_a_change(rng):
    pieces, y = low_rank(rng, 4000, 3)
    y *= np.linspace(1, 2, 4000)
    errors = []
    for drift in (0, 1e-5):
        model = fastttkf.Model(1, rows_of(pieces, 0, 10), drift, 1e-3)
        running, innovations = fastttkf.compile(model, "cores", rank=2).filter(), []
        for at in range(0, 4000, 10):
            running.retune(C=rows_of(pieces, at, 10))
            running.step(y[at : at + 10])
            innovations.append(running.innovation)
        errors.append(np.std(innovations[-50:]))
    assert errors[1] < 0.3 * errors[0]


def test_long_blocks_get_a_word(rng):
    rows = rows_of(legendre(rng.uniform(-1, 1, (200, 2))), 0, 200)
    with pytest.warns(fastttkf.Caution, match="about 50 at a time"):
        fastttkf.compile(fastttkf.Model(1, rows, 0, 1), "cores")


def test_weights_without_a_low_rank_get_a_word(rng):
    pieces = legendre(rng.uniform(-1, 1, (4000, 6)), 3, 1.0)
    weights = rng.standard_normal(3**6) / 3
    y = np.concatenate([rows_of(pieces, at, 50) @ weights for at in range(0, 4000, 50)])
    with pytest.warns(fastttkf.Caution) as said:
        learnt(pieces, y, 50, 1e-3, rank=1)
    assert any("no low rank" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": 0.9}, "A = 1"),
        ({"x0": 1}, "x0 = 0"),
        ({"P0": 0}, "not zero"),
        ({"P0": [1, 2, 3, 1]}, "one Kronecker product"),
        ({"Q": np.ones((4, 4))}, "diagonal Q"),
        ({"C": [[1, 0, 0, 1]]}, "each row of C"),
    ],
)
def test_other_models_are_refused(change, words):
    system = {"A": 1, "C": [[1, 2, 2, 4]], "Q": 0, "R": 1, "modes": (2, 2)} | change
    with pytest.raises(fastttkf.InputError, match=words):
        fastttkf.compile(fastttkf.Model(**system), "cores")


@pytest.mark.parametrize(("how", "block"), [("fit", 1), ("update", 1), ("update", 16)])
def test_a_volterra_model_learns_a_wiener_system(rng, how, block):
    u, clean = wiener(rng, 4500, 6)
    y = 50 * (clean + 0.02 * rng.standard_normal(4500))
    model = Volterra(memory=6, degree=5, method="cores", rank=3, block=block)
    getattr(model, how)(u[:4000], y[:4000])
    assert rmse(model.simulate(u[3990:])[10:] / 50, clean[4000:]) < 0.02
    if block == 1:
        assert model.noise_var[0] == pytest.approx(1, rel=0.6)


@pytest.mark.slow
def test_kin40k(data):
    (X, y), (tests, truths) = kin40k(data)
    means, variances = forecasts(learnt(legendre(X), y, 50, 1e-4), legendre(tests))
    assert rmse(means, truths) <= 0.07
    assert 0.9 <= np.mean((means - truths) ** 2 < 4 * variances) <= 0.99
