import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_array_equal

import fastttkf
from fastttkf import InputError, Model
from tests import reference

GOOD = {"A": np.eye(2), "C": np.ones((1, 2)), "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A is 2x3; it must be square"),
        ({"C": np.ones((1, 3))}, "C is 1x3 but A gives 2 states"),
        ({"R": np.eye(200)}, "R is 200x200 but C has 1 row; R must be a scalar, a vector of 1,"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q has a negative eigenvalue"),
        ({"Q": [[1e8, 2], [2, 1e-8]]}, "Q has a negative eigenvalue"),
        ({"Q": [[0, 1], [1, 0]]}, "Q has a negative eigenvalue"),
        ({"Q": scipy.sparse.csr_array([[1.0, 2], [2, 1]])}, "Q has a negative eigenvalue"),
        ({"R": -1}, "R has the negative variance -1"),
        ({"P0": [1, -2]}, "P0 has the negative variance -2"),
        ({"A": [[1, np.nan], [0, 1]]}, "A holds NaN at index 0, 1"),
        ({"A": np.eye(2) * 1j}, "A holds complex numbers"),
        ({"C": np.array([[1, None]])}, "C holds Python objects"),
        ({"C": [[1, 2], [3]]}, "C is not a rectangular array"),
        ({"x0": [1, 2, 3]}, "x0 must be a vector of 2"),
        ({"B": np.ones((3, 1))}, "B must have 2 rows"),
        ({"B": np.ones((2, 1)), "D": np.ones((1, 2))}, "B has 1 column but D has 2"),
        ({"modes": (3, 1)}, "multiply to 3, not to 2"),
    ],
)
def test_bad_model_names_its_fault(change, message):
    with pytest.raises(InputError, match=message):
        Model(**(GOOD | change))


def test_singular_and_rounded_covariances_are_accepted(rng):
    root = rng.standard_normal((30, 3)).astype(np.float32)
    for Q in (root @ root.T, scipy.sparse.csr_array(np.ones((30, 30))), 0):
        assert Model(np.ones(30), 1, Q, 1).Q.shape == (30, 30)


def test_large_kronecker_covariance_is_checked_factor_by_factor():
    good, bad = np.array([[2.0, 1], [1, 2]]), np.array([[1.0, 2], [2, 1]])
    assert Model(1, 1, fastttkf.kron(-good, -good, *[good] * 28), 1).states == 2**30
    for factor in (bad, -good):
        with pytest.raises(InputError, match="negative eigenvalue"):
            Model(1, 1, fastttkf.kron(factor, *[good] * 29), 1)


def test_matlab_rows_and_columns_are_diagonals():
    model = Model(**(GOOD | {"Q": [[2, 3]], "P0": [[4], [5]], "x0": [[6], [7]], "R": [[8]]}))
    assert_array_equal(model.Q.to_dense(), np.diag([2, 3]))
    assert_array_equal(model.P0.to_dense(), np.diag([4, 5]))
    assert_array_equal(model.x0, [6, 7])


def test_saved_model_comes_back_in_every_form(rng, tmp_path):
    A = fastttkf.kron(reference.stable(rng, 2), reference.stable(rng, 3))
    C = scipy.sparse.random_array((4, 6), density=0.4, rng=rng)
    model = Model(A, C, rng.random(6), 2, B=rng.random((6, 2)), x0=rng.random(6))
    model.save(tmp_path / "model.npz")
    assert {"A_core1", "C_indptr", "Q"} <= set(np.load(tmp_path / "model.npz"))
    loaded = fastttkf.load_model(tmp_path / "model.npz")
    for name in ("A", "B", "C", "Q", "R", "P0", "x0", "modes"):
        assert_array_equal(getattr(loaded, name), getattr(model, name))


SPRING = [[0.0, 1.0], [-4.0, -0.2]], [[0.0], [1.0]], [[1.0, 0.0]], [[0.5]]


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_system_of_another_library_gives_the_four_matrices(make):
    *sampled, _ = scipy.signal.cont2discrete(tuple(map(np.array, SPRING)), 0.1)
    continuous, discrete = make(*SPRING), make(*sampled, dt=0.1)
    for model in (
        fastttkf.Model(discrete, Q=2, R=3),
        fastttkf.Model(discrete, 2, 3),
        fastttkf.load_model(discrete, Q=2, R=3),
        fastttkf.load_model(continuous, Q=2, R=3, dt=0.1),
    ):
        for name, matrix in zip("ABCDQR", (*sampled, 2 * np.eye(2), [[3]]), strict=True):
            np.testing.assert_allclose(getattr(model, name), matrix, atol=1e-14)
    with pytest.raises(fastttkf.InputError, match="continuous time; discretise"):
        fastttkf.Model(continuous, Q=1, R=1)
    with pytest.raises(fastttkf.InputError, match="discrete time already"):
        fastttkf.load_model(discrete, Q=1, R=1, dt=0.1)
    with pytest.raises(fastttkf.InputError, match="already gives C"):
        fastttkf.Model(discrete, [[1, 0]], 1, 1)


@pytest.mark.parametrize("make", [control.tf, scipy.signal.TransferFunction])
def test_transfer_function_keeps_its_pole(make):
    assert fastttkf.Model(make([1], [1, -0.7], dt=1), Q=1, R=1).A.to_dense() == pytest.approx(0.7)


@pytest.mark.parametrize("P0", [None, 1, 5])
def test_saved_model_remembers_whether_p0_was_given(tmp_path, P0):
    fastttkf.Model(0.5, 1, 1, 1, P0=P0, x0=np.zeros(3)).save(tmp_path / "model.npz")
    model = fastttkf.load_model(tmp_path / "model.npz")
    assert (model.states, model.hints.start_given) == (3, P0 is not None)
    np.testing.assert_array_equal(model.P0, (P0 or 1) * np.eye(3))
