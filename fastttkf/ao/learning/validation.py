"""Closing the loop on held-out frames, to choose among designs and to say what they will gain."""

import math
from typing import NamedTuple

from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import best_integrator
from fastttkf.ao.learning import vibrations
from fastttkf.ao.learning.routes import Route, plan_of, trial_frames
from fastttkf.errors import Diverged
from fastttkf.methods.controller.compiler import Design
from fastttkf.runtime.interfaces import Findings, Progress

_NOISE_FACTORS = (1.0, 4.0, 16.0)
_SENSOR_GAINS = (0.8, 1.2)
_FRAGILE = 1.5  # times the error, under those gains


class Verdict(NamedTuple):
    """A design, and what it left of the held-out frames."""

    route: Route
    design: Design
    error: float
    integrator_error: float
    worst_error: float  # with the sensor's gain off
    findings: Findings

    @property
    def gain(self) -> float:
        return self.integrator_error / self.error if self.error else 1.0

    @property
    def robust(self) -> bool:
        return self.worst_error <= max(self.integrator_error, _FRAGILE * self.error) < math.inf

    @property
    def fault(self) -> str:
        return f"it gained only {self.gain:.2f}" if self.robust else "it needs the exact gain"


def assess(route: Route, progress: Progress) -> Verdict:
    """Return the boldest of the route's designs that survives a sensor whose gain is off."""
    recording = route.recording
    slopes = route.open_loop.slopes[trial_frames(recording)]
    interaction = recording.interaction

    def error(design: Design, gain: float = 1.0) -> float:
        step = plan_of(design).filter().step
        try:
            _, commands = loops.closed(step, gain * slopes, gain * interaction, recording.delay)
        except Diverged:
            return math.inf
        left = route.error(loops.on_mirror(commands, recording.delay))
        return left if math.isfinite(left) else math.inf

    progress("tuning an integrator on the held-out frames")
    integrator, theirs = best_integrator(slopes, interaction, recording.delay, route.error)
    trained = route.open_loop.slopes[: recording.training]
    lines = vibrations.find(route.reconstruct(trained))
    verdicts = []
    for factor in _NOISE_FACTORS:
        designs = route.designs(factor)
        designs += [
            vibrations.cancelled(each, trained, lines, recording.delay) for each in designs if lines
        ]
        ours, design = min(((error(each), each) for each in designs), key=lambda pair: pair[0])
        worst = max(error(design, gain) for gain in _SENSOR_GAINS)
        findings = {
            "vibrations": ", ".join(f"{line.frequency:.4f} cycles a frame" for line in lines)
            or None,
            "resonators": design.lines is not None,
            "integrator_gain": integrator.gain,
        }
        verdicts.append(Verdict(route, design, ours, theirs, worst, findings))
        progress(f"held-out frames: {verdicts[-1].gain:.2f} times better than the integrator")
        if verdicts[-1].robust:
            return verdicts[-1]
    return min(verdicts, key=lambda verdict: verdict.worst_error)
