"""The routes that know nothing of the sensor: regress reconstructed commands on their own past."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from fastttkf.ao.learning.routes import SETTLING, Bench, Route, trial_frames, unlimited
from fastttkf.ao.learning.sensors.generic import reconstructors
from fastttkf.ao.learning.sensors.generic.reconstructors import Reconstructor
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.checks import Array, SparseMatrix
from fastttkf.identification.regression import least_squares
from fastttkf.methods.controller.compiler import Bank, Design

# An actuator on a grid has neighbours to learn from. A mode has only its own past, so keeps more.
_GRID_BANK = Bank.of((0.0, 0.5, 0.8, 0.92, 0.97, 0.995))
_MODE_BANK = Bank.of((0.0, 0.8, 0.92, 0.97, 0.995), lags=11)
# A radius in pitches, and the actuators within it.
_NEIGHBOURHOODS = ((2.3, 21), (1.5, 9), (1.0, 5))
_FRAMES_PER_WEIGHT = 8
_ASSUMED_NOISE = 1e-3  # beyond the measured one, over the variance of a frame's change
_TILE = 64  # commands, whose regressions share one product


def on_grid(bench: Bench) -> Route | None:
    """Return the route that regresses each actuator on those around it."""
    if bench.actuators is None:
        return None
    bench.progress("regressing each actuator on its neighbours")
    recording = bench.recording
    open_loop = recording.open_loop()
    places = np.argwhere(bench.actuators)
    found = reconstructors.on_grid(recording, open_loop, places)
    frames = open_loop.whole[: recording.training].sum()
    affordable = frames / _FRAMES_PER_WEIGHT / len(_GRID_BANK.inflow)
    radius = next((radius for radius, count in _NEIGHBOURHOODS if count < affordable), 0.0)
    groups = list(scipy.spatial.KDTree(places).query_ball_point(places, radius))
    groups += _alone(recording.interaction.shape[1])[len(places) :]

    def designs(factor: float) -> list[Design]:
        design = _design(recording, open_loop, found, found.basis, _GRID_BANK, groups, factor)
        return [design._replace(basis=found.offload)]

    return _route(recording, open_loop, found, designs, "any sensor and an actuator grid")


def of_modes(bench: Bench) -> Route:
    """Return the route that regresses each command, or each singular vector, on itself."""
    bench.progress("regressing each command on its own past")
    recording = bench.recording
    open_loop = recording.open_loop()
    found = reconstructors.of_modes(recording, open_loop)
    # Commands that look alike to the sensor share their noise, and cannot be taken one by one.
    sizes = np.linalg.norm(found.basis, axis=0)
    distinct = len(sizes) == recording.working.sum() and sizes.max() < 5 * np.median(sizes)

    def designs(factor: float) -> list[Design]:
        def design(mixing: Array) -> Design:
            return _design(
                recording, open_loop, found, mixing, _MODE_BANK, _alone(len(mixing)), factor
            )

        singular = design(np.eye(len(found.front)))._replace(basis=found.basis)
        return [design(found.basis), singular] if distinct else [singular]

    return _route(recording, open_loop, found, designs, "modes, each on its own")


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
) -> Design:
    """Return the design whose signals are these mixtures of the reconstructor's modes."""
    front = mixing @ found.front
    slopes = open_loop.slopes[: recording.training]
    signals = (front.astype(np.float32) @ slopes.T).astype(float)
    targets = mixing @ found.wanted(slopes) if found.poles.any() else signals
    fit = _regression(signals, targets, open_loop.whole, recording.delay, bank, groups, factor)
    return unlimited(recording, front, bank, signals.mean(axis=1), fit)


def _route(
    recording: Recording,
    open_loop: OpenLoop,
    found: Reconstructor,
    designs: Callable[[float], list[Design]],
    name: str,
) -> Route:
    """Return the route whose truth is each frame's own reconstruction."""
    matrix = found.basis @ found.front
    trial = trial_frames(recording)
    counted = SETTLING + np.flatnonzero(open_loop.whole[trial][SETTLING:])
    truth = found.wanted(open_loop.slopes[trial]).T[counted] @ found.basis.T
    white = found.white_noise(open_loop.noise)

    def error(applied: Array) -> float:
        left = float((((applied[counted] - truth) @ found.weights.T) ** 2).sum(axis=1).mean())
        # That truth has noise of its own, but not so well known that all of an error can go to it.
        return max(left - white, left / 10) + found.floor

    noise = math.sqrt(np.median(open_loop.noise[recording.residuals.alive]))
    findings = {"route": name, "slope_noise": noise}
    return Route(recording, open_loop, designs, lambda slopes: slopes @ matrix.T, error, findings)


def _regression(
    signals: Array,
    targets: Array,
    whole: Array,
    delay: float,
    bank: Bank,
    groups: list[list[int]],
    factor: float,
) -> SparseMatrix:
    """Return the map from the fields of each signal's group to its target `delay` frames later.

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
            future = (1 - late) * targets[own, times + ahead] + late * targets[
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
