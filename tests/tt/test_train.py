import functools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import TT, TTMatrix
from fastttkf.errors import InputError
from fastttkf.kernels import factor
from tests.kernels.harness import exposed

METHODS = ["svd", "otr", "rto", "tsr"]
all_modes = st.lists(st.integers(1, 4), min_size=1, max_size=5)
seeds, methods = st.integers(0, 2**16), st.sampled_from(METHODS)


def random_train(rng, modes, rank, columns=None):
    ranks = [1, *rng.integers(max(rank - 2, 1), rank + 1, len(modes) - 1), 1]
    sizes = [(n,) for n in modes] if columns is None else list(zip(modes, columns, strict=True))
    cores = [rng.standard_normal((ranks[k], *size, ranks[k + 1])) for k, size in enumerate(sizes)]
    return (TT if columns is None else TTMatrix)(cores)


def assert_equal(train, dense, atol=1e-10):
    assert_allclose(np.asarray(train), dense, rtol=0, atol=atol * max(abs(dense).max(), 1e-300))


def test_indices_are_in_numpys_order(rng):
    factors = [rng.standard_normal(shape) for shape in ((2, 3), (4, 1), (3, 2))]
    assert_equal(fastttkf.kron(*factors), functools.reduce(np.kron, factors))
    cores = [rng.standard_normal(shape) for shape in ((1, 2, 3), (3, 4, 2), (2, 5, 1))]
    assert_equal(TT(cores), np.einsum("aib,bjc,ckd->ijk", *cores).ravel())


@given(all_modes, seeds)
def test_algebra_equals_dense_algebra(modes, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(1, 4, len(modes))
    x, y = random_train(rng, modes, 3), random_train(rng, modes, 2)
    A, B = random_train(rng, rows, 3, modes), random_train(rng, modes, 2, rows)
    dx, dy, dA, dB = (train.to_dense() for train in (x, y, A, B))
    assert_equal(x - np.float64(2) * y / 4, dx - dy / 2)
    assert_equal(x * y, dx * dy)
    assert_equal(A @ x, dA @ dx)
    assert_equal(A @ dx, dA @ dx)
    assert_equal(A @ B, dA @ dB)
    assert_equal(A.T + B, dA.T + dB)
    assert_equal(x.kron(y), np.kron(dx, dy))
    assert x.dot(y) == pytest.approx(dx @ dy)
    assert A.norm() == pytest.approx(np.linalg.norm(dA))


@given(all_modes, seeds, methods)
def test_rounding_to_a_sufficient_rank_is_exact(modes, seed, method):
    rng = np.random.default_rng(seed)
    x = random_train(rng, modes, 3)
    rounded = (x + x + x).round(3, method=method, seed=seed)
    assert max(rounded.ranks) <= 3
    assert_equal(rounded, 3 * x.to_dense(), 1e-9)


@given(all_modes, seeds, methods, st.integers(1, 30))
def test_rounded_product_equals_rounding_the_product(modes, seed, method, rank):
    rng = np.random.default_rng(seed)
    A, B = random_train(rng, modes[::-1], 3, modes), random_train(rng, modes, 4, modes)
    fused = A.multiply(B, rank, method=method, seed=seed)
    assert_equal(fused, (A @ B).round(rank, method=method, seed=seed).to_dense(), 1e-6)


@given(st.lists(st.integers(2, 5), min_size=2, max_size=5), seeds, st.floats(-13, -0.2))
def test_svd_rounding_meets_its_tolerance_with_no_rank_to_spare(modes, seed, exponent):
    rng, tol = np.random.default_rng(seed), 10**exponent
    x = functools.reduce(TT.__add__, (random_train(rng, modes, 1) * 0.03**k for k in range(9)))
    dense = x.to_dense()
    for rounded in (x.round(tol=tol), TT.from_dense(dense, modes, tol=tol)):
        assert np.linalg.norm(rounded.to_dense() - dense) <= (tol + 1e-14) * np.linalg.norm(dense)
        for k in range(1, len(modes)):
            tails = unfolding_tails(dense, modes, k) / np.linalg.norm(dense)
            assert rounded.ranks[k] <= max(1, np.sum(tails > 0.5 * tol / np.sqrt(len(modes) - 1)))


def unfolding_tails(dense, modes, k):
    values = np.linalg.svd(dense.reshape(np.prod(modes[:k]), -1), compute_uv=False)
    return np.sqrt(np.append(np.cumsum(values[::-1] ** 2)[::-1], [0] * 200))


@pytest.mark.parametrize(("modes", "high", "low"), [([4] * 6, 12, 5), ([120, 2, 130], 110, 100)])
def test_rank_cap_meets_oseledets_bound_and_randomised_rounding_is_near(rng, modes, high, low):
    x = random_train(rng, modes, high)
    x = TT([core * 0.7 ** (12 * np.arange(core.shape[2]) / high) for core in x.cores])
    dense = x.to_dense()
    bound = np.linalg.norm([unfolding_tails(dense, modes, k)[low] for k in range(1, len(modes))])
    errors = {m: np.linalg.norm(x.round(low, method=m).to_dense() - dense) for m in METHODS}
    assert errors["svd"] <= bound * (1 + 1e-9)
    assert max(errors.values()) < 15 * errors["svd"]


@pytest.mark.parametrize("method", METHODS[1:])
def test_randomised_rounding_is_seeded(rng, method):
    x = random_train(rng, [4] * 5, 9)
    first, again, other = (x.round(3, method=method, seed=s).to_dense() for s in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200])
def test_zero_and_extreme_tensors_round(rng, method, size):
    x = random_train(rng, [3, 4, 2, 3], 3)
    assert_equal((x * size + x * size).round(3, method=method), 2 * size * x.to_dense())


def test_rank_deficiency_and_cancellation_are_found(rng):
    x = random_train(rng, [5, 4, 6, 5], 3)
    assert (x + x).round().ranks == x.ranks
    assert (x - x).round().ranks == (x * 0).round().ranks == (1, 1, 1, 1, 1)
    assert TT.from_dense(np.zeros((3, 4, 5))).ranks == (1, 1, 1, 1)


def truncated(dense, modes, tol):
    """The textbook TT-SVD, as a dense vector."""
    left, rest = np.ones((1, 1)), dense[None]
    for size in modes[:-1]:
        u, s, vt = np.linalg.svd(rest.reshape(len(rest) * size, -1), full_matrices=False)
        rank = np.sum(np.cumsum(s[::-1] ** 2) > tol**2 * (s @ s) / (len(modes) - 1))
        left = (left @ u[:, :rank].reshape(len(rest), -1)).reshape(-1, rank)
        rest = s[:rank, None] * vt[:rank]
    return (left @ rest).ravel()


@pytest.mark.parametrize("tol", [1e-3, 0.05, 0.4])
@pytest.mark.parametrize("cancelled", [0, 1, 30, 1e3, 1e6])
def test_rounding_equals_the_textbook_svd_however_much_cancels(rng, cancelled, tol):
    modes = [12] * 4
    x, y = (random_train(rng, modes, 5) for _ in range(2))
    whole = x + cancelled * y - cancelled * y.round() if cancelled else x
    rounded = whole.round(tol=tol)
    assert_equal(rounded, truncated(x.to_dense(), modes, tol), atol=1e-13 * (100 + cancelled))
    for core in rounded.cores[:-1]:
        columns = core.reshape(-1, core.shape[-1])
        assert_allclose(columns.T @ columns, np.eye(core.shape[-1]), atol=1e-11)


def test_orthogonalised_cores_are_isometries(rng):
    x = random_train(rng, [3, 4, 2, 5], 7)
    assert_equal(x.orthogonalise(), x.to_dense())
    for core in x.orthogonalise().cores[:-1]:
        assert_allclose(np.einsum("aib,aic", core, core), np.eye(core.shape[2]), atol=1e-13)


def test_svd_falls_back_to_another_driver(rng):
    # Too little room makes divide and conquer fail, and is enough for the QR iteration.
    a, values, basis = rng.standard_normal((30, 40)), np.empty(30), np.empty((30, 40))
    singular_vectors = exposed(lambda *arguments: factor.singular_vectors(*arguments))
    assert singular_vectors(a, values, basis, np.empty(10_000), 200)
    assert_allclose(values, np.linalg.svd(a, compute_uv=False))
    assert_allclose(np.linalg.norm(a @ basis.T, axis=0), values)


def test_refit_follows_a_stream_as_well_as_the_svd(rng):
    grid = np.linspace(0, 1, 6 * 7 * 8)
    train = TT.from_dense(rng.standard_normal(len(grid)), (6, 7, 8), rank=4)
    for shift in np.linspace(0, 0.2, 12):
        frame = np.exp(-40 * (grid - 0.3 - shift) ** 2) + 1e-3 * rng.standard_normal(len(grid))
        train = train.refit(frame)
    best = TT.from_dense(frame, (6, 7, 8), rank=4)
    assert np.linalg.norm(train.to_dense() - frame) < 1.3 * np.linalg.norm(best.to_dense() - frame)
    assert_equal(TT.from_dense(frame, (6, 7, 8)).refit(grid), grid)


def test_matrices_convert_and_give_entries_and_columns(rng):
    sparse = scipy.sparse.random_array((24, 30), density=0.1, rng=rng)
    dense, modes = sparse.toarray(), ((2, 3, 4), (5, 2, 3))
    train = TTMatrix.from_sparse(sparse, *modes)
    assert train.ranks == TTMatrix.from_dense(dense, *modes).ranks
    assert_equal(train, dense)
    assert_equal(TTMatrix.from_dense(dense, *modes), dense)
    assert_equal(train.values(np.arange(720)), dense.ravel())
    assert_equal(train.submatrix([3, -1, 7], range(30)), dense[[3, -1, 7]])
    assert_equal(train.columns([4, 29, 4]), dense[:, [4, 29, 4]])
    assert max(train.columns(range(30), rank=2).ranks) == 2


def test_huge_sparse_matrix_converts_without_going_dense():
    shift = TTMatrix.from_sparse(scipy.sparse.eye_array(2**17, k=1), [2] * 17)
    assert max(shift.ranks) == 2
    assert_allclose(shift.submatrix([99_999], [99_999, 100_000]), [[0, 1]], atol=1e-10)


def test_row_wise_kronecker_product(rng):
    U = rng.standard_normal((20, 3))
    train = TTMatrix.from_row_kronecker([U] * 4)
    assert_equal(train, np.einsum("ti,tj,tk,tl->tijkl", U, U, U, U).reshape(20, -1))
    assert train.ranks == (1, 10, 6, 3, 1)  # The numbers of monomials of degree 3, 2 and 1.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: TT([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), "with r = 2"),
        (lambda x: TT([np.full((1, 2, 1), np.nan)]), "holds NaN"),
        (lambda x: x + TT([np.ones((1, 6, 1))]), "same modes"),
        (lambda x: x / np.nan, "the factor holds NaN"),
        (lambda x: x.round(0), "rank is 0"),
        (lambda x: x.round(method="rto"), "needs a rank"),
        (lambda x: x.values([6]), "outside"),
        (lambda x: TT.from_dense(np.ones(7), (2, 3)), "multiply to 6"),
        (lambda x: TT([np.ones((1, 2, 1))] * 40).to_dense(), "above the limit"),
    ],
)
def test_misuse_names_its_cause(rng, call, message):
    with pytest.raises(fastttkf.InputError, match=message):
        call(random_train(rng, [2, 3], 2))


def test_entries_and_norms_hold_past_two_to_the_63(rng):
    pairs = rng.uniform(0.5, 1.5, (70, 2))
    x = TT(pair.reshape(1, 2, 1) for pair in pairs)
    flat = [0, 2**69 + 5, -1]
    bits = np.array([[int(bit) for bit in f"{index % 2**70:070b}"] for index in flat])
    expected = pairs[range(70), bits].prod(axis=1)
    for found in (
        x.values(flat),
        x.values(bits),
        x[tuple(bits.T)],
        (x + x).round().values(flat) / 2,
    ):
        np.testing.assert_allclose(found, expected)
    assert x.norm() == pytest.approx(np.linalg.norm(pairs, axis=1).prod())
    diagonal = fastttkf.kron(*pairs)
    np.testing.assert_allclose(diagonal.submatrix(flat, flat), np.diag(expected))
    np.testing.assert_allclose(diagonal.values([0, 1, -1]), expected * [1, 0, 1])
    assert diagonal.columns(flat).norm() == pytest.approx(np.linalg.norm(expected))
    with pytest.raises(InputError, match="outside"):
        x.values([2**70])


@pytest.mark.parametrize(
    "powers", [(-200, -200, 200, 200), (200, 200, -200, -200), (-300, 0, 0, 300)]
)
def test_results_do_not_depend_on_how_the_scale_is_shared_among_cores(rng, powers):
    parts = [rng.standard_normal(shape) for shape in ((1, 2, 2), (2, 3, 2), (2, 2, 2), (2, 3, 1))]
    plain, x = TT(parts), TT(part * 10.0**power for part, power in zip(parts, powers, strict=True))
    dense = np.einsum("aib,bjc,ckd,dle->ijkl", *parts)
    for found in (
        x.to_dense(),
        x.values(range(36)),
        x.round().to_dense(),
        (x + plain).to_dense() / 2,
    ):
        np.testing.assert_allclose(found, dense.ravel(), atol=1e-12)
    assert x[1, -1, 0, 2] == pytest.approx(dense[1, -1, 0, 2])
    assert [x.norm() ** 2, x.dot(x), (x * x).to_dense().sum()] == pytest.approx(
        [(dense**2).sum()] * 3
    )


@pytest.mark.parametrize("factor", [1e-300, 1e-200, -1e-31, 3.0, 1e31, -1e200, 1e300])
@pytest.mark.parametrize("powers", [(0, 0, 0), (60, 55, -115), (-60, -55, 115)])
def test_multiple_is_right_wherever_its_entries_are_in_range(rng, powers, factor):
    parts = [rng.standard_normal(shape) for shape in ((1, 2, 2), (2, 3, 2), (2, 3, 1))]
    x = TT(part * 10.0**power for part, power in zip(parts, powers, strict=True))
    dense = np.einsum("aib,bjc,ckd->ijk", *parts).ravel()
    np.testing.assert_allclose((x * factor).to_dense(), dense * factor)
    np.testing.assert_allclose((x / factor).to_dense(), dense / factor)
    np.testing.assert_allclose((factor * x).norm(), abs(factor) * np.linalg.norm(dense))
