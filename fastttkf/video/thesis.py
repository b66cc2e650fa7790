"""The model of a frame's foreground, compiled for each way of updating it."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.checks import Array
from fastttkf.methods.compiling import compile_model
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.model.model import Model
from fastttkf.runtime.plan import Plan
from fastttkf.tt import TTMatrix, kron
from fastttkf.tt.sizes import prime_factors

_FLOAT64_UP_TO = 2**15  # pixels; larger frames are bound by memory traffic
_EXCESS = 0.01
_THESIS_OPTIONS = {"rank": 1, "state_rank": 30, "noise_share": 0}


def triangle(size: int, bandwidth: int) -> Array:
    """Return the covariance of a line of pixels, which falls linearly to 0 past the bandwidth."""
    return scipy.linalg.toeplitz(np.maximum(1 - np.arange(size) / (bandwidth + 1), 0))


class Foreground:
    """A random walk of the pixels, whose steps are correlated over `bandwidth` pixels."""

    def __init__(self, shape: tuple[int, ...], bandwidth: int, noise: float) -> None:
        self._lines, self._noise = [triangle(size, bandwidth) for size in shape], noise
        self._pixels = shape[0] * shape[1]
        self.dtype = np.dtype(np.float64 if self._pixels <= _FLOAT64_UP_TO else np.float32)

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
        """Return the plan of the thesis: element or block updates of quantised tensor trains."""
        down, across = (prime_factors(len(line)) for line in self._lines)
        halves = zip(self._lines, (down[::-1], across), strict=True)
        Q = kron(*(TTMatrix.from_dense(line, modes, tol=1e-14) for line, modes in halves))
        model = Model(1, 1, Q, self._noise, P0=Q)
        settings: dict[str, Any] = _THESIS_OPTIONS | options | {"update": "block"}
        return compile_model(model, "tt", **settings)
