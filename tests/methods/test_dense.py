import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from tests import reference
from tests.allocation import assert_allocates_nothing


def dense(dtype=None, **system):
    return fastttkf.compile(fastttkf.Model(**system), method="dense", dtype=dtype).filter()


@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 3), (5, 1), (10, 4), (17, 23), (325, 9)])
def test_dense_filter_equals_the_textbook_filter_with_inputs_and_gaps(rng, n, p):
    system = reference.random_system(rng, n, p, inputs=2)
    ours, theirs = dense(**system), reference.Kalman(**system)
    for y in [*reference.with_gaps(rng, rng.standard_normal((8, p))), np.full(p, np.nan)]:
        u = rng.standard_normal(2)
        assert_allclose(ours.update(y, u), theirs.update(y, u), atol=1e-10)
        assert_allclose(ours.variance(range(n)), theirs.P.diagonal(), atol=1e-10)
        assert_allclose(ours.predict(u), theirs.predict(u), atol=1e-10)
        assert_allclose(ours.step(y, u), theirs.step(y, u), atol=1e-10)
    assert_allclose(ours.covariance, theirs.P, atol=1e-10)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)


def test_every_form_of_operator_gives_the_same_filter(rng):
    F, G = reference.stable(rng, 3), reference.stable(rng, 4)
    C = scipy.sparse.random_array((5, 12), density=0.3, rng=rng)
    variances, cores = rng.uniform(1, 2, 5), [rng.random((1, 3, 1, 2)), rng.random((2, 4, 2, 1))]
    B = fastttkf.TTMatrix(cores)
    noise = reference.covariance(rng, 3), reference.covariance(rng, 4)
    ours = dense(A=fastttkf.kron(F, G), C=C, Q=fastttkf.kron(*noise), R=variances, B=B, P0=3.0)
    B = np.einsum("aijb,bklc->ikjl", *cores).reshape(12, 2)
    matrices = np.kron(F, G), C.toarray(), np.kron(*noise), np.diag(variances), B
    theirs = reference.Kalman(*matrices, P0=3 * np.eye(12))
    for y, u in zip(rng.standard_normal((6, 5)), rng.standard_normal((6, 2)), strict=True):
        assert_allclose(ours.step(y, u), theirs.step(y, u), atol=1e-10)


def test_robot_matches_matlab(data):
    robot = scipy.io.loadmat(data / "robot.mat")
    A, C, Q, R, means = (robot[key] for key in ("A", "C", "Q", "R", "xfilt"))
    running = dense(A=A, C=C, Q=Q, R=R, B=1, x0=means[:, 0], P0=robot["P_0"])
    for t in range(500):
        running.predict(robot["b"][:, t])
        mean = running.update(robot["y"][:, t] - robot["d"][:, 0])
        assert_allclose(mean, means[:, t + 1], rtol=0, atol=1e-9)
        assert_allclose(running.covariance, robot["Vfilt"][0, t + 1], rtol=0, atol=1e-9)


def test_nile_matches_the_published_values(data):
    flow = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    running = dense(A=1, C=1, Q=1469.1, R=15099, P0=1e16)
    running.update(flow[0])
    first = running.log_likelihood
    for y in flow[1:]:
        running.predict()
        running.update(y)
    assert running.mean[0] == pytest.approx(798.3703, abs=1e-4)
    assert running.variance(0) == pytest.approx(4032.158, abs=1e-3)
    assert running.log_likelihood - first == pytest.approx(-632.5456, abs=1e-4)


def test_float32_stays_positive_where_the_covariance_form_fails():
    # Two nearly parallel, nearly exact measurements: the classic case for a square root.
    C = np.array([[1, 1, 1], [1, 1, 1 + 2.0**-13]])
    system = {"A": 1, "C": C, "Q": 0, "R": 2.0**-26}
    single, double = dense("float32", **system), dense(**system)
    for _ in range(20):
        single.step([1.0, 1.0])
        double.step([1.0, 1.0])
    assert single.mean.dtype == np.float32
    assert np.array_equal(single.covariance, single.covariance.T)
    assert np.linalg.eigvalsh(single.covariance).min() > -1e-15
    assert_allclose(single.covariance, double.covariance, atol=2e-3)


def test_exact_outputs_that_repeat_each_other_count_once():
    running = dense(A=1, C=[[1.0, 2.0], [3.0, 6.0], [0.0, 1.0]], Q=1, R=[0, 0, 1])
    theirs = reference.Kalman(np.eye(2), np.array([[1.0, 2], [0, 1]]), np.eye(2), np.diag([0, 1.0]))
    for _ in range(3):
        assert_allclose(running.step([1, 3, 2]), theirs.step(np.array([1.0, 2])))


def test_dense_step_allocates_nothing(rng):
    running = dense(**reference.random_system(rng, 30, 300, inputs=2))
    y, u = rng.standard_normal(300).astype(np.float32), np.ones(2)
    assert_allocates_nothing(lambda: running.step(y, u), repeats=10)
