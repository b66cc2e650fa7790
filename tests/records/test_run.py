import _thread
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.methods.steady import compiler as steady
from fastttkf.records import pace
from tests import plans, reference
from tests.records.changing import changing, textbook
from tests.scenes import triangle

QUICK = ("dense", "steady", "tt")
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in plans.NAMES]
WALK = fastttkf.Model(1, 1, 1, 1)


def case(rng, n=5, p=3, frames=40, share=0.3):
    system = reference.random_system(rng, n, p, inputs=2)
    ys = reference.with_gaps(rng, rng.standard_normal((frames, p)), share)
    return system, ys, rng.standard_normal((frames, 2))


def assert_agrees(ours, theirs, tolerance=1e-9):
    assert_allclose(ours.filtered, theirs.filtered_state.T, atol=tolerance)
    assert_allclose(ours.predicted, theirs.predicted_state.T[1:], atol=tolerance)
    assert_allclose(ours.variances, np.einsum("iik->ki", theirs.filtered_state_cov), atol=tolerance)
    assert_allclose(ours.innovations, theirs.forecasts_error.T, atol=tolerance)
    assert_allclose(ours.log_likelihood, theirs.llf, rtol=tolerance)


@pytest.mark.parametrize("names", ["", "ABCDQR", "C", "BD"])
@pytest.mark.parametrize(("n", "share"), [(3, 0.3), (9, 0.3), (9, 0)])
def test_run_agrees_with_statsmodels(rng, n, share, names):
    system, ys, us = case(rng, n, frames=200, share=share)
    changes = changing(rng, system, names, 200)
    ours = fastttkf.run(fastttkf.Model(**system), ys, us, **changes)
    assert_agrees(ours, textbook(system, changes, ys, us).filter())


def test_matrices_that_change_come_in_every_form_of_a_model(rng):
    system, ys, us = case(rng, 3, 3)
    scalars, vectors = rng.random(40), rng.random((40, 3))
    scalars[7] = vectors[9, 1] = 0
    whole = {"R": scalars[:, None, None] * np.eye(3), "Q": vectors[:, None] * np.eye(3)}
    theirs = textbook(system, whole, ys, us).filter()
    mixed = [scipy.sparse.csr_array(m) if k % 2 else m.diagonal() for k, m in enumerate(whole["Q"])]
    for Q in (vectors, vectors.tolist(), mixed):
        assert_agrees(fastttkf.run(fastttkf.Model(**system), ys, us, R=scalars, Q=Q), theirs)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"R": [1, 2]}, "R has the length 2; give one for each of the 3 frames"),
        ({"A": 0.5}, "A is one matrix"),
        ({"Q": [1, -1, 1]}, "frame 1: Q has the negative variance"),
        ({"C": [1, 1, np.nan]}, "C holds NaN at index 2"),
        ({"C": np.ones((3, 2, 2))}, "C is 2x2"),
        ({"B": [1, 1, 1]}, "the model has no inputs"),
    ],
)
def test_bad_changes_are_named(changes, words):
    for function in (fastttkf.run, fastttkf.smooth):
        with pytest.raises(fastttkf.InputError, match=words):
            function(WALK, [1, 2, 3], **changes)


@pytest.mark.parametrize("name", EACH)
def test_every_method_gives_the_numbers_of_its_own_steps(name):
    plan = plans.small_plan(name)
    ys, running = plans.measurements(plan, 20), plan.filter()
    result = fastttkf.run(plan, ys)
    everything = range(plan.states)
    for k, y in enumerate(ys):
        running.update(y)
        assert_array_equal(result.filtered[k], running.values(everything))
        if result.variances is not None:
            assert_allclose(result.variances[k], running.variance(everything), rtol=1e-5)
        if plan.method != "controller":
            assert_array_equal(result.innovations[k], running.innovation)
        running.predict()
        assert_array_equal(result.predicted[k], running.values(everything))
    if plan.method != "controller":
        assert_allclose(result.forecast(3)[0][0], result.predicted[-1], rtol=1e-12)


@pytest.mark.slow
def test_sensors_move_under_a_method_without_a_dense_mean(rng):
    plan = plans.small_plan("dictionary")
    rows = [fastttkf.kron(*(rng.standard_normal((1, n)) for n in (2, 3))) for _ in range(9)]
    ys, running = rng.standard_normal(9), plan.filter()
    for C, y in zip(rows, ys, strict=True):
        running.retune(C=C)
        running.step(y)
    result = fastttkf.run(plan, ys, C=rows)
    assert_array_equal(result.predicted[-1], running.values(range(6)))
    with pytest.raises(fastttkf.InputError, match="gives no likelihood"):
        _ = result.log_likelihood


@pytest.mark.parametrize(("p", "share"), [(3, 0), (3, 0.3), (140, 0.1)])
def test_fixed_gain_has_the_likelihood_of_a_steady_start(rng, p, share):
    system, ys, us = case(rng, 5, p, share=share)
    system["P0"] = reference.steady_gain(*(system[name] for name in "ACQR"))[1]
    ours = fastttkf.run(fastttkf.compile(fastttkf.Model(**system), "steady"), ys, us)
    assert_agrees(ours, textbook(system, {}, ys, us).filter(), 1e-5)


@pytest.mark.parametrize("grid", [True, False])
def test_plan_without_the_innovations_covariance_gets_it_from_the_model(rng, monkeypatch, grid):
    monkeypatch.setattr("fastttkf.methods.dense.compiler.FALLBACK_UP_TO", 0)
    monkeypatch.setattr(steady, "_FEW_OUTPUTS", 0)
    monkeypatch.setattr(steady.gap_memory, "MOST_OUTPUTS", 0)
    monkeypatch.setattr(steady.sampled, "_RICCATI_UP_TO", 0 if grid else 100)
    Q, C = fastttkf.kron(triangle(4, 2), triangle(5, 2)), np.eye(20)[::3]
    model = fastttkf.Model(0.9, scipy.sparse.csr_array(C), Q, 0.5)
    ys = rng.standard_normal((30, 7))
    result = fastttkf.run(model, ys)
    assert "steady" in repr(result)
    P0 = reference.steady_gain(0.9 * np.eye(20), C, Q.to_dense(), 0.5 * np.eye(7))[1]
    exact = fastttkf.compile(fastttkf.Model(0.9, C, Q, 0.5, P0=P0), "dense")
    assert result.log_likelihood == pytest.approx(fastttkf.run(exact, ys).log_likelihood, rel=1e-3)


def test_forecast_is_a_record_that_goes_on_unmeasured(rng):
    system, ys, us = case(rng)
    ys[30:] = np.nan
    theirs = textbook(system, {}, ys, us).filter()
    result = fastttkf.run(fastttkf.Model(**system), ys[:30], us[:30])
    for _ in range(2):
        means, variances = result.forecast(10, us[30:])
        assert_allclose(means, theirs.predicted_state.T[30:40], atol=1e-9)
        assert_allclose(variances, np.einsum("iik->ki", theirs.predicted_state_cov)[30:40])
    with pytest.raises(fastttkf.InputError, match="has 3 steps but 10 of inputs"):
        result.forecast(3, us[30:])


@given(st.lists(st.floats(-3, 3) | st.none(), min_size=2, max_size=20), st.integers(1, 19))
def test_likelihood_of_a_record_is_that_of_its_start_times_that_of_the_rest(ys, cut):
    cut = min(cut, len(ys) - 1)
    ys = np.array(ys, float)
    start = fastttkf.run(WALK, ys[:cut])
    x0, P0 = (part.item() for part in start.forecast(1))
    rest = fastttkf.run(fastttkf.Model(1, 1, 1, 1, x0=x0, P0=P0), ys[cut:])
    whole = fastttkf.run(WALK, ys).log_likelihood
    assert start.log_likelihood + rest.log_likelihood == pytest.approx(whole)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2020-01-31", periods=4, freq="ME"), pd.Timestamp("2020-05-31")),
        (pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-05"]), pd.Timestamp("2020-01-07")),
        (pd.period_range("1999", periods=4, freq="Y"), pd.Period("2003", "Y")),
        (pd.Index([1871, 1873, 1875]), 1877),
        (pd.Index(list("abc")), 1),
    ],
)
def test_pandas_index_comes_back(index, following):
    values = [1.0, None, 2.0, 3.0][: len(index)]
    series = pd.Series(values, index, "Float64", name="flow")
    result, plain = fastttkf.run(WALK, series), fastttkf.run(WALK, values)
    for name in ("filtered", "predicted", "variances", "innovations"):
        assert getattr(result, name).index.equals(index)
        assert_array_equal(getattr(result, name), getattr(plain, name))
    assert list(result.innovations) == ["flow"]
    assert [table.index[0] for table in result.forecast(2)] == [following] * 2
    means, _ = fastttkf.smooth(WALK, series)
    assert means.to_frame().index.equals(means.index)
    assert means.index.equals(index)
    assert_array_equal(means[:, 0], fastttkf.smooth(WALK, values)[0][:, 0])
    assert type(means + 1) is np.ndarray
    assert type(means.mean()) is np.float64


def test_inputs_with_another_index_are_refused():
    model = fastttkf.Model(1, 1, 1, 1, B=1)
    with pytest.raises(fastttkf.InputError, match="another index"):
        fastttkf.run(model, pd.Series([1, 2]), pd.Series([1, 2], [1, 0]))
    with pytest.raises(fastttkf.InputError, match="another index than Q"):
        fastttkf.run(model, pd.Series([1, 2]), Q=pd.Series([1, 2], [1, 0]))


@pytest.mark.parametrize("gap", [40, 60, 75, 100, 200])
def test_unstable_state_after_a_long_gap_is_right_or_cautioned(gap):
    """So wide a prior says nothing, and the first measurement after it stands alone."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fastttkf.Caution)
        result = fastttkf.run(fastttkf.Model(1.5, 1, 1, 1), [1, 2, *[None] * gap, 1])
    right = np.allclose([result.filtered[-1], result.variances[-1]], 1, rtol=0.05)
    assert right or "more digits" in str(caught[0].message)
    assert gap > 70 or not caught


def test_diffuse_start_takes_its_units_from_all_the_rows(rng):
    X = np.column_stack([np.ones(48), np.sin(2 * np.pi * np.arange(6, 54) / 12)])
    y, model = rng.standard_normal(48), fastttkf.Model(1, [[1, 1]], 0, 1, P0="diffuse")
    wanted = np.linalg.lstsq(X, y)[0]
    assert_allclose(fastttkf.run(model, y, C=X[:, None]).filtered[-1], wanted, rtol=1e-6)
    assert_allclose(fastttkf.smooth(model, y, C=list(X[:, None]))[0], [wanted] * 48, rtol=1e-6)


@pytest.mark.slow
def test_pandas_is_not_imported():
    code = (
        "import fastttkf as f, sys; f.run(f.Model(1, 1, 1, 1), [1]); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"False"


def test_long_run_shows_progress_and_stops_at_ctrl_c(monkeypatch):
    monkeypatch.setattr(pace, "_BETWEEN_LINES", 0)
    lines = []

    def show(line):
        lines.append(line)
        if len(lines) == 3:
            threading.Thread(target=_thread.interrupt_main).start()

    with pytest.raises(KeyboardInterrupt):
        fastttkf.run(WALK, np.full(10**7, np.nan), progress=show)
    assert lines[-1].endswith("of 10000000")
    assert int(lines[-1].split()[1]) < 5 * 10**6


def test_what_would_not_fit_in_memory_is_refused_before_compiling():
    huge = fastttkf.Model(1, fastttkf.kron(*[np.ones((1, 100))] * 6), 0, 1)
    for function in (fastttkf.run, fastttkf.smooth):
        with pytest.raises(fastttkf.InputError, match="keeping 2 frames of 1000000000000 states"):
            function(huge, [1, 2])


def test_failure_names_its_frame_and_a_caution_comes_once():
    with pytest.raises(fastttkf.Diverged, match="frame 1: the estimate stopped being finite"):
        fastttkf.run(fastttkf.Model(1e100, 1, 0, 1, x0=1e150, P0=0), [None] * 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fastttkf.Caution)
        result = fastttkf.run(WALK, 100 * (-1) ** np.arange(50))
    assert len(caught) == 1
    assert np.isfinite(result.filtered).all()
