"""The compiler's product: everything that a filter needs, frozen."""

import copy
import importlib
from collections.abc import Callable, Mapping
from typing import Any

from fastttkf.checks import Array, bytes_text, choice, mode_sizes
from fastttkf.files import PathLike
from fastttkf.runtime import container
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.interfaces import Layout

# The layouts of each method. A layout's module is imported on first use, so that loading a plan
# pays for one only.
_LAYOUTS = {
    "dense": {"dense": "DenseLayout"},
    "steady": {"steady": "SteadyLayout", "block": "SampledLayout"},
    "tt": {"tt": "TrainLayout"},
    "spectral": {"spectral": "SpectralLayout"},
    "dictionary": {"dictionary": "DictionaryLayout"},
}


class Plan:
    """A compiled model. It comes from `fastttkf.compile` or `fastttkf.load`, and never changes.

    Attributes
    ----------
    method : str
    states, outputs, inputs : int
    """

    #: Set from above, by the field that the plan comes from. It returns the plan that takes over
    #: when `retune` changes the field's own parameters.
    _tuner: Callable[["Plan", dict[str, Any]], "Plan"] | None = None

    def __init__(self, method: str, contents: Contents, findings: Mapping[str, Any]) -> None:
        self.method = choice("the method", method, _LAYOUTS)
        self._contents, self._findings = contents, dict(findings)
        name = choice("the layout", contents.settings.get("layout", method), _LAYOUTS[method])
        folder = "steady.sampled" if name == "block" else name
        module = importlib.import_module(f"fastttkf.methods.{folder}.engine")
        self._layout: Layout = getattr(module, _LAYOUTS[method][name])(contents)
        layout, shape = self._layout, contents.settings.get("output_shape")
        self._measurement_shape = shape and list(mode_sizes("output_shape", shape, layout.outputs))
        self.states, self.outputs, self.inputs = layout.states, layout.outputs, layout.inputs

    def __repr__(self) -> str:
        return f"<Plan: {self.method}, {self.states} states, {bytes_text(self.nbytes)}>"

    def __reduce__(self) -> Any:
        return Plan, (self.method, self._contents, self._findings), {"_tuner": self._tuner}

    @property
    def nbytes(self) -> int:
        """The size of the plan's arrays."""
        return sum(array.nbytes for array in self._contents.arrays.values())

    def filter(self) -> Filter:
        """Take all the memory of a new filter, and load its machine code."""
        return Filter(self)

    def details(self) -> dict[str, Any]:
        """Return the facts of `report` as a dictionary that JSON can hold."""
        sizes = {"states": self.states, "outputs": self.outputs, "inputs": self.inputs}
        basics = {"method": self.method, **sizes, "dtype": self._contents.dtype.name}
        return basics | {"bytes": self.nbytes} | copy.deepcopy(self._findings)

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
        self._write(path, {"kind": "plan"}, {})

    def _write(self, path: PathLike, header: dict[str, Any], state: dict[str, Array]) -> None:
        own = {"method": self.method, "settings": self._contents.settings}
        arrays = self._contents.arrays | {f"state/{name}": array for name, array in state.items()}
        container.write(path, header | own | {"findings": self._findings}, arrays)


def _phrase(name: str, value: Any) -> str:
    if name.endswith("bytes") and type(value) is int and value < 2**80:
        return bytes_text(value)
    if isinstance(value, float):
        return f"{value:.2%}" if name.endswith("excess_error") else f"{value:.6g}"
    return "none" if value in (None, []) else str(value)
