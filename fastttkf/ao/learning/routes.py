"""What a route to a controller is given and what it hands back, in the recording's units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.checks import Array, SparseMatrix
from fastttkf.methods.controller.compiler import Bank, Design, LocalMap, laid_out
from fastttkf.runtime.interfaces import Findings, Progress
from fastttkf.runtime.plan import Plan

#: Frames before the held-out ones, on which a loop settles.
SETTLING = 150


@dataclass
class Bench:
    """All that the user has told of the system."""

    #: A route that learns more of the interaction replaces this, for the routes after it.
    recording: Recording
    sensor: Sensor | None
    actuators: Array | None  # the mask of those on a grid
    progress: Progress
    #: Why routes were not taken, for the report.
    passed_over: list[str] = field(default_factory=list)


class Route(NamedTuple):
    """One way to a controller."""

    recording: Recording
    open_loop: OpenLoop
    #: Takes a factor on the assumed noise to the designs to try. A larger one makes them cautious.
    designs: Callable[[float], list[Design]]
    #: Takes frames of open-loop slopes to the commands that would cancel each.
    reconstruct: Callable[[Array], Array]
    #: Takes what was on the mirror during the trial's frames to the error that it left.
    error: Callable[[Array], float]
    findings: Findings


def trial_frames(recording: Recording) -> slice:
    """Return the held-out frames, after those for settling."""
    return slice(recording.training - SETTLING, None)


def unlimited(
    recording: Recording,
    front: Array | None,
    bank: Bank,
    resting: Array,
    map_: Array | SparseMatrix | LocalMap,
) -> Design:
    """Return the design for open-loop slopes that are already free of the reference."""
    p, m = recording.interaction.shape
    interaction = recording.interaction
    endless = np.full(m, np.inf)
    return Design(
        interaction, np.zeros(p), recording.delay, endless, endless, front, bank, resting, map_
    )


def plan_of(design: Design, findings: Findings | None = None) -> Plan:
    return Plan("controller", laid_out(design), findings or {})


def open_response(design: Design, slopes: Array) -> Array:
    """Return the commands for frames of open-loop slopes."""
    running = plan_of(design).filter()
    flat = np.zeros(design.interaction.shape[1])
    return np.array([running.step(frame, flat).copy() for frame in slopes])
