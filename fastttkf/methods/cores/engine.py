"""The checked plan of method `cores`, and its buffers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.kernels import whitening
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.exchange import bind_exchange, storing
from fastttkf.methods.cores import kernels
from fastttkf.methods.cores.readout import Posterior
from fastttkf.methods.cores.root import Root
from fastttkf.model.covariance import variances_of
from fastttkf.model.operators import Operator
from fastttkf.model.rows import batches, entries, kronecker_pieces
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Intake, Layout, new_sensors
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer
from fastttkf.tt import TT, access, compute
from fastttkf.tt.pool import read_rows
from fastttkf.tt.sizes import Shape

MOST_OUTPUTS = 2**11

# The rows of the root that change together: about half the outputs, in whole tiles.
_BLOCKS = (8, 16, 24, 48)
_STACK = 18_000  # numbers, which stay in the second cache while the root streams through it
_DRIFT_WORK = 2**16  # numbers of the root that a prediction may always change


class CoreLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float64",))
        self.shapes = contents.indices("shapes", (None, 3), 2**20)
        befores, modes, afters = map(tuple, self.shapes.T.tolist())
        if not modes or not self.shapes.all() or (*befores, 1) != (1, *afters):
            raise InputError("shapes are not those of a tensor train")
        self.modes, self.states, self.inputs = modes, math.prod(modes), 0
        self.outputs = p = contents.integer("outputs", 1, MOST_OUTPUTS)
        self.size = size = sum(map(math.prod, self.shapes.tolist()))
        self.start = contents.array("start", (size,))
        self.roots = contents.array("roots", (sum(n * n for n in modes),))
        self.rows = contents.array("rows", (p, sum(modes)))
        self.emphasis, self.drift = (
            contents.array(k, (sum(modes),)) for k in ("emphasis", "drift")
        )
        self.noise = contents.array("noise", (p,))
        if min(self.emphasis.min(), self.drift.min(), self.noise.min()) < 0:
            raise InputError("emphasis, drift or noise holds a negative number")
        self.memory = contents.number("memory", 1, 1e12)
        self.nbytes = 8 * size * (size + 4 * p + _BLOCKS[-1])
        self.vigilance = Vigilance(contents)

    def check_memory(self) -> None:
        require_memory("the covariance of the cores", self.nbytes, "lower rank")

    def engine(self) -> Engine:
        self.check_memory()
        return CoreEngine(self)

    def first_root(self) -> Array:
        """Return the root of the cores' prior: that of P0's factor, for each pair of ranks."""
        lower = buffer((self.size, self.size), np.float64)
        at = square = 0
        for before, n, after in self.shapes.tolist():
            block = np.kron(
                np.tril(self.roots[square : square + n * n].reshape(n, n)), np.eye(after)
            )
            for _ in range(before):
                lower[at : at + len(block), at : at + len(block)] = block
                at += len(block)
            square += n * n
        return lower


def layout(contents: Contents) -> Layout:
    return CoreLayout(contents)


class CoreEngine(Engine):
    advice = "give a P0 of the size of the outputs' variance, and rows whose entries are near 1"

    def __init__(self, layout: CoreLayout) -> None:
        self._layout = layout
        size, p, rank = layout.size, layout.outputs, int(layout.shapes[:, 0].max())
        block = min(_BLOCKS, key=lambda rows: abs(rows - p / 2))
        root = Root(
            layout.first_root(),
            block,
            F=buffer((size, p), np.float64),
            S=buffer((p, p), np.float64),
            whitener=buffer((p, p), np.float64),
            mixtures=buffer((size, p + block), np.float64),
            stack=buffer((p + block, max(_STACK // (p + block) // 24, 4) * 24), np.float64),
            work=buffer(2 * (block + whitening.BLOCK) * (p + block), np.float64),
        )
        # Drift on every parameter would cost size³, so they take turns to get more of it.
        turns = min(max(p // 4, _DRIFT_WORK // size**2, 1), size)
        drifts = zip(np.split(layout.drift, np.cumsum(layout.modes)), layout.shapes, strict=False)
        drift = np.concatenate([np.broadcast_to(q[:, None], shape).ravel() for q, shape in drifts])
        self.train = train = kernels.Train(
            layout.shapes,
            aligned(layout.start, np.float64),
            root,
            layout.emphasis,
            drift * (size / turns),
            turns if drift.any() else 0,
            layout.memory,
            buffer(len(kernels.AVERAGES), np.float64),
        )
        self.y, self.u = buffer(p, np.float64), np.empty(0)
        self.sensors = sensors = kernels.Sensors(
            aligned(layout.rows, np.float64),
            aligned(layout.noise, np.float64),
            self.y,
            forecast=buffer(p, np.float64),
            variances=buffer(p, np.float64),
            innovation=buffer(p, np.float64),
            jacobian=buffer((p, size), np.float64),
            turned=buffer((size, p), np.float64),
            lefts=buffer((len(layout.modes) + 1, rank), np.float64),
            work=buffer((2, max(rank, p)), np.float64),
            recent=buffer(len(kernels.AVERAGES), np.float64),
        )
        self.state = {"cores": train.mean, "root": root.lower, "averages": train.averages}
        self.state |= {"rows": sensors.rows, "noise": sensors.noise}
        shape = Shape(layout.modes, (1,) * len(layout.modes), (*layout.shapes[:, 0].tolist(), 1))
        self.mean = access.wrapped(TT, (shape.dims(), train.mean))
        self.monitor = layout.vigilance.monitor(self.y)
        self.run = bind(kernels.step, train, sensors, self.monitor)

    def reader(self) -> Call:
        pool = compute.pool_of(access.raw_of(self.mean))
        return bind_exchange(read_rows, pool, 0, np.zeros(2 * self.train.shapes[:, 0].max()))

    def intake(self) -> Intake:
        layout = self._layout
        return Intake.of_pieces(storing(self.sensors.rows), layout.outputs, layout.modes)

    def variance(self, indices: Array) -> Array:
        read = Posterior(self.train).project
        parts = [read(rows)[1] for rows in entries(indices, self._layout.modes)]
        return np.concatenate([np.empty(0), *parts]).reshape(indices.shape)

    def project(self, C: Operator) -> tuple[Array, Array]:
        parts = map(Posterior(self.train).project, batches(C, self._layout.modes))
        means, variances = map(np.concatenate, zip(*parts, strict=True))
        return means, variances

    def resume(self, state: Mapping[str, Array]) -> None:
        super().resume(state)
        if not 0 <= self.train.averages[kernels.TURN] < self._layout.size:
            raise InputError("averages is out of range")
        if self.sensors.noise.min() < 0:
            raise InputError("noise holds a negative number")

    def prepare_to_adopt(self, other: Engine) -> None:
        if not isinstance(other, CoreEngine) or not np.array_equal(
            other.train.shapes, self.train.shapes
        ):
            raise InputError("only a filter of method 'cores' and the same rank can swap to one")

    def adopt(self, other: Engine) -> None:
        for name in ("cores", "root", "averages"):
            self.state[name][...] = other.state[name]

    def retune(self, arrays: Mapping[str, Any]) -> None:
        layout = self._layout
        C, R = new_sensors("cores", arrays, layout.states, layout.outputs)
        changes = {} if R is None else {"noise": variances_of(R, "method 'cores'")}
        if C is not None:
            changes["rows"] = np.hstack(kronecker_pieces(C, layout.modes, "cores"))
        for name, value in changes.items():
            self.state[name][...] = value
