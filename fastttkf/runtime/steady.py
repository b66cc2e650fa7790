"""Method `steady`: a fixed gain, dense or compressed."""

from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels import steady
from fastttkf.kernels.simd import VECTOR_BYTES
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.engine import Engine, Layout, bind, read_only
from fastttkf.runtime.packing import Matrices, aligned, buffer, pack


class SteadyLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = n, p, _ = contents.sizes()
        front = contents.optional_operator("front", None, p)
        self.width = p if front is None else front.shape[0]
        self.front = pack(front, contents.dtype)
        self.main = pack(contents.operator("gain", n, self.width), contents.dtype)
        self.thin = _low_rank(contents, n, self.width)
        stages: list[Any] = [contents.optional_operator("down", None, self.width), None, None]
        if stages[0] is not None:
            nodes = len(contents.array("coarse", (None, None)))
            stages[1:] = (
                contents.operator("coarse", nodes, stages[0].shape[0]),
                contents.operator("up", n, nodes),
            )
        self.second_stage = [pack(stage, contents.dtype) for stage in stages]
        centred = "piston" in contents.arrays
        self.piston = contents.array("piston", (n,)) if centred else np.empty(0, contents.dtype)
        known = "variances" in contents.arrays
        self.variances = contents.array("variances", (2, n), np.float64) if known else None

    def engine(self) -> Engine:
        return SteadyEngine(self)


def _low_rank(contents: Contents, rows: int, columns: int) -> steady.LowRank:
    scales = contents.array("scales", (None,))
    left, left_starts = _interleave(
        contents.array("left", (len(scales), rows), np.int8), scales.dtype
    )
    right, right_starts = _interleave(
        contents.array("right", (len(scales), columns), np.int16), scales.dtype
    )
    scales = np.pad(scales, (0, -len(scales) % steady.GROUP))
    return steady.LowRank(left, right, scales, left_starts, right_starts)


def _interleave(factor: Array, dtype: Any) -> tuple[Array, Array]:
    """Return a factor as `LowRank` keeps it, and the first column of each kept vector."""
    lanes, starts, covered = VECTOR_BYTES // dtype.itemsize, [], 0
    for column in np.flatnonzero(factor.any(axis=0)).tolist():
        if column >= covered:
            starts.append(column)
            covered = column + lanes
    first = np.array(starts, np.int64)
    padded = np.pad(factor, ((0, -len(factor) % steady.GROUP), (0, lanes)))
    groups = len(padded) // steady.GROUP
    kept = padded[:, first[:, None] + np.arange(lanes)]
    kept = kept.reshape(groups, steady.GROUP, len(first), lanes).swapaxes(1, 2)
    return aligned(kept.reshape(groups, len(first) * steady.GROUP * lanes), factor.dtype), first


class SteadyEngine(Engine):
    def __init__(self, layout: SteadyLayout) -> None:
        n, dtype = layout.states, layout.matrices.dtype
        self.system = system = layout.matrices.system(
            layout.front, layout.main, *layout.second_stage
        )
        buffers = (buffer(size, dtype) for size in (layout.outputs, layout.width, n, n))
        down, coarse, up = layout.second_stage
        nodes = buffer((2, max(coarse.layout[1:3])), dtype)
        gain = steady.Steady(
            layout.front, layout.main, layout.thin, down, coarse, up, nodes, layout.piston, *buffers
        )
        mean = aligned(layout.matrices.start, dtype)
        self.y, self.u, self.mean = system.y, system.u, read_only(mean)
        self.state = {"mean": mean}
        self.run = bind(steady.step, system, gain, mean)
        self._variances = layout.variances

    def variance(self, indices: Array, updated: bool) -> Array:
        if self._variances is None:
            raise InputError("an identified gain comes with no variances")
        return np.asarray(self._variances[int(updated), indices])
