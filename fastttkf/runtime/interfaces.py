"""What a method provides, so that one compiler and one Filter serve them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fastttkf.checks import Array, counted, size_text
from fastttkf.errors import InputError, caution
from fastttkf.kernels.binding import Call
from fastttkf.kernels.exchange import storing
from fastttkf.kernels.monitor import LAST, MISFIT, Monitor
from fastttkf.kernels.status import UPDATE
from fastttkf.kernels.system import System
from fastttkf.model.conversion import selected_entries
from fastttkf.model.model import measurement_noise, observation
from fastttkf.model.operators import Operator
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.monitoring import DOUBTS, Vigilance
from fastttkf.tt import TTMatrix

#: A mean: an array, or for the methods that keep no dense one a TT, or a TTMatrix of several.
Estimate = Any
Progress = Callable[[str], None]
Findings = dict[str, Any]

COVARIANCE_IS_LOST = (
    "the old plan has no covariance that the new one can take over, so the new one starts from its "
    "own P0, and its first gains and variances may be wrong"
)


def silent(_: str) -> None:
    """Show no progress."""


@dataclass(frozen=True)
class Request:
    """The settings of `fastttkf.compile` that every method reads, checked."""

    dtype: np.dtype[Any]
    rank: int | None = None
    state_rank: int | None = None
    progress: Progress = silent
    #: Takes what the user must be told of the plan, if it is the one that is kept.
    caution: Callable[[str], None] = caution


class Intake(NamedTuple):
    """How compiled code gives a filter a new C, once it has checked that all is in range."""

    take: Call  # of kernels.exchange.Entries
    numbers: int
    #: What the numbers are, in a sentence for the user.
    form: str
    #: Whether an index into the state comes with each number.
    points: bool = False

    @classmethod
    def of_points(cls, selected: Array, weights: Array) -> Self:
        """Return that of sensors that measure one state each."""
        form = "Output i measures weights[i] times the state states[i]."
        return cls(storing(weights, places=selected), len(weights), form, points=True)

    @classmethod
    def of_pieces(cls, take: Call, rows: int, modes: Sequence[int]) -> Self:
        """Return that of rows that are Kronecker products."""
        form = (
            f"C has {counted(rows, 'row')}. Each is the Kronecker product of pieces of the lengths "
            f"{', '.join(map(str, modes))}. Give the pieces of one row after another, end to end."
        )
        return cls(take, rows * sum(modes), form)


class Layout(ABC):
    """The checked, read-only part of a plan, which its filters share."""

    states: int
    outputs: int
    inputs: int
    #: Roughly the nanoseconds of a step, without and with gaps. They bound the plan's trial.
    step_cost: float = 1e4
    gap_cost: float = 0.0
    #: The most states whose variances the trial reads.
    rated_states: int = 2**15
    #: The settings of its filters' monitors, if they have any.
    vigilance: Vigilance

    @abstractmethod
    def __init__(self, contents: Contents) -> None:
        """Check everything that a kernel will rely on, and raise InputError otherwise."""

    @abstractmethod
    def engine(self) -> "Engine":
        """Take all the memory of one filter."""

    def gain(self) -> Operator:
        """Return the fixed gain K."""
        raise InputError("only a plan of method 'steady' or 'dense' has a fixed gain")


class Engine(ABC):
    """One filter's buffers, and the kernel that advances them."""

    #: The buffers into which a measurement and an input are copied.
    y: Array
    u: Array
    #: The model's matrices, if the mean is a dense vector.
    system: System | None = None
    #: The read-only view of the estimate that a step returns.
    mean: Estimate
    #: How many state vectors share the covariance.
    vectors = 1
    #: The live arrays from which the filter continues, by name.
    state: dict[str, Array]
    #: What watches the innovations, if the method has any.
    monitor: Monitor | None = None
    #: Whether the plan knows the variances of its innovations, and of its states.
    rates_innovations = True
    rates_states = True
    #: Whether the covariance is the plan's own, whatever has happened to the filter.
    fixed_gain: ClassVar[bool] = False
    #: Whether its sizes keep it from every call of LAPACK that its kernels have.
    avoids_lapack = False
    #: Whether its loops are so short that an export should write each out for its own sizes.
    tiny = False
    #: Whether `set_mean` works.
    movable_mean: ClassVar[bool] = True
    #: Runs the stages (kernels.status) and returns a status. Stages 0 changes nothing.
    run: Callable[[int], int]
    #: What stands in u when no input is given.
    absent_input: ClassVar[float] = 0.0
    #: What to change when the filter diverges.
    advice: ClassVar[str] = "check that the model fits the data, or compile with dtype float64"
    #: What else than the model may be to blame when the data seem to have left it.
    other_misfit: ClassVar[str] = ""

    @property
    def updated(self) -> bool:
        """Whether the last stage was an update."""
        return self.monitor is not None and bool(self.monitor.flags[LAST] == UPDATE)

    @property
    def fallen_back(self) -> bool:
        """Whether a guard has gone over to a more cautious law."""
        return False

    def words_of(self, doubt: int) -> str:
        """Return the Caution for one of the monitor's doubts."""
        return DOUBTS[doubt] + (self.other_misfit if doubt == MISFIT else "")

    def reader(self) -> Array | Call:
        """Return the mean if it is kept whole, and otherwise a kernel that reads its entries."""
        return self.mean

    def intake(self) -> Intake | None:
        """Make room for a C that compiled code may replace, if the method can. `run` may change."""
        return None

    def noting_variances(self, out: Array, predicted: bool) -> Call | None:
        """Return a kernel of k that writes a stage's variances to out[k], if there is one."""
        return None

    def feeding(self, stacks: Mapping[str, Array]) -> Call | None:
        """Return a kernel of k that retunes to each stack's k-th matrix, or answers PAUSE.

        `retune` has had such matrices before.
        """
        return None

    def log_density(self) -> Callable[[], float] | None:
        """Return what tells the log-density of the measurements so far. `run` may change."""
        return None

    def values(self, indices: Array) -> Array:
        """Return entries of the mean."""
        return read_entries(self.reader(), indices, self.vectors)

    def whole_mean(self) -> Array:
        """Return the mean as an array, in the quickest way."""
        return np.asarray(self.mean)

    @abstractmethod
    def variance(self, indices: Array) -> Array:
        """Return entries of the covariance's diagonal."""

    def covariance(self) -> Array | TTMatrix:
        """Return a copy of the whole covariance."""
        raise InputError("this plan's method keeps no covariance; variance() gives its diagonal")

    def dense_covariance(self) -> Array | None:
        """Return the whole covariance as an array if it can be had, for a plan that keeps one."""
        return None

    def project(self, C: Operator) -> tuple[Array, Array]:
        """Return the means and the variances of C x."""
        means = C @ np.asarray(self.mean, np.float64)
        if (entries := selected_entries(C)) is not None:
            return means, entries[1] ** 2 * self.variance(entries[0])
        covariance = self.dense_covariance()
        if covariance is None:
            raise InputError(
                "this plan keeps only the variances of single states, so each row of C must have "
                "one entry; the means are C @ mean, and method 'dense' takes any rows"
            )
        return means, np.einsum("ij,ij->i", C @ covariance, C.to_dense()).clip(0)

    def discarded(self) -> dict[str, float]:
        """Return the relative error of each rounding of the last update and prediction."""
        return {}

    def resume(self, state: Mapping[str, Array]) -> None:
        """Continue from the `state` of another engine of the same plan."""
        for name, live in self.state.items():
            live[...] = checked_array(state, name, live.shape, live.dtype)

    def prepare_to_adopt(self, other: "Engine") -> None:  # noqa: B027
        """Do the slow part of `adopt` while the other engine runs, and caution of what is lost."""

    def adopt(self, other: "Engine") -> None:
        """Continue from an engine of another plan, with as much of its state as applies."""
        if other.mean.shape != self.mean.shape:
            raise InputError("a filter of several state vectors can swap only to another")
        self.set_mean(np.asarray(other.mean))

    def set_mean(self, values: Array) -> None:
        """Replace the estimate by a dense vector."""
        with np.errstate(over="ignore"):
            mean = values.astype(self.y.dtype)
        if not np.isfinite(mean).all():
            raise InputError(f"the present estimate is too large for a plan in {mean.dtype}")
        self.state["mean"][:] = mean

    def retune(self, arrays: Mapping[str, Any]) -> None:
        """Use these model arrays from the next step on."""
        raise InputError(
            "this plan's method cannot be retuned; compile a new plan and swap() to it"
        )


def read_entries(reader: Array | Call, indices: Array, vectors: int = 1) -> Array:
    """Return what an `Engine.reader` has at these indices, with a last axis for several vectors."""
    if isinstance(reader, np.ndarray):
        return np.asarray(reader[indices])
    out = np.empty(indices.shape + ((vectors,) if vectors > 1 else ()))
    reader((indices.flatten(), out.reshape(-1)))
    return out


def new_sensors(
    method: str, arrays: Mapping[str, Any], states: int, outputs: int
) -> tuple[Operator | None, Operator | None]:
    """Return the C and the R that `retune` was given, checked, for a method that takes no more."""
    if unknown := arrays.keys() - {"C", "R"}:
        raise InputError(f"method {method!r} retunes C and R, not {', '.join(sorted(unknown))}")
    C = (
        observation(arrays["C"], states, f"the model has {states} states")
        if "C" in arrays
        else None
    )
    if C is not None and C.shape[0] != outputs:
        raise InputError(f"C is {size_text(C.shape)}; it must keep its {counted(outputs, 'row')}")
    return C, measurement_noise(arrays["R"], outputs) if "R" in arrays else None


def read_only(array: Array) -> Array:
    """Return a view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view
