import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastttkf.kernels import eigen
from tests.kernels.harness import exposed

eigenvectors = exposed(lambda a, values, work: eigen.eigenvectors(a, values, work))

SPECTRA = {
    "random": lambda rng, n: rng.standard_normal(n),
    "graded": lambda rng, n: np.logspace(0, -30, n),
    "repeated": lambda rng, n: rng.integers(3, size=n) * 1.0,
    "zero": lambda rng, n: np.zeros(n),
}


@pytest.mark.slow
@settings(max_examples=300)
@given(st.integers(1, 80), st.sampled_from(list(SPECTRA)), st.booleans(), st.integers(0, 99))
def test_eigenvectors_rebuild_the_matrix(n, spectrum, turned, seed):
    rng = np.random.default_rng(seed)
    true = SPECTRA[spectrum](rng, n)
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0] if turned else np.eye(n)
    matrix = turn * true @ turn.T
    rows, values = (matrix + matrix.T) / 2, np.empty(n)
    assert eigenvectors(rows, values, np.empty(2 * n * n + 45 * n + 4))
    assert_allclose(values, np.sort(true), atol=1e-13)
    assert_allclose(rows @ rows.T, np.eye(n), atol=1e-13)
    assert_allclose(rows.T * values @ rows, matrix, atol=1e-13)
