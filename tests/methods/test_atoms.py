"""Method dictionary on fields: a Kronecker A, several outputs that move, and inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastttkf
from fastttkf import TTMatrix, kron
from fastttkf.methods.dictionary.atoms import series
from tests import reference
from tests.moving_sensors import Field, slow_field

MODES = (3, 4, 2)
N = 24


def rows_of(rng, count=3):
    return TTMatrix.from_row_kronecker([rng.standard_normal((count, n)) for n in MODES])


def covariance(rng):
    return kron(*(reference.covariance(rng, n) for n in MODES))


def system_of(rng, **changes):
    A = kron(*(reference.stable(rng, n, 0.9) for n in MODES))
    system = {"A": A, "C": rows_of(rng), "Q": covariance(rng), "R": [0.1, 0.5, 2.0]}
    return system | {"P0": covariance(rng), "modes": MODES} | changes


def twins(system, **options):
    model = fastttkf.Model(**system)
    names = [name for name in ("A", "B", "C", "D", "Q", "R", "P0") if getattr(model, name)]
    x0 = None if model.x0 is None else np.asarray(model.x0)
    theirs = reference.Kalman(**{name: getattr(model, name).to_dense() for name in names}, x0=x0)
    return fastttkf.compile(model, "dictionary", **options).filter(), theirs


def turns(rng, size=1.0):
    return kron(size, *(np.linalg.qr(rng.standard_normal((n, n)))[0] for n in MODES))


CHANGES = {
    "plain": lambda rng: {},
    "stationary": lambda rng: {"P0": "stationary"},
    "scalars": lambda rng: {"A": 0.8, "Q": 0.3, "P0": 2.0},
    "alternating": lambda rng: {"A": -0.8, "B": rng.normal(size=(N, 1))},
    "random walks": lambda rng: {"A": 1},
    "no memory": lambda rng: {"A": 0},
    "no noise": lambda rng: {"Q": 0, "A": turns(rng)},
    "known start": lambda rng: {"P0": 0, "x0": rng.normal(size=N)},
    "nothing unknown": lambda rng: {"P0": 0, "Q": 0, "x0": 2.0},
    "sums": lambda rng: {"Q": covariance(rng) + covariance(rng), "P0": rng.uniform(1, 2, N)},
    "inputs": lambda rng: {"B": rng.normal(size=(N, 2)), "D": rng.normal(size=(3, 2))},
    "only D": lambda rng: {"D": rng.normal(size=(3, 1))},
    "summed inputs": lambda rng: {"A": 1, "B": rows_of(rng, 2).T},
    "uneven factors": lambda rng: {"A": kron(1e3 * np.eye(3), 9e-4 * np.eye(4), np.eye(2))},
    "a shift": lambda rng: {"A": kron(np.eye(3), np.eye(4, k=1), np.eye(2))},
    "a dense A": lambda rng: {"A": system_of(rng)["A"].to_dense()},
    "exact sensors": lambda rng: {"R": 0},
}


@pytest.mark.filterwarnings("error::fastttkf.Caution")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_dictionary_that_holds_every_output_is_the_exact_filter(rng, change):
    ours, theirs = twins(system_of(rng, **CHANGES[change](rng)))
    for _ in range(40):
        C, u = rows_of(rng), rng.standard_normal(ours.plan.inputs)
        ours.retune(C=C)
        theirs.C = C.to_dense()
        S = theirs.C @ theirs.P @ theirs.C.T + theirs.R
        y = theirs.C @ theirs.x + np.linalg.cholesky(S) @ rng.standard_normal(3)
        y = reference.with_gaps(rng, y + (0 if theirs.D is None else theirs.D @ u))
        u = u if len(u) else None
        assert_allclose(ours.update(y, u), theirs.update(y, u), atol=1e-5)
        assert_allclose(ours.variance(range(N)), theirs.P.diagonal(), atol=1e-5)
        assert_allclose(ours.predict(u), theirs.predict(u), atol=1e-5)
    assert_allclose(ours.values([5]), theirs.x[[5]], atol=1e-5)
    assert_allclose(ours.mean.copy().to_dense(), theirs.x, atol=1e-5)


def test_a_full_dictionary_claims_the_error_that_it_has(rng):
    system = system_of(rng, A=turns(rng, 0.97), Q=0.01, R=0.01, P0=1)
    with pytest.warns(fastttkf.Caution, match="raise rank"):
        ours, theirs = twins(system, rank=6)
    states, ys = reference.simulate(rng, theirs.A, theirs.C, theirs.Q, theirs.R, 2000)
    with pytest.warns(fastttkf.Caution, match="too small for all"):
        predictions = reference.run(ours, ys)
    reference.run(theirs, ys)
    claim = ours.variance(range(N)).mean()
    assert claim > 1.5 * theirs.P.diagonal().mean()
    assert np.mean((predictions[200:-1] - states[201:]) ** 2) == pytest.approx(claim, rel=0.2)


@pytest.mark.filterwarnings("error::fastttkf.Caution")
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_long_run_with_inputs_stays_exact_in_any_unit(rng, scale):
    system = system_of(rng, B=scale * rng.normal(size=(N, 1)), R=scale**2)
    ours, theirs = twins(system | {name: scale**2 * system[name] for name in ("Q", "P0")}, rank=60)
    for u in rng.standard_normal((1500, 1)):
        y = theirs.C @ theirs.x + scale * rng.standard_normal(3)
        ours.step(y, u), theirs.step(y, u)
    assert_allclose(ours.mean, theirs.x, atol=1e-3 * scale)
    assert_allclose(ours.variance(range(N)), theirs.P.diagonal(), rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": 1.01}, "does not grow"),
        ({"A": np.linspace(0.1, 0.9, N)}, "one Kronecker product"),
        ({"C": np.arange(72).reshape(3, N)}, "each row of C"),
        ({"R": np.ones((3, 3))}, "diagonal R"),
        ({"P0": "diffuse"}, "diffuse"),
    ],
)
def test_other_models_are_refused(rng, change, words):
    with pytest.raises(fastttkf.InputError, match=words):
        twins(system_of(rng, **change))


def test_a_refused_retune_changes_nothing(rng):
    ours, theirs = twins(system_of(rng))
    for wrong in ({"C": rows_of(rng, 2)}, {"C": rows_of(rng), "R": -1}, {"A": 1}):
        with pytest.raises(fastttkf.InputError):
            ours.retune(**wrong)
    assert_allclose(ours.step(np.ones(3)), theirs.step(np.ones(3)), atol=1e-6)


def test_a_swap_needs_the_same_dynamics(rng):
    system = system_of(rng)
    ours, theirs = twins(system)
    ours.step(np.ones(3)), theirs.step(np.ones(3))
    with pytest.raises(fastttkf.InputError, match="same A"):
        ours.swap(twins(system_of(rng))[0].plan)
    ours.swap(twins(system | {"R": 1})[0].plan)
    theirs.R = np.eye(3)
    assert_allclose(ours.step(np.ones(3)), theirs.step(np.ones(3)), atol=1e-6)


def test_a_model_that_never_forgets_gets_a_word(monkeypatch):
    monkeypatch.setattr(series, "LONGEST", 50)
    model = fastttkf.Model(kron([[0.999, 0.01], [0, 0.999]], np.eye(2)), np.eye(4)[:2], 1, 1)
    with pytest.warns(fastttkf.Caution) as told:
        fastttkf.compile(model, "dictionary")
    assert "has not forgotten Q" in str(told[0].message)


@pytest.mark.filterwarnings("error::fastttkf.Caution")
@pytest.mark.parametrize(
    "field",
    [
        pytest.param(lambda: Field((16, 12, 10), 16, 0.98, 3, 0.04, 0.01), id="moving"),
        pytest.param(slow_field, id="slow", marks=pytest.mark.slow),
    ],
)
def test_a_field_is_near_the_batch_solution(rng, field):
    error, variances, _ = field().against_batch(rng, 50, method="dictionary")
    assert error < 1.05
    assert variances.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("error::fastttkf.Caution")
@pytest.mark.parametrize("start", [1.0, "stationary"])
def test_auto_takes_it_for_a_field_of_which_no_vector_fits(rng, start):
    field = Field((40,) * 6, 4, 0.8, 8, 1, 0.1)
    places = field.paths(rng, 1)[0]
    model = fastttkf.Model(kron(*field.A), field.rows(places), kron(*field.Q), 0.1, P0=start)
    running = fastttkf.compile(model).filter()
    assert running.plan.method == "dictionary"
    mean = running.update(np.ones(4))
    indices = np.ravel_multi_index(places.T, field.modes)
    assert mean.shape == (40**6,)
    assert_allclose(mean.values(indices), 1, atol=0.1)
    assert_allclose(mean[tuple(places.T)], running.values(indices))


@pytest.mark.parametrize("factor", [0.9 * np.eye(4) + np.eye(4, k=1), np.eye(2) + np.eye(2, k=1)])
def test_an_a_that_swells_before_it_decays_is_refused(factor):
    A = fastttkf.kron(factor, factor)
    with pytest.raises(fastttkf.InputError, match="times as large in"):
        fastttkf.compile(fastttkf.Model(A, np.eye(1, A.shape[0]), 1, 0.05), "dictionary")
