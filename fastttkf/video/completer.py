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
from fastttkf.runtime.filter import Filter, runner_of
from fastttkf.runtime.plan import Plan
from fastttkf.video.thesis import Foreground

MOST_PIXELS_ACROSS = 2**13
# Factorising takes as long as dozens of iterative frames, so a new mask must first prove to stay.
_FRAMES_TO_SETTLE = 4


def estimate_background(frames: Iterable[ArrayLike]) -> Array:
    """Return the mean of clean frames, which are read one at a time."""
    total, count = np.zeros(()), 0
    for frame in frames:
        values = _frame(f"frame {count}", finite_array(f"frame {count}", frame), total.shape)
        total, count = total + values, count + 1
    if not count:
        raise InputError("the background needs at least one clean frame")
    return total / count


def _frame(name: str, frame: Array, shape: tuple[int, ...]) -> Array:
    if shape and frame.shape != shape:
        raise InputError(f"{name} is {size_text(frame.shape)}; it must be {size_text(shape)}")
    if not (frame.ndim == 2 or (frame.ndim == 3 and frame.shape[2] <= 4)) or not frame.size:
        raise InputError(f"{name} is {size_text(frame.shape)}; a frame is HxW or HxWx3")
    return frame


class Completer:
    """A Kalman filter of each frame's difference from the background.

    Parameters
    ----------
    background
        H×W or H×W×3, as from `estimate_background`.
    bandwidth
        The distance in pixels over which changes between frames are correlated. Take about twice
        the spacing of the seen pixels.
    start
        The estimate before the first frame, such as the last clean one. By default the background.
    noise_std, change_std
        The noise of a seen pixel, and a pixel's typical change between frames. Only their ratio
        matters. Without noise, seen pixels come back as they are.
    decay
        What is kept of the foreground when the mask has changed.
    method
        "steady" updates the whole frame at once, and for a fixed mask is the exact filter. "tt" is
        van Koppen's filter, and is thousands of times slower.
    **options
        For "tt": rank (1), state_rank (30), block (1), column_rank, rounding, update_covariance,
        tol and seed, as in `fastttkf.compile`.
    """

    def __init__(
        self,
        background: ArrayLike,
        bandwidth: int = 10,
        *,
        start: ArrayLike | None = None,
        noise_std: float = 0.0,
        change_std: float = 10.0,
        decay: float = 0.5,
        method: str = "steady",
        **options: Any,
    ) -> None:
        background = _frame("the background", finite_array("the background", background), ())
        self._shape, size = background.shape, background.shape[:2]
        integer("the longer side of a frame", max(size), 1, MOST_PIXELS_ACROSS)
        noise = (number("noise_std", noise_std, 0) / positive("change_std", change_std)) ** 2
        self._model = Foreground(
            size, integer("bandwidth", bandwidth, 0, MOST_PIXELS_ACROSS), noise
        )
        self._decay = number("decay", decay, 0, 1)
        self._on_trains = choice("method", method, ("steady", "tt")) == "tt"
        if options and not self._on_trains:
            raise InputError(f"{', '.join(options)}: only method 'tt' has such options")
        plan = self._model.on_trains(options) if self._on_trains else self._model.for_any_mask()

        dtype = np.float64 if self._on_trains else self._model.dtype
        self._background = _planes(background).astype(dtype, order="C")
        self._general = self._running = self._filters(plan)
        if start is not None:
            start = _frame("start", finite_array("start", start), self._shape)
            for running, plane in zip(self._general, _planes(start - background), strict=True):
                runner_of(running).engine.set_mean(plane)
        self._whole = np.empty(self._background.shape[1], dtype)
        self._mask = self._fixed_mask = np.empty((0, 0), bool)
        self._seen, self._held = np.empty(0, np.int64), 0
        self._fixed: list[Filter] = []

    def _filters(self, plan: Plan) -> list[Filter]:
        return [plan.filter() for _ in self._background]

    def step(self, damaged: ArrayLike, mask: ArrayLike) -> Array:
        """Return the completed frame, as a new floating-point array that is not clipped.

        mask is H×W, and True where the pixel was seen. The other pixels of `damaged` are not read,
        and a seen one that is NaN counts as missing.
        """
        frame = _frame("the frame", real_array("the frame", damaged), self._shape)
        mask = _checked_mask(mask, self._shape[:2])
        changed = mask.tobytes() != self._mask.tobytes()
        seen = np.flatnonzero(mask) if changed else self._seen
        values = np.empty((len(self._background), len(seen)), self._whole.dtype)
        with np.errstate(over="ignore"):
            for plane, background, out in zip(
                _planes(frame), self._background, values, strict=True
            ):
                np.subtract(plane[seen], background[seen], out=out)
        if np.isinf(values).any():
            raise InputError("a seen pixel is infinite, or too large; leave it out of the mask")

        if len(seen):
            first = not self._mask.size
            self._held = _FRAMES_TO_SETTLE if first else 1 if changed else self._held + 1
            if changed:
                self._mask, self._seen = mask.copy(), seen
            self._choose_filters(self._decay if changed and not first else 1.0)
        for running, plane in zip(self._running, values, strict=True):
            if not len(seen):
                running.predict()
            elif running.plan.outputs == len(seen):
                running.step(plane)
            else:
                self._whole.fill(np.nan)
                self._whole[seen] = plane
                running.step(self._whole)

        completed = np.empty(self._shape, self._whole.dtype)
        for running, plane, out in zip(
            self._running, self._background, _planes(completed), strict=True
        ):
            np.add(np.asarray(running.mean), plane, out=out)
        return completed

    def _choose_filters(self, kept: float) -> None:
        """Go on with the factorised filters if they are for this mask, else the general ones."""
        if self._on_trains:
            return
        if self._held <= _FRAMES_TO_SETTLE:
            fits = np.array_equal(self._mask, self._fixed_mask)
            if not fits and self._held == _FRAMES_TO_SETTLE:
                self._fixed = self._filters(self._model.for_mask(self._seen))
                self._fixed_mask, fits = self._mask, True
            following = self._fixed if fits else self._general
            if following is not self._running or kept != 1:
                for old, new in zip(self._running, following, strict=True):
                    np.multiply(old.mean, kept, out=runner_of(new).engine.state["mean"])
            self._running = following


def _planes(frame: Array) -> Array:
    """Return a frame as (channels, pixels)."""
    return frame.reshape(frame.shape[0] * frame.shape[1], -1).T


def _checked_mask(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = real_array("the mask", value)
    if mask.shape != shape:
        raise InputError(f"the mask is {size_text(mask.shape)}; it must be {size_text(shape)}")
    if mask.dtype != bool and not (np.isin(mask, (0, 1)).all() or np.isin(mask, (0, 255)).all()):
        raise InputError("the mask must be True or 1 where a pixel was seen, and else False or 0")
    return mask.astype(bool, copy=False)
