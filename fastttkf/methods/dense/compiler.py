"""Compiling the exact filter: the roots of its three covariances."""

import numpy as np

from fastttkf.checks import counted
from fastttkf.host import require_memory
from fastttkf.methods.common import system
from fastttkf.model.covariance import root
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

_AUTO_UP_TO = 512  # states + outputs, where a step takes a few milliseconds


def suits(model: Model) -> str | None:
    if model.states + model.outputs > _AUTO_UP_TO:
        return None
    return f"with {counted(model.states, 'state')} the exact filter is affordable"


def build(model: Model, request: Request) -> tuple[Contents, Findings]:
    """Return the contents of a `dense` plan."""
    n, p = model.states, model.outputs
    require_memory("method 'dense'", 8 * ((n + p) ** 2 + n * p + 6 * n * n), "use method 'tt'")
    contents = system(model, request.dtype)
    for name in ("Q", "R", "P0"):
        factor = root(getattr(model, name))
        values = factor.entries() if isinstance(factor, Diagonal) else factor.to_dense()
        contents.arrays[f"{name}_root"] = np.array(values, request.dtype, order="C")
    return contents, {"covariance": "a dense square root", "expected_excess_error": 0.0}
