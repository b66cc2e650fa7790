"""Method `dense` on large structured models, against the same filter in NumPy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import lapack

import fastttkf
from fastttkf.methods.dense.workspace import MAY_SETTLE, SETTLED
from tests import reference

Q, R = 0.1, 0.5
GRIDS = [(4, 4), (8, 8), (12, 12), (18, 18), (24, 27), (32, 32), (40, 50)]


class Covariance:
    """The covariance filter, with each product taken in the form of its matrix."""

    def __init__(self, move, C):
        self.move, self.C = move, C
        self.x, self.P = np.zeros(C.shape[1]), np.eye(C.shape[1])

    def step(self, y):
        seen = self.C @ self.P
        S = self.C @ seen.T
        S.flat[:: len(S) + 1] += R
        root = lapack.dpotrf(S.T, lower=True, overwrite_a=True)[0]
        W = lapack.dtrtrs(root, seen, lower=True, overwrite_b=True)[0]
        units = lapack.dtrtrs(root, y - self.C @ self.x, lower=True)[0]
        self.P -= W.T @ W
        self.P = self.move(np.ascontiguousarray(self.move(self.P).T))
        self.P.flat[:: len(self.P) + 1] += Q
        self.x = self.move(self.x + units @ W)
        return self.x


def system(form, grid, share, decay=0.99):
    """Return the model, the product with its A, and its C, which reads this share of the states."""
    rng, n = np.random.default_rng(0), np.prod(grid)
    unit = scipy.sparse.eye_array(n, format="csr")
    C = unit[np.sort(rng.choice(n, max(int(share * n), 2), replace=False))]
    if form == "sparse":
        steps = [1.0, -2.0, 1.0]
        lines = [scipy.sparse.diags_array(steps, offsets=[-1, 0, 1], shape=(m, m)) for m in grid]
        A = scipy.sparse.csr_array(decay * unit + 0.1 * scipy.sparse.kronsum(*lines))
        return fastttkf.Model(A, C, Q, R), A.__matmul__, C
    F, G = (reference.stable(rng, size, decay**0.5) for size in grid)

    def move(x):
        return (G @ (F @ x.reshape(len(F), -1)).reshape(*grid, -1)).reshape(x.shape)

    return fastttkf.Model(fastttkf.kron(F, G), C, Q, R), move, C


@pytest.mark.parametrize(("form", "share"), [("sparse", 0.02), ("sparse", 1), ("kronecker", 0.02)])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: str(np.prod(grid)))
def test_unsettled_step_against_numpy(grid, form, share, gate):
    model, move, C = system(form, grid, share)
    ours, theirs = fastttkf.compile(model).filter(), Covariance(move, C)
    ours._runner.engine._flags[MAY_SETTLE] = False
    y = np.full(model.outputs, 0.1)
    for _ in range(3):
        np.testing.assert_allclose(ours.step(y), theirs.step(y), atol=1e-10)
    rounds = int(np.clip(2e7 / model.states**2, 10, 2000))
    gate(lambda: ours.step(y), lambda: theirs.step(y), 1, rounds=rounds)


@pytest.mark.parametrize(("grid", "share"), [((24, 27), 0.02), ((24, 27), 1), ((40, 50), 0.02)])
def test_settled_step_against_the_fixed_gain(grid, share, gate, note):
    model = system("sparse", grid, share, decay=0.9)[0]
    plans = fastttkf.compile(model), fastttkf.compile(model, "steady", excess=0)
    ours, fixed = (plan.filter() for plan in plans)
    y = np.full(model.outputs, 0.1)
    steps = 0
    while not ours._runner.engine.state["mode"][SETTLED]:
        ours.step(y), fixed.step(y)
        steps += 1
    note(f"settled after {steps} steps")
    # The compiler of `steady` solves its Riccati equation to about a thousandth.
    np.testing.assert_allclose(ours.mean, fixed.mean, atol=1e-2 * abs(fixed.mean).max())
    gate(lambda: ours.step(y), lambda: fixed.step(y), 0.8, rounds=4000)
