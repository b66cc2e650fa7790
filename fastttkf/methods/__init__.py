"""The table of methods. Each is a folder here, with three parts.

compiler.py   `build(model, request, *, options)` returns a plan's contents and its report.
              `suits(model, request)` says why `auto` should take the method, or returns None.
              `remedy(model, settles)` says what to give up when a plan fails its trial.
engine.py     `layout(contents)` checks those contents, and returns a `runtime.interfaces.Layout`.
kernels.py    The step, which the layout's `Engine` binds to one filter's buffers.
"""

import importlib
from types import ModuleType
from typing import NamedTuple


class Method(NamedTuple):
    """A method, and what it can do."""

    name: str
    #: It is compiled from a model. If not, its compiler.py only lays out what a field has learnt.
    from_model: bool = True
    #: It takes any model, so `auto` and a sweep try it unless the model's hints name others.
    general: bool = False
    #: It approximates nothing, so its plans need no trial.
    exact: bool = False
    #: Its prior is the model's. If not, draws from the model would be no fair trial of it.
    linear: bool = True
    #: Its variances hold by construction, so it is worth its price to a user who gave P0.
    faithful: bool = False
    #: It reads `rank`, so a sweep tries several.
    ranked: bool = False
    #: It computes in float32 by default where a model has one unit.
    single: bool = False
    #: The module whose `retuned(plan, parameters)` compiles the plan that `retune` goes on with.
    #: It belongs to the field that knows those parameters.
    tuner: str | None = None

    def part(self, name: str) -> ModuleType:
        """Import one part. Loading a plan so pays for its own engine only."""
        return importlib.import_module(f"{__name__}.{self.name}.{name}")


_METHODS = (
    Method("dense", general=True, exact=True),
    Method("steady", general=True, ranked=True, single=True),
    Method("dictionary", general=True, ranked=True, faithful=True),
    Method("tt", general=True, ranked=True),
    Method("spectral", single=True, tuner="fastttkf.ao.tuning"),
    Method("cores", ranked=True, linear=False),
    Method("controller", from_model=False),
)
#: By name, in the order in which `auto` prefers them.
METHODS = {method.name: method for method in _METHODS}
