"""Closing the loop on held-out frames, to choose among designs and to say what they will gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import best_integrator
from fastttkf.ao.learning import integrators, vibrations
from fastttkf.ao.learning.plants import Estimate
from fastttkf.ao.learning.routes import Bench, Route, setting_of, trial_frames, within_modes
from fastttkf.ao.learning.telemetry import Plant
from fastttkf.checks import Array
from fastttkf.errors import Diverged, InputError
from fastttkf.methods.controller.compiler import Bank, Cautious, Design, Mapped, laid_out
from fastttkf.methods.controller.guard import Guard
from fastttkf.runtime.filter import runner_of
from fastttkf.runtime.interfaces import Findings
from fastttkf.runtime.plan import Plan

_RUNGS, _GENTLER = 6, 4.0  # Each rung assumes this many times the noise of the one before.
_FREE = 1.02  # times the error, at which a gentler design is still the better one
# A bench drifts by these factors of its gain, and by this many frames. It may then cost this
# many times the error, if that is more than the integrator's.
_GAIN_DRIFT, _DELAY_DRIFT, _FRAGILE = (0.7, 1.3), 0.3, 1.5
_RINGING = 300  # frames, in which a kick must die down
_HALVINGS = 4
_BY_CHANCE = 0.85  # the share of an integrator's lasting error for which no gain is claimed
_BARELY = 1.01
_PESSIMISM = 0.4  # how far toward the worst plant's gain the claim lies
_TURNED = 0.6  # of the error that a reversal adds
_RUNAWAY = 1e5  # times the largest slope

Law = Design | Cautious


class Trial:
    """A route's held-out frames, around which any law can be run on any plant."""

    def __init__(self, route: Route) -> None:
        self.route, self.recording = route, route.recording
        self._slopes = route.open_loop.slopes[trial_frames(route.recording)]
        runaway = _RUNAWAY * max(float(abs(self._slopes).max()), 1e-20)
        self._setting = setting_of(self.recording)._replace(runaway=runaway)
        self._plans: dict[int, tuple[Law, Plan]] = {}
        self._errors: dict[tuple[int, Plant], float] = {}

    def run(self, law: Law, plant: Plant, slopes: Array | None = None) -> tuple[Array, Array]:
        """Return the residuals, and what was on the mirror."""
        if id(law) not in self._plans:
            parts = (law, None) if not isinstance(law, Cautious) else self._alone(law)
            contents = laid_out(self._setting, *parts)
            self._plans[id(law)] = law, Plan("controller", contents, {})
        loop, gain = self._plans[id(law)][1].filter(), plant.gain / self.recording.plant.gain
        runner_of(loop).mute()  # Its guard would speak of a loop that is not the user's.
        seen = gain * (self._slopes if slopes is None else slopes)
        interaction = gain * self.recording.interaction
        try:
            residuals, commands = loops.closed(loop.step, seen, interaction, plant.delay, plant.lag)
        except InputError:
            raise Diverged("the slopes have grown too large for a step") from None
        return residuals, loops.on_mirror(commands, plant.delay, plant.lag)

    def _alone(self, cautious: Cautious) -> tuple[Design, tuple[Guard, Cautious]]:
        p, m = self.recording.interaction.shape
        never = Guard(np.ones(p), np.zeros(p), np.zeros(m))
        return no_design(p, m), (never, cautious)

    def error(self, law: Law, plant: Plant) -> float:
        """Return the error that the law leaves, or infinity if it is unstable."""
        if (key := (id(law), plant)) not in self._errors:
            try:
                left = self.route.judge.error(self.run(law, plant)[1])
            except Diverged:
                left = math.inf
            self._errors[key] = left if math.isfinite(left) else math.inf
        return self._errors[key]

    def error_after_turning(self, law: Law) -> float:
        """Return the error under winds that have turned by about 60°.

        A record that is played backward has its winds reversed.
        """
        plant = self.recording.plant
        backward = self.route.judge.backward().error(self.run(law, plant, self._slopes[::-1])[1])
        return _TURNED * backward + (1 - _TURNED) * self.error(law, plant)

    def is_stable(self, law: Law, plant: Plant) -> bool:
        """Tell whether the loop's answer to one frame of noise dies down."""
        kick = np.zeros_like(self._slopes, shape=(_RINGING, self._slopes.shape[1]))
        kick[1] = np.random.default_rng(0).standard_normal(kick.shape[1]) * self._slopes.std(axis=0)
        try:
            residuals = self.run(law, plant, kick)[0]
        except Diverged:
            return False
        _, middle, last = (np.square(part, dtype=float).sum() for part in np.split(residuals, 3))
        return bool(last <= middle or last < 1e-9 * np.square(kick, dtype=float).sum())

    def margins(self, law: Law) -> Findings:
        """Return how far the sensor's gain and the delay may be off before the loop is unstable."""
        own = self.recording.plant

        def edge(plant_at: Callable[[float], Plant], furthest: float) -> float:
            good, bad = 0.0, furthest
            if self.is_stable(law, plant_at(furthest)):
                return furthest
            for _ in range(_HALVINGS):
                middle = (good + bad) / 2
                good, bad = (
                    (middle, bad) if self.is_stable(law, plant_at(middle)) else (good, middle)
                )
            return good

        gains = (2 ** edge(lambda x: own._replace(gain=own.gain * 2**x), far) for far in (-3, 2))
        delays = (
            edge(lambda x: own._replace(delay=own.delay + x), far)
            for far in (max(1 - own.delay, -2), 2)
        )
        return {
            "gain_margin": [round(gain, 2) for gain in gains],
            "delay_margin": [round(float(delay), 2) for delay in delays],
        }


def no_design(slopes: int, commands: int) -> Design:
    """Return the law that sends nothing, for a plan that is only its integrator."""
    return Mapped(
        None, Bank.of((0.0,)), np.zeros(slopes), scipy.sparse.csr_array((commands, slopes))
    )


class Verdict(NamedTuple):
    """A route's boldest design that is safe, if it has one, and what that left."""

    trial: Trial
    design: Design | None
    cautious: Cautious
    error: float
    integrator_error: float  # of the best one
    #: The gain that is reported, and the least on the plants that the record allows.
    claimed: tuple[float, float]
    findings: Findings

    @property
    def gain(self) -> float:
        return self.integrator_error / self.error if self.error else 1.0

    @property
    def fault(self) -> str:
        route = self.trial.route.findings["route"]
        if self.design is None:
            return f"{route}: each design lost to the integrator on a plant that the record allows"
        return f"{route}: it gained only {self.gain:.2f}"


def assess(route: Route, bench: Bench, estimate: Estimate, recorded: Cautious | None) -> Verdict:
    """Go down the ladder of designs, which ends at the integrator."""
    trial, recording, own = Trial(route), route.recording, estimate.plant
    drifted = [own._replace(gain=own.gain * factor) for factor in _GAIN_DRIFT]
    drifted += [own._replace(delay=max(own.delay + x, 1)) for x in (-_DELAY_DRIFT, _DELAY_DRIFT)]

    bench.progress("tuning an integrator on the held-out frames")
    slopes = route.open_loop.slopes[trial_frames(recording)]
    # An error that lasts through these few frames is one draw, and may be far smaller in others.
    sure = [math.inf]

    def scored(applied: Array) -> float:
        error = route.judge.error(applied)
        sure.append(max(error - _BY_CHANCE * route.judge.lasting(applied), 0.0))
        return error

    best, theirs = best_integrator(slopes, recording.interaction, own.delay, scored, own.lag)
    cautious = recorded
    if cautious is None or not trial.error(cautious, own) < 100 * theirs:
        cautious = integrators.tuned(best, recording, estimate.extremes + drifted, bench.actuators)
    theirs = min(theirs, trial.error(cautious, own))
    lines = route.vibrations
    findings: Findings = {
        "vibrations": ", ".join(f"{line.frequency:.4f} cycles a frame" for line in lines) or None,
        "integrator_gain": best.gain,
        "fallback": "the recorded integrator" if cautious is recorded else "a tuned integrator",
    }

    def is_safe(design: Design, plant: Plant) -> bool:
        drift = _FRAGILE * trial.error(design, own) if plant in drifted else 0.0
        error = trial.error(design, plant)
        return error < math.inf and (error <= drift or error <= trial.error(cautious, plant))

    plants, ladder = [own, *estimate.extremes, *drifted], _Ladder(trial)
    turned = trial.error_after_turning(cautious)
    while (design := ladder.design()) and (error := trial.error(design, own)) < math.inf:
        bench.progress(f"held-out frames: {theirs / max(error, 1e-300):.2f} times better")
        if error > trial.error(cautious, own):
            break  # A gentler design will not beat the integrator either.
        if route.hedges > 1 and trial.error_after_turning(design) > turned:
            ladder.hedge += 1
        elif unsafe := next((each for each in plants if not is_safe(design, each)), None):
            plants.insert(0, unsafe)
            ladder.rung += 1
        else:
            worst = max(error, *(trial.error(design, each) for each in estimate.extremes))
            likely, least = (min(theirs, *sure) / max(each, 1e-300) for each in (error, worst))
            claim = likely ** (1 - _PESSIMISM) * least**_PESSIMISM
            # No doubt about its size turns a measured gain into a loss.
            claim = max(claim, min(theirs / max(error, 1e-300), _BARELY))
            findings |= {
                "resonators": design.lines is not None,
                "noise_factor": _GENTLER**ladder.rung,
                "wind_hedge": ladder.hedge,
            }
            return Verdict(trial, design, cautious, error, theirs, (claim, least), findings)
    error = trial.error(cautious, own)
    gain = theirs / error if error else 1.0
    return Verdict(trial, None, cautious, error, theirs, (gain, gain), findings)


class _Ladder:
    """A route's designs, by the noise that they assume and by their distrust of the winds."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._made = trial, dict[tuple[int, int], Design]()
        self.rung = self.hedge = 0
        least = self._error(self._best(0))
        while self.rung + 1 < _RUNGS and self._error(self._best(self.rung + 1)) <= _FREE * least:
            self.rung += 1
            least = min(least, self._error(self._best(self.rung)))

    def design(self) -> Design | None:
        """Return the present one, or None past the ladder's end."""
        ended = self.rung >= _RUNGS or self.hedge >= self._trial.route.hedges
        return None if ended else self._best(self.rung)

    def _error(self, design: Design) -> float:
        return self._trial.error(design, self._trial.recording.plant)

    def _best(self, rung: int) -> Design:
        route, recording = self._trial.route, self._trial.recording
        if (key := (rung, self.hedge)) not in self._made:
            designs = list(route.designs(_GENTLER**rung, self.hedge))
            trained = route.open_loop.slopes[: recording.training]
            given = recording.interaction, trained, route.vibrations, recording.plant
            designs += [vibrations.cancelled(each, *given) for each in designs if route.vibrations]
            allowed = (
                within_modes(each, recording.modes, route.judge.overlaps) for each in designs
            )
            self._made[key] = min(allowed, key=self._error)
        return self._made[key]
