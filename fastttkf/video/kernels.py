"""One frame of the default filter: predict it, and fill in how the seen pixels differ from that."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastttkf.kernels.arrays import clear, view
from fastttkf.kernels.jit import Floats, entry, spliced
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Real, Reals
from fastttkf.video import holding, motion, occlusion, prediction
from fastttkf.video.local_regression import interpolate
from fastttkf.video.prediction import PURPOSE, Bytes, Sample
from fastttkf.video.pyramid import (
    FLAT,
    LAG,
    Pyramid,
    advance,
    contrast_of,
    count_seen,
    descend,
    estimate_of,
    mean_square_of,
    pass_up,
    row_of,
)

_CUT = 0.25  # the gain below which the background is of another scene
_ABSORBED = 0.03  # of what stands still, into the background in each frame
_TRUST = 0.6  # the weight of the finding that an object hides the background
_SCATTERED_TRUST = 0.3  # the same weight under a mask of scattered pixels
_NEAR = 8  # pixels from a seen one, within which a fixed hole takes all of the fill
# Times the background's squared error, up to which vast holes are held, and narrower ones.
_NO_BETTER, _STILL = 1.2, 0.01
_SLOWEST = 0.005  # rate of learning that is worth its time


class Channel(NamedTuple):
    """What is remembered of one colour. Each picture is (height, width)."""

    background: Floats
    earlier: Floats  # the last frame that was completed through another mask
    latest: Floats
    detail: occlusion.Detail
    learnt: Floats  # (1,): the frames that the background is the mean of


class Masks(NamedTuple):
    """The present mask and that of the earlier frame, as bytes, and what follows from them."""

    present: Bytes
    earlier: Bytes
    share: float  # of the pixels that are seen
    scattered: bool  # whether few seen pixels have a seen neighbour
    solid: bool  # whether they lie together, around holes that are worth bridging
    recalls: bool  # whether there is an earlier frame
    turned: bool  # whether that is the one just before, which the background has yet to learn
    detailed: bool  # whether each channel's detail is that of this mask
    wide: bool = False  # whether holes are wide, or take turns with what is seen
    vast: bool = False  # whether much of them lies far from all that is seen


@entry(PURPOSE)
def take_mask(pyramid: Pyramid, sample: Sample, mask: Bytes) -> tuple[float, int, int]:
    """Prepare for frames with this mask.

    Return the share of level 1's cells that end a hole, and the pixels that lie deep and very
    deep in one.
    """
    for i in range(len(mask)):
        counts = row_of(pyramid, pyramid.counts, 0, i)
        seen = mask[i]
        for j in range(len(counts)):
            counts[j] = seen[j]
    count_seen(pyramid)
    prediction.choose_pixels(sample, mask)
    _, height, width, _ = pyramid.levels[1]
    ends = 0
    for i in range(height):
        counts = view(row_of(pyramid, pyramid.counts, 1, i), 0, (width + 1,))
        for j in range(width):
            ends += (counts[j] == 0) & (counts[j + 1] != 0)
    deep, very_deep = holding.deep_pixels(pyramid, 1), holding.deep_pixels(pyramid, 3)
    return float(ends / (height * width)), deep, very_deep


@entry(PURPOSE)
def usable(frame: Floats, mask: Bytes, limit: float) -> bool:
    """Tell whether all seen pixels of a frame, which is (height, width, channels), are in range."""
    flat = view(frame, 0, (frame.size,))
    seen = view(mask, 0, (mask.size,))
    channels = frame.shape[2]
    wrong = 0
    if channels == 1:
        for j in range(len(seen)):
            wrong |= seen[j] & (not abs(flat[j]) < limit)
    else:
        for j in range(len(seen)):
            for k in range(channels):
                wrong |= seen[j] & (not abs(flat[j * channels + k]) < limit)
    return not wrong


@entry(PURPOSE)
def take_channel(frame: NDArray[Any], colour: int, mask: Bytes, out: Floats) -> None:
    """Copy one colour of the seen pixels, and write zero for the others."""
    source = view(frame, colour, (frame.size,))
    seen = view(mask, 0, (mask.size,))
    flat = view(out, 0, (out.size,))
    channels = frame.shape[2]
    zero = np.float32(0)
    # With a constant stride each of these loops becomes one of vectors.
    if channels == 1:
        for j in range(len(flat)):
            value = np.float32(source[j])
            flat[j] = value if seen[j] else zero
    elif channels == 3:
        for j in range(len(flat)):
            value = np.float32(source[3 * j])
            flat[j] = value if seen[j] else zero
    else:
        for j in range(len(flat)):
            flat[j] = source[channels * j] if seen[j] else zero


@entry(PURPOSE)
def interleave(red: Floats, green: Floats, blue: Floats, out: Floats) -> None:
    """Write three flat pictures to a flat colour frame."""
    for j in range(len(red)):
        out[3 * j] = red[j]
        out[3 * j + 1] = green[j]
        out[3 * j + 2] = blue[j]


@vectorised
def _predict(
    frame: Reals,
    seen: Reals,
    background: Reals,
    earlier: Reals,
    weights: Reals,
    gain: Real,
    level: Real,
    residual: Reals,
) -> None:
    """Put the prediction where the frame is lost, and write how the seen pixels differ from it."""
    for lanes in cover(frame, frame.size):
        known = gain * background.streamed(lanes) + level
        weight = weights[lanes]
        predicted = known + weight * (earlier.streamed(lanes) - known)
        residual[lanes] = seen.streamed(lanes) * (frame.streamed(lanes) - predicted)
        frame[lanes] = predicted.where(seen[lanes].equals(0.0), frame[lanes])


@vectorised
def _absorb(earlier: Reals, weights: Reals, least: Real, background: Reals) -> None:
    for lanes in cover(earlier, earlier.size):
        rate = (weights[lanes] * weights[lanes] * _ABSORBED).at_least(least)
        background[lanes] += rate * (earlier[lanes] - background[lanes])


@entry(PURPOSE)
def find_detail(pyramid: Pyramid, channel: Channel, masks: Masks) -> None:
    """Work out channel.detail."""
    background, centred = channel.background, channel.detail.picture
    for i in range(len(centred)):
        sums = row_of(pyramid, pyramid.sums, 0, i)
        for j in range(len(sums)):
            centred[i, j] = background[i, j] - background[0, 0]
            sums[j] = masks.present[i, j] * centred[i, j]
        pass_up(pyramid, i)
    descend(pyramid, masks.share, masks.solid, 0.0)
    corrections = 0 if masks.scattered else LAG
    occlusion.take_detail(channel.detail, pyramid, masks.present, masks.share, corrections)


@vectorised
def _add_where_lost(frame: Reals, seen: Reals, filled: Reals) -> None:
    for lanes in cover(frame, frame.size):
        lost = seen.streamed(lanes).equals(0.0)
        frame[lanes] = frame.streamed(lanes) + filled[lanes].where(lost, 0.0)


@vectorised
def _doubt_seen(frame: Reals, seen: Reals, residual: Reals, filled: Reals, share: Real) -> None:
    for lanes in cover(frame, frame.size):
        frame[lanes] += share * seen[lanes] * (filled[lanes] - residual[lanes])


@vectorised
def _learn_texture(
    background: Reals, seen: Reals, residual: Reals, filled: Reals, rate: Real, usual: Real
) -> None:
    """Learn what is a seen pixel's own, unless something stands before its neighbourhood."""
    for lanes in cover(background, background.size):
        around = filled[lanes]
        share = rate * usual * (1.0 / (usual + around * around))
        learnt = share * seen[lanes] * (residual.streamed(lanes) - around)
        background[lanes] = background.streamed(lanes) + learnt


@spliced
def _compare(
    pyramid: Pyramid, sample: Sample, channel: Channel, masks: Masks, gain: float, level: float
) -> None:
    """Predict the lost pixels, hand the seen ones' residuals to the pyramid, and learn."""
    background, frame = channel.background, channel.latest
    weights = sample.weights.row
    earlier = channel.earlier if masks.recalls else background
    channel.learnt[0] += masks.turned
    for i in range(len(frame)):
        if masks.recalls:
            interpolate(sample.weights, i, len(frame))
        seen = masks.present[i]
        residual = row_of(pyramid, pyramid.sums, 0, i)
        _predict(frame[i], seen, background[i], earlier[i], weights, gain, level, residual)
        pass_up(pyramid, i)
        if masks.detailed:
            occlusion.take_residual(channel.detail, i, residual)
        if masks.turned:
            _absorb(earlier[i], weights, 1 / channel.learnt[0], background[i])
    if masks.turned and gain < _CUT:
        channel.learnt[0] = 0.0


@entry(PURPOSE)
def complete(
    pyramid: Pyramid,
    sample: Sample,
    held: holding.Holding,
    channel: Channel,
    masks: Masks,
    noise: float,
) -> None:
    """Complete channel.latest, which holds the seen pixels. noise is their variance.

    A mask with vast holes must have been surveyed.
    """
    frame = channel.latest
    flat = view(frame, 0, (frame.size,)), view(channel.background, 0, (frame.size,))
    gain, level = prediction.background_gain(sample, *flat)
    if masks.recalls:
        earlier = view(channel.earlier, 0, (frame.size,))
        prediction.weigh_earlier(sample, *flat, gain, earlier, masks.earlier)
    _compare(pyramid, sample, channel, masks, gain, level)

    descend(pyramid, masks.share, masks.solid, noise)
    if masks.vast:
        clear(held.by_age)
        holding.weigh_depths(held, pyramid.variogram, mean_square_of(pyramid), _NEAR)
    usual = contrast_of(pyramid)
    hidden = 0.0
    if masks.detailed:
        # The fill reaches past an object's edge, and the more so the fewer pixels are seen.
        trust = _SCATTERED_TRUST if masks.scattered else _TRUST
        hidden = trust * gain * occlusion.opacity(sample, *flat, gain, level, usual)
        occlusion.regress_cells(channel.detail, pyramid, hidden, usual)
    # A pixel's own texture is learnt as a mean over its sightings that favours the later ones.
    rate = masks.turned / (1 + channel.learnt[0] * masks.share / 2.5)
    spacing = min(int(0.5 - math.log2(masks.share) / 2), len(pyramid.levels))  # as a level
    grain = max(pyramid.variogram[spacing], FLAT)
    corrections = 0 if masks.scattered and noise == 0 else LAG
    for i in range(-corrections, len(frame)):
        advance(pyramid, 0, i + corrections, corrections)
        if i < 0:
            continue
        seen = masks.present[i]
        filled = estimate_of(pyramid, 0, i)
        residual = row_of(pyramid, pyramid.sums, 0, i)
        if noise:
            _doubt_seen(frame[i], seen, residual, filled, noise / pyramid.variogram[0])
        if rate > _SLOWEST:
            _learn_texture(channel.background[i], seen, residual, filled, rate, grain)
        if masks.detailed:
            occlusion.correct(channel.detail, i, hidden, usual, filled)
        if masks.vast:
            holding.settle(held, i, filled, frame[i])
        else:
            _add_where_lost(frame[i], seen, filled)


def is_worth_holding(history: motion.History, channel: Channel, masks: Masks) -> bool:
    """Tell whether what was last seen is still the best guide to holes that rest."""
    pictures = channel.latest, masks.present, history.sights, channel.background
    if not masks.vast:
        return holding.is_fresher(*pictures, _STILL)
    return channel.learnt[0] < 1 / _ABSORBED or holding.is_fresher(*pictures, _NO_BETTER)


@entry(PURPOSE)
def hold(
    pyramid: Pyramid,
    sample: Sample,
    held: holding.Holding,
    history: motion.History,
    channel: Channel,
    masks: Masks,
    noise: float,
) -> None:
    """Complete channel.latest as holding.py says, once that has surveyed the mask."""
    frame, earlier, background = channel.latest, channel.earlier, channel.background
    pictures = motion.Pictures(frame, earlier, background, history.sights, masks.present, held.ages)
    if masks.vast:  # Even the furthest rows are then a guide.
        held.holed[:] = 1
    motion.estimate(held.motion, history, pictures, sample, held.holed)
    channel.learnt[0] += masks.turned
    clear(sample.weights.row)
    for i in range(len(frame)):
        residual = row_of(pyramid, pyramid.sums, 0, i)
        motion.predict(held.motion, pictures, i, residual)
        pass_up(pyramid, i)
        if masks.turned and channel.learnt[0] < math.inf:
            _absorb(earlier[i], sample.weights.row, 1 / channel.learnt[0], background[i])
    descend(pyramid, masks.share, masks.solid and masks.vast, noise)
    holding.weigh_depths(held, pyramid.variogram, mean_square_of(pyramid), 0)
    for i in range(-LAG, len(frame)):
        if noise or motion.is_near_hole(held.holed, i + LAG, LAG):
            advance(pyramid, 0, i + LAG, LAG)
        if i < 0:
            continue
        filled, residual = estimate_of(pyramid, 0, i), row_of(pyramid, pyramid.sums, 0, i)
        if noise:
            _doubt_seen(frame[i], masks.present[i], residual, filled, noise / pyramid.variogram[0])
        holding.settle(held, i, filled, frame[i])
