"""The checked plan of method `controller`, and its buffers."""

import math

import numpy as np

from fastttkf.checks import MAX_DENSE, Array, refuse_dense
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.kernels.packed import Packed
from fastttkf.kernels.target import TARGET
from fastttkf.methods.controller import kernels
from fastttkf.model.operators import Operator, Train
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.packing import all_aligned, buffer, pack

LONGEST_DELAY = 32


class ControllerLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float32",))
        self.states, self.outputs, self.inputs = contents.sizes()
        m, p = self.states, self.outputs
        if self.inputs != m:
            raise InputError("a controller's inputs must be its commands")
        delay = contents.number("delay", 1, LONGEST_DELAY)
        self.held = math.floor(delay) + 1
        front = contents.optional_operator("front", None, p)
        self.signals = p if front is None else front.shape[0]
        sensing = kernels.Sensing(
            _packed(contents.operator("interaction", p, m)),
            contents.array("reference", (p,)),
            _packed(front),
            1 - delay % 1,
            contents.number("gap_pull", 0, 1),
        )
        inflow = contents.array("inflow", (None,))
        fields = len(inflow)
        memory = kernels.Memory(
            contents.array("transition", (fields, fields)),
            inflow,
            contents.array("filled", (fields,)),
            contents.array("resting", (self.signals,)),
        )
        states = len(contents.array("line_inflow", (None, p)))
        shapes = {"transition": states, "inflow": p, "outflow": m, "filled": p}
        lines = (contents.array(f"line_{name}", (states, size)) for name, size in shapes.items())
        basis = contents.optional_operator("basis", m, self.signals)
        whole = contents.optional_operator(
            "map", self.signals if basis else m, fields * self.signals
        )
        stencils, self.grid_size = _stencils(None if whole else contents, self.signals, fields)
        self.law = kernels.Law(
            sensing,
            memory,
            _packed(whole),
            _packed(basis),
            stencils,
            _solve(None if whole else contents, m, 2 * len(stencils.corners)),
            kernels.Resonators(*lines),
            contents.array("limit", (m,)),
            contents.array("runaway", (m,)),
            contents.number("fading", 0, 1),
        )

    def engine(self) -> Engine:
        return ControllerEngine(self)


def layout(contents: Contents) -> Layout:
    return ControllerLayout(contents)


def _packed(operator: Operator | None) -> Packed:
    if isinstance(operator, Train):
        raise InputError("a controller's matrices must be dense or sparse")
    return pack(operator, np.float32)


def _stencils(contents: Contents | None, signals: int, fields: int) -> tuple[kernels.Stencils, int]:
    """Return the stencils, and the length of the grid that they read."""
    none = np.empty(0, np.int64)
    if contents is None:
        empty = np.empty((0, 0, 2, 0), np.float32)
        return kernels.Stencils(none, empty.ravel(), none, none, empty, 0), 0
    # Stored as (kinds, 2, rows, columns · axes · fields).
    weights = contents.array("stencils", (None, 2, None, None))
    kinds, _, side, run = weights.shape
    cell = 2 * fields
    lenslets = contents.integer("lenslets", 1, MAX_DENSE)
    if run != side * cell or not side % 2:
        raise InputError("the stencils are not squares of the memory's fields")
    width = lenslets + side - 1
    lanes = TARGET.vector_bytes // 4
    refuse_dense("the grid of fields", (width, width, cell))
    # A signal's slot is 2 · lenslet + axis, with the lenslets counted row by row.
    lenslet, axis = np.divmod(contents.indices("slots", (signals,), 2 * lenslets**2), 2)
    cells = contents.indices("cells", (None,), lenslets**2)

    def corners(flat: Array) -> Array:
        return (flat // lenslets * width + flat % lenslets) * cell

    stencils = kernels.Stencils(
        corners(lenslet) + side // 2 * (width + 1) * cell + axis * fields,
        contents.array("gains", (signals,)),
        corners(cells),
        contents.indices("kinds", cells.shape, kinds),
        np.pad(weights.swapaxes(1, 2), ((0, 0), (0, 0), (0, 0), (0, -run % lanes))),
        width * cell,
    )
    return all_aligned(stencils), width * width * cell


def _solve(contents: Contents | None, commands: int, slopes: int) -> kernels.Solve:
    if contents is None:
        return kernels.Solve(*[_packed(None)] * 6)
    nodes = len(contents.array("coarse", (None, None)))
    shapes = {"back": (commands, slopes), "normal": (commands,) * 2, "fine": (commands,) * 2}
    shapes |= {"down": (nodes, commands), "coarse": (nodes, nodes), "up": (commands, nodes)}
    return kernels.Solve(*(_packed(contents.operator(name, *at)) for name, at in shapes.items()))


def _new_state(layout: ControllerLayout) -> kernels.State:
    m = layout.states
    law = layout.law
    shapes = {
        "started": (1,),
        "opened": (layout.outputs,),
        "applied": (m,),
        "mirror_slopes": (layout.outputs,),
        "signals": (layout.signals,),
        "fields": (len(law.memory.inflow), layout.signals),
        "resonance": (len(law.resonators.inflow),),
        "solved": (m,),
        "offset": (m,),
        "sent": (layout.held, m),
    }
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    whole = buffer(int(ends[-1]), np.float32)
    parts = zip(shapes.items(), np.split(whole, ends[:-1]), strict=True)
    return kernels.State(whole, **{name: part.reshape(shape) for (name, shape), part in parts})


class ControllerEngine(Engine):
    absent_input = math.nan
    advice = "the loop is unstable or open; check that the mirror follows, and the delay"

    def __init__(self, layout: ControllerLayout) -> None:
        m, p = layout.states, layout.outputs
        law = layout.law
        dtype = np.float32
        self.law = law
        self.now = _new_state(layout)
        work = kernels.Work(
            y=buffer(p, dtype),
            u=buffer(m, dtype),
            modes=buffer(layout.signals, dtype),
            grid=buffer(layout.grid_size, dtype),
            wanted_slopes=buffer(2 * len(law.stencils.corners), dtype),
            gradient=buffer(m, dtype),
            spare=buffer(m, dtype),
            coarse_gradient=buffer(law.solve.coarse.rows, dtype),
            coarse_change=buffer(law.solve.coarse.rows, dtype),
            commands=buffer(m, dtype),
        )
        self.work = work
        self.y = work.y
        self.u = work.u
        self.mean = read_only(self.now.sent[0])
        self.state = {name: part for name, part in self.now._asdict().items() if name != "whole"}
        self.run = bind(kernels.step, law, self.now, _new_state(layout), work)

    def variance(self, indices: Array) -> Array:
        raise InputError("a controller keeps no variances")

    def adopt(self, other: Engine) -> None:
        if not isinstance(other, ControllerEngine):
            raise InputError("only a controller can swap to a controller")
        old = other.now
        new = self.now
        new.sent[...] = old.sent[np.minimum(np.arange(len(new.sent)), len(old.sent) - 1)]
        if not old.started[0]:
            return
        for name in ("started", "opened", "applied", "solved"):
            getattr(new, name)[...] = getattr(old, name)
        if other.remembers_as(self):
            new.fields[...] = old.fields - old.signals
        self.y[...] = other.last_residual()
        if self.run(kernels.ADOPT):
            raise InputError("the present commands are too large for the new plan")

    def remembers_as(self, other: "ControllerEngine") -> bool:
        """Tell whether the fields of both mean the same."""
        own, theirs = (
            (law.sensing.front.rows, law.memory.transition.tobytes(), law.memory.inflow.tobytes())
            for law in (self.law, other.law)
        )
        # Modes are a plan's own, where slopes and commands are the bench's.
        return own == theirs and not (self.law.basis.rows or other.law.basis.rows)

    def last_residual(self) -> Array:
        """Return the slopes of the last frame, with its gaps filled."""
        return self.now.opened + self.law.sensing.reference + self.now.mirror_slopes
