import functools
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.methods.compiling import compile_untried
from fastttkf.methods.tt import engine as tt
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.fields import Field

MODES, OUTPUT_MODES = (2, 3, 4), (3, 2, 2)
FORMS = {
    "scalar": (1, {}),
    "matrix": (5, {}),
    "element": (7, {"update": "block"}),
    "block": (7, {"block": 3}),
    "rows": (7, {"update": "rows"}),
    "spread": (12, {"update": "spread"}),
}


def case(form, rng, modes=MODES, output_modes=OUTPUT_MODES):
    """A random system for one form of the update, its Model, and the options of that form."""
    p, options = FORMS[form]
    n, p = int(np.prod(modes)), int(np.prod(output_modes)) if form == "spread" else p
    system, shapes = reference.random_system(rng, n, p, inputs=2), {"modes": modes}
    if form in ("element", "block", "rows", "spread"):
        system["R"] = np.diag(rng.uniform(0.5, 2, p))
    if form == "spread":
        shapes["output_modes"] = output_modes
    given = dict(system)
    if form in ("element", "block"):
        system["C"] = np.eye(n)[rng.integers(n, size=p)] * rng.uniform(1, 2, (p, 1))
        given["C"] = scipy.sparse.csr_array(system["C"])
    return system, fastttkf.Model(**given, **shapes), options


def running(model, **options):
    """tests/trial has the trial, which takes far longer than most of these tests."""
    return compile_untried(model, "tt", **options).filter()


@pytest.mark.parametrize("rounding", ["svd", "otr", "rto", "tsr"])
@pytest.mark.parametrize("form", FORMS)
def test_full_rank_tt_filter_equals_dense_filter(rng, form, rounding):
    system, model, options = case(form, rng)
    ours, theirs = running(model, rounding=rounding, **options), reference.Kalman(**system)
    measurements = rng.standard_normal((8, model.outputs))
    measurements[4:], measurements[6] = reference.with_gaps(rng, measurements[4:], 0.3), np.nan
    for y, u in zip(measurements, rng.standard_normal((8, 2)), strict=True):
        assert_allclose(ours.update(y, u), theirs.update(y, u), atol=1e-8)
        assert_allclose(ours.predict(u), theirs.predict(u), atol=1e-8)
    assert isinstance(ours.mean, fastttkf.TT)
    assert_allclose(ours.covariance, theirs.P, atol=1e-8)
    assert_allclose(ours.values([0, 23]), theirs.x[[0, 23]], atol=1e-8)
    assert_allclose(ours.variance(range(24)), theirs.P.diagonal(), atol=1e-8)
    assert max(ours.discarded.values()) < 1e-8


@pytest.mark.parametrize("form", ["scalar", "matrix", "block"])
def test_several_state_vectors_equal_as_many_filters(rng, form):
    system, model, options = case(form, rng)
    ours = running(model, vectors=3, **options)
    theirs = [reference.Kalman(**system) for _ in range(3)]
    for y, u in zip(rng.standard_normal((4, model.outputs, 3)), rng.random((4, 2)), strict=True):
        expected = np.transpose([each.step(y[:, k], u) for k, each in enumerate(theirs)])
        assert_allclose(ours.step(y, u), expected, atol=1e-8)
    assert_allclose(ours.values([5]), expected[[5]], atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_c_and_r_may_change_with_every_step(rng, form):
    system, model, options = case(form, rng)
    ours, theirs = running(model, **options), reference.Kalman(**system)
    for y in rng.standard_normal((4, model.outputs)):
        changed, other, _ = case(form, rng)
        ours.retune(C=other.C, R=changed["R"])
        theirs.C, theirs.R = changed["C"], changed["R"]
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-8)
    with pytest.raises(fastttkf.InputError, match="R has the negative variance"):
        ours.retune(C=model.C, R=-1)
    assert_allclose(ours.step(y), theirs.step(y), atol=1e-8)


@pytest.mark.parametrize("form", ["matrix", "spread"])
def test_skipping_the_covariance_update_leaves_it_to_the_prediction(rng, form):
    system, model, options = case(form, rng)
    ours, theirs = running(model, update_covariance=False, **options), reference.Kalman(**system)
    for y in rng.standard_normal((3, model.outputs)):
        prior = theirs.P
        theirs.update(y)
        theirs.P = prior
        assert_allclose(ours.step(y), theirs.predict(), atol=1e-8)


@pytest.mark.slow
def test_rank_one_inverse_keeps_the_noise(rng):
    C, P = (
        [rng.standard_normal((n + 1, n)) for n in MODES],
        [reference.covariance(rng, n) for n in MODES],
    )
    model = fastttkf.Model(1, fastttkf.kron(*C), 0, 3.0, P0=fastttkf.kron(*P))
    ours, y = running(model, rank=1, state_rank=99), rng.standard_normal(60)
    C, P = (functools.reduce(np.kron, factors) for factors in (C, P))
    assert_allclose(ours.update(y), P @ C.T @ np.linalg.solve(C @ P @ C.T + 3 * np.eye(60), y))
    assert ours.discarded["inverse residual"] < 1e-11
    assert ours.discarded["inverse"] == 0  # No iteration was needed.


@pytest.mark.parametrize("rounding", ["svd", "otr"])
def test_discarded_is_the_true_rounding_error(rng, rounding):
    system, _, _ = case("matrix", rng)
    system |= {"x0": None, "P0": np.eye(24)}
    model = fastttkf.Model(**system, modes=MODES)
    ours = running(model, rank=3, state_rank=2, rounding=rounding, shrinkage=0)
    theirs, y = reference.Kalman(**system), rng.standard_normal(5)
    pairs = {"mean": (ours.update(y), theirs.update(y)), "covariance": (ours.covariance, theirs.P)}
    for name, (rounded, exact) in pairs.items():
        error = np.linalg.norm(np.asarray(rounded) - exact) / np.linalg.norm(exact)
        assert ours.discarded[f"updated {name}"] == pytest.approx(error)
    assert (max(ours.mean.ranks), max(ours.covariance.ranks)) == (2, 3)


@pytest.mark.parametrize("update", ["matrix", "rows"])
@pytest.mark.parametrize("rank", [1, 2, 4, 8])
def test_constants_under_a_quiet_sensor_are_found_at_any_rank(rng, rank, update):
    C, x = rng.standard_normal((6, 24)), rng.standard_normal(24)
    ours = running(fastttkf.Model(1, C, 0, 1e-6, modes=MODES), rank=rank, update=update)
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always")
        for _ in range(200):
            ours.step(C @ x + rng.normal(0, 1e-3, 6))
            assert ours.variance(range(24)).min() >= 0
    messages = [str(each.message) for each in cautions]
    assert len({message for message in messages if "raise rank" in message}) == len(messages)
    assert_allclose(C @ ours.mean.to_dense(), C @ x, atol=0.02)
    assert (ours.mean.to_dense() - x).std() < 1.2 * x.std()


def test_divergence_keeps_the_last_good_state(rng):
    ours = running(fastttkf.Model(1, [[1, 2], [2, 4]], 0, 0, x0=[1, 2]))
    with pytest.raises(fastttkf.Diverged, match="stopped being positive.*raise R"):
        ours.step([1, 2])
    assert_allclose(ours.mean, [1, 2])
    assert_allclose(ours.covariance, np.eye(2), atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "limit"), [(1, 1.5), (4, 1.25), (16, 1.15)])
def test_smooth_field_under_quiet_probes_stays_near_the_exact_filter(rank, limit):
    field = Field(32)
    start = {"P0": fastttkf.kron(10 * field.W, field.W)}
    states, ys = field.record(8 if rank > 4 else 30, first=10**0.5 * field.noise(1)[0])
    ours = running(field.model(**start), rank=rank)
    theirs = reference.Kalman(*field.matrices(), P0=start["P0"].to_dense())
    error, exact = (
        np.mean((reference.run(each, ys)[:-1] - states[1:]) ** 2) for each in (ours, theirs)
    )
    assert error < limit * exact
    assert 0.5 < ours.variance(range(1024)).mean() / error < 3


@pytest.mark.parametrize("probes", [8, 32, 36])
def test_memory_follows_the_ranks_and_not_the_outputs(probes):
    model = Field(160, probes).model()
    assert compile_untried(model, "tt").details()["buffer_bytes"] < 2e8


def test_rounding_of_the_start_is_reported_and_cautioned_where_it_matters(rng):
    x0, rough = rng.standard_normal(1024), reference.covariance(rng, 256)

    def details(modes, **start):
        model = fastttkf.Model(0.9, np.ones((1, np.prod(modes))), 1, 1, modes=modes, **start)
        return fastttkf.compile(model, "tt", rank=4, state_rank=16).details()

    with pytest.warns(fastttkf.Caution, match="rounding x0.*raise state_rank, up to 32"):
        lost = details((32, 32), x0=x0)["x0_rounding_error"]
    values = np.linalg.svd(x0.reshape(32, 32), compute_uv=False)
    assert lost == pytest.approx(np.linalg.norm(values[16:]) / np.linalg.norm(values))
    with pytest.warns(fastttkf.Caution, match="rounding P0.*raise rank"):
        details((16, 16), P0=rough)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert details((32, 32), x0=x0, P0=1e4)["x0_rounding_error"] == pytest.approx(lost)


def test_unstable_model_stays_symmetric_and_exact(rng):
    system = reference.random_system(rng, 6, 3) | {"A": reference.stable(rng, 6, radius=1.3)}
    ours, theirs = running(fastttkf.Model(**system)), reference.Kalman(**system)
    for y in rng.standard_normal((400, 3)):
        assert_allclose(ours.step(y), theirs.step(y), atol=1e-7)


@pytest.mark.parametrize(("options", "method"), [({}, "dictionary"), ({"rank": 4}, "tt")])
def test_billion_states_from_kronecker_factors(options, method, rng):
    turns = [np.linalg.qr(rng.standard_normal((2, 2)))[0] for _ in range(30)]
    rows = [row / np.linalg.norm(row) for row in rng.standard_normal((30, 1, 2))]
    model = fastttkf.Model(fastttkf.kron(*turns), fastttkf.kron(*rows), 0, 1)
    plan = fastttkf.compile(model, **options)
    assert (plan.method, plan.states) == (method, 2**30)
    assert plan.details()["buffer_bytes"] < 5e6
    # With P = I, a unit row and R = 1, the mean is y / 2 times that row.
    mean, index = plan.filter().step(4.0), 123_456_789
    bits = np.unravel_index(index, [2] * 30)
    expected = 2 * np.prod([(A @ c[0])[i] for A, c, i in zip(turns, rows, bits, strict=True)])
    assert mean.values([index])[0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_plan_too_large_for_memory_is_refused():
    model = fastttkf.Model(0.9, fastttkf.kron(*[np.ones((1, 2))] * 30), 1, 1)
    with pytest.raises(fastttkf.InputError, match="of memory.*lower rank"):
        fastttkf.compile(model, rank=10**6)


@pytest.mark.parametrize("form", ["matrix", "block", "rows", "spread"])
def test_tt_step_allocates_nothing(rng, form):
    _, model, options = case(form, rng)
    ours, y = running(model, rank=3, **options), reference.with_gaps(rng, np.ones(model.outputs))
    assert_allocates_nothing(lambda: ours.step(y), repeats=5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@settings(max_examples=80)
@given(st.data())
def test_planned_buffers_are_never_overrun(data):
    def draw(low, high):
        return data.draw(st.integers(low, high))

    cores, form = draw(1, 4), data.draw(st.sampled_from(list(FORMS)))
    modes, outputs = ([draw(1, 3) for _ in range(cores)] for _ in range(2))
    rng = np.random.default_rng(draw(0, 99))
    _, model, options = case(form, rng, modes, outputs)
    caps = {name: draw(1, 9) for name in ("rank", "state_rank", "column_rank", "inverse_rank")}
    rounding = data.draw(st.sampled_from(["svd", "otr", "rto", "tsr"]))
    tol = data.draw(st.sampled_from([1e-12, 0.1]))
    plan = compile_untried(model, "tt", rounding=rounding, tol=tol, **caps, **options)
    guards = []

    def guarded(shape, dtype):
        whole = np.full(np.prod(shape) + 4096, 7, dtype)
        guards.append(whole[-4096:])
        return whole[:-4096].reshape(shape)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tt, "buffer", guarded)
        ours = plan.filter()
    machine = ours._runner.engine._machine
    machine.work.scratch[:, plan._parts.layout.script.program._needs.scratch :] = 7
    try:
        reference.run(ours, reference.with_gaps(rng, rng.standard_normal((4, model.outputs))))
    except fastttkf.Diverged:
        assert np.isfinite(np.asarray(ours.mean)).all()
    assert all((guard == 7).all() for guard in guards)
    assert (machine.work.scratch[:, plan._parts.layout.script.program._needs.scratch :] == 7).all()
    assert (machine.pool.dims[:, -1, -1] <= np.diff(machine.pool.starts)).all()


def turning(seed, form, noise=1e-3):
    """A state that turns with hardly any noise, its Model, and 100 steps of it."""
    rng, modes = np.random.default_rng(seed), (4, 4, 4)
    A = fastttkf.kron(*(np.linalg.qr(rng.standard_normal((4, 4)))[0] for _ in modes))
    C = fastttkf.kron(*(rng.standard_normal((rows, 4)) / 2 for rows in (2, 2, 1)))
    shapes = {"modes": modes, "output_modes": (2, 2, 1) if form == "spread" else None}
    matrices = A.to_dense(), C.to_dense(), 1e-5 * np.eye(64), noise * np.eye(4)
    states, ys = reference.simulate(rng, *matrices, 100)
    return fastttkf.Model(A, C.to_dense(), 1e-5, 1e-3, **shapes), states, ys


@pytest.mark.parametrize("rank", [4, 8])
@pytest.mark.parametrize("form", ["matrix", "rows", "spread"])
def test_indefinite_covariance_does_not_throw_the_estimate_off(form, rank):
    for seed in (0, 8, 12):
        model, states, ys = turning(seed, form)
        with pytest.warns(fastttkf.Caution, match="raise rank"):
            forecasts = reference.run(running(model, rank=rank, update=form, shrinkage=0), ys)
        assert np.mean((forecasts[50:-1] - states[51:]) ** 2) < 0.5 * np.mean(states[51:] ** 2)


@pytest.mark.parametrize("form", ["matrix", "rows", "spread"])
def test_lasting_surprise_is_cautioned_once(form):
    def cautions(ys, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reference.run(running(model, update=form, **options), ys)
        return ["further from their forecasts" in str(each.message) for each in caught]

    model, _, ys = turning(7, form)
    noisy = turning(7, form, noise=1.0)[2]
    assert cautions(ys, rank=1) == cautions(ys[:20]) == []
    assert cautions(noisy, rank=1) == cautions(noisy[:20]) == [True]


@pytest.mark.parametrize("shrinkage", [0, 0.35])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_guards_act_alike_in_any_unit_and_for_several_state_vectors(unit, shrinkage):
    def run(model, ys, **options):
        ours = running(model, rank=4, update="rows", shrinkage=shrinkage, **options)
        with nullcontext() if shrinkage else pytest.warns(fastttkf.Caution, match="indefinite"):
            return reference.run(ours, ys)

    model, _, ys = turning(0, "rows")
    scaled = fastttkf.Model(model.A, model.C, 1e-5 * unit**2, 1e-3 * unit**2, P0=unit**2)
    means = run(model, ys[:30])
    pairs = run(scaled, unit * np.stack([ys[:30], -ys[:30]], axis=2), state_rank=99, vectors=2)
    assert_allclose(pairs / unit, np.stack([means, -means], axis=2), atol=1e-4)


def regression(width, degree, steps, seed=0, noise=0.1, weight=0.2):
    """A Volterra system's coefficients as the state.

    Return the exact filter's squared error on new rows, and a function that gives that of tt.
    """
    rng, weights = np.random.default_rng(seed), np.array([1.0] + [weight] * (width - 1))
    u = rng.uniform(-1.7, 1.7, steps + 298 + width)
    rows = np.c_[np.ones(steps + 300), np.lib.stride_tricks.sliding_window_view(u, width - 1)]
    prior, *C = (functools.reduce(np.kron, [each] * degree) for each in (weights, *rows))
    known, asked = np.split(np.array(C), [steps])
    x = prior**0.5 * rng.standard_normal(len(prior))
    ys = known @ x + noise * rng.standard_normal(steps)
    cross = (known * prior).T
    exact = cross @ np.linalg.solve(known @ cross + noise**2 * np.eye(steps), ys)
    factors = [fastttkf.kron(*[row[None]] * degree) for row in rows[:steps]]
    P0 = fastttkf.kron(*[np.diag(weights)] * degree)

    def error(rank, **options):
        ours = running(fastttkf.Model(1, factors[0], 0, noise**2, P0=P0), rank=rank, **options)
        for row, y in zip(factors, ys, strict=True):
            ours.retune(C=row)
            ours.step(y)
        return np.mean((asked @ (ours.mean.to_dense() - x)) ** 2)

    return np.mean((asked @ (exact - x)) ** 2), error


def assert_rank_does_no_harm(errors, factor):
    assert (errors <= factor * np.minimum.accumulate(errors)).all(), errors


@pytest.mark.slow
@pytest.mark.filterwarnings("error::fastttkf.Caution")
def test_higher_rank_does_no_harm_on_rows_of_degree_four():
    error = regression(6, 4, 600)[1]
    assert_rank_does_no_harm(np.array([error(rank) for rank in (1, 4, 16)]), 1.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@pytest.mark.parametrize(
    ("seed", "noise", "weight"), [(0, 0.1, 0.2), (1, 1e-3, 1.0), (2, 0.01, 0.01), (3, 1.0, 0.2)]
)
def test_error_falls_with_the_rank_to_that_of_the_exact_filter(seed, noise, weight):
    exact, error = regression(6, 3, 200, seed, noise, weight)
    errors = np.array([error(rank) for rank in (1, 2, 4, 8, 16, 24, 32, 36)])
    assert_rank_does_no_harm(errors, 2)
    assert errors[-1] == pytest.approx(exact, rel=1e-3)


def test_higher_rank_does_no_harm_without_a_share_of_noise():
    error = regression(4, 3, 200)[1]
    errors = np.array([error(rank, noise_share=0) for rank in (1, 4, 8, 12)])
    assert_rank_does_no_harm(errors, 2)


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@pytest.mark.parametrize("form", ["matrix", "rows", "spread"])
def test_raising_the_rank_helps_a_state_that_turns(form):
    def error(rank, model, states, ys):
        forecasts = reference.run(running(model, rank=rank, update=form), ys)
        return np.mean((forecasts[50:-1] - states[51:]) ** 2)

    cases = [turning(seed, form) for seed in (0, 8, 12)]
    errors = np.mean([[error(rank, *each) for rank in (1, 2, 4, 8)] for each in cases], axis=0)
    assert_rank_does_no_harm(errors, 1.1)
    assert errors[-1] < 0.6 * errors[0]


@pytest.mark.parametrize("rank", [1, 4])
def test_trial_cautions_where_a_low_rank_misses_slow_rotations(rank):
    rng = np.random.default_rng(0)
    turns = [np.linalg.qr(rng.standard_normal((4, 4)))[0] for _ in range(4)]
    pieces = rng.standard_normal((4, 8, 4)) / 2
    C = np.array([functools.reduce(np.kron, row) for row in zip(*pieces, strict=True)])
    model = fastttkf.Model(fastttkf.kron(0.999, *turns), C, 1e-4, 1e-4, P0=1.0, modes=[4] * 4)
    with pytest.warns(fastttkf.Caution, match="fails on data drawn from its own model"):
        plan = fastttkf.compile(model, "tt", rank=rank)
    assert plan.details()["trial"].startswith("failed")


@pytest.mark.slow
@pytest.mark.xfail(reason="rank 4 leaves ten times the error of rank 1")
@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
def test_higher_rank_does_no_harm_in_a_long_run_under_a_wide_prior():
    error = regression(3, 4, 3000, 4, 1e-3, 5.0)[1]
    assert_rank_does_no_harm(np.array([error(rank) for rank in (1, 4)]), 1.2)
