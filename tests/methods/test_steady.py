import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from tests import reference
from tests.allocation import assert_allocates_nothing


def steady(*matrices, **settings):
    return fastttkf.compile(fastttkf.Model(*matrices), method="steady", **settings)


def test_small_model_keeps_scipys_dense_gain(rng):
    matrices = [reference.random_system(rng, 7, 3)[name] for name in "ACQR"]
    plan, (gain, prior) = steady(*matrices), reference.steady_gain(*matrices)
    assert "does not pay" in plan.report()
    measurements, running = rng.standard_normal((20, 3)), plan.filter()
    expected = reference.run_gain(*matrices[:2], gain, measurements)
    assert_allclose(reference.run(running, measurements), expected, atol=1e-9)
    assert_allclose(running.variance(range(7)), prior.diagonal())
    running.update(np.zeros(3))
    assert_allclose(running.variance(range(7)), np.diag(prior - gain @ matrices[1] @ prior))


@pytest.mark.parametrize(
    ("A", "C", "Q", "R"),
    [
        ([[1.0]], [[1.0]], [[1e-10]], [[1.0]]),
        ([[2.0]], [[1.0]], [[0.0]], [[1.0]]),
        ([[1.0, 1], [0, 1]], [[1.0, 0]], [[0.25, 0.5], [0.5, 1]], [[1e4]]),
        ([[0.9, 1], [0, 0.5]], [[1.0, 0]], [[1.0, 0], [0, 1]], [[0.0]]),
        ([[0.5, 0], [0, 1]], [[1.0, 0], [0, 1]], [[1e6, 0], [0, 1e-9]], [[1.0, 0], [0, 1e-3]]),
    ],
    ids=["slow", "unstable-undriven", "singular-Q", "singular-R", "mixed-scales"],
)
def test_awkward_riccati_equations_match_scipy(A, C, Q, R):
    matrices = [np.array(matrix) for matrix in (A, C, Q, R)]
    expected = reference.steady_gain(*matrices)[0]
    assert_allclose(reference.gain_of(steady(*matrices)), expected, rtol=1e-5, atol=1e-12)


def test_gain_does_not_depend_on_the_units(rng):
    A, C, Q, R = (reference.random_system(rng, 5, 2)[name] for name in "ACQR")
    tiny = reference.gain_of(steady(A, C, 1e-20 * Q, 1e-20 * R))
    assert_allclose(tiny, reference.steady_gain(A, C, Q, R)[0], rtol=1e-7)


@pytest.mark.parametrize(("A", "Q"), [([0.5, 1.1], 1), ([0.5, 1.0], 1), ([0.5, 1.0], [1, 0])])
def test_riccati_equation_without_a_stable_limit_is_an_error(A, Q):
    with pytest.raises(fastttkf.Diverged, match="does not converge"):
        steady(A, [[1.0, 0.0]], Q, 1)


def diffusion(modes):
    lines = (0.6 * np.eye(n) + 0.28 * np.eye(n, k=1) + 0.1 * np.eye(n, k=-1) for n in modes)
    kernels = (np.exp(-abs(np.subtract.outer(range(n), range(n))) / 3) for n in modes)
    return list(lines), list(kernels)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [(18, 20), (6, 7, 8)])
@pytest.mark.parametrize("sensor", ["sparse", "kronecker"])
def test_general_model_is_compressed_and_reports_its_true_excess(modes, sensor):
    moves, kernels = diffusion(modes)
    A, Q = (functools.reduce(np.kron, factors) for factors in (moves, kernels))
    if sensor == "sparse":
        given = scipy.sparse.eye_array(len(A), format="csr")[np.arange(len(A)) % modes[-1] > 1]
        C = given.toarray()
    else:
        blurs = [move[1:] for move in moves]
        given, C = fastttkf.kron(*blurs), functools.reduce(np.kron, blurs)
    plan = steady(fastttkf.kron(*moves), given, fastttkf.kron(*kernels), 2.0)
    details = plan.details()
    assert len(details["ranks"]) == len(modes) - 1
    assert plan.nbytes < details["dense_gain_bytes"] / 4

    R = 2 * np.eye(len(C))
    best = reference.error_covariance(A, C, Q, R, reference.iterated_gain(A, C, Q, 2.0, Q, 40))
    excess = np.trace(reference.error_covariance(A, C, Q, R, reference.gain_of(plan))) / np.trace(
        best
    )
    assert excess < 1.03
    assert details["expected_excess_error"] == pytest.approx(excess - 1, rel=0.25)


@pytest.mark.slow
def test_unstructured_gain_stays_dense(rng):
    system = reference.random_system(rng, 100, 100)
    plan = steady(*(system[name] for name in "ACQR"))
    assert plan.details()["gain"].startswith("dense, since no cheaper form")


def test_rank_cap_is_kept_and_a_missed_goal_is_said():
    moves, kernels = diffusion((14, 15))
    plan = steady(fastttkf.kron(*moves), 1, fastttkf.kron(*kernels), 1.0, rank=1, excess=1e-7)
    assert plan.details()["ranks"] == [1]
    assert "DOES NOT keep" in plan.report()
    running, y = plan.filter(), np.ones(210)
    assert_allocates_nothing(lambda: running.step(y))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "seen"), [(2, 0), (2, 1), (602, 0)])
def test_loop_that_is_marginal_to_rounding_is_no_success(n, seen):
    turn = scipy.linalg.expm(0.1 * np.array([[0, 1], [-4, 0]]))
    A = scipy.sparse.block_diag([turn, 0.999 * scipy.sparse.eye_array(n - 1)])
    C = np.zeros((1, n + 1))
    C[0, [0, 2]] = seen, 1
    with pytest.raises(fastttkf.Diverged, match="does not converge"):
        steady(A, C, np.arange(n + 1) > 1, 1, excess=0)
