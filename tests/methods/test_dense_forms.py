"""The exact filter's two forms, and its fixed gain once it has settled."""

import copy

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.methods.dense.workspace import SETTLED, SQUARED
from tests import reference
from tests.allocation import assert_allocates_nothing

pytestmark = pytest.mark.filterwarnings("ignore:the measurements are further")


def mode(running):
    return running._runner.engine.state["mode"]


def structured(rng, form, modes):
    """A as it is given, and as an array."""
    n = int(np.prod(modes))
    factors = [reference.stable(rng, size) for size in modes]
    given = {
        "diagonal": lambda: rng.uniform(-1, 1, n),
        "sparse": lambda: 0.2 * scipy.sparse.random_array((n, n), density=4 / n, rng=rng),
        "kron": lambda: fastttkf.kron(*factors),
        "train": lambda: (
            fastttkf.kron(*factors) * 0.5 + fastttkf.kron(*(m.T for m in factors)) * 0.4
        ),
        "dense": lambda: reference.stable(rng, n),
    }[form]()
    return given, fastttkf.Model(given, np.ones((1, n)), 1, 1).A.to_dense()


@pytest.mark.parametrize("form", ["diagonal", "sparse", "kron", "train", "dense"])
@pytest.mark.parametrize(("modes", "p"), [((3, 4), 30), ((13, 19), 70), ((6, 7, 7), 3)])
@pytest.mark.parametrize("full", [False, True], ids=["probes", "full C and R"])
def test_covariance_form_equals_the_textbook_filter(rng, form, modes, p, full):
    given, A = structured(rng, form, modes)
    system = reference.random_system(rng, len(A), p) | {"A": A}
    if not full:
        system["C"] *= rng.random(system["C"].shape) < 2 / len(A)
        system |= {"Q": np.eye(len(A)), "R": np.diag(rng.uniform(1, 2, p))}
    ours = fastttkf.compile(fastttkf.Model(**(system | {"A": given}))).filter()
    theirs = reference.Kalman(**system)
    for y in reference.with_gaps(rng, rng.standard_normal((3, p))):
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-10)
    assert mode(ours)[SQUARED]
    assert_allclose(ours.covariance, theirs.P, atol=1e-10)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)


CALLS = ["update", "partial", "predict", "step", "lost", "retune", "copy", "settle", "swap"]


@settings(max_examples=60)
@given(st.sampled_from([3, 10]), st.lists(st.sampled_from(CALLS), max_size=10), st.integers(0, 99))
def test_any_calls_around_a_settled_filter_are_exact(n, calls, seed):
    rng = np.random.default_rng(seed)
    system = reference.random_system(rng, n, 4, inputs=1) | {"A": reference.stable(rng, n, 0.5)}
    ours, theirs = fastttkf.compile(fastttkf.Model(**system)).filter(), reference.Kalman(**system)
    for call in ["settle", *calls, "step"]:
        y, u = rng.standard_normal(4), rng.standard_normal(1)
        y[: {"partial": 1, "lost": 4}.get(call, 0)] = np.nan
        if call == "retune":
            name = rng.choice(list("ABCQR"))
            setattr(theirs, name, 0.9 * getattr(theirs, name))
            ours.retune(**{name: getattr(theirs, name)})
        elif call == "copy":
            ours = copy.deepcopy(ours)
        elif call == "swap":
            matrices = {name: getattr(theirs, name) for name in "ABCDQR"}
            ours.swap(fastttkf.compile(fastttkf.Model(**matrices)))
        elif call == "predict":
            ours.predict(u), theirs.predict(u)
        elif call in ("update", "partial"):
            ours.update(y, u), theirs.update(y, u)
        else:
            for _ in range(40 if call == "settle" else 1):
                ours.step(y, u), theirs.step(y, u)
            assert mode(ours)[SETTLED] or call != "settle"
        assert_allclose(ours.mean, theirs.x, atol=1e-10)
        assert_allclose(ours.covariance, theirs.P, atol=1e-10)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)


def test_settled_filter_has_scipys_gain_allocates_nothing_and_resumes_bit_for_bit(rng):
    system = reference.random_system(rng, 30, 60) | {"R": np.eye(60)}
    plan, y = fastttkf.compile(fastttkf.Model(**system)), rng.standard_normal(60)
    running = plan.filter()
    reference.run(running, [y] * 60)
    assert mode(running)[SETTLED]
    assert_allclose(plan.gain, reference.steady_gain(*(system[name] for name in "ACQR"))[0])
    assert_allocates_nothing(lambda: running.step(y))
    running.update(y)
    twin = copy.copy(running)
    assert_array_equal(twin.covariance, running.covariance)
    assert_array_equal(twin.step(None), running.step(None))


@pytest.mark.parametrize(
    ("A", "Q", "P0"),
    [([[0, 1], [1, 0]], 0, [1, 2]), ([[1, 0], [0, -1]], 0, [[2, 1], [1, 2]]), (np.eye(2), 1e-8, 1)],
    ids=["variances that take turns", "a correlation that does", "a slow drift"],
)
def test_unseen_covariance_that_keeps_moving_does_not_settle(A, Q, P0):
    running = fastttkf.compile(fastttkf.Model(A, [[0, 0]], Q, 1, P0=P0)).filter()
    reference.run(running, np.zeros(300))
    assert not mode(running)[SETTLED]


def test_state_that_no_noise_drives_does_not_keep_the_filter_from_settling():
    running = fastttkf.compile(fastttkf.Model([0.8, 0.5], [[1, 1]], [0, 1], 1)).filter()
    reference.run(running, np.zeros(300))
    assert mode(running)[SETTLED]


@pytest.mark.parametrize("wide", [1e6, 1e12, 1e16])
def test_wide_start_under_moving_sensors_ends_at_least_squares(rng, wide):
    rows = np.vstack([np.eye(12)[::2] + np.eye(12)[1::2], np.eye(12)[::2], rng.random((20, 12))])
    ys = rng.standard_normal(len(rows))
    running = fastttkf.compile(fastttkf.Model(1, rows[:1], 0, 1, P0=wide)).filter()
    for row, y in zip(rows, ys, strict=True):
        running.retune(C=row[None])
        running.step(y)
    covariance = np.linalg.inv(rows.T @ rows + np.eye(12) / wide)
    assert mode(running)[SQUARED]
    assert_allclose(running.covariance, covariance, atol=1e-7)
    assert_allclose(running.mean, covariance @ rows.T @ ys, atol=1e-6)


def test_wide_state_that_flows_into_narrow_ones_buries_nothing(rng):
    A, start = np.eye(10) + np.eye(10, k=1), np.where(np.arange(10) == 4, 1e15, 1.0)
    model = fastttkf.Model(A, np.eye(1, 10), 0, 1, P0=start)
    running, ys = fastttkf.compile(model).filter(), rng.standard_normal(8)
    reference.run(running, ys)
    powers = [np.linalg.matrix_power(A, k) for k in range(9)]
    rows = np.array([power[0] for power in powers[:8]])
    first = np.linalg.inv(rows.T @ rows + np.diag(1 / start))
    assert_allclose(running.variance(range(10)), np.diag(powers[8] @ first @ powers[8].T), 1e-6)


@pytest.mark.parametrize("n", [1, 3, 12])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_data_that_the_model_rules_out_have_no_likelihood(rng, n, unit):
    C, x = rng.standard_normal((n, n))[: max(n - 1, 1)], unit * rng.standard_normal(n)
    running = fastttkf.compile(fastttkf.Model(1, C, 0, 0, P0=unit**2)).filter()
    running.step(C @ x)
    first = running.log_likelihood
    reference.run(running, [C @ x] * 5)
    assert running.log_likelihood == first
    with pytest.warns(fastttkf.Caution, match="further from their forecasts"):
        running.step(C @ x * 1.001)
    assert copy.copy(running).log_likelihood == -np.inf


@pytest.mark.slow
def test_float32_cautions_before_its_rounding_outgrows_the_variance(rng):
    truth = 4_510_731.3
    model = fastttkf.Model(1, 1, 1e-8, 9, x0=[4.5e6], P0=1e10)
    running = fastttkf.compile(model, dtype="float32").filter()
    with pytest.warns(fastttkf.Caution, match="more digits than") as caught:  # noqa: PT031
        while not caught:
            error = running.step(truth + 3 * rng.standard_normal())[0].item() - truth
            assert error**2 < 16 * running.variance(0)
