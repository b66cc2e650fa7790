"""Compiling the exact filter: the roots of its three covariances."""

import numpy as np

from fastttkf.checks import counted
from fastttkf.host import require_memory
from fastttkf.methods.common import system
from fastttkf.model.covariance import root_entries
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

#: States up to which a step takes some milliseconds, and up to which it takes under a second.
QUICK_UP_TO, AFFORDABLE_UP_TO = 512, 2000


def suits(model: Model, request: Request) -> str | None:
    states = counted(model.states, "state")
    if request.rank and model.states + model.outputs > QUICK_UP_TO:
        return None
    if model.states <= QUICK_UP_TO:
        return f"with {states} the exact filter is affordable"
    if model.states <= AFFORDABLE_UP_TO and model.hints.start_given:
        return f"only the exact filter starts from P0, and with {states} it is affordable"
    return None


def build(model: Model, request: Request) -> tuple[Contents, Findings]:
    """Return the contents of a `dense` plan."""
    n, p = model.states, model.outputs
    together = n if isinstance(model.R, Diagonal) else p
    needed = 2 * (n + together) ** 2 + 2 * n * p + 6 * n * n
    require_memory("method 'dense'", 8 * needed, "use method 'steady' or 'tt'")
    contents = system(model, request.dtype)
    for name in ("Q", "R", "P0"):
        entries = root_entries(getattr(model, name))
        contents.arrays[f"{name}_root"] = np.array(entries, request.dtype, order="C")
    return contents, {"covariance": "a dense square root", "expected_excess_error": 0.0}
