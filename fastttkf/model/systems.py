"""The matrices of a linear system from python-control or scipy.signal. Neither is imported."""

from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError, caution


class StateSpace(NamedTuple):
    """A, C and, if there are inputs, B and D, by name."""

    matrices: dict[str, Array]
    continuous: bool | None  # or None if the system does not say


def state_space(system: Any) -> StateSpace | None:
    """Return the matrices of a system, or None if this is no system."""
    if not (hasattr(system, "dt") and (hasattr(system, "A") or hasattr(system, "to_ss"))):
        return None
    if not hasattr(system, "A"):
        system = system.to_ss()
    matrices = {name: np.atleast_2d(getattr(system, name)) for name in "ABCD"}
    if not matrices["A"].size:
        raise InputError("the system has no states")
    # A time step of None means continuous time to SciPy, and either kind to python-control.
    continuous = None if system.dt is None and hasattr(system, "isctime") else not system.dt
    return StateSpace({name: m for name, m in matrices.items() if m.size}, continuous)


def caution_if_unsaid(system: StateSpace) -> None:
    """Say so when a system that may be in continuous time is taken as it stands."""
    if system.continuous is None:
        caution(
            "the system has dt=None, and is taken to be in discrete time; give it dt=True if that "
            "is right, and otherwise use fastttkf.load_model(system, Q=..., R=..., dt=...)"
        )
