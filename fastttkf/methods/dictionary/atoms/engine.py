"""The checked plan of a dictionary of atoms, and its buffers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, mode_sizes
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.exchange import bind_exchange
from fastttkf.methods.dictionary import span
from fastttkf.methods.dictionary.atoms import exchange, kernels
from fastttkf.methods.dictionary.atoms.kernels import PROBES
from fastttkf.methods.dictionary.atoms.readout import Field, Mean
from fastttkf.model.covariance import variances_of
from fastttkf.model.operators import Operator
from fastttkf.model.rows import batches, kronecker_pieces
from fastttkf.model.start import VECTORS_UP_TO
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Intake, Layout, new_sensors
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer

MOST_OUTPUTS = 2**10

# The error that dropping atoms may add in a step, as shares of Q and of the prior's variance.
_LOSS_BESIDE_KICK, _LOSS_BESIDE_PRIOR = 0.25, 1e-9
#: The arrays that must be the same in two plans, if one's atoms are to mean anything to the other.
_LAW = ("A", "terms", "growth", "pushes", "responses")


def _by_mode(pieces: list[Array]) -> Array:
    return np.concatenate([piece.ravel() for piece in pieces])


class AtomLayout(Layout):
    rated_states = 2**10

    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float64",))
        self.modes = modes = mode_sizes("modes", contents.array("modes", (None,), np.int64))
        self.states = math.prod(modes)
        self.outputs = p = contents.integer("outputs", 1, MOST_OUTPUTS)
        self.inputs = q = contents.integer("inputs", 0, 2**20)
        self.rank = contents.integer("rank", 1, span.MOST_ROWS)
        self.resolved = contents.number("resolved", 1e-15, 1)
        length, squares = sum(modes), sum(n * n for n in modes)
        free = {"start_terms": squares, "terms": squares, "x0": length, "pushes": length}
        moving, terms, starts, pushes = (len(contents.array(k, (None, n))) for k, n in free.items())
        shapes: dict[str, Any] = {"rows": (p, length), "noise": (p,), "D": (p, q), "A": (squares,)}
        shapes |= {"weights": (moving + terms,), "growth": (terms, None), "fading": (terms,)}
        shapes |= {"responses": (pushes, None), "response_fading": (pushes,)}
        shapes["x0_weights"] = (starts,)
        self.arrays = arrays = {name: contents.array(name, at) for name, at in shapes.items()}
        arrays |= {name: np.ascontiguousarray(contents.arrays[name]) for name in free}
        arrays["sources"] = contents.indices("sources", (pushes,), q)
        ratios = np.append(arrays["fading"], arrays["response_fading"])
        if arrays["noise"].min() < 0 or abs(ratios).max(initial=0) > 1:
            raise InputError("noise holds a negative number, or a fading one above 1")
        if not arrays["responses"].shape[1]:
            raise InputError("responses has no step")
        self.tolerated = _LOSS_BESIDE_KICK * contents.number("kick", -math.inf, math.inf)
        self.tolerated += _LOSS_BESIDE_PRIOR * float(abs(arrays["weights"][:moving]).sum())

        room, count = self.rank + p, moving + terms
        widest = max(room, starts, pushes)
        self.work = max(3 * max(p, PROBES) * widest, max(modes) * widest)
        self.work = max(self.work, 2 * max(modes) ** 2 if moving else 0)
        stacks = count * length * (room + p)
        self.nbytes = 8 * (stacks + moving * squares + 2 * room**2 + self.work)
        products = count * room * (np.count_nonzero(arrays["A"]) + (8 + PROBES) * length)
        reading = 2 * count * room * self.states if self.states <= VECTORS_UP_TO else 0
        self.step_cost = 0.1 * (products + reading) + 2.0 * p * room**2 + 1e5 * count
        self.vigilance = Vigilance(contents)

    def engine(self) -> Engine:
        require_memory("a filter with this rank", self.nbytes, "lower rank")
        return AtomEngine(self)


class AtomEngine(Engine):
    movable_mean = False
    advice = "scale the signals down, so that their squares stay within floating point"

    def __init__(self, layout: AtomLayout) -> None:
        self._layout = layout
        arrays, modes, p = layout.arrays, layout.modes, layout.outputs
        room, length = layout.rank + p, sum(modes)
        count, pushes = len(arrays["weights"]), len(arrays["pushes"])
        prior = kernels.Prior(
            np.array(modes, np.int64),
            arrays["A"],
            aligned(arrays["start_terms"], np.float64),
            arrays["terms"],
            aligned(arrays["weights"], np.float64),
            arrays["growth"],
            arrays["fading"],
            buffer(len(arrays["terms"]), np.float64),
            layout.tolerated,
        )
        drift = kernels.Drift(
            aligned(arrays["x0"].T[None], np.float64),
            aligned(arrays["pushes"].T[None], np.float64),
            np.append(arrays["x0_weights"], np.zeros(pushes)),
            aligned(arrays["responses"][:, ::-1], np.float64),
            arrays["response_fading"],
            arrays["sources"],
            history=buffer((layout.inputs, arrays["responses"].shape[1]), np.float64),
            older=buffer(pushes, np.float64),
        )
        basis, self.state = span.empty_basis(room, 1)
        atoms = kernels.Atoms(
            buffer((count, length, room), np.float64),
            np.arange(room, dtype=np.int64),
            basis,
            layout.rank,
            layout.resolved,
            tallies=buffer(2, np.float64),
            probes=buffer(PROBES * length, np.float64),
            uses=buffer((room, PROBES), np.float64),
            work=buffer(layout.work, np.float64),
        )
        self.y, self.u = buffer(p, np.float64), buffer(layout.inputs, np.float64)
        sensors = kernels.Sensors(
            aligned(_by_mode(np.split(arrays["rows"], np.cumsum(modes)[:-1], axis=1)), np.float64),
            aligned(arrays["noise"], np.float64),
            arrays["D"],
            self.y,
            self.u,
            innovation=buffer(p, np.float64),
            targets=buffer(p, np.float64),
            fresh=buffer((count, length, p), np.float64),
            among=buffer((p, p), np.float64),
            inner=buffer((p, room), np.float64),
        )
        self.state |= {"atoms": atoms.stack, "slots": atoms.slots, "tallies": atoms.tallies}
        self.state |= {name: getattr(prior, name) for name in ("start_terms", "weights", "added")}
        self.state |= {
            f"drift_{k}": getattr(drift, k) for k in ("x0", "weights", "history", "older")
        }
        self.state |= {"rows": sensors.rows, "noise": sensors.noise}
        self._parts = prior, drift, atoms
        self.mean = Mean(*self._parts)
        self.monitor = layout.vigilance.monitor(self.y)
        self.run = bind(kernels.step, *self._parts, sensors, self.monitor)

    def reader(self) -> Call:
        return exchange.reader(*self._parts)

    def intake(self) -> Intake:
        take = bind_exchange(exchange.take_rows, self._parts[0].modes, self.state["rows"])
        return Intake.of_pieces(take, self._layout.outputs, self._layout.modes)

    def variance(self, indices: Array) -> Array:
        return Field(*self._parts).variance(indices)

    def project(self, C: Operator) -> tuple[Array, Array]:
        parts = map(Field(*self._parts).project, batches(C, self._layout.modes))
        means, variances = map(np.concatenate, zip(*parts, strict=True))
        return means, variances

    def dense_covariance(self) -> Array:
        return Field(*self._parts).whole_covariance()

    def resume(self, state: Mapping[str, Array]) -> None:
        super().resume(state)
        atoms = self._parts[2]
        span.check(atoms.basis, atoms.rank)
        if not np.array_equal(np.sort(atoms.slots), np.arange(len(atoms.slots))):
            raise InputError("slots does not name each atom once")
        if self.state["noise"].min() < 0 or not 0 <= atoms.tallies[kernels.CHANGES] < 2**40:
            raise InputError("noise or tallies is out of range")

    def prepare_to_adopt(self, other: Engine) -> None:
        shapes = [{k: a.shape for k, a in engine.state.items()} for engine in (self, other)]
        if not (
            isinstance(other, AtomEngine) and shapes[0] == shapes[1] and other.obeys(self._layout)
        ):
            raise InputError(
                "a filter can swap to this plan only from one of method 'dictionary' with the same "
                "A, B, Q and rank"
            )

    def obeys(self, layout: AtomLayout) -> bool:
        """Tell whether another plan has this one's dynamics."""
        return all(np.array_equal(self._layout.arrays[name], layout.arrays[name]) for name in _LAW)

    def adopt(self, other: Engine) -> None:
        for name in self.state.keys() - {"rows", "noise"}:
            self.state[name][...] = other.state[name]

    def set_mean(self, values: Array) -> None:
        raise InputError("the mean of method 'dictionary' cannot be replaced")

    def retune(self, arrays: Mapping[str, Any]) -> None:
        layout = self._layout
        C, R = new_sensors("dictionary", arrays, layout.states, layout.outputs)
        changes = {} if R is None else {"noise": variances_of(R, "method 'dictionary'")}
        if C is not None:
            changes["rows"] = _by_mode(kronecker_pieces(C, layout.modes, "dictionary"))
        for name, value in changes.items():
            self.state[name][...] = value
