"""Running a learnt model on its own outputs."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.volterra.bank import FilterBank
from fastttkf.volterra.kernels import CENTRE, SCALE

_BLOWN_UP = 1e4  # times the largest output that the model has seen
_CHUNK = 4096


class Identified:
    """A copy of what a bank has learnt, in the signals' own units."""

    def __init__(self, bank: FilterBank) -> None:
        self.structure = bank.structure
        with bank.lock:
            self.parts = [
                (each.posterior(), each.scaling.copy(), each.outputs) for each in bank.learners
            ]
            self.peak = float(bank.lags.peaks.max())

    def mean(self, regressors: Array) -> Array:
        """Return the outputs for regressors, one in each row."""
        return np.hstack(
            [
                scaling.levels[CENTRE, own]
                + scaling.levels[SCALE, own] * found.mean(scaling.rows(regressors))
                for found, scaling, own in self.parts
            ]
        )

    def variance(self, u: Array, y: Array) -> Array:
        """Return the noise-free outputs' variances at each time past the warm-up."""
        times = np.arange(self.structure.warm_up, len(u))
        chunks = []
        for first in range(0, len(times), _CHUNK):
            rows = self.structure.regressors(u, y, times[first : first + _CHUNK])
            parts = (
                np.outer(found.variance(scaling.rows(rows)), scaling.levels[SCALE, own] ** 2)
                for found, scaling, own in self.parts
            )
            chunks.append(np.hstack(list(parts)))
        return np.vstack(chunks)

    def run(self, u: Array, y: Array, starts: Array, stops: Array, peak: float) -> int | None:
        """Overwrite y from each start to its stop. Return the time of a blow-up, if any."""
        limit = _BLOWN_UP * peak if self.structure.feedback and peak else np.finfo(float).max
        stride = 1 if self.structure.feedback else _CHUNK
        with np.errstate(all="ignore"):
            for done in range(0, int((stops - starts).max()), stride):
                times = starts[:, None] + np.arange(done, done + stride)
                times = times[times < stops[:, None]]
                y[times] = outputs = self.mean(self.structure.regressors(u, y, times))
                if not abs(outputs).max() <= limit:
                    return int(times[np.argmin((abs(outputs) <= limit).all(axis=1))])
        return None
