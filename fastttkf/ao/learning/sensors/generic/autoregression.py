"""The routes that know nothing of the sensor: regress reconstructed commands on their own past."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from fastttkf.ao.control.loops import on_mirror
from fastttkf.ao.learning import vibrations
from fastttkf.ao.learning.routes import SETTLING, Bench, Judge, Route, trial_frames
from fastttkf.ao.learning.sensors.generic import reconstructors
from fastttkf.ao.learning.sensors.generic.reconstructors import Reconstructor
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.checks import Array, SparseMatrix
from fastttkf.identification.regression import least_squares
from fastttkf.methods.controller.compiler import Bank, Mapped

# An actuator on a grid has neighbours to learn from. A mode has only its own past, so keeps more.
_GRID_BANK = Bank.of((0.0, 0.5, 0.8, 0.92, 0.97, 0.995))
_MODE_BANK = Bank.of((0.0, 0.8, 0.92, 0.97, 0.995), lags=11)
# A radius in pitches, and the actuators within it.
_NEIGHBOURHOODS = ((2.3, 21), (1.5, 9), (1.0, 5))
_FRAMES_PER_WEIGHT = 8
_ASSUMED_NOISE = 1e-3  # beyond the measured one, over the variance of a frame's change
_COPIED = 0.5  # the recorded loop's share in the modes that are in doubt
_TILE = 64  # commands, whose regressions share one product


def on_grid(bench: Bench) -> Route | None:
    """Return the route that regresses each actuator on those around it."""
    if bench.actuators is None:
        return None
    bench.progress("regressing each actuator on its neighbours")
    recording = bench.recording
    open_loop = recording.open_loop()
    places = bench.actuators.places
    found = reconstructors.on_grid(recording, open_loop, places)
    frames = open_loop.whole[: recording.training].sum()
    affordable = frames / _FRAMES_PER_WEIGHT / len(_GRID_BANK.inflow)
    radius = next((radius for radius, count in _NEIGHBOURHOODS if count < affordable), 0.0)
    groups = list(scipy.spatial.KDTree(places).query_ball_point(places, radius))
    groups += _alone(recording.interaction.shape[1])[len(places) :]

    def designs(factor: float, hedge: int) -> list[Mapped]:
        near = _alone(len(groups)) if hedge else groups  # Its own past does not show the wind.
        design = _design(recording, open_loop, found, found.basis, _GRID_BANK, near, factor)
        return [design._replace(basis=found.offload)]

    return _route(recording, open_loop, found, designs, 2, "any sensor and an actuator grid")


def of_modes(bench: Bench) -> Route:
    """Return the route that regresses each command, or each singular vector, on itself."""
    bench.progress("regressing each command on its own past")
    recording = bench.recording
    open_loop = recording.open_loop()
    found = reconstructors.of_modes(recording, open_loop)
    # Commands that look alike to the sensor share their noise, and cannot be taken one by one.
    sizes = np.linalg.norm(found.basis, axis=0)
    distinct = len(sizes) == recording.working.sum() and sizes.max() < 5 * np.median(sizes)
    # What the sensor hardly sees may be a large error or none. There it leans on the recorded loop.
    copied = np.empty((0, len(open_loop.slopes)))
    if found.doubtful and recording.sent is not None:
        sent, own = recording.held_commands(), slice(found.doubtful)
        if np.ptp(sent, axis=0).any():
            recorded = np.linalg.pinv(found.basis)[own] @ sent.T
            copied = _COPIED * recorded + (1 - _COPIED) * found.front[own] @ open_loop.slopes.T

    def designs(factor: float, _: int) -> list[Mapped]:
        def design(mixing: Array) -> Mapped:
            groups = _alone(len(mixing))
            return _design(recording, open_loop, found, mixing, _MODE_BANK, groups, factor, copied)

        singular = design(np.eye(len(found.front)))._replace(basis=found.basis)
        if len(copied):
            return [singular]
        if recording.modes is not None:
            own = design(np.linalg.lstsq(recording.modes, found.basis)[0])
            return [own._replace(basis=recording.modes), singular]
        return [design(found.basis), singular] if distinct else [singular]

    return _route(recording, open_loop, found, designs, 1, "modes, each on its own", copied)


def _alone(count: int) -> list[list[int]]:
    return [[k] for k in range(count)]


def _design(
    recording: Recording,
    open_loop: OpenLoop,
    found: Reconstructor,
    mixing: Array,
    bank: Bank,
    groups: list[list[int]],
    factor: float,
    copied: Array | tuple[()] = (),
) -> Mapped:
    """Return the design whose signals are these mixtures of the reconstructor's modes.

    The first of them are not predicted, but turned into the rows of `copied`.
    """
    front = mixing @ found.front
    slopes = open_loop.slopes[: recording.training]
    signals = (front.astype(np.float32) @ slopes.T).astype(float)
    fit = _regression(signals, open_loop.whole, recording.plant.lead, bank, groups, factor)
    for k, wanted in enumerate(copied):
        fields = bank.run(signals[k : k + 1], signals[k : k + 1].mean(axis=1))[0, :, SETTLING:]
        weights = least_squares(
            fields @ fields.T, fields @ wanted[SETTLING : recording.training], ridge=1e-6
        )
        fit.data[fit.indptr[k] : fit.indptr[k + 1]] = weights.ravel()
    return Mapped(front, bank, signals.mean(axis=1), fit)


def _route(
    recording: Recording,
    open_loop: OpenLoop,
    found: Reconstructor,
    designs: Callable[[float, int], list[Mapped]],
    hedges: int,
    name: str,
    copied: Array | tuple[()] = (),
) -> Route:
    """Return the route whose truth is each frame's own reconstruction."""
    modes, trial = open_loop.slopes @ found.front.T.astype(np.float32), trial_frames(recording)
    commands = modes @ found.basis.T
    for k, wanted in enumerate(copied):
        modes[:, k] = on_mirror(wanted, *recording.plant[:2])
    overlaps = found.weights.T @ found.weights
    white = found.white_noise(open_loop.noise)
    judge = Judge(
        modes[trial] @ found.basis.T, open_loop.whole[trial], overlaps, white, found.floor
    )
    noise = math.sqrt(np.median(open_loop.noise[recording.residuals.alive]))
    lines = vibrations.find(commands[: recording.training])
    return Route(
        recording, open_loop, designs, hedges, lines, judge, {"route": name, "slope_noise": noise}
    )


def _regression(
    signals: Array,
    whole: Array,
    delay: float,
    bank: Bank,
    groups: list[list[int]],
    factor: float,
) -> SparseMatrix:
    """Return the map from the fields of each signal's group to itself `delay` frames later.

    It is fitted to differences from the slowest average, so that a constant passes unchanged.
    """
    count, frames = signals.shape
    fields = len(bank.inflow)
    slowest = int(bank.transition.diagonal().argmax())
    ahead = math.floor(delay)
    late = delay % 1
    contrasts = np.delete(np.eye(fields) - np.eye(fields)[slowest], slowest, axis=0)
    times = np.arange(min(frames // 10, 100), frames - ahead - 1)
    times = times[whole[times] & whole[times + ahead]]
    overlaps = scipy.linalg.solve_discrete_lyapunov(
        bank.transition, np.outer(bank.inflow, bank.inflow)
    )
    assumed = _ASSUMED_NOISE * factor**2 * np.diff(signals).var(axis=1) * len(times)

    values = []
    columns = []
    for first in range(0, count, _TILE):
        members = np.unique(np.concatenate(groups[first : first + _TILE]))
        memory = bank.run(signals[members], signals[members].mean(axis=1))[..., times]
        features = contrasts @ memory
        alone = len(members) == len(groups[first : first + _TILE])
        flat = features.reshape(-1, len(times))
        shared = None if alone else flat @ flat.T
        for own in range(first, min(first + _TILE, count)):
            near = np.searchsorted(members, groups[own])
            rows = np.add.outer(near * (fields - 1), np.arange(fields - 1)).ravel()
            future = (1 - late) * signals[own, times + ahead] + late * signals[
                own, times + ahead + 1
            ]
            gram = flat[rows] @ flat[rows].T if shared is None else shared[np.ix_(rows, rows)]
            gram = gram + np.kron(np.diag(assumed[groups[own]]), contrasts @ overlaps @ contrasts.T)
            right = flat[rows] @ (future - memory[np.searchsorted(members, own), slowest])
            weights = least_squares(gram, right, ridge=1e-10).reshape(len(near), -1) @ contrasts
            weights[groups[own].index(own), slowest] += 1
            values.append(weights.ravel())
            columns.append(np.add.outer(groups[own], np.arange(fields) * count).ravel())
    starts = np.cumsum([0, *map(len, values)])
    return scipy.sparse.csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), (count, fields * count)
    )
