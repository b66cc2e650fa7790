import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.video import Completer, estimate_background, streams
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.scenes import VIDEO, mean_error, moving_blob, triangle


def dense_frames(frames, masks, background, bandwidth, start=None, noise=0.0, skip=False):
    W = np.kron(*(triangle(size, bandwidth) for size in background.shape))
    unit, x0 = np.eye(len(W)), None if start is None else (start - background).ravel()
    dense = reference.Kalman(unit, unit, W, noise * unit, x0=x0, P0=W)
    for frame, mask in zip(frames, masks, strict=False):
        prior = dense.P
        yield background + dense.update(np.where(mask, frame - background, np.nan).ravel()).reshape(
            mask.shape
        )
        dense.P = prior if skip else dense.P
        dense.predict()


@pytest.mark.parametrize("shape", [(13, 17), (1, 9), (7, 70)])
@pytest.mark.parametrize("from_last_frame", [False, True])
def test_fixed_mask_equals_the_dense_filter(rng, shape, from_last_frame):
    background, (last, *frames) = moving_blob(rng, shape, 7)
    mask, start = rng.random(shape) < 0.3, last if from_last_frame else None
    ours = Completer(background, 3, start=start)
    theirs = dense_frames(frames, itertools.repeat(mask), background, 3, start)
    for frame, expected in zip(frames, theirs, strict=True):
        assert_allclose(ours.step(np.where(mask, frame, np.inf), mask), expected, atol=1e-8)


def test_pixel_noise_gives_the_steady_gain_of_the_dense_filter(rng):
    background, frames = moving_blob(rng, (11, 12), 40)
    mask, ours = rng.random((11, 12)) < 0.4, Completer(background, 3, noise_std=5, change_std=10)
    *_, completed = (ours.step(frame, mask) for frame in frames)
    *_, expected = dense_frames(frames, itertools.repeat(mask), background, 3, noise=0.25)
    assert_allclose(completed, expected, atol=0.005 * abs(expected - background).max())


@pytest.mark.parametrize(
    "options",
    [{}, {"block": 5, "column_rank": 99}, {"update_covariance": False}]
    + [{"block": 3, "rounding": method} for method in ("otr", "rto", "tsr")],
    ids=str,
)
def test_thesis_variants_at_full_rank_equal_the_dense_filter(rng, options):
    background, (last, *frames) = moving_blob(rng, (6, 7), 4)
    masks, skip = rng.random((3, 6, 7)) < 0.3, "update_covariance" in options
    options = options | ({"block": 42} if skip else {})
    ours = Completer(background, 2, start=last, method="tt", rank=999, state_rank=99, **options)
    theirs = dense_frames(frames, masks, background, 2, last, skip=skip)
    for frame, mask, expected in zip(frames, masks, theirs, strict=True):
        assert_allclose(ours.step(frame, mask), expected, atol=1e-6)


def test_colour_is_three_grey_frames(rng):
    background, frames = rng.random((9, 8, 3)), rng.integers(256, size=(6, 9, 8, 3), dtype=np.uint8)
    masks = np.repeat(rng.random((2, 9, 8)) < 0.3, 3, axis=0)
    colour, green = Completer(background, 2), Completer(background[..., 1], 2)
    for frame, mask in zip(frames, masks, strict=True):
        assert_array_equal(colour.step(frame, mask)[..., 1], green.step(frame[..., 1], mask))


def test_blocked_empty_full_and_settling_masks(rng):
    background, frames = moving_blob(rng, (191, 211), 12)
    blocked, sparse = np.ones(background.shape, bool), rng.random(background.shape) < 0.1
    blocked[85:105, :] = False
    masks = [blocked, blocked, blocked | True, blocked & False, *[sparse] * 7, blocked]
    ours, last = Completer(background, 10), None
    for frame, mask in zip(frames, masks, strict=True):
        completed = ours.step(frame, mask)
        assert_allclose(completed[mask], frame[mask], atol=1e-4)
        if mask.any():
            alone = np.where(mask, frame, background)
            assert mean_error([completed], [frame]) <= 0.8 * mean_error([alone], [frame]) + 1e-6
        else:
            assert_array_equal(completed, last)
        last = completed
    assert ours._filter._fixed[0].plan.outputs == sparse.sum()


@pytest.mark.parametrize(
    ("frame", "mask", "message"),
    [
        (np.ones((4, 5, 3)), np.ones((4, 5)), "the frame is 4x5x3; it must be 4x5"),
        (np.ones((4, 5)), np.ones((5, 4)), "the mask is 5x4"),
        (np.ones((4, 5)), np.full((4, 5), 0.5), "True or 1"),
        (np.full((4, 5), np.inf), np.ones((4, 5)), "infinite"),
    ],
)
def test_bad_frame_is_named_and_changes_nothing(frame, mask, message):
    ours, untouched = Completer(np.zeros((4, 5)), 2), Completer(np.zeros((4, 5)), 2)
    with pytest.raises(fastttkf.InputError, match=message):
        ours.step(frame, mask)
    good = np.arange(20).reshape(4, 5), np.eye(4, 5)
    assert_array_equal(ours.step(*good), untouched.step(*good))


@pytest.mark.parametrize("decay", [1, 0.8])
def test_any_model_of_this_form_compiles_to_a_sampled_grid(rng, decay):
    down, across = (
        np.triu(np.tril(reference.covariance(rng, 20), 2), -2) + 2 * np.eye(20),
        triangle(31, 4),
    )
    C = scipy.sparse.eye_array(620, format="csr")[rng.permutation(620)[:90]]
    plan = fastttkf.compile(fastttkf.Model(decay, C, fastttkf.kron(down, across), 0), "steady")
    assert "factored sparse block" in plan.report()
    W, running = np.kron(down, across), plan.filter()
    dense = reference.Kalman(decay * np.eye(620), C.toarray(), W, np.zeros((90, 90)), P0=W)
    for y in rng.standard_normal((4, 90)):
        assert_allclose(running.step(y), dense.step(y), atol=1e-8)
    for measured in (y, reference.with_gaps(rng, y)):
        assert_allocates_nothing(lambda measured=measured: running.step(measured))


@pytest.mark.slow
@pytest.mark.parametrize(("missing", "bandwidth", "limit"), [(0.95, 10, 0.031), (0.99, 20, 0.047)])
def test_public_video(data, rng, missing, bandwidth, limit):
    source = streams.frames(data / VIDEO, grey=True)
    background = estimate_background(itertools.islice(source, 200))
    frames = list(itertools.islice(source, 30))
    masks = rng.random((30, *background.shape)) >= missing
    fixed, fresh = (
        mean_error(map(Completer(background, bandwidth).step, frames, each), frames)
        for each in (itertools.repeat(masks[0]), masks)
    )
    assert fresh <= fixed <= limit
