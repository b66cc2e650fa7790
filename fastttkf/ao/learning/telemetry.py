"""A user's telemetry, checked, and the open-loop slopes that it stands for."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.ao.control.loops import on_mirror
from fastttkf.ao.mirror import is_global
from fastttkf.checks import (
    Array,
    SparseMatrix,
    counted,
    densified,
    is_sparse,
    real_array,
    refuse_dense,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.identification.general import as_record
from fastttkf.identification.regression import Record

FEWEST_FRAMES = 300
_HELD_OUT = 0.15  # of the frames
_MOST_HELD_OUT = 2_000_000  # frames times commands
# A column this much weaker than the usual one may be a dead actuator's.
_WEAK = 0.05


@dataclass(frozen=True)
class Recording:
    """Telemetry, with the commands in units that give their columns comparable sizes."""

    residuals: Record
    applied: Array | None  # (frames, commands): what was on the mirror, in those units
    interaction: Array | SparseMatrix  # zero for dead slopes and dead actuators
    units: Array  # of each command: the user's commands are ours times this
    working: Array  # which actuators
    gridded: int  # how many of them, the first ones, lie on a grid
    reference: Array
    delay: float

    @property
    def training(self) -> int:
        """The frames before the held-out ones."""
        frames = len(self.residuals.values)
        affordable = max(_MOST_HELD_OUT // self.interaction.shape[1], 400)
        return frames - min(round(_HELD_OUT * frames), 2000, affordable)

    def open_loop(self) -> "OpenLoop":
        """Return the slopes that a flat mirror would have left."""
        record = self.residuals
        first = 0 if self.applied is None else math.ceil(self.delay)
        slopes = np.empty(record.values.shape, np.float32)
        for start in range(0, len(slopes), 256):
            some = slice(start, start + 256)
            mirror = 0 if self.applied is None else self.applied[some] @ self.interaction.T
            slopes[some] = record.values[some] - self.reference - mirror
        slopes[:first] = np.nan
        slopes[:, ~record.alive] = 0
        gaps = np.isnan(slopes)
        whole = record.present & (gaps[:, record.alive].mean(axis=1) < 0.5)
        if whole[: self.training].sum() < 0.7 * FEWEST_FRAMES or whole[self.training :].sum() < 20:
            raise InputError(
                f"only {whole.sum()} of the {len(whole)} frames have both slopes and commands, "
                "or too few of the last ones, which are held out; record more"
            )
        # A gap holds the value before it, as it does in the loop.
        last = slopes[gaps.argmin(axis=0), np.arange(len(record.alive))]
        for k in np.flatnonzero(gaps.any(axis=1)):
            np.copyto(slopes[k], slopes[k - 1] if k else np.nan_to_num(last), where=gaps[k])
        return OpenLoop(slopes, gaps, whole, _white_noise(slopes, gaps))


@dataclass(frozen=True)
class OpenLoop:
    """Open-loop slopes."""

    slopes: Array  # (frames, slopes), with the gaps filled
    gaps: Array  # where those were
    whole: Array  # which frames are there for the most part
    noise: Array  # the variance of each slope's white noise


def _white_noise(slopes: Array, gaps: Array) -> Array:
    """Return the variance of the fourth difference in time over 70, where turbulence has none."""
    noise = np.empty(slopes.shape[1])
    for start in range(0, len(noise), 512):
        some = slice(start, start + 512)
        squares = np.diff(np.where(gaps[:, some], np.nan, slopes[:, some]), 4, axis=0) ** 2.0
        counts = np.isfinite(squares).sum(axis=0)
        noise[some] = np.nansum(squares, axis=0, dtype=float) / np.maximum(70 * counts, 1)
    return noise


def checked(
    slopes: ArrayLike,
    commands: ArrayLike | None,
    interaction: ArrayLike | SparseMatrix,
    gridded: int,
    reference: ArrayLike | None,
    delay: float,
) -> Recording:
    """Return the recording, or say what does not fit."""
    matrix = _matrix(interaction)
    p, m = matrix.shape
    if gridded > m:
        raise InputError(
            f"actuators has {gridded} true cells but interaction has {counted(m, 'column')}"
        )
    record = as_record(
        "slopes", slopes, p, f"interaction has {counted(p, 'row')}, one for each slope"
    )
    if len(record.values) < FEWEST_FRAMES:
        raise InputError(
            f"slopes has {len(record.values)} frames; at least {FEWEST_FRAMES} are needed"
        )
    matrix = scipy.sparse.diags_array(record.alive * 1.0) @ matrix
    units, working = _units(matrix, gridded)
    matrix = matrix @ scipy.sparse.diags_array(units * working)

    applied = None
    if commands is not None:
        sent = real_array("commands", commands)
        sent = sent.reshape(len(sent), -1) if sent.ndim and sent.size else sent
        if sent.shape != (len(record.values), m):
            raise InputError(
                f"commands is {size_text(sent.shape)}; it must be {len(record.values)}x{m}, "
                "with a row for each frame of slopes and a column for each of interaction"
            )
        if np.isinf(sent).any():
            raise InputError("commands holds infinity; write NaN for a frame that is not known")
        applied = on_mirror(np.where(working, sent / units, 0).astype(np.float32), delay)
    target = np.zeros(p) if reference is None else real_array("reference", reference).ravel()
    if target.size not in (1, p) or not np.isfinite(np.broadcast_to(target, p)[record.alive]).all():
        raise InputError(f"reference must hold {counted(p, 'finite number')}, one for each slope")
    target = np.where(record.alive, target, 0.0)
    recording = Recording(record, applied, matrix, units, working, gridded, target, delay)
    _check_sign(recording)
    return recording


def _check_sign(recording: Recording) -> None:
    """Refuse an interaction by which the recorded loop would have pushed the slopes outward."""
    if recording.applied is None:
        return
    ahead = math.floor(recording.delay)
    stop = min(len(recording.applied), 1000)
    answers = np.nan_to_num(np.diff(recording.applied[ahead:stop], axis=0))
    residuals = np.nan_to_num(recording.residuals.values[1 : stop - ahead] - recording.reference)
    seen = (residuals - residuals.mean(axis=0)) @ recording.interaction
    if np.vdot(answers, seen) > 0.3 * np.linalg.norm(answers) * np.linalg.norm(seen):
        raise InputError(
            "by this interaction the recorded commands would have made the slopes larger; it must "
            "satisfy slopes = turbulence + interaction @ commands, so try changing its sign"
        )


def _matrix(interaction: ArrayLike | SparseMatrix) -> Array | SparseMatrix:
    """Return the interaction in float64, with zeros where it was not measured."""
    if is_sparse(interaction):
        matrix = scipy.sparse.csr_array(interaction, dtype=np.float64, copy=True)
        values = matrix.data
    else:
        refuse_dense("interaction", np.shape(interaction))
        matrix = values = real_array("interaction", interaction).astype(np.float64)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"interaction is {size_text(matrix.shape)}; it must be slopes x commands")
    if np.isinf(values).any():
        raise InputError("interaction holds infinity; write NaN or 0 where it was not measured")
    values[np.isnan(values)] = 0
    return matrix


def _units(matrix: Array | SparseMatrix, gridded: int) -> tuple[Array, Array]:
    """Return the units that make a typical column's norm 1, and which actuators work.

    Those on a grid share one unit, since the ones at its rim are weak for a reason.
    """
    norms = np.sqrt((matrix * matrix).sum(axis=0))
    if not norms.any():
        raise InputError("interaction is zero for every slope that has a signal")
    working = norms > 0
    for column in np.flatnonzero(working & (norms < _WEAK * np.median(norms[working]))):
        values = matrix[:, [column]]
        working[column] = not _looks_like_noise(densified(values).ravel())
    if working[:gridded].any():
        norms[:gridded] = np.median(norms[:gridded][working[:gridded]])
    return 1 / np.where(norms > 0, norms, 1), working


def _looks_like_noise(column: Array) -> bool:
    """Tell a dead actuator from one in small units: it has no peak, and no order."""
    seen = column[column != 0]
    peaked = len(seen) < 24 or len(seen) * (seen**4).sum() > 5 * (seen @ seen) ** 2
    return not (peaked or is_global(seen))
