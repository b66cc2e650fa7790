"""The smoother in the filter's own white coordinates, for the frames that adjoint.py cannot do.

After each half of a step the state is mean + Uᵀ z. An update relates the z before it to the z after
it by z = shift + Tᵀ z⁺ (root_form.py). A prediction turns (process noise, z⁺) by an orthogonal
matrix into the next z and a rest that nothing later depends on. Going back through these inverts
nothing and subtracts nothing, so singular covariances and a very wide P0 do no harm.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.status import PREDICT, UPDATE
from fastttkf.methods.dense.engine import DenseEngine
from fastttkf.model.covariance import upper_root
from fastttkf.runtime.runner import Runner, live_state

#: The memory for the frames of one piece of a record.
KEPT_BYTES = 2**28

#: Retunes a filter for a frame, and returns that frame's measurement and input.
Feed = Callable[[Runner, int], tuple[Array, Array | None]]


class _Frame(NamedTuple):
    mean: Array  # after the update, as is U
    root: Array
    white: Array  # shift, and the rows of T
    turn: Array  # (2n, n): z⁺ is (next z, rest) @ turn


class Adjoints(NamedTuple):
    """Those of adjoint.py after an update, and the covariance that they go with."""

    r: Array
    N: Array
    P: Array

    def in_white(self, root: Array) -> tuple[Array, Array]:
        """Return the smoothed mean of z and a root of its covariance, for this root of about P.

        I - U N Uᵀ cancels, so U must be a root of that very P. The nearest one is taken.
        """
        own = upper_root(self.P.astype(np.float64))
        weights = 1 / np.maximum(self.P.diagonal(), 1e-300, dtype=np.float64)
        left, _, right = np.linalg.svd(root * weights @ own.T)
        own = left @ right @ own
        return own @ self.r, upper_root(np.eye(len(own)) - own @ self.N @ own.T)


def smooth_start(
    runner: Runner, feed: Feed, last: Adjoints, means: Array, variances: Array
) -> None:
    """Fill the means and the variances of the first frames, from the last one's adjoints.

    The filter is used up. Frames that would take much memory are filtered twice.
    """
    frames, n = means.shape
    length = max(KEPT_BYTES // (32 * n * n + 1024), math.isqrt(frames), 1)
    engine = runner.engine
    assert isinstance(engine, DenseEngine)
    runner.mute()  # It has seen these frames before.
    feed(runner, 0)

    def piece(first: int) -> Iterator[_Frame]:
        for k in range(first, min(first + length, frames)):
            yield _step(runner, engine, *feed(runner, k))

    starts = {}
    for first in range(0, frames, length):
        starts[first] = {name: array.copy() for name, array in live_state(engine).items()}
        kept = list(piece(first))

    z, z_root = last.in_white(kept[-1].root)
    for first, state in reversed(starts.items()):
        if not kept:
            engine.resume(state)
            engine.monitor.flags[:] = state["monitor/flags"]
            kept = list(piece(first))
        while kept:
            mean, root, white, turn = kept.pop()
            k = first + len(kept)
            if k < frames - 1:
                z = z @ turn[:n]
                z_root = np.asarray(np.linalg.qr(np.vstack([z_root @ turn[:n], turn[n:]]), "r"))
            means[k] = mean + z @ root
            variances[k] = np.square(z_root @ root).sum(axis=0)
            z = white[0] + z @ white[1:]
            z_root = z_root @ white[1:]


def _step(runner: Runner, engine: DenseEngine, y: Array, u: Array | None) -> _Frame:
    engine.keep_root()
    runner.advance(UPDATE, y, u)
    mean = np.array(engine.mean, np.float64)
    root = np.array(engine.state["matrix"], np.float64)
    white = engine.white_update()
    orthogonal, following = np.linalg.qr(engine.prediction_rows(), "complete")
    runner.advance(PREDICT, None, u)
    engine.state["matrix"][:] = following[: len(mean)]  # The same covariance, in a known basis.
    return _Frame(mean, root, white, orthogonal[len(mean) :].T.copy())
