import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.methods.dense import smoother
from fastttkf.records import smoothing
from fastttkf.records.pace import Pace
from fastttkf.records.record import Record
from tests import reference
from tests.fields import Field
from tests.records.changing import changing, textbook
from tests.scenes import triangle


def statsmodels(system, ys, us):
    theirs = reference.statsmodels_filter([system] * len(ys), ys, us, system["x0"], system["P0"])
    result = theirs.smooth()
    return result.smoothed_state.T, np.einsum("iik->ki", result.smoothed_state_cov)


def record(rng, p, frames=40, share=0.3):
    ys = reference.with_gaps(rng, rng.standard_normal((frames, p)), share)
    ys[5:9] = np.nan if share else 0
    return ys, rng.standard_normal((frames, 2))


@pytest.fixture(params=["exact", pytest.param("large", marks=pytest.mark.slow)])
def way(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(smoothing, "EXACT_UP_TO", 0)
    return request.param


def assert_like(way, ours, theirs):
    """Sampled variances must be right on average, and scatter by the 25% that is promised."""
    assert_allclose(ours[0], theirs[0], atol=1e-8 if way == "exact" else 1e-5)
    if way == "exact":
        assert_allclose(ours[1], theirs[1], atol=1e-8)
    else:
        ratios = ours[1] / theirs[1]
        assert 0.9 < ratios.mean() < 1.1
        assert 0.15 < ratios.std() < 0.35


@pytest.mark.parametrize("kept_bytes", [2**28, 0], ids=["whole", "in pieces"])
@pytest.mark.parametrize("singular", [None, "Q", "R", "A"])
@pytest.mark.parametrize(("n", "p"), [(5, 2), (3, 40), (53, 4)])
def test_exact_smoother_agrees_with_statsmodels(rng, monkeypatch, n, p, singular, kept_bytes):
    monkeypatch.setattr(smoother, "KEPT_BYTES", kept_bytes)
    system, (ys, us) = reference.random_system(rng, n, p, inputs=2), record(rng, p)
    if singular:
        system[singular] = np.diag(np.arange(len(system[singular])) > 0) * (singular != "Q") * 1.0
    ours = fastttkf.smooth(fastttkf.Model(**system), ys, us)
    assert_allclose(ours, statsmodels(system, ys, us), atol=1e-8)


@pytest.mark.parametrize("kept_bytes", [2**28, 0], ids=["whole", "in pieces"])
@pytest.mark.parametrize("lost", [0, 25])
@pytest.mark.parametrize("start", [1e14, "diffuse"])
def test_very_wide_start_gives_the_least_squares_line(rng, monkeypatch, start, lost, kept_bytes):
    monkeypatch.setattr(smoother, "KEPT_BYTES", kept_bytes)
    y, times = 1000 + rng.standard_normal(300), np.vander(np.arange(300.0), 2, increasing=True)
    y[:lost] = np.nan
    line = fastttkf.Model([[1, 1], [0, 1]], [[1, 0]], 0, 1, P0=start)
    means, variances = fastttkf.smooth(line, y)
    spread = np.linalg.inv(times[lost:].T @ times[lost:])
    assert_allclose(means[:, 0], times @ np.linalg.lstsq(times[lost:], y[lost:])[0], rtol=1e-8)
    assert_allclose(variances[:, 0], np.einsum("ki,ij,kj->k", times, spread, times), rtol=1e-4)
    assert_allclose(variances[:, 1], spread[1, 1], rtol=1e-4 if lost else 1e-6)


@pytest.mark.parametrize("width", [1e3, 1e6, 1e10])
def test_wide_start_keeps_its_digits_in_a_model_of_many_states(rng, width):
    """The reference is least squares on all states at once, which a wide start does not harm."""
    system, ys = reference.random_system(rng, 10, 2), record(rng, 2)[0]
    system |= {"P0": width * np.eye(10), "x0": np.zeros(10)}
    A, C, Q, R = (system[name] for name in "ACQR")
    moves = np.kron(np.eye(39, 40, 1), np.eye(10)) - np.kron(np.eye(39, 40), A)
    information = moves.T @ np.kron(np.eye(39), np.linalg.inv(Q)) @ moves
    information[:10, :10] += np.eye(10) / width
    for k, seen in enumerate(~np.isnan(ys)):
        own = slice(10 * k, 10 * k + 10)
        information[own, own] += C[seen].T @ np.linalg.solve(R[np.ix_(seen, seen)], C[seen])
    variances = fastttkf.smooth(fastttkf.Model(**system), ys)[1]
    assert_allclose(variances.ravel(), np.linalg.inv(information).diagonal(), rtol=1e-5)


def test_long_record_that_settles_between_its_gaps(rng):
    system, (ys, us) = reference.random_system(rng, 6, 30, inputs=2), record(rng, 30, 900, 0)
    system["R"] = np.diag(system["R"].diagonal())
    ys += rng.standard_normal(ys.shape)
    ys[[300, 301, 600], 3] = np.nan
    ours = fastttkf.smooth(fastttkf.Model(**system), ys, us)
    assert_allclose(ours, statsmodels(system, ys, us), atol=1e-9)


@pytest.mark.parametrize("names", ["ABCDQR", "A", "R"])
def test_matrices_that_change(rng, way, names):
    system, (ys, us) = reference.random_system(rng, 5, 2, inputs=2), record(rng, 2, 60)
    changes = changing(rng, system, names, 60)
    theirs = textbook(system, changes, ys, us).smooth()
    wanted = theirs.smoothed_state.T, np.einsum("iik->ki", theirs.smoothed_state_cov)
    assert_like(way, fastttkf.smooth(fastttkf.Model(**system), ys, us, **changes), wanted)


@pytest.mark.parametrize("kept_bytes", [2**28, 0], ids=["whole", "in pieces"])
def test_changing_regressors_from_a_diffuse_start_give_least_squares(rng, monkeypatch, kept_bytes):
    monkeypatch.setattr(smoother, "KEPT_BYTES", kept_bytes)
    X, y = rng.standard_normal((50, 6)) * [1, 1e3, 1e-3, 1, 1, 1], rng.standard_normal(50)
    model = fastttkf.Model(1, np.ones((1, 6)), 0, 1, P0="diffuse")
    means, variances = fastttkf.smooth(model, y, C=X[:, None])
    assert_allclose(means, [np.linalg.lstsq(X, y)[0]] * 50, rtol=1e-5)
    assert_allclose(variances, [np.linalg.inv(X.T @ X).diagonal()] * 50, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("decay", "noise", "start"),
    [(0.9, 0.01, "stationary"), (1, 0.1, None), (1, 0, 3), (-0.5, 1, 0)],
)
@pytest.mark.parametrize("every", [1, 3])
def test_grid_under_clouds(rng, monkeypatch, decay, noise, start, every):
    Q = fastttkf.kron(triangle(7, 2), triangle(9, 3))
    C = scipy.sparse.eye_array(63, format="csr")[::every]
    model = fastttkf.Model(decay, C, Q, noise, P0=start, x0=1)
    ys = reference.with_gaps(rng, rng.standard_normal((20, model.outputs)), 0.3)
    ys[4:8, :20] = ys[0] = np.nan
    theirs = fastttkf.smooth(model, ys)
    monkeypatch.setattr(smoothing, "EXACT_UP_TO", 0)
    ours = fastttkf.smooth(model, ys)
    unknown = theirs[1] > 1e-9
    assert_like("large", (ours[0], ours[1][unknown]), (theirs[0], theirs[1][unknown]))


@pytest.mark.slow
def test_plan_of_a_sampled_grid_stands_in_for_its_model(rng):
    Q = fastttkf.kron(np.diag(np.arange(1, 7.0)) + triangle(6, 2), triangle(7, 2))
    model = fastttkf.Model(1, scipy.sparse.eye_array(42, format="csr")[::4], Q, 0.5, P0=Q)
    ys = rng.standard_normal((9, model.outputs))
    plan = fastttkf.compile(model, "steady")
    assert_allclose(fastttkf.smooth(plan, ys), fastttkf.smooth(model, ys), atol=1e-9)


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_steady_plan_agrees_with_statsmodels_from_the_steady_state(rng, way, radius, share):
    system, (ys, us) = reference.random_system(rng, 6, 3, inputs=2), record(rng, 3, 200, share)
    system |= {"A": reference.stable(rng, 6, radius), "P0": None}
    means, variances = fastttkf.smooth(fastttkf.compile(fastttkf.Model(**system), "steady"), ys, us)
    system["P0"] = reference.steady_gain(*(system[name] for name in "ACQR"))[1]
    assert_like(way, (means, variances), statsmodels(system, ys, us))


@pytest.mark.slow
def test_large_model_is_smoothed_with_honest_variances():
    field = Field(48, 20)
    gaps = field.knocked_out("bursts", np.zeros((60, 20)))
    model, records = field.model(P0=1), [field.record(60) for _ in range(8)]
    variances = fastttkf.smooth(model, gaps)[1]
    errors = [
        smoothing._smooth_model(model, Record(ys + gaps), Pace(None), rated=False)[0] - states
        for states, ys in records
    ]
    assert 0.85 < np.mean(np.square(errors)) / variances.mean() < 1.15
    assert np.mean(np.square(errors)) < 0.7 * np.mean([states**2 for states, _ in records])


def test_smoother_cautions_of_data_in_another_unit(rng, way):
    model = fastttkf.Model(0.5, 1, 1, 1)
    for given in (model, fastttkf.compile(model, "steady")):
        with pytest.warns(fastttkf.Caution, match="further from their forecasts"):
            fastttkf.smooth(given, 10 * rng.standard_normal(50))


def test_record_may_hold_none_and_must_fit_the_model():
    model = fastttkf.Model(0.9, [[1], [2]], 1, 1, B=1)
    ours = fastttkf.smooth(model, [[1, None], None, [2, 3]])
    assert_allclose(ours, fastttkf.smooth(model, [[1, np.nan], [np.nan] * 2, [2, 3]], [0, 0, 0]))
    with pytest.raises(fastttkf.InputError, match="are 2x3 but the model has 2 outputs"):
        fastttkf.smooth(model, np.ones((2, 3)))
    with pytest.raises(fastttkf.InputError, match="3 frames of measurements but 2 of inputs"):
        fastttkf.smooth(model, np.ones((3, 2)), [1, 2])


@pytest.mark.parametrize("method", ["dense", "steady"])
def test_run_writes_each_estimate_with_its_variances(shell, rng, method):
    system, (ys, us) = reference.random_system(rng, 4, 2, inputs=2), record(rng, 2)
    system["P0"] = reference.steady_gain(*(system[name] for name in "ACQR"))[1]
    np.savez("model.npz", **system), np.save("y.npy", ys), np.save("u.npy", us)
    shell("compile", "model.npz", "--method", method)
    longer = np.vstack([ys, np.full((3, 2), np.nan)]), np.vstack([us, np.zeros((3, 2))])
    theirs = textbook(system, {}, *longer).smooth()
    common = "run", "model.ttkf", "y.npy", "--inputs", "u.npy", "-o", "x.npy", "--checkpoint", "end"
    for estimate in ("predicted", "filtered", "smoothed"):
        options = ["--estimate", estimate, "--variances", "v.npy", "--forecast", 3]
        shell(*common, *options)
        means, covariances = (getattr(theirs, f"{estimate}_state{end}") for end in ("", "_cov"))
        assert_allclose(np.load("x.npy"), means.T[-43:], atol=1e-5)
        assert_allclose(fastttkf.restore("end").mean, theirs.predicted_state[:, 40], atol=1e-5)
        assert_allclose(np.load("v.npy"), np.einsum("iik->ki", covariances)[-43:], atol=1e-5)
