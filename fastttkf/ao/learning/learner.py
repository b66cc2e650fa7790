"""A whole controller from a few seconds of telemetry."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning import delay_estimation
from fastttkf.ao.learning.routes import Route, plan_of
from fastttkf.ao.learning.sensors.generic import autoregression
from fastttkf.ao.learning.sensors.shack_hartmann import frozen_flow
from fastttkf.ao.learning.sensors.shack_hartmann.registration import register
from fastttkf.ao.learning.telemetry import Recording, checked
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

    The last 15% of the record is held out. The report says how the controller did there against
    the best integrator, and one that did not beat it comes with a `Caution`.

    Parameters
    ----------
    slopes
        (frames, p): what the sensor measured, in its own units. NaN marks a gap.
    commands
        (frames, m): row k was sent after frame k, and is on the mirror during frame k + delay.
        None for an open loop.
    interaction
        (p, m), dense or sparse, as measured: slopes = turbulence + interaction @ commands.
    valid
        The mask or index map of a Shack-Hartmann sensor. Without it any sensor will do.
    actuators
        A mask whose true cells, row by row, are the first columns of `interaction`. Further columns
        are other mirrors.
    delay
        In frames, at least 1. It may be fractional.
    reference
        The slopes to steer toward, zero by default.
    limit
        Commands are clipped to this size: one number, or one for each command.
    progress
        Called with one line of text for each stage of the work.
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

    verdicts = list[Verdict]()
    passed_over = list[str]()
    for route in _routes(recording, sensor, grid, passed_over, progress):
        verdicts.append(verdict := assess(route, progress))
        if verdict.gain > 1 and verdict.robust:
            break
        passed_over.append(f"{route.findings['route']}: {verdict.fault}")
    best = max(verdicts, key=lambda verdict: (verdict.robust, verdict.gain))
    return _finished(best, np.where(recording.working, limits, 0), passed_over)


def _grid(actuators: ArrayLike) -> Array:
    mask = finite_array("actuators", actuators)
    if mask.ndim != 2 or not np.isin(mask, (0, 1)).all() or min(mask.shape) < 3 or not mask.any():
        raise InputError(
            f"actuators is {size_text(mask.shape)}; it must be a mask of 0 and 1, at least 3x3, "
            "with an actuator in it"
        )
    return mask.astype(bool)


def _routes(
    recording: Recording,
    sensor: Sensor | None,
    grid: Array | None,
    passed_over: list[str],
    progress: Progress,
) -> Iterator[Route]:
    """Yield the routes that can be taken, the best informed first, and note why others cannot."""
    if sensor is not None and grid is None:
        caution("valid is of no use without actuators, so each command is predicted on its own")
    if sensor is not None and grid is not None:
        progress("finding the mirror on the sensor")
        own, others = (
            recording.interaction[:, part]
            for part in (slice(recording.gridded), slice(recording.gridded, None))
        )
        if (registration := register(own, sensor, grid)) is None:
            caution(
                "interaction does not look like a Shack-Hartmann sensor's for these masks, so "
                "valid was not used; check the order of the slopes and of the actuators"
            )
            passed_over.append("the interaction is not local")
        else:
            cleaned = scipy.sparse.hstack(
                [registration.interaction, scipy.sparse.csr_array(others)], "csr"
            )
            recording = replace(
                recording, interaction=cleaned @ scipy.sparse.diags_array(recording.working * 1.0)
            )
            if objection := frozen_flow.objection(registration):
                passed_over.append(objection)
            elif route := frozen_flow.route(recording, registration, grid, progress):
                yield route
            else:
                passed_over.append("the slopes show no frozen flow")
    if grid is not None:
        progress("regressing each actuator on its neighbours")
        yield autoregression.on_grid(recording, grid)
    progress("regressing each command on its own past")
    yield autoregression.of_modes(recording)


def _finished(verdict: Verdict, limits: Array, passed_over: list[str]) -> Plan:
    route, recording = verdict.route, verdict.route.recording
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
