"""What running needs of a plan: its checked parts, and how they are stored.

A runner and a filter are built on this. `Plan`, which makes filters, is built on them in turn.
"""

import copy
import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from fastttkf.checks import Array, choice, mode_sizes
from fastttkf.files import PathLike
from fastttkf.model.model import vector_advice
from fastttkf.runtime import container
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Layout

if TYPE_CHECKING:
    from fastttkf.methods import Method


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


class Compiled:
    """A method's name and contents, once its layout has checked them."""

    def __init__(self, method: str, contents: Contents, findings: Mapping[str, Any]) -> None:
        # A file or a pickle gives only the method's name, so this one import points upward.
        methods = importlib.import_module("fastttkf.methods").METHODS
        row = methods[choice("the method", method, methods)]
        contents = contents.frozen()
        layout = row.part("engine").layout(contents)
        shape = contents.settings.get("output_shape")
        shape = mode_sizes("output_shape", shape, layout.outputs) if shape else None
        self._parts = Parts(row, contents, copy.deepcopy(dict(findings)), layout, shape)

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


def parts_of(plan: Compiled) -> Parts:
    """Return what users do not see of a plan."""
    return plan._parts  # noqa: SLF001


def advice_on_size(plan: Compiled, name: str) -> str:
    """Return what may explain that one value does not fit the plan's diagonal C or B."""
    stored = parts_of(plan).contents.arrays.get(name)
    return vector_advice(name) if stored is not None and stored.ndim < 2 else ""


class Stored(NamedTuple):
    """What a file or a pickle holds: a plan, and for a checkpoint what running it has added."""

    plan: Compiled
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
