"""The compiler's product: everything that a filter needs, frozen."""

import copy
from typing import Any

from fastttkf.checks import bytes_text
from fastttkf.errors import printable
from fastttkf.files import PathLike
from fastttkf.model.operators import Operator
from fastttkf.runtime.compiled import Compiled, Stored, parts_of  # Pickles name Stored here.
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.interfaces import Findings


class Plan(Compiled):
    """A compiled model. It comes from `fastttkf.compile` or `fastttkf.load`, and never changes.

    Examples
    --------
    >>> import fastttkf
    >>> plan = fastttkf.compile(fastttkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=4.0))
    >>> plan.method, plan.states, plan.outputs
    ('dense', 2, 1)
    >>> plan.filter().mean
    array([0., 0.])
    """

    def __repr__(self) -> str:
        return f"<Plan: {self.method}, {self.states} states, {bytes_text(self.nbytes)}>"

    def __reduce__(self) -> tuple[type["Plan"], tuple[str, Contents, Findings]]:
        return Plan, (self.method, self._parts.contents, self._parts.findings)

    def __setstate__(self, _: object) -> None:
        """Ignore the function for `retune` that some pickles hold. The method's row names it."""

    @property
    def nbytes(self) -> int:
        """The size of the plan's arrays, in bytes."""
        return sum(array.nbytes for array in self._parts.contents.arrays.values())

    @property
    def gain(self) -> Operator:
        """The fixed gain K of method `steady`, whose update is x ← x + K (y − C x − D u)."""
        return self._parts.layout.gain()

    def filter(self) -> Filter:
        """Return a new filter at x0, with all its memory taken and its machine code loaded."""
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
            printable(f"{name.replace('_', ' '):{width}}  {_phrase(name, value)}")
            for name, value in details.items()
        )

    def save(self, path: PathLike) -> None:
        """Write the plan. A file that is already there is replaced only by a whole new one."""
        Stored(self, {"kind": "plan"}, {}).write(path)

    def export(self, folder: PathLike, name: str = "filter", target: str = "native") -> None:
        """Write the plan as an object file and a header for C, with an example and its Makefile.

        No C compiler is needed. An export that fails leaves the folder as it was.

        Parameters
        ----------
        folder
            It is made if need be. A main.c or a Makefile of your own in it is kept.
        name
            Of the files NAME.h and NAME.o, and the start of every name in them.
        target
            The processor: "native" for this one, "avx512", "avx2", "sse" or "aarch64".
        """
        from fastttkf.runtime.export.folder import export

        export(self, self.report(), folder, name, target)


def with_findings(plan: Plan, findings: Findings) -> Plan:
    """Return the same plan with another report."""
    return Plan(plan.method, parts_of(plan).contents, findings)


def _phrase(name: str, value: object) -> str:
    if name.endswith("bytes") and type(value) is int and value < 2**80:
        return bytes_text(value)
    if isinstance(value, float):
        return f"{value:.2%}" if name.endswith("excess_error") else f"{value:.6g}"
    return "none" if value in (None, []) else str(value)
