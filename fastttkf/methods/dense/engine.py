"""Method `dense`: the exact time-varying filter."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, size_text
from fastttkf.errors import InputError, caution
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.copying import copier
from fastttkf.kernels.exchange import bind_exchange
from fastttkf.kernels.monitor import LAST, Monitor
from fastttkf.kernels.packed import DENSE, Packed
from fastttkf.kernels.system import System
from fastttkf.methods.batches import Batched
from fastttkf.methods.dense import adjoint, kernels, retuning
from fastttkf.methods.dense import workspace as slots
from fastttkf.methods.dense.constants import Constants, covariance_of, stored_root, variances_of
from fastttkf.methods.dense.retuning import Drafts
from fastttkf.methods.dense.root_form import LAPACK_FROM
from fastttkf.methods.dense.workspace import Exact, Gain, Noise, State
from fastttkf.model import start
from fastttkf.model.covariance import root_entries, upper_root
from fastttkf.model.model import replacement
from fastttkf.model.operators import Dense, Operator
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import COVARIANCE_IS_LOST, Engine, Intake, Layout, read_only
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer, pack, work_size

# A diagonal Q or R up to this size gets the room of a full one when it is first retuned.
_ROOMY_UP_TO = 512
_TINY_UP_TO = 32  # states
_SMALL_BLOCK, _LARGE_BLOCK = 24, 160  # outputs
_STRIP = 48  # rows of P, which become the columns of two tiles of a product


class DenseLayout(Constants, Layout):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self.vigilance = Vigilance(contents)
        n, p = self.states, self.outputs
        self.step_cost = 2e3 + 0.3 * (n + min(p, n)) * n * (n + p)

    def gain(self) -> Operator:
        return self.settled_gain

    def engine(self) -> Engine:
        return DenseEngine(self)


def layout(contents: Contents) -> Layout:
    return DenseLayout(contents)


class DenseEngine(Engine):
    """It shares its plan's matrices. One that is retuned becomes its own, and part of its state."""

    system: System
    monitor: Monitor

    def __init__(self, layout: DenseLayout) -> None:
        self._layout = layout
        n = layout.states
        self.tiny = n <= _TINY_UP_TO
        self._dtype = dtype = layout.matrices.dtype
        self.system = layout.matrices.system()
        self._noises = {name: self._noise(layout.roots[name]) for name in "QR"}
        self._state = State(
            mean=buffer(n, dtype),
            matrix=buffer((n, n), dtype),
            mode=np.zeros(slots.CALM + 1, np.int64),
            signature=np.zeros((2, n)),
            finest=np.zeros(n),
            log_likelihood=np.zeros(1),
        )
        self._flags = np.zeros(slots.TOGETHER + 1, np.int64)
        self._flags[slots.MAY_SQUARE] = layout.may_square
        self._flags[slots.MAY_SETTLE] = True
        self._state.mean[:] = layout.matrices.start
        self._start(layout.roots["P0"])
        self.y, self.u = self.system.y, self.system.u
        self.mean = read_only(self._state.mean)
        self.state = self._state._asdict()
        self.monitor = layout.vigilance.monitor(self.y)
        #: For each retuned matrix, its bit for `retuning.accept` and the short way to its draft.
        self._copiers: dict[str, tuple[int, Callable[[object], bool]]] = {}
        self._drafts = Drafts(*[np.empty((0, 0), dtype)] * len(Drafts._fields))
        self._bind()

    def _start(self, root: Array) -> None:
        """Begin with this root of P0, which for a diagonal is a vector."""
        state = self._state
        state.mode[slots.CHANGES] = 2
        if self._layout.diffuse:
            # The likelihood falls with the start's width, and this takes that back.
            state.log_likelihood[0] = np.log(variances_of(root).clip(1e-300)).sum() / 2
        if root.ndim == 2:
            state.matrix[:] = root
        else:
            state.mode[slots.SQUARED] = self._layout.may_square
            np.fill_diagonal(state.matrix, root * root if self._layout.may_square else root)

    def _noise(self, root: Array) -> Noise:
        room = root.size if root.ndim == 2 and self._layout.may_square else 0
        return Noise(root.reshape(-1), np.array([root.ndim - 1]), buffer(room, self._dtype))

    def _bind(self) -> None:
        n, p = len(self.mean), len(self.y)
        dtype, layout = self._dtype, self._layout
        block = _SMALL_BLOCK if n + _SMALL_BLOCK < LAPACK_FROM else min(n // 4, _LARGE_BLOCK)
        together = min(p, block) if self._noises["R"].root.size == p else p
        gain = Gain(
            seen=buffer(p, np.int64),
            factors=buffer(p * together, dtype),
            rows=buffer((p, n), dtype),
            inverses=buffer(p, dtype),
            totals=np.zeros(2),
        )
        self._exact = exact = Exact(
            self.state.get("C", layout.C),
            layout.sparse_A,
            buffer((p, 2), np.int64),
            buffer(p, dtype),
            self._noises["Q"],
            self._noises["R"],
            block,
            np.cos(np.arange(n) ** 2.0).astype(dtype),
            layout.floors,
            self._flags,
            gain,
            draft=buffer((n, n), dtype),
            stack=buffer(max((n + together) ** 2, 2 * n * n), dtype),
            chosen=buffer(n * together, dtype),
            strips=buffer((2, n * _STRIP), dtype),
            train_work=buffer(work_size(self.system.A) * _STRIP, dtype),
            white=buffer((n, n), dtype),
            white_gains=buffer((p, n), dtype),
            innovation=buffer(p, dtype),
            units=buffer(p, dtype),
            vectors=buffer((3, n), dtype),
            variances=buffer((3, n), np.float64),
            work=buffer(65 * (n + together), dtype),
        )
        self._forget_drafts()
        self.avoids_lapack = n + together < LAPACK_FROM
        parts = self.system, exact, self.monitor, self._state
        self.run = bind(kernels.step, *parts)
        if self._copiers:
            self._accept = bind(retuning.accept, self._drafts, *parts)

    def intake(self) -> Intake:
        # Until it is replaced C keeps its packed form, and so its speed and its roundings.
        table, values = self.system.C
        self.state["C"] = dense = aligned(self._layout.C, self._dtype)
        own = Packed(table, dense.reshape(-1))
        if table[0] != DENSE:
            own = Packed(table.copy(), buffer(max(dense.size, values.size), self._dtype))
            own.values[: values.size] = values
        self.system = self.system._replace(C=own)
        self._bind()
        parts = own, self._exact, self.monitor, self._state
        take = bind_exchange(retuning.take_C, *parts, dtype=self._dtype)
        return Intake(take, dense.size, f"C is {size_text(dense.shape)}. Give it row by row.")

    def noting_variances(self, out: Array, predicted: bool) -> Call:
        exact, state = self._exact, self._state
        # After an update the draft has P, whether it has settled or not.
        held = (state.matrix, state.mode) if predicted else (exact.draft, exact.flags)
        squared = held[1][slots.SQUARED if predicted else slots.DRAFT_SQUARED :]
        return bind(kernels.note_variances, exact, held[0], squared, out)

    def taping(self, tape: adjoint.Tape) -> Call:
        """Return a kernel of k that notes on the tape what the smoother needs of an update."""
        return bind(adjoint.note, self.system.A.values, self._exact, self._state.mode, tape)

    def feeding(self, stacks: Mapping[str, Array]) -> Call | None:
        if not stacks.keys() <= self._copiers.keys():
            return None
        flat = {name: stack.reshape(len(stack), -1) for name, stack in stacks.items()}
        rows = Drafts(*(flat.get(name, np.empty((0, 0))) for name in Drafts._fields))
        return bind(retuning.feed, rows, self._drafts, self._accept)

    def log_density(self) -> Callable[[], float]:
        return self._state.log_likelihood.item

    @property
    def block(self) -> int:
        """The most outputs that an update takes together."""
        return self._exact.gain.factors.size // len(self.y)

    def _forget_drafts(self) -> None:
        self._flags[slots.STALE] = slots.C_BIT | slots.Q_BIT | slots.R_BIT
        self._flags[slots.READY] = False

    def _present(self) -> tuple[Array, bool]:
        """Return the live P or its root, and whether it is P."""
        if self._state.mode[slots.SETTLED] and self.updated:
            self.run(0)
            return self._exact.draft, bool(self._flags[slots.DRAFT_SQUARED])
        return self._state.matrix, bool(self._state.mode[slots.SQUARED])

    def _set_covariance(self, matrix: Array, squared: bool) -> None:
        """Go on from this P, or from this root of it, as a filter that has not settled."""
        if squared and not self._flags[slots.MAY_SQUARE]:
            matrix = upper_root(matrix.astype(np.float64))
            squared = False
        self._state.matrix[:] = matrix
        self._state.mode[:] = squared, False, 2, 0

    def variance(self, indices: Array) -> Array:
        matrix, squared = self._present()
        if squared:
            return np.maximum(matrix[indices, indices], 0.0)
        return np.asarray(np.square(matrix[:, indices], dtype=np.float64).sum(axis=0))

    def covariance(self) -> Array:
        matrix, squared = self._present()
        return (matrix + matrix.T) / 2 if squared else covariance_of(matrix)

    def dense_covariance(self) -> Array:
        return self.covariance()

    def keep_root(self) -> None:
        """From now on keep the state's matrix a root of the present P, as smoother.py needs it."""
        present = self._present()
        self._flags[[slots.MAY_SQUARE, slots.MAY_SETTLE]] = False
        self._set_covariance(*present)

    def white_update(self) -> Array:
        """Return the mean of z above the rows of T (root_form.py), after an update in that form."""
        n, exact = len(self.mean), self._exact
        count = np.count_nonzero(~np.isnan(self.monitor.innovation))
        if not count:
            return np.eye(n + 1, n, -1)
        shift = exact.units[:count] @ exact.white_gains[:count]
        return np.vstack([shift, exact.white], dtype=np.float64)

    def prediction_rows(self) -> Array:
        """Return the root of Q above U Aᵀ: the rows that a prediction makes triangular."""
        root, full, _ = self._noises["Q"]
        n = len(self.mean)
        noise = root.reshape(n, n) if full[0] else np.diag(root[:n])
        return np.vstack([noise, Batched(self.system.A)(self._state.matrix)], dtype=np.float64)

    def prepare_to_adopt(self, other: Engine) -> None:
        if not isinstance(other, DenseEngine) and other.dense_covariance() is None:
            caution(COVARIANCE_IS_LOST)

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        if isinstance(other, DenseEngine):
            self._set_covariance(*other._present())  # noqa: SLF001
            self._state.log_likelihood[:] = other.state["log_likelihood"]
            np.maximum(self._state.finest, other.state["finest"], out=self._state.finest)
        elif (covariance := other.dense_covariance()) is not None:
            self._set_covariance(covariance, squared=True)

    def resume(self, state: Mapping[str, Array]) -> None:
        for name, shape in self._layout.shapes.items():
            if name in state:
                self._replace(name, checked_array(state, name, shape, self._dtype))
            elif f"{name}_root" in state:
                self._replace(name, stored_root(state, name, shape[0], self._dtype))
                full = checked_array(state, f"{name}_full", (1,), np.int64)
                if full[0] and state[f"{name}_root"].ndim == 1:
                    raise InputError(f"{name}_root is a diagonal, and {name}_full denies it")
        if "matrix" not in state and "root" in state:  # as from a filter that only had that form
            self._state.mode[slots.SQUARED] = False
            state = {**self.state, **state, "matrix": state["root"]}
        likelihood = checked_array(state, "log_likelihood", (1,), np.float64, finite=False)
        if not likelihood[0] < np.inf:
            raise InputError("log_likelihood is NaN or infinity")
        super().resume({**state, "log_likelihood": np.zeros(1)})
        self._state.log_likelihood[:] = likelihood
        if self._state.mode[slots.SQUARED] and not self._layout.may_square:
            self._set_covariance(self._state.matrix, squared=True)
        self._forget_drafts()

    def retune(self, arrays: Mapping[str, Any]) -> None:
        given = 0
        for name, value in arrays.items():
            short = self._copiers.get(name)
            if short is None or not short[1](value):
                break
            given |= short[0]
        else:
            if not given or self._accept(given):
                return
        checked = {name: self._checked(name, value) for name, value in arrays.items()}
        self._set_covariance(*self._present())
        for name, entries in checked.items():
            self._replace(name, entries)
        # The compiled matrices may be placeholders, which say nothing of the states' units.
        self.widen_for(lambda: self.matrix("C"))

    def widen_for(self, typical: Callable[[], Operator]) -> None:
        """Let a diffuse start that has seen nothing yet take its units from this C."""
        if self._layout.diffuse and not self.monitor.flags[LAST]:
            A, Q, R = map(self.matrix, "AQR")
            self._start(root_entries(start.diffuse(A, typical(), Q, R)))

    def matrix(self, name: str) -> Operator:
        """Return A, C, Q or R as it is now."""
        shape = self._layout.shapes[name]
        if name not in self._noises:
            return Dense(self.state[name]) if name in self.state else self._layout.matrix(name)
        root, full, _ = self._noises[name]
        return replacement(
            name, covariance_of(root.reshape(shape) if full[0] else root[: shape[0]]), shape
        )

    def _checked(self, name: str, value: Any) -> Array:
        """Return a new matrix as an array, or a new covariance as its root."""
        shapes = self._layout.shapes
        if name not in shapes:
            raise InputError(f"this filter retunes {', '.join(shapes)}, not {name}")
        operator = replacement(name, value, shapes[name])
        with np.errstate(over="ignore"):
            entries = root_entries(operator) if name in self._noises else operator.to_dense()
            return checked_array(
                {name: entries.astype(self._dtype)}, name, entries.shape, self._dtype
            )

    def _replace(self, name: str, entries: Array) -> None:
        shape = self._layout.shapes[name]
        roomy = entries.ndim == 2 or shape[0] <= _ROOMY_UP_TO
        key = f"{name}_root" if name in self._noises else name
        if key not in self.state or (roomy and name not in self._copiers):
            self._own(name, key, shape if roomy else shape[:1])
        self.state[key].reshape(-1)[: entries.size] = entries.ravel()
        if name in self._noises:
            self._noises[name].full[0] = entries.ndim == 2
        self._flags[slots.STALE] |= 1 << Drafts._fields.index(name)

    def _own(self, name: str, key: str, shape: tuple[int, ...]) -> None:
        """Give a matrix memory of its own."""
        self.state[key] = values = buffer(shape, self._dtype)
        if name in self._noises:
            self._noises[name] = self._noise(values)
            self.state[f"{name}_full"] = self._noises[name].full
        else:
            own: dict[str, Any] = {name: pack(Dense(values), self._dtype)}
            self.system = self.system._replace(**own)
        if len(shape) == 2:
            draft = buffer(shape, self._dtype)
            self._drafts = self._drafts._replace(**{name: draft})
            self._copiers[name] = 1 << Drafts._fields.index(name), copier(draft)
        self._bind()
