"""The exact smoother, in the filter's own white coordinates.

After each half of a step the state is mean + Uᵀ z. An update relates the z before it to the z after
it by z = shift + Tᵀ z⁺ (root_form.py). A prediction turns (process noise, z⁺) by an orthogonal
matrix into the next z and a rest that nothing later depends on. Going back through these inverts
nothing, so singular covariances and a very wide P0 do no harm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.monitor import TOLD
from fastttkf.kernels.status import PREDICT, UPDATE
from fastttkf.methods.dense.engine import DenseEngine
from fastttkf.runtime.runner import Runner, live_state

_KEPT_BYTES = 2**28


class _Frame(NamedTuple):
    mean: Array  # after the update, as is U
    root: Array
    white: Array  # shift, and the rows of T
    turn: Array  # (2n, n): z⁺ is (next z, rest) @ turn


def smooth(runner: Runner, measurements: Array, inputs: Array | None) -> tuple[Array, Array]:
    """Return the means and variances given the whole record, and leave the filter at its end.

    A record whose frames would take much memory is filtered twice, the second time piece by piece.
    """
    assert isinstance(runner.engine, DenseEngine)
    with runner.engine.in_root_form():
        return _smooth(runner, runner.engine, measurements, inputs)


def _smooth(
    runner: Runner, engine: DenseEngine, measurements: Array, inputs: Array | None
) -> tuple[Array, Array]:
    frames = len(measurements)
    n = runner.plan.states
    length = max(_KEPT_BYTES // (32 * n * n + 1024), math.isqrt(frames), 1)

    def piece(first: int) -> Iterator[_Frame]:
        for k in range(first, min(first + length, frames)):
            yield _step(runner, engine, measurements[k], None if inputs is None else inputs[k])

    starts = {}
    kept = []
    for first in range(0, frames, length):
        starts[first] = _copied(engine)
        kept = list(piece(first))
    end = _copied(engine)

    means, variances = np.empty((2, frames, n))
    z = np.zeros(n)  # the mean of the next z
    z_root = np.eye(n)  # a root of its covariance
    for first, state in reversed(starts.items()):
        if not kept:
            _put_back(engine, state)
            kept = list(piece(first))
        while kept:
            mean, root, white, turn = kept.pop()
            z = z @ turn[:n]
            z_root = np.asarray(np.linalg.qr(np.vstack([z_root @ turn[:n], turn[n:]]), "r"))
            means[first + len(kept)] = mean + z @ root
            variances[first + len(kept)] = np.square(z_root @ root).sum(axis=0)
            z = white[0] + z @ white[1:]
            z_root = z_root @ white[1:]
    _put_back(engine, end)
    return means, variances


def _step(runner: Runner, engine: DenseEngine, y: Array, u: Array | None) -> _Frame:
    runner.advance(UPDATE, y, u)
    mean = np.array(engine.mean, np.float64)
    root = np.array(engine.state["matrix"], np.float64)
    white = engine.white_update()
    orthogonal, following = np.linalg.qr(engine.prediction_rows(), "complete")
    runner.advance(PREDICT, None, u)
    engine.state["matrix"][:] = following[: len(mean)]  # The same covariance, in a known basis.
    return _Frame(mean, root, white, orthogonal[len(mean) :].T.copy())


def _copied(engine: DenseEngine) -> dict[str, Array]:
    return {name: array.copy() for name, array in live_state(engine).items()}


def _put_back(engine: DenseEngine, state: dict[str, Array]) -> None:
    told = engine.monitor.flags[TOLD]
    for name, live in live_state(engine).items():
        live[...] = state[name]
    engine.monitor.flags[TOLD] = told
