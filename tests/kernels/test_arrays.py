import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastttkf.kernels import arrays, product
from fastttkf.kernels.copying import copier
from tests.kernels.harness import exposed, fenced

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@exposed
def combined(x, y, out):
    arrays.clear(out)
    arrays.add(2.0, x, out)
    arrays.times(out, y, out)
    arrays.scale_and_add(-1.0, x, out)
    arrays.scale(3.0, out, out)
    arrays.copy(out, y)
    return arrays.dot(x, y)


@exposed
def all_finite(x):
    return arrays.all_finite(x)


@exposed
def multiply_add(a, b, keep, out):
    product.multiply_add(2.0, a, b, keep, out)


@precisions
def test_every_length_is_covered_to_its_end_and_no_further(dtype, rng):
    for length in range(150):
        x, y, out = (fenced(rng.integers(-4, 5, length).astype(dtype)) for _ in range(3))
        expected = 3 * (x - 2 * x * y)
        assert combined(x, y, out) == x @ expected
        assert_array_equal(y, expected)
        assert all_finite(x)
        for place in range(length):
            x[place] = (np.nan, np.inf)[place % 2]
            assert not all_finite(x)
            x[place] = np.finfo(dtype).max


@pytest.mark.slow
def test_lengths_past_32_bits_are_not_cut():
    x = np.zeros(2**31 + 3, np.float32)  # Pages that are only read take no memory.
    for place in (0, -1):
        x[place] = np.nan
        assert not all_finite(x)
        x[place] = 0


@pytest.mark.slow
@precisions
@settings(max_examples=400)
@given(
    st.integers(1, 25),
    st.integers(0, 20) | st.integers(160, 350),
    st.integers(1, 115),
    st.tuples(st.booleans(), st.booleans()),
    st.sampled_from([0.0, 1.0, -0.5]),
    st.sampled_from(["start", "end"]),
)
def test_product_equals_numpys(dtype, rows, depth, columns, transposed, keep, side):
    rng = np.random.default_rng(rows)

    def matrix(shape, turned=False):
        values = fenced(rng.integers(-9, 10, shape[::-1] if turned else shape).astype(dtype), side)
        return values.T if turned else values

    a, b = matrix((rows, depth), transposed[0]), matrix((depth, columns), transposed[1])
    whole = matrix((rows, columns + 1))
    expected = np.hstack([whole[:, :1], 2 * a @ b + keep * whole[:, 1:]])
    whole[:, 1:] += 0 if keep else np.nan
    multiply_add(a, b, keep, whole[:, 1:])
    assert_array_equal(whole, expected)


@precisions
def test_row_products_equal_numpys(dtype, rng):
    row_products = exposed(lambda a, out: product.row_products(a, out))
    for rows, length in itertools.product(range(1, 9), range(1, 36)):
        a = fenced(rng.integers(-9, 10, (rows, length)).astype(dtype))
        out = fenced(np.full((rows, rows), np.nan, dtype))
        row_products(a, out)
        assert_array_equal(out, a @ a.T)


@precisions
def test_intake_copies_plain_vectors_and_leaves_all_else_to_numpy(dtype, rng):
    buffer = np.zeros(37, dtype)
    take = copier(buffer)
    for kind in (np.float32, np.float64):
        values = fenced(rng.standard_normal(37).astype(kind))
        assert take(values)
        assert_allclose(buffer, values, rtol=1e-7)
    ones, before = np.ones(74), buffer.copy()
    odd = [ones, ones[::2], ones[:36], ones[:37, None], ones[:37].astype(">f8"), np.array(1.0)]
    odd += [ones[:37].astype(int), np.ma.masked_array(ones[:37]), [1.0] * 37, 1.0, None, object()]
    assert not any(map(take, odd))
    assert_array_equal(buffer, before)
