"""The filter of van Koppen's thesis: a foreground whose steps have a triangular covariance."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.methods.compiling import compile_untried
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.model.model import Model
from fastttkf.runtime.filter import Filter, runner_of
from fastttkf.runtime.plan import Plan
from fastttkf.tt import TTMatrix, kron
from fastttkf.tt.sizes import prime_factors

# Factorising takes as long as dozens of iterative frames, so a new mask must first prove to stay.
_FRAMES_TO_SETTLE = 4
_EXCESS = 0.01  # the share of extra error that the gain for a fixed mask may cause
_UNROUNDED_OPTIONS = {"rank", "block", "update_covariance"}
_THESIS_OPTIONS = {"rank": 1, "state_rank": 30, "noise_share": 0}


def triangle(size: int, bandwidth: int) -> Array:
    """Return the covariance of a line of pixels, which falls linearly to 0 past the bandwidth."""
    return scipy.linalg.toeplitz(np.maximum(1 - np.arange(size) / (bandwidth + 1), 0))


class Foreground:
    """A random walk of the pixels, whose steps are correlated over `bandwidth` pixels."""

    def __init__(
        self, shape: tuple[int, ...], bandwidth: int, noise: float, dtype: np.dtype[Any]
    ) -> None:
        self._lines = [triangle(size, bandwidth) for size in shape]
        self._noise = noise
        self._pixels = shape[0] * shape[1]
        self.dtype = dtype

    def for_mask(self, seen: Array) -> Plan:
        """Return the plan for these flat indices, seen on every frame."""
        return self._sampled(seen, _EXCESS)

    def for_any_mask(self) -> Plan:
        """Return the plan that takes whole frames, with NaN where a pixel was not seen."""
        return self._sampled(np.arange(self._pixels), None)

    def _sampled(self, seen: Array, excess: float | None) -> Plan:
        # A step may come here. A Model would check its Q with LAPACK, and wake that one's threads.
        down, across = self._lines
        grid = sampled.Grid(1.0, down, across, self._noise, seen)
        return Plan("steady", *sampled.lay_out(grid, np.zeros(self._pixels, self.dtype), excess))

    def on_trains(self, options: dict[str, Any]) -> Plan:
        """Return the plan of the thesis: element or block updates, with a covariance of rank 1.

        The trains are quantised and the frame is rounded, as there, only if an option needs that.
        """
        if options.keys() <= _UNROUNDED_OPTIONS and options.get("rank", 1) == 1:
            Q = kron(*self._lines)
            return compile_untried(
                Model(1, 1, Q, self._noise, P0=Q), "tt", update="kronecker", **options
            )
        down, across = (prime_factors(len(line)) for line in self._lines)
        halves = zip(self._lines, (down[::-1], across), strict=True)
        Q = kron(*(TTMatrix.from_dense(line, modes, tol=1e-14) for line, modes in halves))
        model = Model(1, 1, Q, self._noise, P0=Q)
        settings: dict[str, Any] = _THESIS_OPTIONS | options | {"update": "block"}
        return compile_untried(model, "tt", **settings)


class Thesis:
    """A filter of the foreground for each colour. With `options` they are of method `tt`."""

    def __init__(
        self,
        model: Foreground,
        background: Array,
        start: Array | None,
        decay: float,
        options: dict[str, Any] | None,
    ) -> None:
        self._model, self._decay = model, decay
        self._on_trains = options is not None
        plan = model.for_any_mask() if options is None else model.on_trains(options)
        self._background = _planes(background).astype(model.dtype, order="C")
        self._general = self._running = self._filters(plan)
        if start is not None:
            for running, plane in zip(self._general, _planes(start - background), strict=True):
                runner_of(running).engine.set_mean(plane)
        self._whole = np.empty(self._background.shape[1], model.dtype)
        self._mask = self._fixed_mask = np.empty((0, 0), bool)
        self._seen = np.empty(0, np.int64)
        self._held = 0
        self._fixed: list[Filter] = []

    def _filters(self, plan: Plan) -> list[Filter]:
        filters = [plan.filter() for _ in self._background]
        for running in filters:
            runner_of(running).use_without_model()
        return filters

    def step(self, frame: Array, mask: Array) -> Array:
        """Return the completed frame."""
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
            if first:
                self._held = _FRAMES_TO_SETTLE
            elif changed:
                self._held = 1
            else:
                self._held += 1
            if changed:
                self._mask = mask.copy()
                self._seen = seen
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

        completed = np.empty(frame.shape, self._whole.dtype)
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
                self._fixed_mask = self._mask
                fits = True
            following = self._fixed if fits else self._general
            if following is not self._running or kept != 1:
                for old, new in zip(self._running, following, strict=True):
                    np.multiply(old.mean, kept, out=runner_of(new).engine.state["mean"])
            self._running = following


def _planes(frame: Array) -> Array:
    """Return a frame as (channels, pixels)."""
    return frame.reshape(frame.shape[0] * frame.shape[1], -1).T
