import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.methods.dense import smoother
from tests import reference
from tests.fields import Field


def statsmodels(system, ys, us):
    theirs = reference.statsmodels_filter([system] * len(ys), ys, us, system["x0"], system["P0"])
    result = theirs.smooth()
    return result.smoothed_state.T, np.einsum("iik->ki", result.smoothed_state_cov)


def record(rng, p, frames=40, share=0.3):
    ys = reference.with_gaps(rng, rng.standard_normal((frames, p)), share)
    ys[5:9] = np.nan if share else 0
    return ys, rng.standard_normal((frames, 2))


@pytest.mark.parametrize("kept_bytes", [2**28, 0], ids=["whole", "in pieces"])
@pytest.mark.parametrize("singular", [None, "Q", "R", "A"])
@pytest.mark.parametrize(("n", "p"), [(5, 2), (3, 40)])
def test_exact_smoother_agrees_with_statsmodels(rng, monkeypatch, n, p, singular, kept_bytes):
    monkeypatch.setattr(smoother, "_KEPT_BYTES", kept_bytes)
    system, (ys, us) = reference.random_system(rng, n, p, inputs=2), record(rng, p)
    if singular:
        system[singular] = np.diag(np.arange(len(system[singular])) > 0) * (singular != "Q") * 1.0
    ours = fastttkf.smooth(fastttkf.Model(**system), ys, us)
    assert_allclose(ours, statsmodels(system, ys, us), atol=1e-8)


def test_very_wide_start_gives_the_least_squares_line(rng):
    y, basis = 1000 + rng.standard_normal(30), np.vander(np.arange(30.0), 2, increasing=True)
    line = fastttkf.Model([[1, 1], [0, 1]], [[1, 0]], 0, 1, P0=1e14)
    means, variances = fastttkf.smooth(line, y)
    assert_allclose(means[0], np.linalg.lstsq(basis, y)[0], rtol=1e-6)
    assert_allclose(variances[0], np.linalg.inv(basis.T @ basis).diagonal(), rtol=1e-6)


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_steady_smoother_agrees_with_statsmodels_from_the_steady_state(rng, radius, share):
    system, (ys, us) = reference.random_system(rng, 6, 3, inputs=2), record(rng, 3, 200, share)
    system |= {"A": reference.stable(rng, 6, radius), "P0": None}
    means, variances = fastttkf.smooth(fastttkf.compile(fastttkf.Model(**system), "steady"), ys, us)
    system["P0"] = reference.steady_gain(*(system[name] for name in "ACQR"))[1]
    assert variances is None
    assert_allclose(means, statsmodels(system, ys, us)[0], atol=1e-8)


@pytest.mark.slow
def test_large_model_is_smoothed_better_than_it_is_filtered(rng):
    field = Field(23, 20)
    (states, ys), running = field.record(80), fastttkf.compile(field.model(), "steady").filter()
    ys = reference.with_gaps(rng, ys)
    means, variances = fastttkf.smooth(field.model(), ys)
    filtered = np.array([(running.update(y).copy(), running.predict())[0] for y in ys])
    assert variances is None
    assert_allclose(means[-1], filtered[-1], atol=0.01)
    assert np.mean((means - states)[20:] ** 2) < 0.9 * np.mean((filtered - states)[20:] ** 2)


def test_smoother_under_a_fixed_gain_cautions_of_data_in_another_unit(rng):
    plan = fastttkf.compile(fastttkf.Model(0.5, 1, 1, 1), "steady")
    with pytest.warns(fastttkf.Caution, match="further from their forecasts"):
        fastttkf.smooth(plan, 10 * rng.standard_normal(50))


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
    theirs = reference.statsmodels_filter(
        [system] * 40, ys, us, system["x0"], system["P0"]
    ).smooth()
    common = "run", "model.ttkf", "y.npy", "--inputs", "u.npy", "-o", "x.npy", "--checkpoint", "end"
    for estimate in ("predicted", "filtered", "smoothed"):
        options = ["--estimate", estimate, "--variances", "v.npy"]
        if (method, estimate) == ("steady", "smoothed"):
            assert "only a plan of method 'dense'" in shell.fails(*common, *options)
            del options[2:]
        shell(*common, *options)
        means, covariances = (getattr(theirs, f"{estimate}_state{end}") for end in ("", "_cov"))
        assert_allclose(np.load("x.npy"), means.T[-40:], atol=1e-5)
        assert_allclose(fastttkf.restore("end").mean, theirs.predicted_state[:, -1], atol=1e-5)
        if len(options) > 2:
            assert_allclose(np.load("v.npy"), np.einsum("iik->ki", covariances)[-40:], atol=1e-5)
