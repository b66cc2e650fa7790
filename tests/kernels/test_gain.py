"""The two parts of a compressed gain, against their dense matrices."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastttkf.methods.steady import banded, low_rank
from fastttkf.runtime.packing import aligned, all_aligned, buffer
from tests.kernels.harness import exposed, fenced

precisions = st.sampled_from([np.float32, np.float64])
sides = st.integers(banded.SMALLEST, 55)


@exposed
def multiply_banded(matrix, x, work, out):
    banded.multiply(matrix, x, work, out)


@exposed
def add_low_rank(matrix, x, work, out):
    low_rank.add_product(matrix, x, work, out)


@given(sides, sides, st.integers(1, 5), st.integers(0, 7), st.integers(1, 18), precisions)
def test_banded_cores_equal_their_kronecker_products(height, width, rank, reach, shared, dtype):
    rng, cores, matrices = np.random.default_rng(height), [], []
    for n in (height, width):
        shapes = (n, rank, 2 * reach + 1), (n, rank, shared), (shared, n)
        band, outer, inner = (rng.standard_normal(shape).astype(dtype) for shape in shapes)
        cores.append(banded.Core(band, outer, inner))
        taps = (band[:, :, d, None] * np.eye(n, k=d - reach)[:, None] for d in range(2 * reach + 1))
        matrices.append(sum(taps) + outer @ inner)
    matrix, x = all_aligned(banded.lay_out(*cores)), rng.standard_normal((height, width))
    work, out = (fenced(np.zeros(size, dtype)) for size in (matrix.work_size, x.size))
    multiply_banded(matrix, np.full(x.size, np.nan, dtype), work, out)  # It must leave no trace.
    multiply_banded(matrix, fenced(x.ravel().astype(dtype)), work, out)
    expected = np.einsum("iak,kl,jal->ij", matrices[0], x, matrices[1], optimize=True).ravel()
    assert_allclose(out, expected, atol=30 * np.finfo(dtype).eps * abs(expected).max())


@given(
    st.integers(1, 200),
    st.integers(1, 200),
    st.integers(0, 13),
    st.sampled_from([(np.float32, True), (np.float32, False), (np.float64, False)]),
    st.sampled_from([1e-15, 1.0, 1e15]),
)
def test_low_rank_term_equals_its_dense_product(rows, columns, terms, kind, unit):
    (dtype, rounded), rng = kind, np.random.default_rng(rows)
    left, right = (
        (rng.integers(-most, most + 1, (terms, n)) * (np.arange(n) % 70 < 40)).astype(integer)
        for n, most, integer in ((rows, 127, np.int8), (columns, 32767, np.int16))
    )
    scales, x = rng.random(terms).astype(dtype), aligned(unit * rng.standard_normal(columns), dtype)
    matrix, out = all_aligned(low_rank.lay_out(left, right, scales, rounded)), buffer(rows, dtype)
    work = fenced(np.zeros(matrix.work_size, dtype))
    for _ in range(2):
        add_low_rank(matrix, x, work, out)
    size = (abs(left.T) @ (scales * (abs(right) @ abs(x)))).max()
    # Rounded, the error stays far below that of the 8-bit factor.
    tolerance = 2**-14 if rounded else 4 * np.finfo(dtype).eps
    assert_allclose(out / 2, left.T @ (scales * (right @ x.astype(float))), 0, tolerance * size)
