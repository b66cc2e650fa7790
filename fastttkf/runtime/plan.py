"""The compiler's product: everything that a filter needs, frozen."""

import copy
import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from fastttkf.checks import Array, bytes_text, choice, mode_sizes
from fastttkf.files import PathLike
from fastttkf.model.model import vector_advice
from fastttkf.model.operators import Operator
from fastttkf.runtime import container
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Layout

if TYPE_CHECKING:
    from fastttkf.methods import Method
    from fastttkf.runtime.filter import Filter


class _Resumable(Protocol):
    def __setstate__(self, stored: "Stored") -> None: ...


_Owner = TypeVar("_Owner", bound=_Resumable)


class Parts(NamedTuple):
    """What a plan is made of, for the rest of this package."""

    method: "Method"
    contents: Contents
    findings: Findings
    layout: Layout
    measurement_shape: tuple[int, ...] | None


class Plan:
    """A compiled model. It comes from `fastttkf.compile` or `fastttkf.load`, and never changes."""

    def __init__(self, method: str, contents: Contents, findings: Mapping[str, Any]) -> None:
        # A file or a pickle gives only the method's name, so this one import points upward.
        methods = importlib.import_module("fastttkf.methods").METHODS
        row, contents = methods[choice("the method", method, methods)], contents.frozen()
        layout, shape = row.part("engine").layout(contents), contents.settings.get("output_shape")
        shape = mode_sizes("output_shape", shape, layout.outputs) if shape else None
        self._parts = Parts(row, contents, copy.deepcopy(dict(findings)), layout, shape)

    def __repr__(self) -> str:
        return f"<Plan: {self.method}, {self.states} states, {bytes_text(self.nbytes)}>"

    def __reduce__(self) -> tuple[type["Plan"], tuple[str, Contents, Findings]]:
        return Plan, (self.method, self._parts.contents, self._parts.findings)

    def __setstate__(self, _: object) -> None:
        """Ignore the function for `retune` that some pickles hold. The method's row names it."""

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._parts.method.name

    @property
    def states(self) -> int:
        """The length of the state."""
        return self._parts.layout.states

    @property
    def outputs(self) -> int:
        """The length of a measurement."""
        return self._parts.layout.outputs

    @property
    def inputs(self) -> int:
        """The length of a known input."""
        return self._parts.layout.inputs

    @property
    def nbytes(self) -> int:
        """The size of the plan's arrays."""
        return sum(array.nbytes for array in self._parts.contents.arrays.values())

    @property
    def gain(self) -> Operator:
        """The fixed gain K of method `steady`: an update adds K times the innovation."""
        return self._parts.layout.gain()

    def filter(self) -> "Filter":
        """Take all the memory of a new filter, and load its machine code."""
        from fastttkf.runtime.filter import Filter

        return Filter(self)

    def details(self) -> dict[str, Any]:
        """Return the facts of `report` as a dictionary that JSON can hold."""
        sizes = {"states": self.states, "outputs": self.outputs, "inputs": self.inputs}
        basics = {"method": self.method, **sizes, "dtype": self._parts.contents.dtype.name}
        return basics | {"bytes": self.nbytes} | copy.deepcopy(self._parts.findings)

    def report(self) -> str:
        """Say what the compiler chose, and why."""
        details = self.details()
        width = max(map(len, details))
        return "\n".join(
            f"{name.replace('_', ' '):{width}}  {_phrase(name, value)}"
            for name, value in details.items()
        )

    def save(self, path: PathLike) -> None:
        """Write the plan. A file that is already there is replaced only by a whole new one."""
        Stored(self, {"kind": "plan"}, {}).write(path)


def parts_of(plan: Plan) -> Parts:
    """Return what users do not see of a plan."""
    return plan._parts  # noqa: SLF001


def advice_on_size(plan: Plan, name: str) -> str:
    """Return what may explain that one value does not fit the plan's diagonal C or B."""
    stored = parts_of(plan).contents.arrays.get(name)
    return vector_advice(name) if stored is not None and stored.ndim < 2 else ""


def with_findings(plan: Plan, findings: Findings) -> Plan:
    """Return the same plan with another report."""
    return Plan(plan.method, parts_of(plan).contents, findings)


class Stored(NamedTuple):
    """What a file or a pickle holds: a plan, and for a checkpoint what running it has added."""

    plan: Plan
    header: dict[str, Any]
    state: dict[str, Array]

    def revived(self, kind: type[_Owner]) -> _Owner:
        """Return the object that goes on from here, as unpickling would."""
        owner = object.__new__(kind)
        owner.__setstate__(self)
        return owner

    def write(self, path: PathLike) -> None:
        method, contents, findings, *_ = parts_of(self.plan)
        own = {"method": method.name, "settings": contents.settings, "findings": findings}
        state = {f"state/{name}": array for name, array in self.state.items()}
        container.write(path, self.header | own, contents.arrays | state)


def _phrase(name: str, value: object) -> str:
    if name.endswith("bytes") and type(value) is int and value < 2**80:
        return bytes_text(value)
    if isinstance(value, float):
        return f"{value:.2%}" if name.endswith("excess_error") else f"{value:.6g}"
    return "none" if value in (None, []) else str(value)
