"""Method `tt`: mean and covariance as tensor trains."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from fastttkf.checks import Array, size_text
from fastttkf.errors import InputError, caution
from fastttkf.host import require_memory
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.exchange import bind_exchange, storing
from fastttkf.methods.tt import kernels, positivity, program
from fastttkf.methods.tt.interpreter import DISCARDED
from fastttkf.methods.tt.kronecker.engine import KroneckerLayout
from fastttkf.methods.tt.script import Script
from fastttkf.model.conversion import as_train, selected_entries
from fastttkf.model.model import measurement_noise, observation
from fastttkf.model.operators import Diagonal, Operator
from fastttkf.model.rows import batches
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import COVARIANCE_IS_LOST, Engine, Intake, Layout
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer
from fastttkf.tt import TT, TTMatrix, access, compute
from fastttkf.tt.pool import fill_row_kronecker, read_rows, take_rows
from fastttkf.tt.sizes import Shape, row_kronecker_shape

_CONVERTED_UP_TO = 2048  # states, whose covariance a swap takes over from another method


class TrainLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float64",))
        self.script = script = Script(contents)
        self.states, self.inputs = script.states, script.inputs
        self.outputs = script.outputs * script.vectors
        p = script.outputs
        self.seed = contents.integer("seed", 0, 2**62)
        self.D = contents.array(
            "D", (p, script.inputs if contents.arrays.get("D", np.empty(0)).size else 0)
        )
        full = script.form == "matrix"
        count = p if script.form in ("block", "rows") else 0
        self.noise = contents.array("noise", (p, p) if full else (1, count or 1))
        self.choices = self.states if script.form == "block" else p
        self.selected = contents.indices("selected", (count,), self.choices)
        self.weights = contents.array("weights", (count,))
        self.nbytes = script.program.nbytes + 8 * (3 * self.outputs + self.noise.size)
        updates = 1 if script.form == "spread" else -(-p // script.block)
        roundings = script.program.lines * len(script.modes)
        self.step_cost = updates * (script.program.nbytes / 2 + 1500.0 * roundings)
        self.vigilance = Vigilance(contents)

    def check_memory(self) -> None:
        require_memory("a filter with these ranks", self.nbytes, "lower rank and state_rank")

    def engine(self) -> Engine:
        self.check_memory()
        return TrainEngine(self)


def layout(contents: Contents) -> Layout:
    if contents.settings.get("update") == "kronecker":
        return KroneckerLayout(contents)
    return TrainLayout(contents)


class TrainEngine(Engine):
    advice = "raise rank (the covariance's cap), lower tol, or raise R"
    other_misfit = "; if those are right, rounding is to blame, so raise rank"

    def __init__(self, layout: TrainLayout) -> None:
        self._script = script = layout.script
        self._machine = machine = script.program.machine(layout.seed, buffer)
        self.y = buffer(layout.outputs, np.float64)
        self.u = buffer(layout.inputs, np.float64)
        self.monitor = layout.vigilance.monitor(self.y)
        innovation = buffer(layout.outputs, np.float64)
        inputs = kernels.Inputs(self.y, self.u, layout.D, innovation, self.monitor)
        self._choices, self.vectors = layout.choices, script.vectors
        draft, errors = np.zeros((2, positivity.ERRORS))
        guard = script.slots.guard._replace(errors=draft, kept_errors=errors)
        slots = script.slots._replace(guard=guard)
        self.state = {"draws": machine.work.draws}
        if guard.restart[0] < guard.restart[1]:
            rounding, surprise = np.split(errors, [positivity.SURPRISE])
            self.state |= {"rounding_errors": rounding, "surprise": surprise}
        self.state |= {
            name: getattr(layout, name).copy() for name in ("noise", "selected", "weights")
        }
        self._kept = {"mean": slots.mean, "covariance": slots.covariance}
        self._lost = np.zeros(2)
        if script.form != "block":
            self._kept["C"] = slots.C
        if script.form == "spread":
            from fastttkf.methods.tt import spread

            self._kept |= {"R": script.R, "last_Y": script.named["last_Y"]}
            form: Any = spread.Spread(
                **script.named,
                noise=self.state["noise"][0],
                lost=self._lost,
                dense=buffer(layout.outputs, np.float64),
                place=np.zeros((2, 1), np.int64),
            )
            self.run = bind(spread.step, machine, slots, inputs, form)
        else:
            picked = script.program.shapes[script.named["picked"]]
            form = kernels.Blocks(
                **script.named,
                noise=self.state["noise"],
                selected=self.state["selected"],
                weights=self.state["weights"],
                rows=np.zeros(script.block, np.int64),
                pieces=aligned(np.zeros((script.block, sum(picked.columns))), np.float64),
            )
            self.run = bind(kernels.step, machine, slots, inputs, form)
        for name, slot in self._kept.items():
            self.state[f"{name}_dims"], self.state[name] = program.held(machine.pool, slot)
        self.mean = access.wrapped((TT if script.vectors == 1 else TTMatrix), self._held("mean"))

    def _held(self, name: str) -> compute.Raw:
        return program.held(self._machine.pool, self._kept[name])

    def room(self, name: str) -> Shape:
        return self._script.program.shapes[self._kept[name]]

    def reader(self) -> Call:
        work = np.zeros(2 * max(self.room("mean").ranks))
        return bind_exchange(read_rows, self._machine.pool, self._kept["mean"], work)

    def intake(self) -> Intake | None:
        script = self._script
        if script.form == "block":
            return Intake.of_points(self.state["selected"], self.state["weights"])
        if script.form != "spread" and self._holds_rows():
            take = bind_exchange(take_rows, self._machine.pool, self._kept["C"], script.outputs)
            return Intake.of_pieces(take, script.outputs, script.modes)
        if script.form == "rows":
            return None
        dims, data = self._held("C")
        shapes = ", ".join(size_text(c.shape) for c in access.wrapped(TTMatrix, (dims, data)).cores)
        cores = data[: dims[-1, -1]]
        form = f"C is a TT-matrix. Give its cores end to end, with the shapes {shapes}."
        return Intake(storing(cores), len(cores), form)

    def _holds_rows(self) -> bool:
        """Tell whether C has room for rows that are each a Kronecker product."""
        rows = row_kronecker_shape(self._script.outputs, self._script.modes)
        return all(map(int.__le__, rows.ranks, self.room("C").ranks))

    def variance(self, indices: Array) -> Array:
        # Where rounding has made one negative, its size is that of the rounding's error.
        return abs(compute.entries(self._held("covariance"), indices, indices))

    def covariance(self) -> TTMatrix:
        return access.wrapped(TTMatrix, self._held("covariance")).copy()

    def dense_covariance(self) -> Array:
        return self.covariance().to_dense()

    def project(self, C: Operator) -> tuple[Array, Array]:
        mean, P = access.matrix_cores(self.mean), self.covariance().cores
        parts = [(r.with_train(mean), r.variances(P)) for r in batches(C, self._script.modes)]
        means, variances = map(np.concatenate, zip(*parts, strict=True))
        return means[:, 0] if self._script.vectors == 1 else means, abs(variances)

    def discarded(self) -> dict[str, float]:
        lines = zip(
            self._script.program.names, self._machine.numbers[:, DISCARDED].tolist(), strict=True
        )
        report = {name: lost for name, lost in lines if name}
        if self._script.form == "spread":
            report["measurement"], report["inverse residual"] = self._lost.tolist()
        return report

    def takes_rows(self, count: int, modes: tuple[int, ...], vectors: int) -> bool:
        """Tell whether `observe_rows` may be given this many rows with these modes."""
        script = self._script
        if (script.form, script.modes, script.vectors) != ("matrix", modes, vectors):
            return False
        return script.outputs == count and self._holds_rows()

    def observe_rows(self, pieces: Array) -> None:
        """Make each row of C the Kronecker product of its pieces, without allocating."""
        fill_row_kronecker(pieces, self._machine.pool, self._kept["C"])

    def forecast(self) -> Array:
        """Return a view of C x from before the last update of the matrix form."""
        script = self._script
        data = program.held(self._machine.pool, script.named["forecast"])[1]
        return data[: script.outputs * script.vectors].reshape(script.outputs, -1)

    def innovation_root(self) -> Array:
        """Return a view of the Cholesky factor of that update's S, flat."""
        return program.held(self._machine.pool, self._script.named["S"])[1]

    def resume(self, state: Mapping[str, Array]) -> None:
        for name in self._kept:
            room = self.room(name)
            dims = checked_array(state, f"{name}_dims", room.dims().shape, np.int64)
            program.check_fits(name, (dims, np.empty(0)), room)
            if name == "last_Y" and compute.shape_of(dims) != room:
                raise InputError("last_Y does not have the planned ranks")
        selected = checked_array(state, "selected", self.state["selected"].shape, np.int64)
        if ((selected < 0) | (selected >= self._choices)).any():
            raise InputError("selected holds an index outside the state")
        super().resume({"surprise": np.zeros(1), **state})

    def _is_like(self, other: Engine) -> TypeGuard["TrainEngine"]:
        return isinstance(other, TrainEngine) and other.room("mean")[:2] == self.room("mean")[:2]

    def prepare_to_adopt(self, other: Engine) -> None:
        if not self._is_like(other) and self._covariance_of(other) is None:
            caution(COVARIANCE_IS_LOST)

    def adopt(self, other: Engine) -> None:
        if self._is_like(other):
            self._replace("covariance", other.covariance(), self._script.rank)
            self._replace("mean", other.mean, self._script.state_rank)
            return
        super().adopt(other)
        covariance = self._covariance_of(other)
        if covariance is not None:
            modes = self._script.modes
            train = TTMatrix.from_dense(covariance, modes, modes, tol=1e-14)
            self._replace("covariance", train, self._script.rank)

    def _covariance_of(self, other: Engine) -> Array | None:
        small = self._script.states <= _CONVERTED_UP_TO
        return other.dense_covariance() if small else None

    def set_mean(self, values: Array) -> None:
        if self._script.vectors > 1:
            raise InputError("a filter of several state vectors can swap only to the same modes")
        self._replace("mean", TT.from_dense(values, self._script.modes), self._script.state_rank)

    def _replace(self, name: str, train: TT | TTMatrix, rank: int) -> None:
        program.write(self._machine.pool, self._kept[name], access.raw_of(train.round(rank)))

    def retune(self, arrays: Mapping[str, Any]) -> None:
        if unknown := arrays.keys() - {"C", "R"}:
            raise InputError(f"method 'tt' retunes C and R, not {', '.join(sorted(unknown))}")
        script = self._script
        changes = dict[str, Any]()
        because = f"the model has {script.states} states"
        if "C" in arrays:
            changes |= self._observation(observation(arrays["C"], script.states, because))
        if "R" in arrays:
            changes |= self._noise(measurement_noise(arrays["R"], script.outputs))
        for name, value in changes.items():
            if isinstance(value, TTMatrix):
                program.write(self._machine.pool, self._kept[name], access.raw_of(value))
            else:
                self.state[name][...] = value

    def _fitting(self, name: str, operator: Operator, setting: str) -> TTMatrix:
        room = self.room(name)
        train = as_train(name, operator, room.rows, room.columns)
        if any(map(int.__gt__, train.ranks, room.ranks)):
            train = train.round()
        try:
            program.check_fits(name, access.raw_of(train), room)
        except InputError as error:
            raise InputError(f"{error}; compile with a higher {setting}") from None
        return train

    def _observation(self, C: Operator) -> dict[str, Any]:
        script = self._script
        if C.shape[0] != script.outputs:
            raise InputError(f"C is {size_text(C.shape)}; it must keep its {script.outputs} rows")
        if script.form != "block":
            train = self._fitting("C", C, "observation_rank")
            if script.form == "rows" and row_rank(train) > script.row_rank:
                raise InputError("a row of C has too high a rank; compile with observation_rank")
            return {"C": train}
        if (entries := selected_entries(C)) is None:
            raise InputError("block updates need a sparse C with one entry in each row")
        return dict(zip(("selected", "weights"), entries, strict=True))

    def _noise(self, R: Operator) -> dict[str, Any]:
        form = self._script.form
        changes: dict[str, Any] = {"noise": noise_table(R, form)}
        if form == "spread":
            changes["R"] = self._fitting("R", R, "inverse_rank")
        return changes


def row_rank(C: TTMatrix) -> int:
    """Return the highest TT rank of a row of C, whose rows are all in its first core."""
    first, *rest = C.cores
    rows = (TTMatrix([first[:, i : i + 1], *rest]) for i in range(first.shape[1]))
    return max(max(row.round(tol=1e-13).ranks) for row in rows)


def noise_table(R: Operator, form: str) -> Array:
    """Return what a form of the update reads of R: all of it, its diagonal, or the mean of that."""
    if form == "matrix":
        return R.to_dense()
    if not isinstance(R, Diagonal):
        raise InputError(f"update {form!r} needs a diagonal R; use update='matrix'")
    return np.array([[R.values.mean()]] if form == "spread" else [R.entries()], np.float64)
