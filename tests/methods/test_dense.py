import copy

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


@pytest.mark.slow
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


def copies(count, **blocks):
    return {name: np.kron(np.eye(count), block) for name, block in blocks.items()}


def dead_sensor(count):
    blocks = {"A": [[0.3, 0.2], [-1.7, -0.2]], "C": [[1.1, -1.3], [0.6, -1]]}
    return copies(count, **blocks, Q=np.eye(2), R=0.01 * np.eye(2))


def far_targets(count):
    blocks = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "R": [[1.0]]}
    return copies(count, **blocks, Q=1e-6 * np.eye(2), P0=1e6 * np.eye(2))


@pytest.mark.parametrize(
    ("system", "level", "missing"),
    [(dead_sensor(129), 0, np.s_[1::2]), (far_targets(171), 1000, []), (far_targets(260), 1e3, [])],
    ids=["a dead sensor", "a wide start", "a wide start and many states"],
)
def test_default_method_is_exact_with_a_dead_sensor_or_a_wide_start(rng, system, level, missing):
    ours, theirs = fastttkf.compile(fastttkf.Model(**system)).filter(), reference.Kalman(**system)
    for y in level + rng.standard_normal((12, len(system["C"]))):
        y[missing] = np.nan
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-6)
    assert_allclose(ours.variance(range(8)), theirs.P.diagonal()[:8], rtol=1e-6)


@pytest.mark.parametrize(("n", "p"), [(4, 10_000), (30, 49), (215, 100), (216, 500)])
def test_many_outputs_equal_the_information_filter(rng, n, p):
    A, C, R = reference.stable(rng, n), rng.standard_normal((p, n)), rng.uniform(1, 9, p)
    ours = fastttkf.compile(fastttkf.Model(A, C, 1, R)).filter()
    x, P = np.zeros(n), np.eye(n)
    for y in reference.with_gaps(rng, rng.standard_normal((4, p)), 0.5):
        weighted = C.T * (~np.isnan(y) / R)
        P = np.linalg.inv(np.linalg.inv(P) + weighted @ C)
        x, P = A @ (x + P @ weighted @ np.nan_to_num(y - C @ x)), A @ P @ A.T + np.eye(n)
        assert_allclose(ours.step(y), x, atol=1e-10)
    assert_allclose(ours.covariance, P, atol=1e-10)


def test_exact_outputs_count_once_across_blocks(rng):
    C, x = rng.standard_normal((100, 3)), rng.standard_normal(3)
    running = dense(A=1, C=C, Q=1, R=0)
    assert_allclose(running.update(C @ x), x)
    assert abs(running.log_likelihood) < 20


def changed(rng, step, n=5, p=30):
    """New matrices in ever other forms: full, diagonal, singular, and laid out by columns."""
    system = reference.random_system(rng, n, p, inputs=2)
    kick = rng.standard_normal((n, 1))
    forms = [{}, {"R": np.diag(rng.uniform(1, 2, p))}, {"Q": kick @ kick.T}, {"A": system["A"].T}]
    return {name: system[name] for name in "ABCDQR"} | forms[step % 4]


def test_time_varying_model_with_gaps_agrees_with_statsmodels(rng):
    steps, us = [changed(rng, k) for k in range(24)], rng.standard_normal((24, 2))
    ys = reference.with_gaps(rng, rng.standard_normal((24, 30)))
    theirs = reference.statsmodels_filter(steps, ys, us, np.zeros(5), np.eye(5)).filter()
    ours = dense(A=1, C=np.ones((30, 5)), Q=1, R=1, B=np.ones((5, 2)))
    for k, matrices in enumerate(steps):
        ours.retune(**matrices)
        assert_allclose(ours.update(ys[k], us[k]), theirs.filtered_state[:, k], atol=1e-8)
        assert_allclose(ours.covariance, theirs.filtered_state_cov[..., k], atol=1e-8)
        ours.predict(us[k])
        ours = copy.deepcopy(ours) if k % 7 == 6 else ours
    assert ours.log_likelihood == pytest.approx(theirs.llf)


@pytest.mark.parametrize("p", [3, 600])
def test_retuned_noise_may_turn_from_diagonal_to_full_and_back(rng, p):
    system = reference.random_system(rng, 4, p) | {"R": np.eye(p)}
    plan = fastttkf.compile(fastttkf.Model(**system))
    ours, theirs, y = plan.filter(), reference.Kalman(**system), rng.standard_normal(p)
    for R in (2.0, rng.uniform(1, 2, p), reference.covariance(rng, p), 3.0):
        ours.retune(R=R)
        ours, theirs.R = copy.deepcopy(ours), R if np.ndim(R) == 2 else R * np.eye(p)
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-9)
    assert_allclose(plan.filter().step(y), reference.Kalman(**system).step(y), atol=1e-9)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"Q": np.array([[1.0, 2], [2, 1]])}, "Q has a negative eigenvalue"),
        ({"Q": np.array([[0.0, 1], [1, 1]])}, "Q has a negative eigenvalue"),
        ({"Q": np.array([[1.0, 0.5], [0, 1]])}, "Q is not symmetric"),
        ({"Q": np.diag([1.0, -1])}, "negative variance"),
        ({"Q": np.diag([1.0, np.nan])}, "Q holds NaN"),
        ({"C": np.ones((2, 2))}, "must stay 1x2"),
        ({"B": np.ones((2, 1))}, "retunes A, C, Q, R, not B"),
    ],
)
def test_bad_matrix_is_named_and_changes_nothing(bad, message):
    ours, twin = (dense(A=0.5, C=[[1, 2]], Q=1, R=1) for _ in range(2))
    ours.retune(A=0.5, Q=1)
    with pytest.raises(fastttkf.InputError, match=message):
        ours.retune(A=np.ones((2, 2)), **bad)
    for _ in range(2):
        assert_allclose(ours.step(1.0), twin.step(1.0))


def test_retuning_at_every_step_allocates_nothing(rng):
    matrices, y = changed(rng, 2), np.ones(30)
    running = dense(**matrices)
    assert_allocates_nothing(lambda: (running.retune(**matrices), running.step(y)))
