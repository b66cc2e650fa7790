"""The levels at which a guard falls back, from how both laws ran on the held-out frames."""

import math

import numpy as np

from fastttkf.ao.learning.routes import SETTLING
from fastttkf.ao.learning.validation import Verdict
from fastttkf.checks import Array
from fastttkf.methods.controller.compiler import Layered
from fastttkf.methods.controller.guard import Guard

# Times the mean energy. Seeing and starlight change by less, and an unstable loop by far more.
_RESIDUAL, _MOVE = 6.0, 25.0
_RAREST = 0.999  # of the frames stay below half of any alarm
_WILD = 2.0  # times the alarm, and twice the largest energy
_CROWD = (0.05, 0.3)  # the share of the commands at a limit
_WARMING = (30.0, 100.0)  # frames, for averages and for waves
_REACH = 3.0  # times the largest command


def guard_of(verdict: Verdict, low: Array, high: Array) -> Guard:
    """Return the guard for limits from the flat. All is in the recording's units."""
    trial, recording = verdict.trial, verdict.trial.recording
    laws = [law for law in (verdict.cautious, verdict.design) if law is not None]
    runs = [
        [each[SETTLING:].astype(float) for each in trial.run(law, recording.plant)] for law in laws
    ]
    centre = runs[0][0].mean(axis=0)
    spread = np.max([np.mean((residuals - centre) ** 2, axis=0) for residuals, _ in runs], axis=0)
    live = recording.residuals.alive & (spread > 0)
    # Slopes that the loop holds very still must not have it fall back on rounding alone.
    spread += 1e-10 * np.square(trial.route.open_loop.slopes[-SETTLING:], dtype=float).mean(axis=0)
    weights = np.divide(1, np.sqrt(spread * live.sum()), out=np.zeros(len(live)), where=live)

    def energies(slopes: Array) -> Array:
        return ((slopes * weights) ** 2).sum(axis=1)

    residuals = [energies(each - centre) for each, _ in runs]
    moves = [energies(np.diff(applied, axis=0) @ recording.interaction.T) for _, applied in runs]
    alarm, applied = _alarm(residuals, _RESIDUAL), runs[-1][1]
    crowds = (((applied < low) | (applied > high)) & recording.working).mean(axis=1)
    largest = abs(applied if recording.sent is None else np.nan_to_num(recording.sent)).max()
    return Guard(
        weights,
        centre + recording.reference,
        np.full(len(low), _REACH * max(largest, abs(applied).max(), math.ulp(1))),
        trusted=float(verdict.design is not None),
        residual=alarm,
        move=_alarm(moves, _MOVE),
        warming=_WARMING[isinstance(verdict.design, Layered)],
        crowd=min(_CROWD[0] + 2 * float(crowds.max()), _CROWD[1]),
        wild=_WILD * max(alarm, 2 * float(np.max(residuals))),
    )


def _alarm(runs: list[Array], margin: float) -> float:
    return float(
        max(max(margin * run.mean(), 2 * np.quantile(run, _RAREST), 1e-20) for run in runs)
    )
