"""A whole controller from a few seconds of telemetry."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning import delay_estimation
from fastttkf.ao.learning.routes import Bench, plan_of
from fastttkf.ao.learning.sensors import ROUTES
from fastttkf.ao.learning.telemetry import checked
from fastttkf.ao.learning.validation import Verdict, assess
from fastttkf.checks import Array, SparseMatrix, counted, finite_array, number, size_text
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.methods.controller.compiler import in_units
from fastttkf.methods.controller.engine import LONGEST_DELAY
from fastttkf.runtime.interfaces import Progress, silent
from fastttkf.runtime.plan import Plan

_RUNAWAY = 1e6  # times the largest command that the record calls for


def learn(
    slopes: ArrayLike,
    commands: ArrayLike | None,
    interaction: ArrayLike | SparseMatrix,
    *,
    valid: ArrayLike | None = None,
    actuators: ArrayLike | None = None,
    delay: float = 2,
    reference: ArrayLike | None = None,
    limit: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Plan:
    """Learn a controller from telemetry. Its filter takes residual slopes and returns commands.

    Each step rebuilds the slopes s that a flat mirror would have left, updates a few running
    averages z of them, and maps those to the commands that will be best `delay` frames later::

        s[k] = slopes[k] - reference - interaction @ commands[k - delay]
        z[j] ← pole[j] · z[j] + (1 - pole[j]) · s[k]
        commands[k] = clip(Σ map[j] @ z[j], ±limit)

    The map is what is learnt. With `valid` and `actuators` it is the Wiener filter for the winds
    and the noise that the record shows. Otherwise it is a regression on the record.

    The last 15% of the record is held out. The report says how the controller did there against
    the best integrator, and one that did not beat it comes with a `Caution`.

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
        A mask whose true cells, row by row, are the first columns of `interaction`. Further columns
        are other mirrors.
    delay
        In frames, from 1 to 32. It may be fractional.
    reference
        The slopes to steer toward, zero by default.
    limit
        Commands are clipped to this size: one number, or one for each command.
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
    grid = None if actuators is None else _grid(actuators)
    gridded = 0 if grid is None else int(grid.sum())
    delay = number("delay", delay, 1, LONGEST_DELAY)
    recording = checked(slopes, commands, interaction, gridded, reference, delay)
    p, m = recording.interaction.shape
    if sensor is not None and 2 * sensor.lit != p:
        raise InputError(f"interaction has {counted(p, 'row')} but {sensor.slopes_text}")
    limits = np.full(m, np.inf) if limit is None else finite_array("limit", limit).ravel()
    if limits.size not in (1, m) or not (limits > 0).all():
        raise InputError(f"limit must be above 0, and one number or one for each of {m} commands")

    if likelier := delay_estimation.likelier_delay(recording):
        caution(
            f"the record fits a delay of {likelier:g} better than {delay:g}; "
            "with a wrong one the loop may be unstable"
        )

    bench = Bench(recording, sensor, grid, progress)
    verdicts = list[Verdict]()
    for offer in ROUTES:
        if (route := offer(bench)) is None:
            continue
        verdict = assess(route, progress)
        verdicts.append(verdict)
        if verdict.gain > 1 and verdict.robust:
            break
        bench.passed_over.append(f"{route.findings['route']}: {verdict.fault}")
    best = max(verdicts, key=lambda verdict: (verdict.robust, verdict.gain))
    return _finished(best, np.where(recording.working, limits, 0), bench.passed_over)


def _grid(actuators: ArrayLike) -> Array:
    mask = finite_array("actuators", actuators)
    if mask.ndim != 2 or not np.isin(mask, (0, 1)).all() or min(mask.shape) < 3 or not mask.any():
        raise InputError(
            f"actuators is {size_text(mask.shape)}; it must be a mask of 0 and 1, at least 3x3, "
            "with an actuator in it"
        )
    return mask.astype(bool)


def _finished(verdict: Verdict, limits: Array, passed_over: list[str]) -> Plan:
    route = verdict.route
    recording = route.recording
    if not math.isfinite(verdict.error):
        raise Diverged("every controller was unstable on the held-out frames; check the delay")
    if not verdict.gain > 1:
        caution(
            f"on the held-out frames this controller left {1 / verdict.gain:.2f} times the error "
            "of a tuned integrator; record more frames, and check the delay and the interaction"
        )
    if not verdict.robust:
        caution("this controller is unstable or poor if the sensor's gain is 20% off")
    largest = abs(
        route.reconstruct(route.open_loop.slopes[:: len(route.open_loop.slopes) // 100])
    ).max()
    design = in_units(verdict.design, recording.units)._replace(
        reference=recording.reference, limit=limits, runaway=_RUNAWAY * largest * recording.units
    )
    findings = {"why": "learnt from telemetry", "delay": recording.delay} | route.findings
    findings |= verdict.findings | {
        "passed_over": "; ".join(passed_over) or None,
        "dead_slopes": int(np.count_nonzero(~recording.residuals.alive)),
        "dead_actuators": int(np.count_nonzero(~recording.working)),
        "dropped_frames": int(np.count_nonzero(~recording.residuals.present)),
        "held_out_error": verdict.error,
        "integrator_error": verdict.integrator_error,
        "gain_over_integrator": verdict.gain,
    }
    return plan_of(design, findings)
