import contextlib
import copy
import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.fields import Field
from tests.optics import WIND, telescope

UNSTABLE_WITH_A_GAP = {"A": [[0.3, 0.2], [-1.7, -0.2]], "C": [[1.1, -1.3], [0.6, -1]]}


def settled(A, C, Q, R, **others):
    """The exact filter, started from its steady state."""
    return reference.Kalman(A, C, Q, R, P0=reference.steady_gain(A, C, Q, R)[1], **others)


@pytest.mark.parametrize(("n", "p", "share"), [(1, 1, 0.5), (7, 3, 0.3), (20, 50, 0.9), (30, 9, 1)])
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float64", 2e-5), pytest.param("float32", 2e-3, marks=pytest.mark.slow)],
)
def test_steady_at_full_gap_rank_equals_the_exact_filter(rng, n, p, share, dtype, tolerance):
    system = reference.random_system(rng, n, p, inputs=2)
    del system["P0"]
    ours = fastttkf.compile(fastttkf.Model(**system), "steady", dtype=dtype).filter()
    theirs, ys = settled(**system), rng.standard_normal((200, p))
    ys[2:20] = reference.with_gaps(rng, ys[2:20], share)
    for y, u in zip(ys, rng.standard_normal((200, 2)), strict=True):
        assert_allclose(ours.update(y, u), theirs.update(y, u), atol=tolerance)
        assert_allclose(ours.variance(range(n)), theirs.P.diagonal(), rtol=tolerance)
        assert_allclose(ours.predict(u), theirs.predict(u), atol=tolerance)
    assert not ours._runner.engine.state["gap_active"][0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"gap_rank": 16}], ids=["default", "rank 16"])
@pytest.mark.parametrize("kind", ["dead", "bursts"])
def test_lost_probes_cost_almost_nothing_and_the_variances_stay_honest(kind, options):
    field = Field(16, 24, length=2.5)
    states, ys = field.record(160)
    ours = fastttkf.compile(field.model(), "steady", excess=0, **options).filter()
    A, C, Q, R = field.matrices()
    theirs, errors = reference.Kalman(A, C, Q, R, x0=np.zeros(256), P0=Q), []
    for x, y in zip(states, field.knocked_out(kind, ys), strict=True):
        errors.append([np.mean((each.update(y) - x) ** 2) for each in (ours, theirs)])
        ratios = ours.variance(range(256)) / theirs.P.diagonal()
        ours.predict(), theirs.predict()
    assert ours.plan.method == "steady"
    assert np.divide(*np.sum(errors[30:], axis=0)) < 1.01
    assert 0.8 < ratios.min() <= ratios.max() < 1.25


@pytest.mark.slow
def test_compressed_gain_follows_gaps_when_asked(rng):
    line = 0.6 * np.eye(14) + 0.28 * np.eye(14, k=1) + 0.1 * np.eye(14, k=-1)
    kernel = np.exp(-abs(np.subtract.outer(range(14), range(14))) / 3)
    model = fastttkf.Model(fastttkf.kron(line, line), 1, fastttkf.kron(kernel, kernel), 2.0)
    plan = fastttkf.compile(model, "steady", gap_rank=196)
    assert plan.details()["ranks"]
    matrices = [getattr(model, name).to_dense() for name in "ACQR"]
    states, ys = reference.simulate(rng, *matrices, 60)
    ys[:, :70] = np.nan
    ours, exact = (
        np.mean((reference.run(each, ys)[:-1] - states[1:]) ** 2)
        for each in (plan.filter(), settled(*matrices))
    )
    assert ours < 1.04 * exact
    with pytest.warns(fastttkf.Caution, match="does not follow"):
        fastttkf.compile(model, "steady").filter().step(ys[0])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_estimate_that_keeps_growing_raises_and_is_kept(rng, unit):
    blocks = {name: np.array(block) for name, block in UNSTABLE_WITH_A_GAP.items()}
    model = fastttkf.Model(**blocks, Q=unit**2, R=0.01 * unit**2)
    model.hints = model.hints._replace(fixed_pace=True)
    running = fastttkf.compile(model, "steady").filter()
    with pytest.raises(fastttkf.Diverged, match="keeps growing"):  # noqa: PT012
        for _ in range(20):
            before = running.mean.copy()
            running.step([unit * rng.standard_normal(), np.nan])
    assert_array_equal(running.mean, before)
    assert np.isfinite(running.step([0.0, 0.0])).all()


def test_far_start_and_sudden_calm_are_not_taken_for_growth(rng):
    model = telescope(6, **WIND)
    ys, running = fastttkf.ao.simulate(model, 300)[0], fastttkf.compile(model).filter()
    ys[100:200] *= 1e-6
    ys[:5] *= 1e6
    assert np.isfinite(reference.run(running, reference.with_gaps(rng, ys, 0.1))).all()


def test_step_with_gaps_allocates_nothing_and_its_checkpoint_goes_on(rng):
    running = fastttkf.compile(Field(10, 20).model(), "steady", gap_rank=30).filter()
    y = reference.with_gaps(rng, np.ones(20), 0.3)
    assert_allocates_nothing(lambda: running.step(y))
    twin, swapped = copy.deepcopy(running), copy.deepcopy(running)
    swapped.swap(running.plan)
    for other in (twin, swapped):
        assert_array_equal(other.variance(range(100)), running.variance(range(100)))
    assert_array_equal(twin.step(y), running.step(y))


@pytest.mark.slow
@settings(max_examples=14)
@given(
    copies=st.sampled_from([2, 64, 65, 256, 257]),
    method=st.sampled_from(["auto", "steady"]),
    gaps=st.sampled_from(["none", "one", "scattered", "dead"]),
    wide=st.booleans(),
    seed=st.integers(0, 99),
)
def test_error_is_in_line_with_the_claimed_variance_or_the_user_is_told(
    copies, method, gaps, wide, seed
):
    rng = np.random.default_rng(seed)
    block = reference.random_system(rng, 2, 2) | {"R": 10.0 ** rng.uniform(-2, 1) * np.eye(2)}
    block |= UNSTABLE_WITH_A_GAP if seed % 3 == 0 else {}
    given = {name: scipy.sparse.kron(np.eye(copies), block[name]) for name in "ACQR"}
    matrices, start = [m.toarray() for m in given.values()], {"P0": 1e6} if wide else {}
    states, ys = reference.simulate(rng, *matrices, 24, 1e3 if wide else 1)
    lost = {"one": np.s_[:, 1], "dead": np.s_[:, 1::2], "scattered": rng.random(ys.shape) < 0.2}
    ys[lost.get(gaps, [])] = np.nan
    with warnings.catch_warnings(), contextlib.suppress(fastttkf.Caution, fastttkf.Diverged):
        warnings.simplefilter("error", fastttkf.Caution)
        running, surprises = fastttkf.compile(fastttkf.Model(**given, **start), method).filter(), []
        for x, y in zip(states, ys, strict=True):
            surprises.append((running.update(y) - x) ** 2 / running.variance(range(len(x))))
            running.predict()
        assert 0.4 < np.mean(surprises[6:]) < 2
        assert np.max(surprises[6:]) < 40
