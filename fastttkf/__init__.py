"""Kalman filters too large for dense matrices: compile a model once, then step it in place.

The public surface is this module's `__all__` and those of its application packages. Names are
imported on first use, so that `fastttkf --help` need not load Numba.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from fastttkf.errors import Caution, Diverged, Error, InputError
from fastttkf.moves import FormerNames

if TYPE_CHECKING:
    from fastttkf import ao, video, volterra
    from fastttkf.api import compile, fit, identify, load, load_model, restore, run, smooth
    from fastttkf.model.model import Model
    from fastttkf.runtime.filter import Filter
    from fastttkf.runtime.plan import Plan
    from fastttkf.sweeps import sweep
    from fastttkf.tt import TT, TTMatrix, kron

__version__ = "0.1.0"
__all__ = [
    "TT",
    "Caution",
    "Diverged",
    "Error",
    "Filter",
    "InputError",
    "Model",
    "Plan",
    "TTMatrix",
    "ao",
    "compile",
    "fit",
    "identify",
    "kron",
    "load",
    "load_model",
    "restore",
    "run",
    "smooth",
    "sweep",
    "video",
    "volterra",
]

_PACKAGES = ("ao", "video", "volterra")
_HOMES = {
    "api": ("compile", "fit", "identify", "load", "load_model", "restore", "run", "smooth"),
    "model.model": ("Model",),
    "runtime.filter": ("Filter",),
    "runtime.plan": ("Plan",),
    "sweeps": ("sweep",),
    "tt": ("TT", "TTMatrix", "kron"),
}

sys.meta_path.append(FormerNames())


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"fastttkf.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"fastttkf.{home}"), name)
    raise AttributeError(f"module 'fastttkf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
