"""What a route to a controller is given and what it hands back, in the recording's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning.arguments import Actuators
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.checks import Array
from fastttkf.methods.controller.compiler import Design, Layered, Setting, laid_out
from fastttkf.runtime.filter import Filter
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
    actuators: Actuators | None
    progress: Progress
    #: Whether the actuators may be taken to raise round bumps.
    bumps: bool = True
    #: Why routes were not taken, for the report.
    passed_over: list[str] = field(default_factory=list)


#: Commands that are wrong by e leave the error e @ overlaps @ e.
Overlaps: TypeAlias = Array | scipy.sparse.linalg.LinearOperator


class Judge(NamedTuple):
    """Scores what was on the mirror during the trial's frames."""

    truth: Array  # the best commands, as far as they can be known
    whole: Array  # the frames that count
    overlaps: Overlaps
    white: float  # what the truth's own white noise adds to that
    floor: float  # the error that no controller can see

    def error(self, applied: Array) -> float:
        """Return the mean error, once the loop has settled."""
        left = self.size(self._wrong(applied))
        # That noise is not so well known that all of an error can go to it.
        return max(left - self.white, left / 10) + self.floor

    def lasting(self, applied: Array) -> float:
        """Return the part of that error which stays the same throughout."""
        return self.size(self._wrong(applied).mean(axis=0, keepdims=True))

    def _wrong(self, applied: Array) -> Array:
        counted = SETTLING + np.flatnonzero(self.whole[SETTLING:])
        return applied[counted].astype(float) - self.truth[counted]

    def size(self, wrong: Array) -> float:
        """Return the mean error that these frames of commands make."""
        return float(np.vdot(self.overlaps @ wrong.T, wrong.T) / len(wrong))

    def held_to(self, departure: Array, excess: float) -> tuple["Judge", float]:
        """Return the judge that charges a model for its own error, and that error's share.

        A model's truth departs from a plain fit to each frame, and the model says by how much.
        The `excess` that the record shows is its own error, and the truth is moved back that far.
        """
        size = max(self.size(departure[self.whole]), 1e-300)
        share = float(min(max(excess / size, 0.0), 1.0))
        floor = self.floor + share * (1 - share) * size
        return self._replace(truth=self.truth - share * departure, floor=floor), share

    def backward(self) -> "Judge":
        """Return the judge of the same frames in reverse."""
        return self._replace(truth=self.truth[::-1], whole=self.whole[::-1])


class Vibration(NamedTuple):
    """A line in the spectrum, and the one or two shapes that move at it."""

    frequency: float  # in cycles a frame
    shapes: Array  # (shapes, commands)


class Route(NamedTuple):
    """One way to a controller."""

    recording: Recording
    open_loop: OpenLoop
    #: The designs to try, for a factor on the assumed noise and a level of distrust in the winds.
    designs: Callable[[float, int], Sequence[Design]]
    hedges: int  # the number of those levels
    vibrations: list[Vibration]
    judge: Judge
    findings: Findings


def trial_frames(recording: Recording) -> slice:
    """Return the held-out frames, after those for settling."""
    return slice(recording.training - SETTLING, None)


def setting_of(recording: Recording) -> Setting:
    """Return the bench without limits, for slopes that are already free of the reference."""
    delay, lag, _ = recording.plant
    return Setting(recording.interaction, np.zeros(recording.interaction.shape[0]), delay, lag)


def within_modes(design: Design, modes: Array | None, overlaps: Overlaps) -> Design:
    """Return the design whose commands are the nearest mixtures of these modes."""
    if modes is None or isinstance(design, Layered):
        return design
    span = np.linalg.qr(modes)[0]
    weighted = (overlaps @ span).T
    weighted += 1e-6 * np.vdot(weighted, span.T) / len(weighted) * span.T
    onto = span @ np.linalg.solve(weighted @ span, weighted)
    lines = design.lines and design.lines._replace(outflow=design.lines.outflow @ onto.T)
    if design.basis is None and isinstance(design.map, np.ndarray):
        return design._replace(map=onto @ design.map, lines=lines)
    return design._replace(basis=onto if design.basis is None else onto @ design.basis, lines=lines)


def open_filter(design: Design, slopes: int, commands: int) -> Filter:
    """Return a filter that takes open-loop slopes."""
    unseen = scipy.sparse.csr_array((slopes, commands))
    if isinstance(design, Layered):
        design = design._replace(interaction=unseen)
    return Plan("controller", laid_out(Setting(unseen, np.zeros(slopes), 1), design), {}).filter()


def open_response(design: Design, slopes: Array, commands: int) -> Array:
    """Return the commands for frames of open-loop slopes."""
    running = open_filter(design, slopes.shape[1], commands)
    return np.array([running.step(frame).copy() for frame in slopes])
