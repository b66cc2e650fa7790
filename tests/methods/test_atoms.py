"""Method dictionary on fields: a Kronecker A, several outputs that move, and inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastttkf
from fastttkf import TTMatrix, kron
from tests import reference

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
