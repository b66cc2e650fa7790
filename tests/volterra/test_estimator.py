import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.methods.dictionary import basis
from fastttkf.volterra import Volterra
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.kernels.harness import exposed
from tests.systems import MIXER, PUBLISHED_MIXER, mixer, powers, regressors, rmse

METHODS = ["dictionary", "tt"]


def exact(rows, y, noise, prior):
    """The posterior mean and covariance of the coefficients."""
    gain = np.linalg.solve(rows @ rows.T + noise / prior * np.eye(len(rows)), rows).T
    return gain @ y, prior * (np.eye(rows.shape[1]) - gain @ rows)


def paper_example(rng, samples):
    u, truth = rng.standard_normal(samples), powers(rng.standard_normal((1, 5)), 4)[0]
    rows = powers(regressors(u, 4), 4)
    return u, rows, rows @ truth + 0.1 * rng.standard_normal(samples), truth


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_625_coefficients_equal_the_dense_filter(rng, method):
    u, rows, y, _ = paper_example(rng, 24 if method == "tt" else 300)
    model = Volterra(memory=4, degree=4, method=method, noise_var=0.01, prior_var=1000)
    dense = reference.Kalman(np.eye(625), None, 0, np.array([[0.01]]), P0=1000 * np.eye(625))
    for t, dense.C in enumerate(rows[:, None]):
        assert model.update(u[t], y[t]) == pytest.approx(dense.C @ dense.x, rel=1e-5, abs=1e-5)
        dense.update(y[t : t + 1])
    assert_allclose(model.to_tt(), dense.x, atol=1e-6)


def test_blocks_of_m_samples_converge_in_one_mth_of_the_steps(rng):
    u, truth = rng.standard_normal(120), powers(rng.standard_normal((1, 4)), 3)[0]
    y = powers(regressors(u, 3), 3) @ truth + 0.01 * rng.standard_normal(120)

    def steps(m):
        model = Volterra(memory=3, degree=3, method="tt", noise_var=1e-4, prior_var=1000, block=m)
        for step, start in enumerate(range(0, 120, m), 1):
            model.update(u[start : start + m], y[start : start + m])
            if np.linalg.norm(model.to_tt().to_dense() - truth) < 0.01 * np.linalg.norm(truth):
                return step
        return np.inf

    single = steps(1)
    assert 20 <= single < 120
    for m in (2, 5):
        assert steps(m) == pytest.approx(single / m, abs=1.5)


@pytest.mark.parametrize("options", [{}, {"method": "tt"}, {"method": "tt", "block": 4}])
def test_inputs_outputs_feedback_and_gaps_equal_the_exact_posterior(rng, options):
    u, y = rng.standard_normal((30, 2)), rng.standard_normal((30, 2))
    y[-1] = np.nan
    model = Volterra(2, 2, memory=2, degree=2, feedback=1, noise_var=0.5, prior_var=0.1, **options)
    model.update(u[:11], y[:11])
    for sample in zip(u[11:], y[11:], strict=True):
        model.update(*sample)
    rows = powers(regressors(u, 2, y, 1), 2)[:-1]
    mean, covariance = exact(rows, y[:-1], 0.5, 0.1)
    assert_allclose(model.to_tt(output=1), mean[:, 1], atol=1e-9)

    simulated, variance = model.simulate(u[:5], y[:3], return_variance=True)
    assert_array_equal(simulated[:3], y[:3])
    rows = powers(regressors(u[:5], 2, simulated, 1), 2)
    assert_allclose(simulated[3:], rows[3:] @ mean, atol=1e-9)
    assert_allclose(variance[:, 0], np.einsum("ti,ij,tj->t", rows, covariance, rows), atol=1e-9)


def cubic(u):
    _, now, before = regressors(u, 2).T
    return 0.5 + now - 2 * before + 0.6 * now * before + 0.3 * now**3


@pytest.mark.parametrize("method", METHODS)
def test_kernels_come_back_in_the_signals_own_units(rng, method):
    u = 3 + rng.standard_normal(400)
    model = Volterra(memory=2, degree=3, method=method).fit(
        u, cubic(u) + 1e-5 * rng.standard_normal(400)
    )
    assert model.kernel(0) == pytest.approx(0.5, abs=1e-3)
    assert_allclose(model.kernel(1), [1, -2], atol=1e-3)
    assert_allclose(model.kernel(2), [[0, 0.3], [0.3, 0]], atol=1e-3)
    assert_allclose(model.kernel(3).ravel(), [0.3, *[0] * 7], atol=1e-3)
    assert model.noise_var == pytest.approx(1e-10, rel=0.4)


def test_millivolts_and_large_offsets_change_nothing(rng):
    u, fresh = rng.standard_normal((2, 500))
    y = cubic(u) + 0.1 * rng.standard_normal(500)
    plain = Volterra(memory=3).fit(u, y).simulate(fresh)[3:]
    shifted = Volterra(memory=3).fit(1e4 + 1e-3 * u, 1e6 * y - 7e9).simulate(1e4 + 1e-3 * fresh)
    assert rmse(plain, cubic(fresh)[3:]) < 0.05
    assert_allclose((shifted[3:] + 7e9) / 1e6, plain, atol=1e-4)


def test_update_goes_on_from_the_end_of_the_fitted_record(rng):
    u, y = rng.standard_normal((2, 60))
    settings = {"memory": 3, "degree": 2, "feedback": 2, "noise_var": 1.0, "prior_var": 1.0}
    continued = Volterra(**settings).fit(u[:40], y[:40])
    continued.update(u[40:], y[40:])
    assert_allclose(continued.to_tt(), Volterra(**settings).fit(u, y).to_tt(), atol=1e-9)


def test_full_dictionary_keeps_learning_by_replacing_rows(rng):
    """First one input moves, then only the other, so no old row is of any use."""
    model = Volterra(2, memory=3, degree=2, rank=10, noise_var=1e-4, prior_var=1.0)
    for active, size in ((0, 1.0), (1, 0.3)):
        u = size * np.outer(rng.standard_normal(4000), np.eye(2)[active])
        y = cubic(u[:, active]) - 0.3 * u[:, active] ** 3
        errors = model.update(u, y + 0.01 * rng.standard_normal(4000)) - y
        assert errors[-500:].std() < 0.005


def test_replacement_is_exact_marginalisation(rng):
    model = Volterra(memory=5, degree=3, rank=12, noise_var=0.1, prior_var=1.0)
    model.update(*rng.standard_normal((2, 3000)))
    book = model._bank.learners[0]._book
    rows, root = book.rows[6:18], np.triu(book.basis.gram_root[:18, :18])  # after the linear terms
    assert (book.born[:18] > 100).any()
    assert_allclose((root.T @ root)[6:, 6:], (rows @ rows.T) ** 3, rtol=1e-8, atol=1e-8)
    assert_allclose(
        book.basis.inverse_diagonal[:18], np.linalg.inv(root.T @ root).diagonal(), rtol=1e-6
    )
    kept = np.delete(rows, 4, axis=0)
    before = (
        model._bank.learners[0].posterior().mean(kept),
        model._bank.learners[0].posterior().variance(kept),
    )
    exposed(lambda span: basis.remove(span, 10))(book.basis)
    rows[4:11] = rows[5:]
    assert_allclose(model._bank.learners[0].posterior().mean(kept), before[0])
    assert_allclose(model._bank.learners[0].posterior().variance(kept), before[1])


@pytest.mark.parametrize("method", METHODS)
def test_drifting_coefficients_are_tracked_as_by_the_dense_filter(rng, method):
    u = rng.standard_normal(1500)
    rows = powers(regressors(u, 2), 2)
    clean = (rows * np.cumsum(0.02 * rng.standard_normal((1500, 9)), axis=0)).sum(axis=1)
    y = clean + 0.1 * rng.standard_normal(1500)
    dense, theirs = reference.Kalman(np.eye(9), None, 4e-4 * np.eye(9), np.array([[0.01]])), []
    for t, dense.C in enumerate(rows[:, None]):
        theirs.append(rows[t] @ dense.x)
        dense.step(y[t : t + 1])
    model = Volterra(memory=2, degree=2, method=method, noise_var=0.01, prior_var=1, drift=4e-4)
    assert rmse(model.update(u, y)[50:], clean[50:]) < 1.05 * rmse(theirs[50:], clean[50:])


def test_free_run_that_blows_up_says_so(rng):
    u, y = 0.1 * rng.standard_normal(300), np.zeros(300)
    for t in range(1, 300):
        y[t] = u[t] + 0.8 * y[t - 1] ** 2
    model = Volterra(memory=1, degree=2, feedback=1).fit(u, y)
    assert_allclose(model.simulate(u, y[:1]), y, atol=1e-4)
    with pytest.raises(fastttkf.Diverged, match="blew up at sample"):
        model.simulate(np.full(50, 2.0))


@pytest.mark.parametrize("method", METHODS)
def test_saved_model_continues_bit_for_bit(rng, tmp_path, method):
    u, y = rng.standard_normal((2, 200))
    model = Volterra(
        memory=2, degree=2, feedback=1, method=method, rank=7 if method != "tt" else None
    )
    model.fit(u[:100], y[:100]).save(tmp_path / "model.ttkf")
    restored = fastttkf.restore(tmp_path / "model.ttkf")
    assert_array_equal(restored.update(u[100:], y[100:]), model.update(u[100:], y[100:]))
    assert_array_equal(restored.to_tt(), model.to_tt())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.update([1.0, np.inf], 1.0), "u holds infinity"),
        (lambda m: m.update(np.ones(2), np.inf), "y holds infinity"),
        (lambda m: m.update(np.ones(3), 1.0), "u is 3 but the model has 2 inputs"),
        (lambda m: m.fit(np.ones((2, 50)), np.ones(50)), "time must run along axis 0"),
        (lambda m: m.fit(np.ones((50, 2)), np.ones(49)), "u has 50 samples and y has 49"),
        (lambda m: m.fit(np.ones((9, 2)), np.ones(9)), "fit needs 10 after the 7"),
        (lambda m: m.kernel(4), "degree is 4"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    model, untouched = Volterra(2), Volterra(2)
    with pytest.raises(fastttkf.InputError, match=message):
        call(model)
    for _ in range(2):
        assert model.update(np.ones(2), 1.0) == untouched.update(np.ones(2), 1.0)


@pytest.mark.parametrize("form", [{"rank": 20}, {"method": "cores"}], ids=str)
def test_step_allocates_nothing(form, rng):
    model, samples = Volterra(**form), iter(rng.standard_normal((200, 2)).tolist())
    assert_allocates_nothing(lambda: model.update(*next(samples)), repeats=150)


@pytest.mark.slow
def test_million_samples_end_at_the_variances_of_the_batch_solution(rng):
    model, u = (
        Volterra(memory=2, degree=2, noise_var=1e-2, prior_var=1.0),
        rng.standard_normal(10**6),
    )
    model.update(u, y := reference.with_gaps(rng, u**2, 0.01))
    rows = regressors(u, 2)
    features = (rows[:, :, None] * rows[:, None]).reshape(len(u), -1)
    # Of the nine products only six differ, and the others' directions stay at their prior.
    basis = scipy.linalg.orth(features[:100].T)
    seen, asked = features[~np.isnan(y)] @ basis, features[:50] @ basis
    covariance = np.linalg.inv(seen.T @ seen / 1e-2 + np.eye(6))
    expected = (asked @ covariance * asked).sum(axis=1)
    assert_allclose(model.simulate(u[:50], return_variance=True)[1], expected, rtol=1e-5)


@pytest.mark.slow
def test_million_samples_beyond_the_rank_leave_a_true_factor_and_a_useful_model(rng):
    model = Volterra(memory=4, degree=3, rank=16, noise_var=1e-6, prior_var=1e3)
    u, book = rng.standard_normal(10**6), model._bank.learners[0]._book
    with pytest.warns(fastttkf.Caution, match="rank is too low"):
        model.update(u, reference.with_gaps(rng, cubic(u), 0.01))
    rows, root = book.rows[5:21], np.triu(book.basis.gram_root[:21, :21])[:, 5:]
    gram = (rows @ rows.T) ** 3
    assert_allclose(root.T @ root, gram, atol=1e-9 * gram.max())
    assert rmse(model.simulate(u[:500]), cubic(u[:500])) < cubic(u).std()


@pytest.mark.parametrize("snr", PUBLISHED_MIXER)
def test_mixer_is_five_times_better_than_published(snr):
    u, clean, y = mixer(snr)
    model = Volterra(**MIXER).fit(u[:5900], y[:5900])
    assert rmse(model.simulate(u)[5900:], clean[5900:]) < PUBLISHED_MIXER[snr] / 5
    assert model.to_tt().shape == (21**7,)


@pytest.mark.slow
def test_papers_filter_reaches_its_published_error_on_the_mixer():
    u, clean, y = mixer(17)
    model = Volterra(**MIXER, method="tt", noise_var=np.var(y - clean), prior_var=1000)
    model.update(u[:5900], y[:5900])
    assert rmse(model.simulate(u)[5900:], clean[5900:]) < 1.2 * PUBLISHED_MIXER[17]


def test_general_model_compiles_to_a_dictionary(rng):
    def row():
        return fastttkf.kron(*(rng.standard_normal((1, n)) for n in (2, 3, 4)))

    running = fastttkf.compile(fastttkf.Model(1, row(), 0, 0.5, P0=2), "dictionary").filter()
    dense = reference.Kalman(np.eye(24), None, 0, np.array([[0.5]]), P0=2 * np.eye(24))
    assert_array_equal(running.mean, np.zeros(24))
    for y in rng.standard_normal((40, 1)):
        running.retune(C=(C := row()))
        dense.C = C.to_dense()
        assert_allclose(running.step(y), dense.step(y), atol=1e-8)
        assert_allclose(running.variance(range(24)), dense.P.diagonal(), atol=1e-8)
    assert_allclose(running.values([3, 17]), dense.x[[3, 17]])
    assert_allclose(running.mean.round() + running.mean, 2 * dense.x)
    with pytest.raises(fastttkf.InputError, match="needs A = 1"):
        fastttkf.compile(fastttkf.Model(0.5, row(), 0, 1), "dictionary", vectors=2)
