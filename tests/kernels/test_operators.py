import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.kernels import packed as operators
from fastttkf.model.operators import Sparse, Train
from fastttkf.runtime import packing
from fastttkf.runtime.packing import pack, work_size
from tests.kernels.harness import exposed, fenced

precisions = st.sampled_from([np.float32, np.float64])
apply = exposed(lambda matrix, x, work, out: operators.apply(matrix, x, work, out))


def assert_applies(operator, matrix, dtype, rng):
    packed, x = pack(operator, dtype), rng.standard_normal(matrix.shape[1]).astype(dtype)
    for side in ("start", "end"):
        out = fenced(np.full(len(matrix), np.nan, dtype), side)
        apply(packed, fenced(x, side), np.empty(work_size(packed), dtype), out)
        assert_allclose(out, matrix @ x, atol=1e-5 * (1 + abs(matrix @ x).max()))


@settings(max_examples=300)
@given(st.integers(1, 90), st.integers(1, 90), st.floats(0, 0.1), precisions, st.booleans())
def test_stencil_with_faults_equals_the_sparse_product(rows, columns, faults, dtype, varying):
    rng = np.random.default_rng(rows * columns)
    matrix = sum(k * np.eye(rows, columns, k) for k in (-3, 1, 7))
    matrix += scipy.sparse.random_array((rows, columns), density=faults**2, rng=rng).toarray()
    matrix *= rng.random(matrix.shape) if varying else 1
    matrix[rng.random(rows) < faults] = 0
    assert_applies(Sparse(scipy.sparse.csr_array(matrix)), matrix, dtype, rng)


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 99), precisions)
def test_train_product_equals_the_dense_product(count, rank, seed, dtype):
    rng = np.random.default_rng(seed)
    ranks, largest = [1, *[rank] * (count - 1), 1], [70, 52, 11, 5][count - 1]
    shapes = [(ranks[k], *rng.integers(1, largest, 2), ranks[k + 1]) for k in range(count)]
    train = fastttkf.TTMatrix([rng.standard_normal(shape) for shape in shapes])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "train_cost", lambda shapes: 0)  # Keep even a tiny one a train.
        assert_applies(Train(train), train.to_dense(), dtype, rng)


def test_kronecker_product_of_sparse_factors_stays_sparse(rng):
    factor = scipy.sparse.eye_array(40, k=1)
    operator = Train(fastttkf.kron(factor, factor))
    assert pack(operator, np.float64).table[0] == operators.SPARSE
    assert_applies(operator, np.kron(factor.toarray(), factor.toarray()), np.float64, rng)
