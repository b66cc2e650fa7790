"""A route from a model's covariances: map = cov(best commands, memory) cov(memory)⁻¹.

The same map with some frames of hindsight stands in for the truth.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastttkf.ao.learning import spectra, vibrations
from fastttkf.ao.learning.routes import (
    SETTLING,
    Judge,
    Route,
    open_response,
    trial_frames,
)
from fastttkf.ao.learning.spectra import Flow
from fastttkf.ao.learning.telemetry import OpenLoop, Plant, Recording
from fastttkf.ao.learning.winds import Sky
from fastttkf.checks import Array
from fastttkf.methods.controller.compiler import Bank, Design, Mapped
from fastttkf.runtime.interfaces import Findings

HINDSIGHT = 5  # frames
#: The shares of the turbulence that are taken to blow from all sides, lest the winds turn.
HEDGES = (0.05, 0.15, 0.35, 0.7)
_CHECKED = 2000  # frames


class Moments(NamedTuple):
    """Covariances of the memory, (poles · signals), without the sensor's white noise."""

    memory: Array
    commands: Array  # (leads, commands, memory): with the commands that make the phase


class Model(NamedTuple):
    """What a route knows of the sensor and the mirror."""

    poles: tuple[float, ...]
    moments: Callable[[Flow], Moments]
    white: Array  # the variance of each signal's noise
    front: Array  # from slopes to signals
    overlaps: Array  # an error e in the commands counts as e @ overlaps @ e
    total: float  # the error that a flat mirror leaves
    plain: Array  # from one frame's signals to the commands that would cancel it
    doubt: float  # the factor on the error that the model says no controller can see


def route(
    recording: Recording, open_loop: OpenLoop, sky: Sky, model: Model, findings: Findings
) -> Route:
    """Return the route whose designs are the Wiener maps of this model under this sky."""
    count = len(model.plain)
    bank = Bank.of(model.poles)
    own, around = (
        spectra.flow(each, sky.boiling, model.poles, recording.plant.lead, HINDSIGHT)
        for each in (sky.layers, spectra.from_all_sides(sky.layers))
    )
    white = np.kron(spectra.noise_overlaps(model.poles), np.diag(model.white))
    moments = functools.lru_cache(1)(lambda hedge: model.moments(own.hedged(around, HEDGES[hedge])))

    @functools.cache
    def maps(factor: float, hedge: int) -> Array:
        memory, commands = moments(hedge)
        root = scipy.linalg.cho_factor(
            memory + factor * white, overwrite_a=True, check_finite=False
        )
        return np.array(
            [-scipy.linalg.cho_solve(root, each.T, check_finite=False).T for each in commands]
        )

    def design(map_: Array) -> Design:
        if len(model.front) <= 1.2 * count:
            return Mapped(model.front, bank, np.zeros(len(model.front)), map_)
        joined = map_.reshape(len(map_), len(model.poles), -1) @ model.front
        return Mapped(None, bank, np.zeros(model.front.shape[1]), joined.reshape(len(map_), -1))

    plain, (causal, late) = model.plain @ model.front, maps(1.0, 0)
    trained = open_loop.slopes[: recording.training]
    lines = vibrations.find(trained @ plain.T)
    hindsight = design(late)
    hindsight = vibrations.cancelled(
        hindsight, recording.interaction, trained, lines, Plant(-HINDSIGHT)
    )
    first = trial_frames(recording).start
    warming = min(first, SETTLING)
    frames = open_loop.slopes[first - warming :]
    truth = open_response(hindsight, frames, count)[warming + HINDSIGHT :]
    departure = truth - frames[warming:-HINDSIGHT] @ plain.T

    difference = causal - np.pad(model.plain, ((0, 0), (0, len(white) - len(model.white))))
    expected = np.vdot(model.overlaps @ difference, difference @ (moments(0).memory + white))
    calm = vibrations.without(open_loop.slopes[-_CHECKED:], recording.interaction, lines)
    found = (open_response(design(causal), calm, count) - calm @ plain.T)[SETTLING:]
    floor = max(model.total + np.vdot(model.overlaps @ late, moments(0).commands[1]), 0)
    whole = open_loop.whole[first:] & (np.arange(len(truth) + HINDSIGHT) < len(truth))
    truth, departure = (np.pad(each, ((0, HINDSIGHT), (0, 0))) for each in (truth, departure))
    judge = Judge(truth, whole, model.overlaps, 0.0, model.doubt * float(floor))
    judge, distrust = judge.held_to(departure, judge.size(found) - expected)
    findings = findings | {"boiling": sky.boiling, "model_distrust": round(distrust, 2)}

    def designs(factor: float, hedge: int) -> list[Design]:
        return [design(maps(factor, hedge)[0])]

    return Route(recording, open_loop, designs, len(HEDGES), lines, judge, findings)


def fitting(shapes: Array, weights: Array, ridge: Array | float) -> tuple[Array, Array]:
    """Return the overlaps of a mirror's shapes, and the fit from the phase to its commands.

    The weights of the points sum to 1, and the piston does not count.
    """
    shapes = shapes - weights @ shapes
    overlaps = shapes.T * weights @ shapes
    ridges = np.eye(len(overlaps)) * ridge * np.median(overlaps.diagonal())
    return overlaps, np.linalg.solve(overlaps + ridges, shapes.T * weights)
