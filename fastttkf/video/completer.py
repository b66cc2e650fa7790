"""Completing a stream of frames, one at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import (
    Array,
    choice,
    finite_array,
    integer,
    number,
    positive,
    real_array,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.video.multiscale import LARGEST_VALUE, Multiscale, precision_of
from fastttkf.video.van_koppen import Foreground, Thesis

MOST_PIXELS_ACROSS = 2**13


def estimate_background(frames: Iterable[ArrayLike]) -> Array:
    """Return the mean of clean frames, which are read one at a time."""
    total = np.zeros(())
    count = 0
    for frame in frames:
        values = _frame(f"frame {count}", finite_array(f"frame {count}", frame), total.shape)
        total = total + values
        count += 1
    if not count:
        raise InputError("the background needs at least one clean frame")
    return total / count


def _frame(name: str, frame: Array, shape: tuple[int, ...]) -> Array:
    if shape and frame.shape != shape:
        raise InputError(f"{name} is {size_text(frame.shape)}; it must be {size_text(shape)}")
    if not (frame.ndim == 2 or (frame.ndim == 3 and frame.shape[2] <= 4)) or not frame.size:
        raise InputError(f"{name} is {size_text(frame.shape)}; a frame is HxW or HxWx3")
    integer("the longer side of a frame", max(frame.shape[:2]), 1, MOST_PIXELS_ACROSS)
    return frame


class Completer:
    """Fills in the lost pixels of one frame after another.

    Parameters
    ----------
    background
        H×W or H×W×3, as from `estimate_background`. With None it is learnt from the seen pixels.
    start
        The frame before the first, such as the last clean one.
    noise_std
        The noise of a seen pixel. Without it, seen pixels come back as they are.
    bandwidth, change_std, decay, method, **options
        Any of these selects the filter of van Koppen's thesis. They are the distance in pixels over
        which changes between frames are correlated (10); the size of those changes, beside
        noise_std (10); what is kept of the foreground when the mask has changed (0.5); and "steady"
        or "tt". The options are those of "tt": rank (1), state_rank (30), block (1), column_rank,
        rounding, update_covariance, tol and seed, as in `fastttkf.compile`.
    """

    def __init__(
        self,
        background: ArrayLike | None,
        bandwidth: int | None = None,
        *,
        start: ArrayLike | None = None,
        noise_std: float = 0.0,
        change_std: float | None = None,
        decay: float | None = None,
        method: str = "steady",
        **options: Any,
    ) -> None:
        self._noise = number("noise_std", noise_std, 0)
        self._shape = tuple[int, ...]()
        self._options = options if choice("method", method, ("steady", "tt")) == "tt" else None
        if options and self._options is None:
            raise InputError(f"{', '.join(options)}: only method 'tt' has such options")
        self._thesis = method == "tt" or any(v is not None for v in (bandwidth, change_std, decay))
        self._bandwidth = integer(
            "bandwidth", 10 if bandwidth is None else bandwidth, 0, MOST_PIXELS_ACROSS
        )
        self._change = positive("change_std", 10.0 if change_std is None else change_std)
        self._decay = number("decay", 0.5 if decay is None else decay, 0, 1)
        known = self._picture("the background", background)
        first = self._picture("start", start)
        self._filter = self._started(known, first) if self._shape else None

    def _picture(self, name: str, given: ArrayLike | None) -> Array | None:
        if given is None:
            return None
        self._shape = _frame(name, real_array(name, given), self._shape).shape
        picture = finite_array(name, given).reshape(*self._shape[:2], -1)
        if not self._thesis and abs(picture).max() >= LARGEST_VALUE:
            raise InputError(f"{name} is too large; its values must be below {LARGEST_VALUE:g}")
        return picture

    def _started(self, background: Array | None, start: Array | None) -> Multiscale | Thesis:
        shape = (*self._shape, 1)[:3]
        if not self._thesis:
            return Multiscale(shape, background, start, self._noise)
        dtype = precision_of(shape) if self._options is None else np.dtype(np.float64)
        model = Foreground(shape[:2], self._bandwidth, (self._noise / self._change) ** 2, dtype)
        background = start if background is None else background
        assert background is not None
        return Thesis(model, background, start, self._decay, self._options)

    def step(self, damaged: ArrayLike, mask: ArrayLike) -> Array:
        """Return the completed frame, as a new floating-point array that is not clipped.

        mask is H×W, and True where the pixel was seen. The other pixels of `damaged` are not read,
        and a seen one that is NaN counts as missing.
        """
        given = _frame("the frame", real_array("the frame", damaged), self._shape)
        frame = given.reshape(*given.shape[:2], -1)
        mask = _checked_mask(mask, given.shape[:2])
        if self._filter is not None:
            return self._filter.step(frame, mask).reshape(given.shape)
        first = Multiscale(frame.shape, None, None, self._noise)
        completed = first.step(frame, mask)
        self._shape = given.shape
        # The thesis's filter learns no background, so it takes the first frame for one.
        self._filter = self._started(completed, None) if self._thesis else first
        return completed.reshape(given.shape)


def _checked_mask(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = real_array("the mask", value)
    if mask.shape != shape:
        raise InputError(f"the mask is {size_text(mask.shape)}; it must be {size_text(shape)}")
    if mask.dtype != bool and not (np.isin(mask, (0, 1)).all() or np.isin(mask, (0, 255)).all()):
        raise InputError("the mask must be True or 1 where a pixel was seen, and else False or 0")
    return mask.astype(bool, copy=False)
