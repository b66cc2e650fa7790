"""What a plan holds in order to follow gaps, and the memory that a filter takes for it."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.steady.gaps import Gaps, Surplus
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.packing import aligned, buffer

MOST_OUTPUTS = 1024
MOST_RANK = 1024
_FEWEST_ADDED = 16  # rows that L can gain between two cuts


class GapLayout:
    """The checked constants of gaps.py."""

    def __init__(self, contents: Contents, variances: Array) -> None:
        self._dtype = contents.dtype
        p = contents.integer("outputs", 1, MOST_OUTPUTS)
        self.precision = contents.array("precision", (p, p), np.float64)
        self._rank = contents.integer("gap_rank", 0, MOST_RANK)
        self._fading = contents.number("gap_fading", 0, 1)
        # A state that is known exactly stays so.
        deviations = np.sqrt(np.maximum(variances, 0))
        inverses = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 1e-35)
        self._deviations = aligned(np.stack([deviations, inverses]), self._dtype)
        self._width = self._rank + min(p, max(self._rank, _FEWEST_ADDED))
        n, width = len(variances), self._width
        #: Roughly the nanoseconds of a step with a gap.
        self.cost = 0.2 * width * (n * (3 * width + p) + 40 * width**2) * max(p / width, 1)

    def gaps(self) -> Gaps:
        """Take the memory of one filter."""
        n = self._deviations.shape[1]
        p = len(self.precision)
        dtype = self._dtype
        width = self._width

        def surplus(rows: int) -> Surplus:
            rank, active = np.zeros((2, 1), np.int64)
            return Surplus(buffer((rows, n), dtype), rank, buffer(n, dtype), active)

        return Gaps(
            self.precision,
            self._deviations,
            self._fading,
            kept=surplus(self._rank),
            draft=surplus(width),
            spare=buffer((width, n), dtype),
            mean=buffer(n, dtype),
            innovation=buffer(p, dtype),
            missing=buffer(p, np.int64),
            narrow=buffer(width * max(width, p), dtype),
            vectors=buffer((width + 1, p), np.float64),
            factor=buffer(p * p, np.float64),
            small=buffer((2, (width + 1) * max(width + 1, p)), np.float64),
            work=buffer(2 * width * width + 46 * width + 4, np.float64),
        )


def added_variance(gaps: Gaps, indices: Array, steady: Array) -> Array:
    """Return what gaps have added to these states' steady variances, which are of this stage."""
    L = gaps.kept.rows[: gaps.kept.rank[0]]
    known = np.square(L[:, indices], dtype=np.float64).sum(axis=0)
    before = np.square(gaps.deviations[0, indices], dtype=np.float64)
    # An update lowers what was forgotten by the same share as the rest.
    left = (steady + known) / (before + known + 1e-300)
    return known + gaps.kept.forgotten[indices] * before * left


def added_covariance(gaps: Gaps, steady: Array) -> Array:
    """Return what gaps have added to the whole steady covariance of this stage."""
    L = gaps.kept.rows[: gaps.kept.rank[0]].astype(np.float64)
    added = L.T @ L
    np.fill_diagonal(added, added_variance(gaps, np.arange(len(added)), steady.diagonal()))
    return added
