"""Small models of every kind, each as a Model and as dense matrices for the reference filter."""

import numpy as np
import scipy.sparse

import fastttkf
from tests import reference
from tests.optics import WIND, telescope
from tests.scenes import triangle

MODES = (4, 4)
N = 16


def stable(rng, **changes):
    system = reference.random_system(rng, N, 3) | {"P0": None, "x0": None}
    return system | {"A": reference.stable(rng, N, 0.7), "modes": MODES} | changes


def unstable(rng):
    return stable(rng, A=reference.stable(rng, N, 1.08))


def probes(rng, count=4):
    return scipy.sparse.eye_array(N, format="csr")[np.sort(rng.choice(N, count, replace=False))]


def sparse(rng, **changes):
    line = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4))
    A = 0.9 * scipy.sparse.eye_array(N) + 0.1 * scipy.sparse.kronsum(line, line)
    return {"A": A, "C": probes(rng), "Q": 0.5, "R": 0.3, "modes": MODES} | changes


def constants(rng):
    """Decaying states, and a constant with a probe of its own."""
    C = scipy.sparse.eye_array(N, format="csr")[[0, 5, 10, N - 1]]
    constant = np.arange(N) == N - 1
    return sparse(rng, A=np.where(constant, 1, 0.8), C=C, Q=1.0 * ~constant)


def mixed_units(rng):
    system = sparse(rng)
    units = 10.0 ** rng.uniform(-6, 6, N)
    scale, inverse = (scipy.sparse.diags_array(units**power) for power in (1, -1))
    A, C = scale @ system["A"] @ inverse, system["C"] @ inverse
    return system | {"A": A, "C": C, "Q": 0.5 * units**2, "P0": units**2}


def kronecker(rng):
    A = fastttkf.kron(*(reference.stable(rng, n, 0.9) for n in MODES))
    Q = fastttkf.kron(*(reference.covariance(rng, n) for n in MODES))
    C = fastttkf.kron(*(rng.standard_normal((2, n)) for n in MODES))
    return {"A": A, "C": C, "Q": Q, "R": 1.0, "P0": "stationary"}


def sampled_grid(rng):
    Q = fastttkf.kron(*(triangle(n, 1) for n in MODES))
    return {"A": 1, "C": 1, "Q": Q, "R": 0.5}


def regression(rng):
    row = fastttkf.kron(*(rng.standard_normal((1, n)) for n in MODES))
    return {"A": 1, "C": row, "Q": 0, "R": 0.5}


KINDS = {
    "stable": stable,
    "unstable": unstable,
    "constants": constants,
    "random walks": lambda rng: sparse(rng, A=np.ones(N), C=1, Q=1e-4, R=1),
    "mixed units": mixed_units,
    "quiet sensors": lambda rng: sparse(rng, R=1e-9),
    "noisy sensors": lambda rng: sparse(rng, R=100),
    "wide start": lambda rng: sparse(rng, P0=1e6),
    "sparse": sparse,
    "kronecker": kronecker,
    "sampled grid": sampled_grid,
    "regression": regression,
    "optics": None,
}


def generate(kind, seed):
    """Return the Model, and its A, C, Q, R and P0 as arrays."""
    if kind == "optics":
        model = telescope(3, **WIND)
    else:
        model = fastttkf.Model(**KINDS[kind](np.random.default_rng(seed)))
    return model, {name: getattr(model, name).to_dense() for name in ("A", "C", "Q", "R", "P0")}
