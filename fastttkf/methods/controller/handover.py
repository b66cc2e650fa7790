"""Carrying one plan's memory of the slopes over to another's, which keeps other filters of them.

A filter z ← A z + B s is kept as its difference d from the state under a constant s. That follows
d ← A d + (B - filled) Δs. For a Δs that is white, the best guess of one such difference from
another is a matrix, which two Stein equations give.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.packed import ABSENT, DENSE, Packed
from fastttkf.methods.controller.averages import Averages
from fastttkf.methods.controller.gains import ACROSS, DOWN, A, X
from fastttkf.methods.controller.kernels import Frame, Loop
from fastttkf.methods.controller.layers import Layers

_DOUBLINGS = 16
_RESOLVED = 1e-11  # of the largest eigenvalue of a covariance


def between(old: Loop, new: Loop) -> Callable[[Frame, Frame], bool]:
    """Do the slow part, and return what fills the new memory and tells whether it could."""
    lines = old.resonators, new.resonators
    resonance = _best_guess(*((each.transition, each.inflow - each.filled) for each in lines))
    if isinstance(old.law, Averages) and isinstance(new.law, Averages):
        carry = _averages(old.law, new.law, old.mirror.flat - new.mirror.flat)
    elif (
        isinstance(old.law, Layers)
        and isinstance(new.law, Layers)
        and len(old.law.waves) == len(new.law.waves)
    ):
        carry = _waves(old.law, new.law)
    else:
        return lambda *_: False

    def hand_over(before: Frame, after: Frame) -> bool:
        carry(after.opened)
        difference = before.resonance - lines[0].filled @ before.opened
        after.resonance[...] = resonance @ difference + lines[1].filled @ after.opened
        return True

    return hand_over


def _averages(old: Averages, new: Averages, moved: Array) -> Callable[[Array], None]:
    memories = old.memory, new.memory
    fields = _best_guess(*((each.transition, each.inflow[:, None] - 1.0) for each in memories))
    signals, front = _signals(*(each.front for each in memories)), new.memory.front

    def carry(opened: Array) -> None:
        own = fields @ (old.now.fields - old.now.signals)
        new.now.signals[...] = (
            opened if front.table[0] == ABSENT else _dense(front, len(opened)) @ opened
        )
        new.now.fields[...] = new.now.signals + (own if signals is None else own @ signals.T)
        new.now.solved[...] = old.now.solved + moved

    return carry


def _waves(old: Layers, new: Layers) -> Callable[[Array], None]:
    """Give each old wave to the new one of its frequency whose wind is the nearest."""
    same = all(map(np.array_equal, list[Any](old.sky), list[Any](new.sky)))
    theirs, own = (law.sky.facts[:, :, [DOWN, ACROSS]] for law in (old, new))
    winds = [law.winds[law.sky.layers] for law in (old, new)]
    apart = np.linalg.norm(winds[0][:, None] - winds[1], axis=2)[..., None] + 1e3 * (
        theirs[:, :, None] != own[:, None]
    ).any(axis=3)
    blocks, waves, lanes = np.nonzero(apart.min(axis=2) < 1e3)
    heirs = np.ravel_multi_index(
        (blocks, apart.argmin(axis=2)[blocks, waves, lanes], lanes), own[:, :, 0].shape
    )

    def carry(_: Array) -> None:
        if same:
            for name in ("waves", "winds", "moments", "clock"):
                getattr(new, name)[...] = getattr(old, name)
        else:
            for part in (X, X + 1):
                sums = np.bincount(heirs, old.waves[blocks, waves, part, lanes], own[:, :, 0].size)
                new.waves[:, :, part] = sums.reshape(own[:, :, 0].shape)
        x, a = (new.waves[:, :, at] + 1j * new.waves[:, :, at + 1] for at in (X, A))
        new.waves[:, :, X], new.waves[:, :, X + 1] = (x / a).real, (x / a).imag

    return carry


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
