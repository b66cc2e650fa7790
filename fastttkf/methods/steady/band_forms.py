"""Cores of a gain that are a band plus a smooth part.

On a grid, a gain has a sharp peak at each point and long, smooth tails. A row of a core is
therefore a few entries near the diagonal plus a few cosines, and in that form the work for each
point no longer grows with the grid's width.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.steady.banded import SMALLEST, Core
from fastttkf.tt.sizes import Shape

# Each multiply-add reads a vector, where those of a dense product share them.
_SLOWER = 1.25


class Bands(NamedTuple):
    """The entries on each side of the diagonal, and the number of cosines."""

    reach: int
    cosines: int

    def cost(self, shape: Shape) -> float:
        """Return the time of a product, in multiply-adds of a dense one."""
        per_point = 2 * (self.cosines + shape.ranks[1] * (2 * self.reach + 1 + self.cosines))
        return _SLOWER * per_point * shape.rows[0] * shape.rows[1]

    def _smooth(self, size: int) -> Array:
        return np.cos(np.pi / size * np.outer(np.arange(self.cosines), np.arange(size) + 0.5))

    def basis(self, size: int, row: int) -> Array:
        """Return as columns what one row of a core is made of."""
        band = np.eye(size, 2 * self.reach + 1, self.reach - row)
        return np.hstack([band, self._smooth(size).T])

    def core(self, coordinates: Array) -> Core:
        """Return the core whose rows have these coordinates, of shape (size, rank, basis)."""
        band, outer = np.split(coordinates, [2 * self.reach + 1], axis=2)
        return Core(band, outer, self._smooth(len(coordinates)))


# Cheapest first. A grid of 4k + 1 points and a frame of 4k - 1 cosines fill whole vectors.
_LADDER = [Bands(2, 3), Bands(4, 3), Bands(4, 7), Bands(6, 7), Bands(6, 11), Bands(8, 15)]


def choices(shape: Shape) -> list[Bands]:
    """Return the forms that would make a train of this shape cheaper."""
    if len(shape.rows) != 2 or shape.rows != shape.columns or min(shape.rows) < SMALLEST:
        return []
    dense = shape.ranks[1] * sum(shape.rows) * shape.rows[0] * shape.rows[1]
    return [
        form
        for form in _LADDER
        if form.cost(shape) < dense and 2 * form.reach + form.cosines < min(shape.rows)
    ]
