import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.identification import regression
from tests import reference


def record(rng, A, C, Q, R, frames):
    w, v = (rng.multivariate_normal(np.zeros(len(noise)), noise, frames) for noise in (Q, R))
    return scipy.signal.dlsim((A, np.eye(len(A)), C, np.zeros(C.shape), 1), w)[1] + v


@pytest.mark.slow
@pytest.mark.parametrize("method", ["juang", "mark"])
def test_gain_converges_to_riccatis_as_record_and_order_grow(rng, method):
    A, C = np.array([[0.9, 0.3, 0], [-0.3, 0.8, 0.2], [0, 0, 0.7]]), np.eye(3)[[0, 2]]
    Q, R = reference.covariance(rng, 3), reference.covariance(rng, 2)
    y, best = record(rng, A, C, Q, R, 200_000), A @ reference.steady_gain(A, C, Q, R)[0]

    def distance(frames, order):
        plan = fastttkf.identify(fastttkf.Model(A, C, 1, 1), y[:frames], method, order=order)
        return np.linalg.norm(A @ reference.gain_of(plan) - best) / np.linalg.norm(best)

    distances = [distance(*size) for size in ((400, 1), (8000, 4), (200_000, 12))]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 0.03


def test_order_is_chosen_and_distance_constraints_hold_on_a_chain(rng):
    A, unit = 0.5 * np.eye(30) + 0.4 * np.eye(30, k=1), np.eye(30)
    y, model = record(rng, A, unit, unit, unit, 4000), fastttkf.Model(A, 1, 1, 1)
    local, full = (
        fastttkf.identify(model, y, **s) for s in ({"positions": range(30), "distance": 2}, {})
    )
    errors = [
        np.trace(reference.error_covariance(A, unit, unit, unit, gain))
        for gain in (
            reference.steady_gain(A, unit, unit, unit)[0],
            *map(reference.gain_of, (local, full)),
        )
    ]
    assert errors[1] < 1.02 * errors[0]
    assert errors[1] < errors[2] < 1.1 * errors[0]
    assert local.details()["held_out_error"] < local.details()["last_frame_error"]
    with pytest.raises(fastttkf.InputError, match=r"at least \d+ frames are needed"):
        fastttkf.identify(model, y[:120])


@pytest.mark.parametrize("stride", [1, 3])
def test_shared_covariances_equal_one_lstsq_for_each_row(rng, monkeypatch, stride):
    monkeypatch.setattr(regression, "_PIECE", 3000)
    y = rng.standard_normal((400, 120)).cumsum(axis=0)
    y[rng.random(400) < 0.05], y[:, 7] = np.nan, 3.0
    positions = np.repeat(np.arange(60.0), 2)[:, None]
    fits = regression.regress(regression.Record("y", y), 380, positions, [1, 2], 2, stride=stride)

    centred, times = y - np.nanmean(y, axis=0), np.arange(2 * stride, 380 - stride)
    times = times[~np.isnan(y[times[:, None] + stride * np.arange(-2, 2), 0]).any(axis=1)]
    for row in (0, 6, 59, 60, 119):
        near = [
            (abs(positions[:, 0] - row // 2) <= radius) & (np.arange(120) != 7) for radius in (1, 2)
        ]
        past = np.hstack(
            [centred[times - (1 + i) * stride][:, some] for i, some in enumerate(near)]
        )
        for lead, fit in enumerate(fits):
            ours = np.concatenate(
                [m.toarray()[row, some] for m, some in zip(fit, near, strict=True)]
            )
            assert_allclose(
                ours, np.linalg.lstsq(past, centred[times + lead * stride, row])[0], atol=1e-4
            )
    assert not fits[0][0][[7]].nnz
