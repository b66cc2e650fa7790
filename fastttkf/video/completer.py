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
    """Return the mean of N clean frames, Σ frames[k] / N, reading them one at a time.

    Parameters
    ----------
    frames
        Each is H×W or H×W×3, with no pixel lost.

    Returns
    -------
    array
        Of the shape of one frame.

    References
    ----------
    A. P. van Koppen, "Improving the Computational Speed of a Tensor-Networked Kalman Filter for
    Streaming Video Completion", MSc thesis, TU Delft, 2022.

    Examples
    --------
    >>> from fastttkf.video import estimate_background
    >>> estimate_background([[[10, 20]], [[30, 40]]])
    array([[20., 30.]])
    """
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
    """Fills in the lost pixels of a fixed camera's frames, one frame after another.

    The default filter predicts each frame from the background b and an earlier frame,

        prediction = g b + a (earlier − g b)

    with the weights g and a regressed on the seen pixels. It then interpolates the seen pixels'
    differences from the prediction, from coarse scales to fine ones.

    Giving `bandwidth`, `change_std`, `decay` or `method="tt"` selects van Koppen's Kalman filter
    instead. Its state x is the frame minus b, of which C picks the seen pixels:

        x[k+1] = x[k] + w,    cov w = change_std² (W ⊗ W)
        y[k]   = C x[k] + v,  cov v = noise_std² I
        W[i, j] = max(0, 1 − |i − j| / (bandwidth + 1))

    Parameters
    ----------
    background
        H×W or H×W×3, as from `estimate_background`. With None it is learnt from the seen pixels.
    bandwidth
        The distance in pixels over which changes between frames are correlated; by default 10.
    start
        The frame before the first, such as the last clean one.
    noise_std
        The noise of a seen pixel. Without it, seen pixels come back as they are.
    change_std
        A pixel's typical change between frames, in the unit of noise_std; by default 10.
    decay
        The factor on x when the mask has changed; by default 0.5.
    method
        "steady", or "tt" to run van Koppen's filter on tensor trains.
    **options
        For "tt": block (default 1) and update_covariance, as in `fastttkf.compile`. A rank above
        1, state_rank, column_rank, rounding, tol or seed makes the frame a rounded train too.

    References
    ----------
    A. P. van Koppen, "Improving the Computational Speed of a Tensor-Networked Kalman Filter for
    Streaming Video Completion", MSc thesis, TU Delft, 2022.

    Examples
    --------
    The scene has become brighter by 20, and a tenth of its pixels are seen.

    >>> import numpy as np
    >>> from fastttkf.video import Completer
    >>> rng = np.random.default_rng(0)
    >>> background = rng.uniform(50, 150, (48, 64))
    >>> truth = background + 20
    >>> mask = rng.random((48, 64)) < 0.1
    >>> completed = Completer(background).step(truth * mask, mask)
    >>> bool(abs(completed - truth).mean() < 1)
    True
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
        """Complete the next frame.

        Parameters
        ----------
        damaged
            The frame. Its lost pixels are not read, and a seen one that is NaN counts as lost.
        mask
            H×W, and True where the pixel was seen.

        Returns
        -------
        array
            The completed frame, as a new floating-point array that is not clipped.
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
