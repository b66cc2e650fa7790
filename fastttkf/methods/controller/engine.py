"""The checked plan of method `controller`, and its buffers."""

import math
from collections.abc import Mapping

import numpy as np

from fastttkf.checks import MAX_DENSE, Array, refuse_dense
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.kernels.packed import Packed
from fastttkf.kernels.target import TARGET
from fastttkf.methods.controller import averages, guard, handover, kernels
from fastttkf.methods.controller.mirror import Mirror, Shape
from fastttkf.model.operators import Operator, Train
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import all_aligned, buffer, pack

LONGEST_DELAY = 32
#: What the state of a checkpoint lacks if its plan has no guard.
_LATER = ("given", "astray", "unanswered", "watch")


class ControllerLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float32",))
        self.states, self.outputs, self.inputs = contents.sizes()
        m, p = self.states, self.outputs
        if self.inputs != m:
            raise InputError("a controller's inputs must be its commands")
        self.vigilance = Vigilance(contents)
        law = _averages(contents, m, p)
        states = len(contents.array("line_inflow", (None, p)))
        shapes = {"transition": states, "inflow": p, "outflow": m, "filled": p}
        lines = (contents.array(f"line_{name}", (states, size)) for name, size in shapes.items())
        guarded = "guard_weights" in contents.arrays
        self.loop = kernels.Loop(
            kernels.Sensing(
                _packed(contents.operator("interaction", p, m)),
                contents.array("reference", (p,)),
                contents.number("gap_pull", 0, 1),
            ),
            _mirror(contents, m),
            law,
            kernels.Resonators(*lines),
            _guard(contents if guarded else None, m, p),
            _solve(contents if guarded else None, "integrator_", m, p),
            contents.number("leak", 0, 1) if guarded else 0.0,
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


def _mirror(contents: Contents, m: int) -> Mirror:
    delay, high = contents.number("delay", 1, LONGEST_DELAY), contents.array("limit", (m,))
    if "flat" not in contents.arrays:
        return Mirror(np.zeros(m, np.float32), -high, high, delay, 0.0, delay)
    lag, told = contents.number("lag", 0, 1), contents.number("told_delay", 1, LONGEST_DELAY)
    return Mirror(contents.array("flat", (m,)), contents.array("low", (m,)), high, delay, lag, told)


def _guard(contents: Contents | None, m: int, p: int) -> guard.Guard:
    if contents is None:
        none = np.empty(0, np.float32)
        return guard.Guard(none, none, none)
    sizes = {"weights": p, "centre": p, "reach": m}
    weights, centre, reach = (contents.array(f"guard_{k}", (size,)) for k, size in sizes.items())
    levels = (contents.number(f"guard_{name}", 0, guard.NEVER) for name in guard.LEVELS)
    live = float(np.count_nonzero(weights) or 1)
    return guard.Guard(weights, centre, reach, *levels)._replace(live=live)


def _averages(contents: Contents, m: int, p: int) -> averages.Averages:
    front = contents.optional_operator("front", None, p)
    signals = p if front is None else front.shape[0]
    inflow = contents.array("inflow", (None,))
    fields = len(inflow)
    memory = averages.Memory(
        _packed(front),
        contents.array("transition", (fields, fields)),
        inflow,
        contents.array("filled", (fields,)),
        contents.array("resting", (signals,)),
    )
    basis = contents.optional_operator("basis", m, signals)
    whole = contents.optional_operator("map", signals if basis else m, fields * signals)
    stencils = _stencils(None if whole else contents, signals, fields)
    solve = _solve(None if whole else contents, "", m, len(stencils.slopes))
    modes = np.empty(signals, np.float32)
    return averages.Averages(memory, _packed(whole), _packed(basis), stencils, solve, modes)


def _stencils(contents: Contents | None, signals: int, fields: int) -> averages.Stencils:
    none = np.empty(0, np.int64)
    if contents is None:
        empty = np.empty((0, 0, 2, 0), np.float32)
        nothing = empty.ravel()
        return averages.Stencils(none, nothing, none, none, empty, 0, nothing, nothing)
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

    stencils = averages.Stencils(
        corners(lenslet) + side // 2 * (width + 1) * cell + axis * fields,
        contents.array("gains", (signals,)),
        corners(cells),
        contents.indices("kinds", cells.shape, kinds),
        np.pad(weights.swapaxes(1, 2), ((0, 0), (0, 0), (0, 0), (0, -run % lanes))),
        width * cell,
        np.zeros(width * width * cell, np.float32),
        np.zeros(2 * len(cells), np.float32),
    )
    return all_aligned(stencils)


def _solve(contents: Contents | None, prefix: str, commands: int, slopes: int) -> averages.Solve:
    matrices = dict.fromkeys(averages.Solve._fields[:-1], _packed(None))
    nodes = 0
    if contents is not None:
        shapes = {"back": (commands, slopes)}
        if f"{prefix}coarse" in contents.arrays:
            nodes = len(contents.array(f"{prefix}coarse", (None, None)))
            shapes |= {"fine": (commands,) * 2, "down": (nodes, commands)}
            shapes |= {"coarse": (nodes, nodes), "up": (commands, nodes)}
        matrices |= {k: _packed(contents.operator(prefix + k, *at)) for k, at in shapes.items()}
        normal = contents.optional_operator(f"{prefix}normal", commands, commands)
        matrices["normal"] = _packed(normal)
    return averages.Solve(**matrices, work=np.empty((4, max(commands, nodes)), np.float32))


def _with_own_space(loop: kernels.Loop) -> kernels.Loop:
    """Return the same loop with work space that no other filter has."""

    def like(array: Array) -> Array:
        return buffer(array.shape, np.float32)

    law, stencils = loop.law, loop.law.stencils
    law = law._replace(
        stencils=stencils._replace(grid=like(stencils.grid), slopes=like(stencils.slopes)),
        solve=law.solve._replace(work=like(law.solve.work)),
        modes=like(law.modes),
    )
    return loop._replace(
        law=law, integrator=loop.integrator._replace(work=like(loop.integrator.work))
    )


def _new_state(loop: kernels.Loop) -> tuple[kernels.State, dict[str, Array]]:
    mirror, memory = loop.mirror, loop.law.memory
    m, p, signals = len(mirror.flat), len(loop.sensing.reference), len(memory.resting)
    shapes = {
        "sent": (math.floor(max(mirror.delay, mirror.told)) + 1, m),
        **dict.fromkeys(("given", "astray", "applied", "solved", "offset"), (m,)),
        **dict.fromkeys(("opened", "mirror_slopes", "unanswered"), (p,)),
        "signals": (signals,),
        "fields": (len(memory.inflow), signals),
        "resonance": (len(loop.resonators.inflow),),
        "started": (1,),
        "watch": (len(guard.WATCHED),),
    }
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    whole = buffer(int(ends[-1]), np.float32)
    pieces = zip(shapes.items(), np.split(whole, ends[:-1]), strict=True)
    parts = {name: part.reshape(shape) for (name, shape), part in pieces}
    parts["sent"][:] = mirror.flat.clip(mirror.low, mirror.high)
    shape = Shape(*(parts[name] for name in Shape._fields))
    return kernels.State(whole, shape, *(parts[k] for k in kernels.State._fields[2:])), parts


class ControllerEngine(Engine):
    absent_input = math.nan
    advice = "the loop is unstable or open; check that the mirror follows, and the delay"
    rates_innovations = False

    def __init__(self, layout: ControllerLayout) -> None:
        m, p = layout.states, layout.outputs
        self.loop = loop = _with_own_space(layout.loop)
        self.now, self.state = _new_state(loop)
        work = kernels.Work(*(buffer(size, np.float32) for size in (p, m, p, m)))
        self.y, self.u = work.y, work.u
        self.mean = read_only(self.now.shape.sent[0])
        self.monitor = layout.vigilance.monitor(work.y[:0])
        self.run = bind(kernels.step, loop, self.now, _new_state(loop)[0], work, self.monitor)

    @property
    def fallen_back(self) -> bool:
        return bool(self.now.watch[guard.LAW] == guard.FALLEN)

    def variance(self, indices: Array) -> Array:
        raise InputError("a controller keeps no variances")

    def resume(self, state: Mapping[str, Array]) -> None:
        guarded = len(self.loop.guard.weights)
        super().resume({name: self.state[name] for name in _LATER if not guarded} | dict(state))
        if not guarded:
            self.now.watch[:] = 0

    def prepare_to_adopt(self, other: Engine) -> None:
        if not isinstance(other, ControllerEngine):
            raise InputError("only a controller can swap to a controller")
        self._handover = handover.between(other.loop, self.loop)

    def adopt(self, other: Engine) -> None:
        assert isinstance(other, ControllerEngine)
        old, new = other.now, self.now
        if not old.started[0]:
            return
        sent, moved = old.shape.sent, other.loop.mirror.flat - self.loop.mirror.flat
        new.shape.sent[...] = sent[np.minimum(np.arange(len(new.shape.sent)), len(sent) - 1)]
        for name in ("started", "given", "astray", "opened", "unanswered"):
            self.state[name][...] = other.state[name]
        new.shape.applied[...] = old.shape.applied + moved
        new.solved[...] = old.solved + moved
        self._handover.carry(old, new)
        if len(self.loop.guard.weights):
            new.watch[...] = old.watch
            if other.fallen_back or not self.loop.guard.trusted:
                new.watch[[guard.LAW, guard.WAITED, guard.STALLED]] = guard.LOCKING, 0, 0
            new.watch[guard.EVIDENCE] = 0
        self.y[...] = old.opened + other.loop.sensing.reference + old.mirror_slopes
        if self.run(kernels.ADOPT):
            raise InputError("the present commands are too large for the new plan")
