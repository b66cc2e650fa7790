import functools
import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

from bench.conftest import by_width, seconds
from fastttkf.video import Completer, estimate_background, streams
from tests.scenes import (
    MASKS,
    VIDEO,
    WIDE_MASKS,
    BlurWithMemory,
    best_blur,
    best_blur_with_memory,
    blurred,
    held,
    lost_error,
    mask_of,
    masks_of,
    mean_error,
    moving_blob,
    passing_discs,
    wide_masks,
)

SHAPE, BANDWIDTH, SEEN = (480, 720), 10, 0.05


class SciPy:
    """The exact update for a fixed mask, in float32 like ours, with a symmetric ordering."""

    def __init__(self, background, mask):
        self.background, self.seen = background.astype(np.float32), np.nonzero(mask)
        self.foreground = np.zeros(SHAPE, np.float32)
        self.kernel = 1 - abs(np.arange(-BANDWIDTH, BANDWIDTH + 1)) / (BANDWIDTH + 1)
        points = np.transpose(self.seen)
        i, j = scipy.spatial.KDTree(points).query_pairs(BANDWIDTH, np.inf, output_type="ndarray").T
        entries = self.kernel[points[i] - points[j] + BANDWIDTH].prod(axis=1)
        half = scipy.sparse.coo_array((entries, (i, j)), (len(points),) * 2)
        block = (half + half.T + scipy.sparse.eye_array(len(points))).tocsc().astype(np.float32)
        self.lu = scipy.sparse.linalg.splu(
            block, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )

    def step(self, frame):
        seen, grid = self.seen, np.zeros(SHAPE, np.float32)
        grid[seen] = self.lu.solve(frame[seen] - self.background[seen] - self.foreground[seen])
        for axis in (0, 1):
            grid = scipy.ndimage.convolve1d(grid, self.kernel, axis, mode="constant")
        self.foreground += grid
        return self.background + self.foreground


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    background, frames = moving_blob(rng, SHAPE, 10)
    return background, [frame.astype(np.uint8) for frame in frames], rng.random((10, *SHAPE)) < SEEN


def tuned_blur(changing, frames, masks, background):
    """The error, step and settings of the best blur. Under a fixed mask, memory shows no more."""
    if changing:
        error, width, memory = best_blur_with_memory(frames, masks, background)
        step = BlurWithMemory(background, width, memory).step
        return error, step, f"width {width} and memory {memory}"
    error, width = best_blur(frames, masks, background)
    return error, functools.partial(blurred, background=background, width=width), f"width {width}"


def simulated(kind, changing):
    """A background, six frames and their masks."""
    rng = np.random.default_rng(0)
    background, frames = passing_discs(rng, SHAPE, 6)
    frames = list(np.clip(frames, 0, 255).astype(np.uint8))
    return background.astype(np.float32), frames, masks_of(kind, changing, SHAPE, 6, rng)


@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "changing"])
@pytest.mark.parametrize("kind", MASKS)
def test_frame_against_a_blur(kind, changing, gate, note):
    background, frames, masks = simulated(kind, changing)
    ours = Completer(background)
    error = lost_error(map(ours.step, frames, masks), frames, masks)
    blurs, blur, settings = tuned_blur(changing, frames, masks, background)
    note(f"error {error:.2f}, the blur's {blurs:.2f} at {settings}")
    pairs, theirs = (itertools.cycle(zip(frames, masks, strict=True)) for _ in range(2))
    gate(lambda: ours.step(*next(pairs)), lambda: blur(*next(theirs)), 2, baseline_rounds=60)
    assert error <= blurs


@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "changing"])
@pytest.mark.parametrize("kind", [0.95, 0.5, "blocks"])
def test_full_hd_in_colour(kind, changing, note):
    rng = np.random.default_rng(0)
    background, frames = passing_discs(rng, (1080, 1920), 4)
    frames = [np.dstack([np.clip(frame, 0, 255).astype(np.uint8)] * 3) for frame in frames]
    masks = masks_of(kind, changing, (1080, 1920), 4, rng)
    ours, grey = Completer(np.dstack([background] * 3)), Completer(background)
    # Three equal colours must each come out as the grey picture does.
    for frame, mask in zip(frames, masks, strict=True):
        expected = grey.step(frame[..., 0], mask)
        assert abs(ours.step(frame, mask) - expected[..., None]).mean() < 0.1
    pairs = itertools.cycle(zip(frames, masks, strict=True))
    colour = np.median(seconds(lambda: ours.step(*next(pairs)), 40))
    plane = np.ascontiguousarray(frames[0][..., 0])
    single = np.median(seconds(lambda: grey.step(plane, next(pairs)[1]), 40))
    note(f"{1 / colour:.0f} frames a second; a frame takes {colour / single:.1f} times a grey one")
    assert colour < 5 * single


@pytest.mark.skipif("FASTTTKF_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize("kind", MASKS)
def test_public_video_against_a_blur(kind, note):
    source = streams.frames(Path(os.environ["FASTTTKF_DATA"], VIDEO), grey=True)
    background, rng = estimate_background(itertools.islice(source, 200)), np.random.default_rng(0)
    frames = list(itertools.islice(source, 30))
    for changing in (False, True):
        masks = masks_of(kind, changing, background.shape, 30, rng)
        ours, learnt = (
            lost_error(map(Completer(known).step, frames, masks), frames, masks)
            for known in (background, None)
        )
        blurs, _, settings = tuned_blur(changing, frames, masks, background)
        name = "changing" if changing else "fixed"
        note(
            f"{name}: {ours:.2f}, the blur's {blurs:.2f} at {settings}; "
            f"with no background {learnt:.2f}"
        )
        assert ours <= blurs


@pytest.mark.skipif("FASTTTKF_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize("kind", WIDE_MASKS)
def test_wide_holes_against_holding_and_a_blur(kind, gate, note):
    source = streams.frames(Path(os.environ["FASTTTKF_DATA"], VIDEO), grey=True)
    background, rng = estimate_background(itertools.islice(source, 200)), np.random.default_rng(0)
    frames, ours = list(itertools.islice(source, 30)), Completer(background)
    masks = wide_masks(kind, background.shape, 30, rng)
    error, holding = (
        lost_error(estimates, frames, masks)
        for estimates in (map(ours.step, frames, masks), held(frames, masks, background))
    )
    blurs, blur, settings = tuned_blur(True, frames, masks, background)
    note(f"{error:.2f}; holding {holding:.2f}, the blur's {blurs:.2f} at {settings}")
    pairs, theirs = (itertools.cycle(zip(frames, masks, strict=True)) for _ in range(2))
    gate(lambda: ours.step(*next(pairs)), lambda: blur(*next(theirs)), 2, baseline_rounds=60)
    assert error <= min(holding, blurs)


@pytest.mark.skipif("FASTTTKF_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize("kind", [*WIDE_MASKS, "stripe", "blocks", "creeping", "interlaced"])
def test_people_who_walk_through_changing_holes(kind, note, request):
    """No constant was set on these five passages. The blur is tuned on each."""
    source = streams.frames(Path(os.environ["FASTTTKF_DATA"], VIDEO), grey=True)
    clip, rng, ratios = [frame[::2, ::2].copy() for frame in source], np.random.default_rng(0), []
    known = estimate_background(clip[:200])
    for start in (228, 740, 920, 1172, 1236):
        frames, given = clip[start : start + 20], (known.shape, 20, rng)
        masks = masks_of(kind, True, *given) if kind in MASKS else wide_masks(kind, *given)
        error, holding = (
            lost_error(estimates, frames, masks)
            for estimates in (map(Completer(known).step, frames, masks), held(frames, masks, known))
        )
        ratios.append(error / min(holding, best_blur_with_memory(frames, masks, known)[0]))
    lost = sum(ratio > 1 for ratio in ratios)
    note(f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}; {lost} of {len(ratios)} lose")
    reason = "someone who leaves inside the hole is kept, and the blur knows how fast to forget"
    request.applymarker(pytest.mark.xfail(kind == "creeping", reason=reason))
    assert np.median(ratios) <= 1


@pytest.mark.skipif("FASTTTKF_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize("kind", [0.99, "stripe", "upright stripe", "blocks"])
def test_single_fixed_masks_against_a_blur(kind, note):
    """Each draw is one mask on one frame, and the blur's width is chosen for that draw."""
    source = streams.frames(Path(os.environ["FASTTTKF_DATA"], VIDEO), grey=True)
    known, rng = estimate_background(itertools.islice(source, 200)), np.random.default_rng(0)
    turn = np.transpose if kind == "upright stripe" else np.asarray
    ratios, kind = [], "stripe" if kind == "upright stripe" else kind
    for frame in itertools.islice(source, 0, None, 20):
        pair = [frame], [turn(mask_of(kind, turn(frame).shape, rng))]
        error = lost_error(map(Completer(known).step, *pair), *pair)
        ratios.append(error / best_blur(*pair, known)[0])
    lost = sum(ratio > 1 for ratio in ratios)
    note(f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}; {lost} of {len(ratios)} lose")
    assert np.median(ratios) < 1


@pytest.mark.parametrize(
    ("changing", "at_least"),
    [(False, by_width(4, 4, 3)), (True, 1)],
    ids=["fixed", "changing"],
)
def test_thesis_frame_against_scipy(scene, changing, at_least, gate, note):
    """SciPy keeps its one mask, since factorising for each frame would take it far longer."""
    background, frames, masks = scene
    ours, theirs = Completer(background, BANDWIDTH), SciPy(background, masks[0])
    frame, mask = itertools.cycle(frames), itertools.cycle(masks if changing else masks[:1])
    errors = [
        mean_error(each, frames)
        for each in (map(ours.step, frames, mask), map(theirs.step, frames))
    ]
    note(f"relative error {errors[0]:.5f}, the baseline's {errors[1]:.5f}")
    assert errors[0] <= 1.001 * errors[1]
    steps = (lambda: ours.step(next(frame), next(mask)), lambda: theirs.step(next(frame)))
    gate(*steps, at_least, baseline_rounds=60)
