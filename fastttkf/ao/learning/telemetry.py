"""A user's telemetry, checked, and the open-loop slopes that it stands for."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.ao.control.loops import on_mirror
from fastttkf.ao.learning.arguments import for_each, modes_of
from fastttkf.ao.learning.wild import without_wild
from fastttkf.ao.mirror import is_global
from fastttkf.checks import (
    Array,
    SparseMatrix,
    counted,
    densified,
    finite_array,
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
_LARGE = 2**24  # entries, from which an interaction in float32 stays so
_PROBES = 150  # columns of the interaction
_UNMADE, _FEWEST_UNMADE, _SWEEPS = 96, 8, 30


class Plant(NamedTuple):
    """How the slopes answer the commands: gain · interaction @ `loops.on_mirror`."""

    delay: float
    lag: float = 0.0
    gain: float = 1.0

    @property
    def lead(self) -> float:
        """The frames by which the mirror trails a command that changes slowly."""
        return self.delay + self.lag / (1 - self.lag)


@dataclass(frozen=True)
class Recording:
    """Telemetry, with the commands in units that give their columns comparable sizes."""

    residuals: Record
    sent: Array | None  # (frames, commands): from the flat, in those units
    interaction: Array | SparseMatrix  # with the plant's gain; zero for what is dead
    units: Array  # of each command: the user's commands are ours times this
    working: Array  # which actuators
    gridded: int  # how many of them, the first ones, have a known place
    modes: Array | None  # (commands, modes), if only these may be sent
    reference: Array
    flat: Array  # in the user's units
    plant: Plant
    wild: int  # the number of values that were left out

    @property
    def training(self) -> int:
        """The frames before the held-out ones."""
        frames = len(self.residuals.values)
        affordable = max(_MOST_HELD_OUT // self.interaction.shape[1], 400)
        return frames - min(round(_HELD_OUT * frames), 2000, affordable)

    def on(self, plant: Plant) -> "Recording":
        """Return the same telemetry, as that of another plant."""
        factor = plant.gain / self.plant.gain
        return replace(
            self,
            interaction=self.interaction if factor == 1 else factor * self.interaction,
            plant=plant,
        )

    def around(self, level: Array) -> "Recording":
        """Return the same telemetry, with the flat moved by this much."""
        assert self.sent is not None
        sent = self.sent - level.astype(np.float32)
        return replace(self, sent=sent * self.working, flat=self.flat + level * self.units)

    def probed(self, frames: int) -> tuple[Array, Array, Array]:
        """Return the last residuals, some columns of D, and the commands' slopes along those."""
        assert self.sent is not None
        working = np.flatnonzero(self.working)
        probes = densified(self.interaction[:, working[:: math.ceil(len(working) / _PROBES)]])
        slopes = self.residuals.values[-frames:] - self.reference.astype(np.float32)
        moves = self.sent[-frames:] @ (self.interaction.T @ probes)
        return np.where(self.residuals.alive, slopes, 0), probes, moves

    def unmade_patterns(self) -> Array:
        """Return random patterns of the live slopes that no commands make, or none if few exist."""
        D, alive = self.interaction, self.residuals.alive[:, None]
        left = np.random.default_rng(0).standard_normal((len(alive), _UNMADE), np.float32) * alive
        way, last = 0.0, 1.0
        for _ in range(_SWEEPS):  # of conjugate gradients, since D may be too large to factor
            pull = D.T @ left
            size = np.square(pull, dtype=float).sum(axis=0) + 1e-300
            way, last = pull + (size / last).astype(np.float32) * way, size
            made = D @ way * alive
            left -= made * (size / (np.square(made, dtype=float).sum(axis=0) + 1e-300))
        return left if np.square(left).sum(axis=0).mean() > _FEWEST_UNMADE else left[:, :0]

    def held_commands(self) -> Array:
        """Return the commands, with the last ones in place of any that are not known."""
        assert self.sent is not None
        return _held(self.sent.copy(), np.isnan(self.sent))

    def _applied(self) -> Array | None:
        """Return what was on the mirror, and NaN while that is not known."""
        if self.sent is None:
            return None
        (delay, lag, _), unknown = self.plant, np.isnan(self.sent)
        sent = self.held_commands()
        applied = on_mirror(sent - sent[0], delay, lag) + sent[0]
        applied[on_mirror(np.where(unknown.any(axis=1), 1.0, 0.0), delay) > 0] = np.nan
        applied[: math.ceil(self.plant.lead)] = np.nan
        return applied

    def open_loop(self) -> "OpenLoop":
        """Return the slopes that a flat mirror would have left."""
        record, applied = self.residuals, self._applied()
        slopes = np.empty(record.values.shape, np.float32)
        for start in range(0, len(slopes), 256):
            some = slice(start, start + 256)
            mirror = 0 if applied is None else applied[some] @ self.interaction.T
            slopes[some] = record.values[some] - self.reference - mirror
        slopes[:, ~record.alive] = 0
        gaps = np.isnan(slopes)
        whole = record.present & (gaps[:, record.alive].mean(axis=1) < 0.5)
        if whole[: self.training].sum() < 0.7 * FEWEST_FRAMES or whole[self.training :].sum() < 20:
            raise InputError(
                f"only {whole.sum()} of the {len(whole)} frames have both slopes and commands, "
                "or too few of the last ones, which are held out; record more"
            )
        return OpenLoop(_held(slopes, gaps), gaps, whole, _white_noise(slopes, gaps))


@dataclass(frozen=True)
class OpenLoop:
    """Open-loop slopes."""

    slopes: Array  # (frames, slopes), with the gaps filled
    gaps: Array  # where those were
    whole: Array  # which frames are there for the most part
    noise: Array  # the variance of each slope's white noise


def _held(frames: Array, gaps: Array) -> Array:
    """Fill each gap with the value before it, as the loop does."""
    first = np.nan_to_num(frames[gaps.argmin(axis=0), np.arange(frames.shape[1])])
    for k in np.flatnonzero(gaps.any(axis=1)):
        np.copyto(frames[k], frames[k - 1] if k else first, where=gaps[k])
    return frames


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
    *,
    modes: ArrayLike | None,
    gridded: int,
    reference: ArrayLike | None,
    flat: ArrayLike | None,
    delay: float,
) -> Recording:
    """Return the recording, or say what does not fit. Without a flat, the mean stands for it."""
    matrix, basis = _matrix(interaction), None
    if modes is not None:
        basis, coefficients = modes_of(modes, matrix.shape[1])
        matrix = matrix @ coefficients
    p, m = matrix.shape
    if gridded > m:
        has = f"interaction has {counted(m, 'column')}" if basis is None else f"modes has {m} rows"
        raise InputError(f"actuators has {gridded} true cells or positions but {has}")
    record = as_record(
        "slopes", slopes, p, f"interaction has {counted(p, 'row')}, one for each slope"
    )
    if len(record.values) < FEWEST_FRAMES:
        raise InputError(
            f"slopes has {len(record.values)} frames; at least {FEWEST_FRAMES} are needed"
        )
    values, wild = without_wild(record.values)
    record = Record("slopes", values) if wild else record
    matrix = _scaled(matrix, record.alive[:, None])
    units, working = _units(matrix, gridded if basis is None else m)
    if basis is not None:
        working = np.asarray(basis.any(axis=1))
    matrix = _scaled(matrix, units * working)

    level, sent = for_each("flat", 0 if flat is None else finite_array("flat", flat), m), None
    if commands is not None:
        sent, more = without_wild(_commands(commands, len(record.values), m))
        wild += more
        if flat is None:
            level = np.nansum(sent, axis=0, dtype=float) / np.isfinite(sent).sum(axis=0).clip(1)
        sent = np.where(working, (sent - level) / units, 0).astype(np.float32)
    target = np.zeros(p) if reference is None else real_array("reference", reference).ravel()
    if target.size not in (1, p) or not np.isfinite(np.broadcast_to(target, p)[record.alive]).all():
        raise InputError(f"reference must hold {counted(p, 'finite number')}, one for each slope")
    target = np.where(record.alive, target, 0.0)
    return Recording(
        record, sent, matrix, units, working, gridded, basis, target, level, Plant(delay), wild
    )


def _commands(commands: ArrayLike, frames: int, count: int) -> Array:
    sent = real_array("commands", commands)
    sent = sent.reshape(len(sent), -1) if sent.ndim and sent.size else sent
    if sent.shape != (frames, count):
        raise InputError(
            f"commands is {size_text(sent.shape)}; it must be {frames}x{count}, with a row for "
            "each frame of slopes, and a column for each of interaction, or each row of modes"
        )
    if np.isinf(sent).any():
        raise InputError("commands holds infinity; write NaN for a frame that is not known")
    return sent


def _matrix(interaction: ArrayLike | SparseMatrix) -> Array | SparseMatrix:
    """Return a copy of the interaction, with zeros where it was not measured."""
    if is_sparse(interaction):
        matrix = scipy.sparse.csr_array(interaction, dtype=np.float64, copy=True)
        values = matrix.data
    else:
        refuse_dense("interaction", np.shape(interaction))
        given = real_array("interaction", interaction)
        single = given.size > _LARGE and given.dtype == np.float32
        matrix = values = given.astype(np.float32 if single else np.float64)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"interaction is {size_text(matrix.shape)}; it must be slopes x commands")
    if np.isinf(values).any():
        raise InputError("interaction holds infinity; write NaN or 0 where it was not measured")
    values[np.isnan(values)] = 0
    return matrix


def _scaled(matrix: Array | SparseMatrix, factors: Array) -> Array | SparseMatrix:
    """Return the matrix times a row or a column of factors. A dense one is changed in place."""
    if is_sparse(matrix):
        return scipy.sparse.csr_array(matrix * factors)
    return np.multiply(matrix, factors, out=matrix, casting="same_kind")


def column_energies(matrix: Array | SparseMatrix) -> Array:
    """Return the squared norm of each column."""
    return (
        (matrix * matrix).sum(axis=0)
        if is_sparse(matrix)
        else np.einsum("ij,ij->j", matrix, matrix, dtype=float)
    )


def _units(matrix: Array | SparseMatrix, gridded: int) -> tuple[Array, Array]:
    """Return the units that make a typical column's norm 1, and which actuators work.

    Those on a grid share one unit, since the ones at its rim are weak for a reason.
    """
    norms = np.sqrt(column_energies(matrix))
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
