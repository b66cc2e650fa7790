import functools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastttkf import InputError, TTMatrix, kron
from fastttkf.model.operators import Dense, Sparse, Train
from fastttkf.model.rows import batches, kronecker_pieces

MODES = st.lists(st.integers(1, 4), min_size=1, max_size=4).map(tuple)
FORMS = {
    "dense": lambda matrix, _: Dense(matrix),
    "sparse": lambda matrix, _: Sparse(scipy.sparse.csr_array(matrix)),
    "train": lambda matrix, modes: Train(
        TTMatrix.from_dense(matrix, [len(matrix)] + [1] * (len(modes) - 1), modes)
    ),
}


def written_out(pieces):
    return np.array([functools.reduce(np.kron, row) for row in zip(*pieces, strict=True)])


@given(MODES, st.integers(1, 6), st.sampled_from(list(FORMS)), st.integers(0, 99))
def test_the_pieces_of_kronecker_rows_are_found(modes, count, form, seed):
    rng = np.random.default_rng(seed)
    matrix = written_out(
        [rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.7) for n in modes]
    )
    found = kronecker_pieces(FORMS[form](matrix, modes), modes, "any")
    assert_allclose(written_out(found), matrix, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("row", [[1, 0, 0, 1], [1, 1, 1, 0], [1, 1, 1, 1.001]])
def test_other_rows_are_refused(form, row):
    with pytest.raises(InputError, match="Kronecker product of rows"):
        kronecker_pieces(FORMS[form](np.array([[1.0, 2, 3, 6], row]), (2, 2)), (2, 2), "any")


def test_a_kronecker_product_of_matrices_has_kronecker_rows(rng):
    C = kron(rng.normal(size=(2, 3)), rng.normal(size=(3, 4)))
    assert_allclose(written_out(kronecker_pieces(Train(C), (3, 4), "any")), C.to_dense())


@given(MODES, st.sampled_from(list(FORMS)), st.booleans(), st.integers(0, 99))
def test_products_with_rows_equal_the_dense_ones(modes, form, simple, seed):
    rng = np.random.default_rng(seed)
    n = int(np.prod(modes))
    C = (
        written_out([rng.normal(size=(3, size)) for size in modes])
        if simple
        else rng.normal(size=(3, n))
    )
    P, X = rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    factors = [rng.normal(size=(size, 5)) for size in modes]
    train = TTMatrix.from_dense(X, modes, [2] + [1] * (len(modes) - 1))
    square = TTMatrix.from_dense(P, modes)
    rows = list(batches(FORMS[form](C, modes), modes))
    products = np.vstack([each.with_products(factors) for each in rows])
    assert_allclose(products, C @ written_out([f.T for f in factors]).T, atol=1e-8)
    assert_allclose(np.vstack([each.with_train(train.cores) for each in rows]), C @ X, atol=1e-8)
    variances = np.hstack([each.variances(square.cores) for each in rows])
    assert_allclose(variances, np.diag(C @ P @ C.T), atol=1e-8)
