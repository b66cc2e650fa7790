"""The default filter of frames, which suits any mask and chooses its own scales."""

import math
from typing import Any

import numpy as np

from fastttkf.checks import Array, size_text
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.runtime.interfaces import read_only
from fastttkf.runtime.packing import aligned, buffer
from fastttkf.video import holding, kernels, motion
from fastttkf.video.occlusion import detail_for
from fastttkf.video.prediction import sample_for
from fastttkf.video.pyramid import pyramid_for

LARGEST_VALUE = 1e12  # so that sums of squares stay within float32
_TURNOVER = 0.02  # of the seen or of the lost pixels, from which a mask counts as another one
_SCATTERED = 0.1  # A mask is scattered if less than this share of seen pixels' neighbours is seen.
_SOLID = 0.6  # It can be solid if more than this share is.
_MANY_HOLES = 0.1  # for each cell. So many are too small to be worth the time of bridging.
_SHARED_BYTES, _CHANNEL_BYTES = 46, 28  # for each pixel
_WIDE = 0.1  # of the lost pixels, that must lie deep in holes for these to be wide, or vast
_RESTING = 64  # frames, for which vast holes are held even if the background fits the seen pixels
_PAUSING = 1  # the same for narrower ones, which their rims fill better than an old frame does
_INTERLEAVED = 0.1  # of the seen pixels that two masks would share by chance


def precision_of(shape: tuple[int, ...]) -> np.dtype[Any]:
    """Return the type of a completed frame. Large ones would be slow to write in float64."""
    return np.dtype(np.float64 if shape[0] * shape[1] <= 2**15 else np.float32)


def require_room(shape: tuple[int, ...], copies: int = 0) -> None:
    """Refuse frames that cannot be completed in memory, beside so many of them in float64."""
    pixels = shape[0] * shape[1]
    needed = _SHARED_BYTES * pixels + (_CHANNEL_BYTES + 8 * copies) * math.prod(shape)
    advice = "scale the video down" + (", or work in grey" if math.prod(shape) > pixels else "")
    require_memory(f"completing frames of {size_text(shape)}", needed, advice)


class Multiscale:
    """The memory and the steps of kernels.py. Frames are (height, width, channels)."""

    def __init__(
        self, shape: tuple[int, ...], background: Array | None, start: Array | None, noise: float
    ) -> None:
        size = shape[:2]
        require_room(shape)
        self._noise = noise**2
        self._pyramid = pyramid_for(*size)
        self._sample = sample_for(*size)
        self._channels = []
        for k in range(shape[2]):
            given = start if background is None else background
            known = np.zeros(size) if given is None else given[..., k]
            own, earlier, latest = (
                aligned(a, np.float32)
                for a in (known, known, known if start is None else start[..., k])
            )
            learnt = np.array([0.0 if background is None else math.inf])
            self._channels.append(kernels.Channel(own, earlier, latest, detail_for(*size), learnt))
        # A start is a frame of which every pixel was seen.
        present, earlier = np.full((2, *size), start is not None, np.uint8)
        self._masks = kernels.Masks(present, earlier, 0.0, *[False] * 5)
        age = 0 if start is not None else motion.NEVER if background is None else motion.GIVEN
        self._start_holding(age)
        self._floats = buffer(shape, np.float32)
        self._drift = 0  # pixels by which the mask has changed since the detail was found

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_holding" not in state:  # as in the pickles of the first release
            self._start_holding(motion.GIVEN)

    def _start_holding(self, age: int) -> None:
        height, width = self._masks.present.shape
        self._holding = holding.holding_for(height, width, age)
        self._histories = [motion.history_for(height, width) for _ in self._channels]
        self._patience = 0  # the frames for which wide holes are held
        self._held = False  # whether they were at the mask's last turn, so the sights are known

    def step(self, given: Array, mask: Array) -> Array:
        """Return the completed frame."""
        frame, seen = self._checked(given, np.ascontiguousarray(mask))
        if count := int(np.count_nonzero(seen)):
            self._take_mask(seen, count)
            self._complete(frame, seen)
        pictures = [channel.latest for channel in self._channels]
        out = np.empty(frame.shape, np.float32)
        if len(pictures) == 3:
            red, green, blue = (picture.reshape(-1) for picture in pictures)
            kernels.interleave(red, green, blue, out.reshape(-1))
        else:
            np.stack(pictures, axis=2, out=out)
        out = out.astype(precision_of(out.shape), copy=False)
        if out.dtype == np.float64 and not self._noise:
            np.copyto(out, given, where=seen.view(bool)[..., None])
        return out

    def _complete(self, frame: Array, seen: Array) -> None:
        pyramid, sample, held = self._pyramid, self._sample, self._holding
        holds = self._masks.wide and self._patience > 0
        if self._masks.turned:
            self._channels = [
                c._replace(earlier=c.latest, latest=c.earlier) for c in self._channels
            ]
        if holds and not self._held:
            for history, channel in zip(self._histories, self._channels, strict=True):
                history.sights[...] = channel.earlier
        if holds or self._masks.vast:
            holding.survey(held, sample, seen)
        if not (holds or self._masks.turned or self._masks.detailed):
            # The detail costs as much as a frame, so it is for a mask that stays.
            self._masks = self._masks._replace(detailed=True)
            self._drift = 0
            for channel in self._channels:
                kernels.find_detail(pyramid, channel, self._masks)
        for k, channel in enumerate(self._channels):
            kernels.take_channel(frame, k, seen, channel.latest)
            if holds:
                own = self._histories[k], channel
                kernels.hold(pyramid, sample, held, *own, self._masks, self._noise)
            else:
                kernels.complete(pyramid, sample, held, channel, self._masks, self._noise)
        self._held = holds or (self._held and not self._masks.turned)
        self._patience = max(self._patience - 1, 0)
        if not self._masks.vast:
            self._patience = min(self._patience, _PAUSING)
        if holds and not self._patience:
            pairs = zip(self._histories, self._channels, strict=True)
            self._patience = any(kernels.is_worth_holding(*own, self._masks) for own in pairs)

    def _checked(self, frame: Array, mask: Array) -> tuple[Array, Array]:
        """Return the frame in a type that the kernels take, and the mask without its NaNs."""
        seen = np.not_equal(mask.view(np.uint8), 0).view(np.uint8)
        if frame.dtype == np.uint8:
            return read_only(np.ascontiguousarray(frame)), seen
        with np.errstate(over="ignore", invalid="ignore"):
            self._floats[...] = frame
        if not kernels.usable(self._floats, seen, LARGEST_VALUE):
            seen &= ~np.isnan(self._floats).any(axis=2)
            if not kernels.usable(self._floats, seen, LARGEST_VALUE):
                raise InputError("a seen pixel is infinite, or too large; leave it out of the mask")
        return self._floats, seen

    def _take_mask(self, seen: Array, count: int) -> None:
        masks = self._masks
        lost = seen.size - count
        other = seen != masks.present
        few = _TURNOVER * min(count, lost)
        changed = int(np.count_nonzero(other))
        # Through the same mask the last frame tells nothing new, and its errors would pile up.
        turned = bool(changed > few and masks.present.any())
        if turned:
            holding.grow_older(self._holding.ages, masks.present)
            self._patience = _RESTING if masks.share else 1  # A start must prove itself at once.
        self._drift += changed
        detailed = bool(masks.detailed and self._drift <= few)
        self._masks = masks = masks._replace(turned=turned, detailed=detailed)
        if masks.share and not changed:
            return
        if detailed:
            for channel in self._channels:
                channel.detail.picture[other] = 0
        if turned:
            masks = masks._replace(earlier=masks.present)
        holes, deep, very_deep = kernels.take_mask(self._pyramid, self._sample, seen)

        # The regression stands for lost pixels: as far from seen ones, and as seldom seen before.
        edges = np.count_nonzero(seen[1:] != seen[:-1]) + np.count_nonzero(
            seen[:, 1:] != seen[:, :-1]
        )
        self._sample.apart[0] = min(
            max(round(1.5 * count / seen.size * lost / (edges or 1)), 1), 16
        )
        again = np.count_nonzero(seen & masks.earlier)
        before = np.count_nonzero(masks.earlier)
        among_lost = (before - again) / (lost or 1)
        among_seen = again / count
        relevance = (1 - among_lost) / (1 - among_seen or 1), among_lost / (among_seen or 1)
        self._sample.relevance[:] = relevance
        joined = edges < 4 * count * (1 - _SOLID)
        scattered = bool(edges > 4 * count * (1 - _SCATTERED))
        wide, vast = (pixels > _WIDE * lost and not scattered for pixels in (deep, very_deep))
        interleaved = _INTERLEAVED * count * before / seen.size > again + 10
        self._masks = masks._replace(
            present=seen,
            share=float(count / seen.size),
            scattered=scattered,
            wide=bool(wide or interleaved or (masks.wide and joined)),
            vast=bool(vast),
            solid=bool(joined and holes < _MANY_HOLES),
            recalls=masks.recalls or turned,
        )
