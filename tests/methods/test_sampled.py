import decimal

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import fastttkf
from fastttkf.methods.steady.sampled.partial_fractions import Scalar, fitted
from tests import reference
from tests.scenes import triangle


def sampled(decay, noise, sides, stride):
    C = scipy.sparse.eye_array(np.prod(sides), format="csr")[::stride]
    return fastttkf.Model(decay, C, fastttkf.kron(*(triangle(n, 3) for n in sides)), noise)


@pytest.mark.slow
@pytest.mark.parametrize(("excess", "tolerance"), [(0.03, 2e-3), (1e-8, 1e-4), (0, 1e-7)])
@pytest.mark.parametrize("noise", [1e-6, 0.1, 100, 1e6])
@pytest.mark.parametrize(
    ("decay", "sides", "stride"), [(1, (7, 8), 1), (1, (9, 8), 3), (0.9, (70, 60), 83)]
)
def test_every_mode_gets_scipys_gain_and_the_report_bounds_the_error(
    decay, sides, stride, noise, excess, tolerance
):
    model = sampled(decay, noise, sides, stride)
    plan, seen = fastttkf.compile(model, "steady", excess=excess), np.arange(model.states)[::stride]
    Q, unit = model.Q.train.submatrix(seen, seen), np.eye(len(seen))
    best, P = reference.steady_gain(decay * unit, unit, Q, noise * unit)
    ours = reference.gain_of(plan)[seen]
    assert abs(np.linalg.eigvals(np.linalg.solve(best, ours)) - 1).max() < max(
        tolerance, 1e-12 * noise
    )
    left = reference.error_covariance(decay * unit, unit, Q, noise * unit, ours)
    reported = plan.details()["expected_excess_error"]
    assert np.trace(left) / np.trace(P) - 1 <= reported + 1e-7
    assert reported <= excess + 1e-12


@given(st.floats(-1, 1), st.floats(-8, 8), st.floats(0, 10))
def test_fractions_are_positive_and_equal_the_closed_form(decay, noise, decades):
    fit, w = fitted(Scalar(decay, 10**noise), 10**-decades, 1.0, 1e-6), np.logspace(-decades, 0, 33)
    gain = w[:, None] / (w[:, None] + fit.shifts) @ fit.weights
    assert min(fit.weights.min(), fit.shifts.min()) >= 0
    for variance, ours in zip(w.tolist(), gain, strict=True):
        with decimal.localcontext(prec=60):
            a, Q, R = map(decimal.Decimal, (decay, variance, 10**noise))
            half = (Q - R * (1 - a * a)) / 2
            P = half + (half * half + Q * R).sqrt()
            assert ours == pytest.approx(float(P / (P + R)), rel=2e-6, abs=0)


def test_grid_that_cannot_be_factorised_cautions(monkeypatch):
    monkeypatch.setattr("fastttkf.methods.steady.sampled.compiler._MOST_ENTRIES", 10)
    with pytest.warns(fastttkf.Caution, match="does not keep to excess=0:") as caught:
        plan = fastttkf.compile(sampled(1, 1, (7, 8), 2), "steady", excess=0)
    assert (plan.details()["accuracy"], caught[0].filename) == ("not bounded", __file__)
