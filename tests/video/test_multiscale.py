import itertools
import pickle

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.video import Completer, estimate_background, streams
from tests.scenes import (
    MASKS,
    VIDEO,
    WIDE_MASKS,
    best_blur,
    best_blur_with_memory,
    held,
    lost_error,
    mask_of,
    masks_of,
    moving_blob,
    passing_discs,
    wide_masks,
)

SHAPE = (96, 128)


def error(completer, frames, masks, skipped=0):
    estimates = list(map(completer.step, frames, masks))
    return lost_error(estimates[skipped:], frames[skipped:], masks[skipped:])


@pytest.fixture(scope="module")
def clip(data):
    source = streams.frames(data / VIDEO, grey=True)
    return estimate_background(itertools.islice(source, 200)), list(
        itertools.islice(source, 0, 30, 4)
    )


@pytest.mark.slow
@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "changing"])
@pytest.mark.parametrize("kind", MASKS)
def test_public_video_is_no_worse_than_under_the_best_blur(clip, rng, kind, changing):
    (background, frames), estimates, masks = clip, [], []
    if (kind, changing) == ("stripe", False):
        # One stripe meets too little of the scene to tell, so it lies at every height in turn.
        background, rows = background[:, 256:512], np.indices((len(background), 256))[0]
        masks = [(rows < top) | (rows >= top + 12) for top in range(0, len(rows), 12)]
        frames = [frames[k % len(frames)][:, 256:512] for k in range(len(masks))]
        estimates = [Completer(background).step(*pair) for pair in zip(frames, masks, strict=True)]
    for first in range(len(masks), 8, 2):
        masks += masks_of(kind, changing, background.shape, 2, rng)
        estimates += map(Completer(background).step, frames[first:], masks[first:])
    assert lost_error(estimates, frames, masks) <= best_blur(frames, masks, background)[0]


@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "changing"])
@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("scene", [moving_blob, passing_discs])
def test_simulated_scenes_are_no_worse_than_under_the_best_blur(rng, scene, kind, changing):
    background, frames = scene(rng, (160, 200), 8)
    masks = masks_of(kind, changing, background.shape, 8, rng)
    assert error(Completer(background), frames, masks) <= best_blur(frames, masks, background)[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*MASKS, "mixed"])
@pytest.mark.parametrize("known", [True, False], ids=["given", "learnt"])
def test_still_scene_stays_at_its_noise_for_ten_thousand_frames(rng, kind, known):
    shape = (160, 200) if kind == 0.99 else (48, 64)  # Each frame must show some hundred pixels.
    background, noise = rng.uniform(40, 120, shape), rng.standard_normal((97, *shape))
    masks = masks_of(0.5 if kind == "mixed" else kind, True, shape, 1009, rng)
    if kind == "mixed":  # A stripe is never seen, so the scene must be smooth there.
        background = np.indices(shape)[1] * 1.0
        masks = [mask & (abs(np.arange(48) - 20)[:, None] > 6) for mask in masks]
    ours, frames = Completer(background if known else None), list(background + noise)
    for t in range(9900):
        ours.step(frames[t % 97], mask_of(kind, shape, rng) if kind == 0.99 else masks[t % 1009])
    # With 99% lost, the texture of deviation 23 is still being learnt from a hundred sightings.
    assert error(ours, frames, masks[:97]) < (2 if (kind, known) == (0.99, False) else 1.25)


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [3, 20])
@pytest.mark.parametrize("held", [1, 5])
@pytest.mark.parametrize("kind", [0.95, 0.5, 0.2, "blocks"])
def test_thesis_kernel_does_not_diverge(rng, kind, held, bandwidth):
    frames = list(rng.standard_normal((40, 32, 48)))
    masks = [mask for mask in masks_of(kind, True, (32, 48), 40 // held, rng) for _ in range(held)]
    assert error(Completer(np.zeros((32, 48)), bandwidth), frames, masks, 30) < 4


@pytest.mark.parametrize("missing", [0.95, 0.5])
@pytest.mark.parametrize("change", ["no background", "cut", "light"])
def test_background_is_learnt_and_follows_the_scene(rng, change, missing):
    (background, frames), other = passing_discs(rng, SHAPE, 150), passing_discs(rng, SHAPE, 0)[0]
    masks = masks_of(missing, True, SHAPE, 150, rng)
    given = {"no background": None, "cut": other, "light": 2 * background - 60}[change]
    assert error(Completer(given), frames, masks, 100) < 1.1 * error(
        Completer(background), frames, masks, 100
    )


@pytest.mark.parametrize("change", ["cut", "light"])
def test_fixed_mask_drops_or_scales_a_background_that_no_longer_fits(rng, change):
    (background, frames), other = passing_discs(rng, SHAPE, 4), passing_discs(rng, SHAPE, 0)[0]
    masks = masks_of(0.95, False, SHAPE, 4, rng)
    given, best = (other, None) if change == "cut" else (2 * background, background)
    assert error(Completer(given), frames, masks) < 1.05 * error(Completer(best), frames, masks)


@pytest.mark.parametrize("kind", [0.5, "stripe", "blocks"])
def test_texture_in_a_shadow_is_dimmed(rng, kind):
    background = rng.uniform(40, 120, SHAPE)
    frames = [background * np.where(np.arange(SHAPE[1]) < 40, 0.5, 1)]
    masks = masks_of(kind, False, SHAPE, 1, rng)
    masks[0][32:48, :16] = False
    assert (
        error(Completer(background), frames, masks) < 0.7 * best_blur(frames, masks, background)[0]
    )


def test_slanting_edge_is_carried_across_a_stripe(rng):
    rows, columns = np.indices(SHAPE)
    background, masks = np.zeros(SHAPE), masks_of("stripe", False, SHAPE, 1, rng)
    frames = [100.0 * (rows > columns - 20)]
    assert (
        error(Completer(background), frames, masks) < 0.7 * best_blur(frames, masks, background)[0]
    )


@pytest.mark.parametrize("side", [2, 4, 8, 16])
@pytest.mark.parametrize("lost", [0.3, 0.5])
def test_many_lost_blocks_of_any_size_are_no_worse_than_under_the_best_blur(rng, side, lost):
    background, frames = passing_discs(rng, (161, 203), 4)
    rows, columns = np.indices(background.shape) // side
    # Each frame has a draw of its own and no memory. A single draw may lose by chance.
    masks = [(rng.random(background.shape) > lost)[rows, columns] for _ in frames]
    estimates = [Completer(background).step(*pair) for pair in zip(frames, masks, strict=True)]
    assert lost_error(estimates, frames, masks) <= best_blur(frames, masks, background)[0]


def test_mask_that_creeps_is_as_good_as_one_that_stays(rng):
    background, frames = passing_discs(rng, SHAPE, 300)
    order = np.arange(background.size).reshape(SHAPE)
    masks = [abs(order - 2500 - 8 * t) > 800 for t in range(300)]
    anew = [Completer(background).step(*pair) for pair in zip(frames, masks, strict=True)]
    assert error(Completer(background), frames, masks) < 1.03 * lost_error(anew, frames, masks)


def test_start_helps_for_as_long_as_the_scene_stays(rng):
    background, still = rng.uniform(0, 100, (2, *SHAPE))
    frames, masks = (
        list(still + rng.standard_normal((20, *SHAPE))),
        masks_of(0.9, False, SHAPE, 20, rng),
    )
    assert error(Completer(background, start=still), frames, masks) < 1.5


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_result_does_not_depend_on_the_units(rng, unit):
    background, frames = passing_discs(rng, SHAPE, 5)
    plain, scaled = Completer(background), Completer(unit * background)
    for frame, mask in zip(frames, masks_of(0.8, True, SHAPE, 5, rng), strict=True):
        assert_allclose(scaled.step(unit * frame, mask) / unit, plain.step(frame, mask), atol=0.05)


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 40), (33, 1), (2, 2), (17, 31, 2), (65, 63, 3), (200, 200, 4)]
)
def test_any_size_keeps_seen_pixels_and_a_flat_picture(rng, shape):
    ours, mask = Completer(None), rng.random(shape[:2]) < 0.3
    mask[0, 0] = True
    damaged = np.where(mask.T, np.full(shape, 7.25).T, np.nan).T
    for each in (mask, mask | True, mask & False):
        assert_allclose(ours.step(damaged, each), np.full(shape, 7.25), rtol=1e-6)
    frame = rng.integers(256, size=shape, dtype=np.uint8)
    assert_array_equal(ours.step(frame, mask)[mask], frame[mask])


def test_tiny_or_flat_pictures_under_any_masks_stay_near_their_values(rng):
    for _ in range(1500):
        shape, unit = rng.integers(1, rng.choice([6, 40]), 2), 10.0 ** rng.choice([-20, -6, 0, 9])
        rows, columns = np.indices(shape)
        pictures = unit * np.array([0 * rows, rows >= 0, rng.random(shape), rows > columns])
        ours = Completer(rng.choice(pictures) if rng.random() < 0.8 else None)
        for side in rng.choice([1, 2, 5, 16], 3):
            mask = (rng.random(shape) > rng.random())[rows // side, columns // side]
            for frame in rng.choice(pictures, 2):
                assert abs(ours.step(frame, mask)).max() < 10 * unit


def test_noisy_seen_pixels_are_smoothed_when_their_noise_is_given(rng):
    background, (clean,) = moving_blob(rng, SHAPE, 1)
    mask = mask_of(0.5, SHAPE, rng)
    completed = Completer(background, noise_std=5).step(clean + rng.normal(0, 5, SHAPE), mask)
    assert (completed - clean)[mask].std() < 2.5


def test_colours_are_independent_and_a_bad_frame_changes_nothing(rng):
    frames, masks = rng.uniform(0, 255, (4, 20, 30, 3)), rng.random((4, 20, 30)) < 0.5
    colour, green = Completer(None), Completer(None)
    for frame, mask in zip(frames, masks, strict=True):
        with pytest.raises(fastttkf.InputError, match="infinite"):
            colour.step(np.add(frame, [0, 0, np.inf]), ~mask)
        assert_array_equal(colour.step(frame, mask)[..., 1], green.step(frame[..., 1], mask))


@pytest.mark.parametrize("stays", [1, 3])
@pytest.mark.parametrize("kind", WIDE_MASKS)
def test_still_scene_is_known_once_its_wide_holes_have_all_been_seen(rng, kind, stays):
    scene = passing_discs(rng, SHAPE, 0)[0] + np.indices(SHAPE)[0]
    masks = [mask for mask in wide_masks(kind, SHAPE, 24, rng) for _ in range(stays)]
    estimates = np.array(list(map(Completer(None).step, [scene] * len(masks), masks)))
    assert abs(estimates[-4:] - scene).max() < 0.5
    assert scene.min() - 30 < estimates.min() < estimates.max() < scene.max() + 30


@pytest.mark.parametrize("kind", WIDE_MASKS)
@pytest.mark.parametrize("scene", [moving_blob, passing_discs])
def test_wide_holes_are_near_the_best_of_holding_and_a_blur_with_memory(rng, scene, kind):
    (background, frames), masks = scene(rng, SHAPE, 24), wide_masks(kind, SHAPE, 24, rng)
    holding = lost_error(held(frames, masks, background), frames, masks)
    blurring = best_blur_with_memory(frames, masks, background)[0]
    assert error(Completer(background), frames, masks) < 1.05 * min(holding, blurring)


@pytest.mark.parametrize("way", ["start", "rests", "interlaced", "flickers"])
def test_a_hole_keeps_what_it_showed_under_an_old_background(rng, way):
    (old, _), (scene, _) = passing_discs(rng, SHAPE, 0), passing_discs(rng, SHAPE, 0)
    i, j = np.indices(SHAPE)
    hole, whole = (abs(i - 48) > 30) | (abs(j - 64) > 40), [i >= 0] * (way != "start")
    masks = [i % 2 == k % 2 for k in range(80)] if way == "interlaced" else whole + [hole] * 80
    frames = [scene * (1 + 0.1 * (k % 2) * (way == "flickers")) for k in range(len(masks))]
    ours = Completer(old, start=scene if way == "start" else None)
    assert error(ours, frames, masks, 70) < (5 if way == "flickers" else 0.1)


def panning(rng, count, speed):
    """A background, and frames in which it slides sideways and wraps around."""
    picture = 110 + 300 * scipy.ndimage.gaussian_filter(rng.standard_normal(SHAPE), 4, mode="wrap")
    return picture, [np.roll(picture, speed * t, 1) for t in range(count)]


@pytest.mark.parametrize("kind", WIDE_MASKS)
def test_a_pan_is_followed_into_wide_holes(rng, kind):
    (background, frames), masks = panning(rng, 24, 1), wide_masks(kind, SHAPE, 24, rng)
    blurring = best_blur_with_memory(frames, masks, background)[0]
    assert error(Completer(background), frames, masks) < 0.8 * blurring


def test_motion_around_a_hole_that_is_never_seen_again_does_not_build_up_in_it(rng):
    (background, frames), (i, j) = panning(rng, 600, 4), np.indices(SHAPE)
    outside = (abs(i - 48) > 30) | (abs(j - 64) > 30)
    masks = [i >= 0] + [mask & outside for mask in wide_masks("slices", SHAPE, 599, rng)]
    estimates = np.array(list(map(Completer(background).step, frames, masks)))
    assert abs(estimates - 110).max() < 2 * abs(background - 110).max()


def test_a_copy_goes_on_alike_among_wide_holes(rng):
    (background, frames), masks = panning(rng, 12, 2), wide_masks("tiles", SHAPE, 12, rng)
    ours = Completer(background)
    for frame, mask in zip(frames, masks, strict=True):
        twin = pickle.loads(pickle.dumps(ours))
        assert_array_equal(twin.step(frame, mask), ours.step(frame, mask))


def test_an_object_at_the_rim_of_a_vast_fixed_hole_does_not_fill_it(rng):
    background, (i, j) = rng.uniform(90, 110, SHAPE), np.indices(SHAPE)
    frame = background + 100 * (np.hypot(i - 48, j - 30) < 12)
    assert abs(Completer(background).step(frame, j < 36) - frame)[:, 80:].max() < 2


@pytest.mark.parametrize("stays", [2, 7])
@pytest.mark.parametrize("known", [True, False], ids=["another scene", "none"])
def test_a_still_scene_stays_exact_while_narrow_holes_rest(rng, known, stays):
    (old, _), (scene, _) = passing_discs(rng, SHAPE, 0), passing_discs(rng, SHAPE, 0)
    masks = [np.indices(SHAPE)[1] // 8 % 3 == t // stays % 3 for t in range(20 * stays)]
    assert error(Completer(old if known else None), [scene] * len(masks), masks, 12 * stays) < 0.1


@pytest.mark.parametrize("kind", [*WIDE_MASKS, "interlaced"])
def test_a_flicker_reaches_the_holes_at_once(rng, kind):
    background, masks = passing_discs(rng, SHAPE, 0)[0], wide_masks(kind, SHAPE, 40, rng)
    masks = [mask for mask in masks if mask.any()]  # A lost frame shows nothing of its light.
    frames = [gain * background for gain in rng.uniform(0.6, 1, len(masks))]
    blurring = best_blur_with_memory(frames, masks, background)[0]
    assert error(Completer(background), frames, masks, 20) < 0.5 * blurring
