"""Carrying one plan's memory of the slopes over to another's, which keeps other filters of them.

A filter z ← A z + B s is kept as its difference d from the state under a constant s. That follows
d ← A d + (B - filled) Δs. For a Δs that is white, the best guess of one such difference from
another is a matrix, which two Stein equations give.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.packed import ABSENT, DENSE, Packed
from fastttkf.methods.controller.kernels import Loop, State

_DOUBLINGS = 16
_RESOLVED = 1e-11  # of the largest eigenvalue of a covariance


class Handover(NamedTuple):
    """The maps from an old plan's differences to a new one's."""

    fields: Array
    signals: Array | None  # None if they are the same ones
    resonance: Array
    filled: Array  # the old resonators' state under constant slopes

    def carry(self, old: State, new: State) -> None:
        """Write the new differences."""
        own = self.fields @ (old.fields - old.signals)
        new.fields[...] = own if self.signals is None else own @ self.signals.T
        new.resonance[...] = self.resonance @ (old.resonance - self.filled @ old.opened)


def between(old: Loop, new: Loop) -> Handover:
    """Work out those maps."""
    memories, lines = (old.law.memory, new.law.memory), (old.resonators, new.resonators)
    fields = _best_guess(*((each.transition, each.inflow[:, None] - 1.0) for each in memories))
    resonance = _best_guess(*((each.transition, each.inflow - each.filled) for each in lines))
    return Handover(
        fields, _signals(*(each.front for each in memories)), resonance, lines[0].filled
    )


def _best_guess(old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    if all(np.array_equal(*pair) for pair in zip(old, new, strict=True)):
        return np.eye(len(old[0]))
    own, cross = _covariance(old, old), _covariance(new, old)
    return cross @ np.linalg.pinv(own, _RESOLVED, hermitian=True) if own.size else cross


def _covariance(left: tuple[Array, Array], right: tuple[Array, Array]) -> Array:
    (A, B), (F, G) = ((part.astype(float) for part in each) for each in (left, right))
    total = B @ G.T
    for _ in range(_DOUBLINGS):
        total, A, F = total + A @ total @ F.T, A @ A, F @ F
    return total


def _signals(old: Packed, new: Packed) -> Array | None:
    if all(np.array_equal(*pair) for pair in zip(old, new, strict=True)):
        return None
    p = max(old.columns, new.columns)
    theirs, own = (_dense(front, p) for front in (old, new))
    return (own if old.table[0] == ABSENT else own @ np.linalg.pinv(theirs, 1e-4)).astype(
        np.float32
    )


def _dense(front: Packed, slopes: int) -> Array:
    if front.table[0] == DENSE:
        return front.values.reshape(front.rows, slopes)
    return np.eye(front.rows or slopes, slopes, dtype=np.float32)
