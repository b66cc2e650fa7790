"""A whole controller from a few seconds of telemetry."""

import math

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning import alarms, consistency, integrators, plants
from fastttkf.ao.learning.arguments import Limit, actuators_of, limits_of
from fastttkf.ao.learning.routes import Bench, setting_of
from fastttkf.ao.learning.sensors import ROUTES
from fastttkf.ao.learning.telemetry import Recording, checked
from fastttkf.ao.learning.validation import Verdict, assess, no_design
from fastttkf.checks import Array, SparseMatrix, counted, number
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.methods.controller.compiler import in_units, laid_out
from fastttkf.methods.controller.engine import LONGEST_DELAY
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Progress, silent
from fastttkf.runtime.plan import Plan

_RUNAWAY = 1e6  # times the guard's reach
_WORTHWHILE = 1.1  # the gain at which no later route is tried
_USUAL_GAINS = (0.3, 1.6)
_TOLD_DELAY = 0.75  # frames, by which the record may differ without a word


def learn(
    slopes: ArrayLike,
    commands: ArrayLike | None,
    interaction: ArrayLike | SparseMatrix,
    *,
    valid: ArrayLike | None = None,
    actuators: ArrayLike | None = None,
    delay: float = 2,
    reference: ArrayLike | None = None,
    limit: Limit | None = None,
    flat: ArrayLike | None = None,
    modes: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Plan:
    """Learn a controller from telemetry. Its filter takes residual slopes and returns commands.

    Each step rebuilds the slopes s that a flat mirror would have left, updates a few running
    averages z of them, and maps those to the commands that will be best `delay` frames later::

        s[k] = slopes[k] - reference - interaction @ (commands[k - delay] - flat)
        z[j] ← pole[j] · z[j] + (1 - pole[j]) · s[k]
        commands[k] = clip(flat + Σ map[j] @ z[j], limit)

    The map is what is learnt. With `actuators` it is the Wiener filter for the winds and the noise
    that the record shows. Otherwise it is a regression on the record.

    The delay, the mirror's lag and the sensor's gain are estimated from the record. The design
    must be no worse than the record's own integrator for all values that the record allows, on
    the last 15% of its frames, which are held out. If none is, the plan is that integrator, and
    comes with a `Caution`. A guard in the step falls back to it if the loop misbehaves.

    Parameters
    ----------
    slopes
        (frames, p): what the sensor measured, in its own units. NaN marks a gap.
    commands
        (frames, m), in the mirror's own units: row k was sent after frame k, and is on the mirror
        during frame k + delay. None for an open loop.
    interaction
        (p, m), dense or sparse, as measured: slopes = turbulence + interaction @ commands.
    valid
        The mask or index map of a Shack-Hartmann sensor. Without it any sensor will do.
    actuators
        A mask whose true cells, row by row, are the first commands, or their (m, 2) positions in
        any unit. Further commands are other mirrors.
    delay
        In frames, from 1 to 32. It may be fractional.
    reference
        The slopes to steer toward, zero by default.
    limit
        Commands are clipped to this size: one number, or one for each command. Unequal limits are
        `{"low": ..., "high": ...}`.
    flat
        The commands for which the mirror is flat. By default the record's resting level.
    modes
        (m, modes), if only these may be sent. `interaction` then has a column for each mode, and
        commands are still the actuators'.
    progress
        Called with one line of text for each stage of the work.

    Returns
    -------
    Plan
        Of method `controller`. `plan.filter().step(residual)` returns the next m commands.

    Examples
    --------
    Two signals that drift slowly, recorded in open loop, with one actuator for each:

    >>> import numpy as np
    >>> from fastttkf import ao
    >>> drift = np.sin(np.outer(np.arange(1000), [0.03, 0.05]))
    >>> slopes = drift + np.random.default_rng(0).normal(0, 0.01, drift.shape)
    >>> plan = ao.learn(slopes, None, np.eye(2), delay=2)
    >>> plan.details()["gain_over_integrator"] > 2
    True
    >>> plan.filter().step(slopes[0]).shape
    (2,)
    """
    progress = progress or silent
    sensor = None if valid is None else Sensor(valid)
    placed = None if actuators is None else actuators_of(actuators)
    delay = number("delay", delay, 1, LONGEST_DELAY)
    given = {"modes": modes, "reference": reference, "flat": flat}
    gridded = 0 if placed is None else len(placed.places)
    recording = checked(slopes, commands, interaction, **given, gridded=gridded, delay=delay)
    p, m = recording.interaction.shape
    if sensor is not None and 2 * sensor.lit != p:
        raise InputError(f"interaction has {counted(p, 'row')} but {sensor.slopes_text}")
    limits = limits_of(limit, m)

    progress("checking the interaction, and estimating the plant")
    lateness = consistency.check(recording)
    recorded = integrators.recorded(recording)
    if flat is None and commands is not None:
        recording = recording.around(integrators.resting_level(recording, recorded))
    _check_flat(recording, limits, flat is not None)
    estimate = plants.estimate(recording, lateness)
    _remark_on(estimate, delay)

    bench = Bench(recording.on(estimate.plant), sensor, placed, progress)
    del recording  # A route may replace its large interaction.
    verdicts = list[Verdict]()
    for offer in ROUTES:
        if (route := offer(bench)) is None:
            continue
        if verdicts:  # All routes stand before one judge, the best informed.
            route = route._replace(judge=verdicts[0].trial.route.judge)
        verdicts.append(verdict := assess(route, bench, estimate, recorded and recorded.law))
        if verdict.design is not None and verdict.gain > _WORTHWHILE:
            break
        bench.passed_over.append(verdict.fault)
    best = max(verdicts, key=lambda verdict: (verdict.design is not None, verdict.gain))
    if best.design is not None and best.fault in bench.passed_over:
        bench.passed_over.remove(best.fault)
    if not math.isfinite(best.error):
        raise Diverged("every controller was unstable on the held-out frames; check the delay")
    if best.design is None or not best.gain > 1:
        caution(_shortfall(best))
    progress("measuring the margins")
    return Plan("controller", _contents(best, limits, delay), _report(best, estimate, bench))


def _check_flat(recording: Recording, limits: tuple[Array, Array], given: bool) -> None:
    outside = recording.working & ((recording.flat < limits[0]) | (recording.flat > limits[1]))
    if outside.any() if given else outside.mean() > 0.5:
        raise InputError(
            f"{'flat' if given else 'the level about which the commands move'} lies outside limit "
            f"for {counted(int(outside.sum()), 'command')}; a limit is counted from zero and not "
            "from the flat, so give {'low': ..., 'high': ...}"
        )


def _remark_on(estimate: plants.Estimate, told: float) -> None:
    delay, _, gain = estimate.plant
    if abs(delay - told) > _TOLD_DELAY:
        caution(
            f"the record fits a delay of {delay:g} better than {told:g}, so the plan is for that"
        )
    elif estimate.doubted and abs(estimate.doubted.delay - told) > _TOLD_DELAY:
        caution(
            f"the record fits a delay of {estimate.doubted.delay:g} better than {told:g}, but fast "
            f"winds can have that effect, so the plan is for {delay:g}; check the delay"
        )
    if not _USUAL_GAINS[0] < gain < _USUAL_GAINS[1]:
        caution(
            f"the slopes answer the commands {gain:.2g} times as strongly as interaction says, so "
            "the plan is for that; check the units"
        )


def _shortfall(verdict: Verdict) -> str:
    if verdict.design is None:
        said = f"no predictor was safely better, so this plan is {verdict.findings['fallback']}"
    else:
        said = f"this controller left {1 / verdict.gain:.2f} times the error of a tuned integrator"
    return f"{said}; record more frames in closed loop, and check the interaction"


def _contents(verdict: Verdict, limits: tuple[Array, Array], told: float) -> Contents:
    """Return the guarded controller, in the user's units."""
    recording = verdict.trial.recording
    units, flat = recording.units, recording.flat
    low, high = (np.where(recording.working, each, flat.clip(*limits)) for each in limits)
    guard = alarms.guard_of(verdict, (low - flat) / units, (high - flat) / units)
    setting = setting_of(recording)._replace(
        interaction=recording.interaction @ scipy.sparse.diags_array(1 / units),
        reference=recording.reference,
        told=told,
        flat=flat,
        low=low,
        high=high,
        runaway=_RUNAWAY * guard.reach * units,
    )
    design = verdict.design or no_design(*recording.interaction.shape)
    guarding = guard._replace(reach=guard.reach * units), verdict.cautious.in_units(units)
    return laid_out(setting, in_units(design, units), guarding)


def _report(verdict: Verdict, estimate: plants.Estimate, bench: Bench) -> Findings:
    route, recording = verdict.trial.route, verdict.trial.recording
    findings = {"why": "learnt from telemetry"} | estimate.findings | route.findings
    if verdict.design is None:
        findings["route"] = verdict.findings["fallback"]
        findings.pop("map", None)
    findings |= verdict.findings | verdict.trial.margins(verdict.design or verdict.cautious)
    claim, least = verdict.claimed
    return findings | {
        "passed_over": "; ".join(bench.passed_over) or None,
        "flat": float(np.sqrt(np.mean(recording.flat**2))),
        "wild_values": recording.wild,
        "dead_slopes": int(np.count_nonzero(~recording.residuals.alive)),
        "dead_actuators": int(np.count_nonzero(~recording.working)),
        "dropped_frames": int(np.count_nonzero(~recording.residuals.present)),
        "held_out_error": verdict.error,
        "integrator_error": verdict.integrator_error,
        "gain_range": [round(least, 2), round(verdict.gain, 2)],
        "gain_over_integrator": claim,
    }
