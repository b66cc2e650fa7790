"""The checked plan of method `controller`, and its buffers."""

import math
from collections.abc import Mapping

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.methods.controller import guard, handover, kernels
from fastttkf.methods.controller.averages import Averages
from fastttkf.methods.controller.laws import (
    AverageLaw,
    LayeredLaw,
    floats,
    own_solve,
    packed,
    solve_of,
)
from fastttkf.methods.controller.layers import Layers
from fastttkf.methods.controller.mirror import Mirror, Shape
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.monitoring import Vigilance

LONGEST_DELAY = 32
#: What the state of a checkpoint lacks if its plan has no guard.
_LATER = ("given", "watch")


class ControllerLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float32",))
        self.states, self.outputs, self.inputs = contents.sizes()
        m, p = self.states, self.outputs
        if self.inputs != m:
            raise InputError("a controller's inputs must be its commands")
        self.vigilance = Vigilance(contents)
        self.law = (LayeredLaw if "grid" in contents.settings else AverageLaw)(contents, m, p)
        states = len(contents.array("line_inflow", (None, p)))
        shapes = {"transition": states, "inflow": p, "outflow": m, "filled": p}
        lines = (contents.array(f"line_{name}", (states, size)) for name, size in shapes.items())
        self._resonators = kernels.Resonators(*lines)
        self.interaction, self.mirror = contents.operator("interaction", p, m), _mirror(contents, m)
        reference, pull = contents.array("reference", (p,)), contents.number("gap_pull", 0, 1)
        self._sensing = kernels.Sensing(packed(self.interaction), reference, pull)
        guarded = "guard_weights" in contents.arrays
        self._guard = _guard(contents if guarded else None, m, p)
        self._integrator = solve_of(contents if guarded else None, "integrator_", m, p)
        self._leak = contents.number("leak", 0, 1) if guarded else 0.0
        self._runaway, self._fading = (
            contents.array("runaway", (m,)),
            contents.number("fading", 0, 1),
        )

    def loop(self, law: Averages | Layers) -> kernels.Loop:
        """Return all that one filter's step needs of the plan."""
        bold = self._sensing, self.mirror, law, self._resonators
        cautious = self._guard, own_solve(self._integrator), self._leak
        return kernels.Loop(*bold, *cautious, self._runaway, self._fading)

    def engine(self) -> Engine:
        return ControllerEngine(self)


def layout(contents: Contents) -> Layout:
    return ControllerLayout(contents)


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


def _frame(loop: kernels.Loop) -> kernels.Frame:
    m, p = len(loop.mirror.flat), len(loop.sensing.reference)
    sizes = p, len(loop.resonators.inflow), m, 1, len(guard.WATCHED)
    return kernels.Frame(Shape(floats(m), floats(m), floats(p)), *map(floats, sizes))


class ControllerEngine(Engine):
    absent_input = math.nan
    advice = "the loop is unstable or open; check that the mirror follows, and the delay"
    rates_innovations = rates_states = False

    def __init__(self, layout: ControllerLayout) -> None:
        m, p, mirror = layout.states, layout.outputs, layout.mirror
        law, own = layout.law.running()
        self.loop = loop = layout.loop(law)
        self._interaction = layout.interaction
        self.line = floats(math.floor(max(mirror.delay, mirror.told)) + 1, m)
        self.line[:] = mirror.flat.clip(mirror.low, mirror.high)
        self.now = now = _frame(loop)
        self.state = {"sent": self.line} | now.shape._asdict() | now._asdict() | own
        del self.state["shape"]
        self.y, self.u = floats(p), floats(m)
        self._ready = np.zeros(2, np.int64)
        space = floats(p), floats(m), floats(m), self._ready, floats(3), floats(p + 1)
        work = kernels.Work(self.y, self.u, *space)
        self._recalled = work.commands
        self._recall = bind(kernels.recall, law, work.commands)
        self.mean = read_only(self.line[0])
        self.monitor = layout.vigilance.monitor(self.y[:0])
        self.run = bind(kernels.step, loop, self.line, now, _frame(loop), work, self.monitor)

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
        self._ready[:] = 0

    def prepare_to_adopt(self, other: Engine) -> None:
        if not isinstance(other, ControllerEngine):
            raise InputError("only a controller can swap to a controller")
        self._carry = handover.between(other.loop, self.loop)

    def adopt(self, other: Engine) -> None:
        assert isinstance(other, ControllerEngine)
        old, new, loop = other.now, self.now, self.loop
        if not old.started[0]:
            return
        self.line[...] = other.line[np.minimum(np.arange(len(self.line)), len(other.line) - 1)]
        new.shape.given[...] = old.shape.given
        new.shape.applied[...] = old.shape.applied + other.loop.mirror.flat - loop.mirror.flat
        new.shape.mirror_slopes[...] = self._interaction @ new.shape.applied
        residual = old.opened + other.loop.sensing.reference + old.shape.mirror_slopes
        new.opened[...] = residual - loop.sensing.reference - new.shape.mirror_slopes
        if self._carry(old, new):
            new.started[0] = 1
            self._recall(0)
            bold = self._recalled + new.resonance @ loop.resonators.outflow
            new.offset[...] = self.line[0] - loop.mirror.flat - bold
        if len(loop.guard.weights):
            new.watch[...] = old.watch
            if other.fallen_back or not loop.guard.trusted:
                new.watch[[guard.LAW, guard.WAITED, guard.STALLED]] = guard.LOCKING, 0, 0
            new.watch[guard.EVIDENCE] = 0
        if not all(np.isfinite(part).all() for part in (new.opened, new.offset)):
            raise InputError("the present commands are too large for the new plan")
