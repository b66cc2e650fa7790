"""The checked plan of the form "kronecker", and its buffers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, size_text
from fastttkf.errors import InputError, caution
from fastttkf.kernels.binding import bind
from fastttkf.kernels.exchange import storing
from fastttkf.methods.tt.kronecker import grids, kernels, points
from fastttkf.methods.tt.kronecker.factors import partial_traces, product_of
from fastttkf.model.conversion import selected_entries
from fastttkf.model.covariance import variances_of
from fastttkf.model.operators import Operator, scalar_of
from fastttkf.model.rows import batches
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import COVARIANCE_IS_LOST, Engine, Intake, Layout, new_sensors
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer, pack, work_size
from fastttkf.tt import TT, TTMatrix, access, kron
from fastttkf.tt.sizes import Shape

_SIDES = ("down", "across")
_MOST_IN_BLOCK = 2**11
_CONVERTED_UP_TO = 2048  # states, whose covariance a swap takes over from another method


def grid_noise(R: Operator) -> Array:
    """Return the one variance of sensors on a grid."""
    if (noise := scalar_of(R)) is None:
        raise InputError("update 'kronecker' needs a scalar R with this C")
    return np.array([noise])


class KroneckerLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float64",))
        self.states, self.outputs, self.inputs = n, p, q = contents.sizes()
        self.start = contents.array("x0", (None, None))
        self.modes = modes = self.start.shape
        if self.start.size != n:
            raise InputError(f"x0 is {size_text(modes)}, which does not make {n} states")
        squares = [(size, size) for size in modes]
        self.Q, self.P0 = (_pair(contents, name, squares) for name in ("Q", "P0"))
        moves = "A_down" in contents.arrays
        self.A = _pair(contents, "A", squares) if moves else (np.empty((0, 0)),) * 2
        self.decay = contents.number("decay", -math.inf, math.inf)
        self.B = pack(contents.optional_operator("B", n, q), np.float64)
        self.D = pack(contents.optional_operator("D", p, q), np.float64)
        self.shrinks = contents.integer("update_covariance", 0, 1)
        #: What `retune` may replace, by its name in a checkpoint.
        self.sensors: dict[str, Array]
        self.on_grids = "places" in contents.arrays
        if self.on_grids:
            count = len(contents.array("C_down", (None, None, None)))
            down, across = _pair(contents, "C", [(count, None, size) for size in modes])
            self.grids = (count, down.shape[1], across.shape[1])
            self.places = contents.indices("places", (p,), math.prod(self.grids))
            self.movable = count == 1 and p == math.prod(self.grids)
            self.tolerance = contents.number("tolerance", 0, 1)
            self.iterations = contents.integer("iterations", 1, 10_000)
            self.sensors = {"C_down": down, "C_across": across}
            sweeps = count * (3 if p == math.prod(self.grids) else self.iterations / 2)
            self.step_cost = 5e3 + 0.2 * sweeps * sum(size**3 for size in modes)
        else:
            self.block = contents.integer("block", 1, _MOST_IN_BLOCK)
            self.stride = contents.number("stride", 0, 1) if "stride" in contents.settings else 0.0
            self.sensors = {"selected": contents.indices("selected", (p,), n)}
            self.sensors["weights"] = contents.array("weights", (p,))
            self.step_cost = 5e3 + 0.2 * p * (sum(modes) + self.block) ** 2
        self.sensors["noise"] = contents.array("noise", (1 if self.on_grids else p,))
        _check_noise(self.sensors["noise"])
        self.vigilance = Vigilance(contents)

    def engine(self) -> Engine:
        return KroneckerEngine(self)


def _pair(contents: Contents, name: str, shapes: list[Any]) -> kernels.Pair:
    down, across = (contents.array(f"{name}_{s}", at) for s, at in zip(_SIDES, shapes, strict=True))
    return down, across


def _check_noise(noise: Array) -> None:
    if noise.min() < 0:
        raise InputError("noise holds a negative number")


def _buffers(first: tuple[int, ...], second: tuple[int, ...]) -> kernels.Pair:
    return buffer(first, np.float64), buffer(second, np.float64)


class KroneckerEngine(Engine):
    advice = "raise R, or use another form of the update"
    other_misfit = "; if those are right, the covariance is too far from one Kronecker product"

    def __init__(self, layout: KroneckerLayout) -> None:
        self._layout = layout
        height, width = layout.modes
        # The mean is a train of two cores: itself, and the identity.
        shape = Shape(layout.modes, (1, 1), (1, width, 1))
        numbers = aligned(np.append(layout.start, np.eye(width)), np.float64)
        self.mean = access.wrapped(TT, (shape.dims(), numbers))
        P = (aligned(layout.P0[0], np.float64), aligned(layout.P0[1], np.float64))
        self._kept = kept = kernels.Belief(numbers[: layout.states].reshape(layout.modes), P)
        self._sensors = {name: aligned(a, a.dtype) for name, a in layout.sensors.items()}
        self.state = {"mean": numbers[: layout.states], "P_down": P[0], "P_across": P[1]}
        self.state |= self._sensors
        self.y, self.u = _buffers((layout.outputs,), (layout.inputs,))
        self.monitor = layout.vigilance.monitor(self.y)
        longest = max(*layout.modes, *(layout.grids[1:] if layout.on_grids else [layout.block]))
        loop = kernels.Loop(
            kept,
            kernels.Belief(
                buffer(layout.modes, np.float64), _buffers((height, height), (width, width))
            ),
            layout.decay,
            layout.A,
            layout.Q,
            layout.B,
            layout.D,
            self.y,
            self.u,
            *_buffers(self.y.shape, self.y.shape),
            self.monitor,
            layout.shrinks,
            work=buffer(max(2 * longest**2, work_size(layout.B, layout.D)), np.float64),
            spare=buffer(max(layout.states, layout.outputs), np.float64),
        )
        if layout.on_grids:
            self.run = bind(grids.step, loop, self._grids())
        else:
            self.run = bind(points.step, loop, self._points())

    def _grids(self) -> grids.Grids:
        layout = self._layout
        C = (self._sensors["C_down"], self._sensors["C_across"])
        wide = [factor.shape[1:] for factor in C]
        square = [(rows, rows) for rows, _ in wide]
        return grids.Grids(
            C,
            layout.places,
            self._sensors["noise"],
            layout.tolerance,
            layout.iterations,
            targets=buffer(layout.grids, np.float64),
            seen=buffer(layout.grids, np.float64),
            forecasts=buffer(layout.grids, np.float64),
            cross=_buffers(*wide),
            S=_buffers(*square),
            whitener=_buffers(*square),
            inverse=_buffers(*square),
            white=_buffers(*wide),
            fields=buffer((len(grids.FIELDS), *layout.grids[1:]), np.float64),
        )

    def _points(self) -> points.Points:
        block, (height, width) = self._layout.block, self._layout.modes
        return points.Points(
            **self._sensors,
            stride=self._layout.stride,
            seen=buffer(self._layout.outputs, np.int64),
            chosen=buffer(block, np.int64),
            columns=_buffers((block, height), (block, width)),
            mixed=buffer(block * max(height, width), np.float64),
            squares=buffer((points.SQUARES, block**2), np.float64),
            residual=buffer(block, np.float64),
        )

    def reader(self) -> Array:
        return self.state["mean"]

    def intake(self) -> Intake | None:
        sensors = self._sensors
        if not self._layout.on_grids:
            return Intake.of_points(sensors["selected"], sensors["weights"])
        if not self._layout.movable:
            return None
        down, across = sensors["C_down"][0], sensors["C_across"][0]
        form = (
            f"C is the Kronecker product of a {size_text(down.shape)} and a "
            f"{size_text(across.shape)} matrix. Give one after the other, each row by row."
        )
        return Intake(storing(down, across), down.size + across.size, form)

    def variance(self, indices: Array) -> Array:
        rows, columns = np.divmod(indices, self._layout.modes[1])
        down, across = self._kept.P
        return abs(down[rows, rows] * across[columns, columns])

    def covariance(self) -> TTMatrix:
        return kron(*self._kept.P)

    def dense_covariance(self) -> Array:
        return self.covariance().to_dense()

    def project(self, C: Operator) -> tuple[Array, Array]:
        cores = [factor[None, :, :, None] for factor in self._kept.P]
        variances = [rows.variances(cores) for rows in batches(C, self._layout.modes)]
        return C @ self.state["mean"], abs(np.concatenate(variances))

    def resume(self, state: Mapping[str, Array]) -> None:
        super().resume(state)
        _check_noise(self._sensors["noise"])
        selected = self._sensors.get("selected", np.zeros(1))
        if selected.min() < 0 or selected.max() >= self._layout.states:
            raise InputError("selected holds an index outside the state")

    def _covariance_of(self, other: Engine) -> TTMatrix | None:
        modes = self._layout.modes
        if isinstance(other, KroneckerEngine) and other.mean.modes == modes:
            return other.covariance()
        whole = other.dense_covariance() if self._layout.states <= _CONVERTED_UP_TO else None
        return None if whole is None else TTMatrix.from_dense(whole, modes)

    def prepare_to_adopt(self, other: Engine) -> None:
        if self._covariance_of(other) is None:
            caution(COVARIANCE_IS_LOST)

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        if (covariance := self._covariance_of(other)) is not None:
            for live, factor in zip(self._kept.P, partial_traces(covariance), strict=True):
                live[...] = factor

    def retune(self, arrays: Mapping[str, Any]) -> None:
        layout = self._layout
        C, R = new_sensors("tt", arrays, layout.states, layout.outputs)
        changes = {} if C is None else self._observation(C)
        if R is not None:
            changes["noise"] = (
                grid_noise(R) if layout.on_grids else variances_of(R, "update 'kronecker'")
            )
        for name, value in changes.items():
            self._sensors[name][...] = value

    def _observation(self, C: Operator) -> dict[str, Array]:
        layout = self._layout
        if not layout.on_grids:
            if (entries := selected_entries(C)) is None:
                raise InputError("this plan needs a sparse C with one entry in each row")
            return dict(zip(("selected", "weights"), entries, strict=True))
        if not layout.movable:
            raise InputError(
                "the sensors of this plan are fixed; compile a new one and swap() to it"
            )
        down, across = product_of("C", C, layout.grids[1:], layout.modes)
        return {"C_down": down, "C_across": across}
