"""Compiling the exact filter: the roots of its three covariances."""

import numpy as np

from fastttkf.checks import counted
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.methods.common import system
from fastttkf.model.covariance import root_entries
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

#: The states and outputs for which compressing cannot pay, whatever rank was asked for.
SMALL_UP_TO = 512
#: The states up to which `auto` takes this method first, and up to which it falls back on it. A
#: step that has not settled takes some hundredths of a second at the one, and tenths at the other.
FIRST_UP_TO = 2000
FALLBACK_UP_TO = 5000


def suits(model: Model, request: Request) -> str | None:
    if request.rank and model.states + model.outputs > SMALL_UP_TO:
        return None
    return serves_as_fallback(model) if model.states <= FIRST_UP_TO else None


def serves_as_fallback(model: Model) -> str | None:
    """Say why `auto` takes this method once a cheaper one has failed, or return None."""
    if model.states > FALLBACK_UP_TO:
        return None
    return f"with {counted(model.states, 'state')} the exact filter is affordable"


def build(model: Model, request: Request) -> tuple[Contents, Findings]:
    """Return the contents of a `dense` plan."""
    n, p = model.states, model.outputs
    together = n // 4 if isinstance(model.R, Diagonal) else p
    needed = 2 * (n + together) ** 2 + 3 * n * p + 7 * n * n
    require_memory("method 'dense'", 8 * needed, "use method 'steady' or 'tt'")
    contents = system(model, request.dtype)
    for name in ("Q", "R", "P0"):
        entries = root_entries(getattr(model, name))
        contents.arrays[f"{name}_root"] = np.array(entries, request.dtype, order="C")
    if model.hints.start == "diffuse":
        if request.dtype != np.float64:
            raise InputError("P0='diffuse' needs the digits of float64; give a number for float32")
        contents.settings["diffuse"] = True
    return contents, {
        "covariance": "dense",
        "gain": "exact, and fixed once the covariance has settled",
        "gaps": "are exact",
        "expected_excess_error": 0.0,
        "trial": "not needed, since the filter is exact",
    }
