"""Filter.project, for every method and every way to write the rows."""

import functools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import TT, TTMatrix, kron
from tests import plans, reference

pytestmark = pytest.mark.filterwarnings("ignore::fastttkf.Caution")
MODES = (2, 3, 2)

ROWS = {
    "dense": lambda rng: rng.normal(size=(5, 12)),
    "a vector": lambda rng: rng.normal(size=12).tolist(),
    "square": lambda rng: np.diag(rng.normal(size=12)),
    "sparse": lambda rng: scipy.sparse.random_array((300, 12), density=0.2, rng=rng),
    "a Kronecker product": lambda rng: kron(*(rng.normal(size=(2, n)) for n in MODES)),
    "Kronecker rows": lambda rng: TTMatrix.from_row_kronecker(
        [rng.normal(size=(4, n)) for n in MODES]
    ),
    "a train": lambda rng: TTMatrix.from_dense(rng.normal(size=(4, 12)), (2, 1, 2), MODES),
    "other modes": lambda rng: TTMatrix.from_dense(rng.normal(size=(2, 12)), (1, 2), (3, 4)),
    "a vector as a train": lambda rng: TT.from_dense(rng.normal(size=MODES)),
}
#: Each is exact on its model.
METHODS = [("dense", 0.8), ("steady", 0.8), ("tt", 0.8), ("dictionary", 0.8), ("dictionary", 1)]


@functools.cache
def both_filters(method, decay):
    rng = np.random.default_rng(0)
    C = kron(*(rng.normal(size=(1, n)) for n in MODES))
    A = kron(*(reference.stable(rng, n, decay) for n in MODES)) if decay < 1 else 1
    model = fastttkf.Model(A, C, float(decay < 1), 0.5)
    ours = fastttkf.compile(model, method).filter()
    theirs = reference.Kalman(*(getattr(model, name).to_dense() for name in "ACQR"))
    for y in rng.standard_normal((40, 1)):
        ours.step(y), theirs.step(y)
    return ours, theirs


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize(("method", "decay"), METHODS)
def test_any_rows_get_the_exact_means_and_variances(rng, method, decay, form):
    ours, theirs = both_filters(method, decay)
    rows = ROWS[form](rng)
    whole = rows.toarray() if scipy.sparse.issparse(rows) else np.atleast_2d(np.array(rows))
    expected = whole @ theirs.x, np.diag(whole @ theirs.P @ whole.T)
    assert_allclose(ours.project(rows), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in plans.NAMES if "controller" not in name])
def test_it_agrees_with_the_mean_and_the_variances_and_changes_nothing(rng, name):
    plan = plans.small_plan(name)
    running, twin = plan.filter(), plan.filter()
    *record, last = plans.measurements(plan, 6)
    for y in record:
        running.step(y), twin.step(y)
    states = np.arange(plan.states)
    try:
        variances = running.variance(states)
    except fastttkf.InputError:
        with pytest.raises(fastttkf.InputError):
            running.project(np.eye(plan.states))
        return
    found = running.project(-2 * np.eye(plan.states))
    assert_allclose(found, (-2 * running.values(states), 4 * variances), rtol=1e-5, atol=1e-9)
    assert_array_equal(running.step(last), twin.step(last))


def test_rows_of_the_wrong_length_are_refused():
    with pytest.raises(fastttkf.InputError, match="must have 4 columns"):
        plans.small_plan("dense").filter().project([1, 2, 3])
