"""The route for any sensor whose mirror has known places: a model of the layers and of that mirror.

    slopes = interaction @ (the commands that make the phase) + noise

The noise is what the sensor aliases, and its own. Its spectrum in time shows in the slopes that the
mirror cannot make. A frozen layer moves as a whole and that noise does not, which parts the two.
"""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.spatial

from fastttkf.ao import mirror
from fastttkf.ao.learning import spectra, wiener, winds
from fastttkf.ao.learning.routes import Bench, Route
from fastttkf.ao.learning.sensors.generic import reconstructors
from fastttkf.ao.learning.spectra import PERIOD, Flow
from fastttkf.ao.learning.telemetry import OpenLoop
from fastttkf.ao.mirror import SAMPLES
from fastttkf.checks import Array, densified
from fastttkf.methods.controller.compiler import Bank

_MOST_ACTUATORS = 700
_POLES = (0.0, 0.5, 0.8, 0.9, 0.95, 0.98)
_COUPLINGS = (0.1, 0.17, 0.25, 0.33, 0.42)  # of neighbouring actuators, of which one is chosen
_MARGIN = 2  # pitches of an endless mirror, for which the actuators at the rim must stand in
_QUIETEST = 2.5e-4  # noise that is assumed, over the variance of a slope
_STATIC = 0.05  # the variance of each actuator's static error, in a layer of unit strength
_NOISIER = 8.0  # than it is, for the winds, since that response is only a guess
_DOUBT = 1.45  # times the error that the model admits, since the sensor is unknown


def route(bench: Bench) -> Route | None:
    """Find the layers in the commands that would cancel each frame."""
    recording, actuators = bench.recording, bench.actuators
    if actuators is None or not bench.bumps or not 20 <= len(actuators.places) <= _MOST_ACTUATORS:
        return None
    bench.progress("estimating the winds on the mirror")
    places, open_loop = actuators.places, recording.open_loop()
    static = reconstructors.on_grid(recording, open_loop, places)
    spare = recording.interaction.shape[1] - len(places)
    if spare and (
        static.offload is None or not static.offload[len(places) :, : len(places)].any(axis=1).all()
    ):
        bench.passed_over.append("another mirror makes shapes that the first cannot")
        return None
    D = densified(recording.interaction)[:, : len(places)]
    front, noise = _signals(D, open_loop, recording.residuals.alive, recording.training)
    seen, signals = front @ D, open_loop.slopes[: recording.training] @ front.T
    lit = np.minimum((D**2).sum(axis=0) / np.quantile((D**2).sum(axis=0), 0.75), 1)
    surface = max(
        (_Surface(places, lit, coupling) for coupling in _COUPLINGS),
        key=lambda each: each.likelihood(seen, signals, noise[0, 0] + 1),
    )
    plain = surface.plain_fit(seen, signals, noise[0, 0] + 1)
    sky = _sky(signals, open_loop.whole[: recording.training], places, lit, surface, plain)
    if sky is None:
        bench.passed_over.append("the commands show no frozen flow")
        return None
    scale = surface.strength(seen, signals, noise[0, 0] + 1) / sky.strength
    sky = sky._replace(layers=[each._replace(weight=scale * each.weight) for each in sky.layers])

    def padded(matrix: Array) -> Array:
        """Give the other mirrors their share of some commands."""
        whole = np.pad(matrix, ((0, spare), (0, 0)))
        return whole if static.offload is None else static.offload @ whole

    def moments(flow: Flow) -> wiener.Moments:
        count, through = len(_POLES), seen @ surface.standing_in
        memory = np.kron(noise, np.eye(len(seen))).reshape(count, len(seen), count, -1)
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            memory[i, :, j] += (
                through @ surface.covariance(flow.pair(i, j), flow.strength) @ through.T
            )
            memory[j, :, i] = memory[i, :, j].T
        commands = [
            np.hstack(
                [
                    padded(surface.standing_in @ surface.covariance(own, flow.strength) @ through.T)
                    for own in lead
                ]
            )
            for lead in flow.leads
        ]
        return wiener.Moments(memory.reshape(count * len(seen), -1), np.array(commands))

    alike = np.hstack([np.eye(len(places)), static.equivalents])
    total = sky.strength * np.vdot(surface.overlaps, surface.prior)
    model = wiener.Model(
        _POLES,
        moments,
        np.ones(len(seen)),
        front,
        alike.T @ surface.overlaps @ alike,
        total,
        padded(plain),
        _DOUBT,
    )
    findings = {
        "route": "any sensor and an actuator grid, with winds",
        "slope_noise": math.sqrt(np.median(open_loop.noise[recording.residuals.alive])),
        "winds": winds.described(sky.layers, "pitches"),
        "actuator_coupling": surface.coupling,
    }
    return wiener.route(recording, open_loop, sky, model, findings)


def _signals(D: Array, open_loop: OpenLoop, alive: Array, frames: int) -> tuple[Array, Array]:
    """Return the directions that the mirror moves, and the aliasing's covariance in their memory.

    Both are in units of the sensor's white noise.
    """
    slopes = open_loop.slopes[max(frames - 3000, 0) : frames].astype(float)
    slopes -= slopes.mean(axis=0)
    directions = scipy.linalg.orth(D, 1e-4)
    spare = int(alive.sum()) - directions.shape[1]
    white = max(open_loop.noise[alive].mean(), _QUIETEST * slopes[:, alive].var(axis=0).mean())
    aliased = np.zeros((len(_POLES),) * 2)
    if spare > 0:
        some = np.flatnonzero(alive)[:: alive.sum() // 300 + 1]
        beyond = slopes[:, some] - slopes @ directions @ directions[some].T
        fields = Bank.of(_POLES).run(beyond.T, np.zeros(len(some)))
        aliased = np.einsum("sik,sjk->ij", fields, fields) / beyond.size * alive.sum() / spare
        aliased -= open_loop.noise[alive].mean() * spectra.noise_overlaps(_POLES)
        # What is left of a covariance after a subtraction need not be one.
        sizes, axes = scipy.linalg.eigh(aliased, spectra.noise_overlaps(_POLES))
        aliased = np.linalg.inv(axes).T * sizes.clip(0) @ np.linalg.inv(axes)
    return directions.T / math.sqrt(white), reconstructors.ALIASED_SHARE * aliased / white


class _Surface:
    """A mirror of Gaussian bumps, which stands in for an endless one over the pupil."""

    def __init__(self, places: Array, lit: Array, coupling: float) -> None:
        self.coupling, self.sharpness = coupling, -math.log(coupling)
        places = places + _MARGIN
        size = math.ceil(places.max()) + _MARGIN
        around = np.argwhere(np.ones((size + 1,) * 2))
        away = scipy.spatial.KDTree(places).query(around)[0]
        endless = np.vstack([places, around[(away > 0.8) & (away < _MARGIN + 0.9)]])
        shapes = mirror.influence_functions(endless, self.sharpness, size).toarray()
        own = shapes[:, : len(places)]
        cover = own @ lit / np.quantile(own.sum(axis=1), 0.9)
        weights = np.clip(3 * cover - 1, 1e-3, 1) * (own.sum(axis=1) > 0.01)
        inside = weights > 0
        self.overlaps, fit = wiener.fitting(own[inside], weights[inside] / weights.sum(), 1e-5)
        self.standing_in = fit @ shapes[inside]
        points = np.rint(SAMPLES * endless).astype(int).T
        self._apart = tuple(np.subtract.outer(line, line) % (SAMPLES * PERIOD) for line in points)
        self._power = spectra.unit_power() * spectra.mirror_fit(self.sharpness) ** 2
        self.prior = self.standing_in @ self.covariance(np.ones(1), 1.0) @ self.standing_in.T

    def covariance(self, spectrum: Array, strength: float) -> Array:
        """Return that between the endless mirror's commands, for a spectrum of a `Flow`."""
        table = spectra.by_offset(spectrum * self._power)
        return table[self._apart] + _STATIC * strength * np.eye(len(self._apart[0]))

    def strength(self, seen: Array, signals: Array, noise: float) -> float:
        """Return the turbulence's, from the directions that lie well above the noise."""
        sizes, axes = np.linalg.eigh(seen @ self.prior @ seen.T)
        ratios = np.maximum(np.mean((signals[::5] @ axes) ** 2, axis=0) - noise, 1e-3) / sizes.clip(
            1e-300
        )
        return float(np.median(ratios[len(ratios) // 4 :]))

    def _covariance_of_signals(
        self, seen: Array, signals: Array, noise: float
    ) -> tuple[Array, Array]:
        cross = self.strength(seen, signals, noise) * seen @ self.prior
        return cross, cross @ seen.T + noise * np.eye(len(seen))

    def likelihood(self, seen: Array, signals: Array, noise: float) -> float:
        """Return the logarithm of that of single frames."""
        root = np.linalg.cholesky(self._covariance_of_signals(seen, signals, noise)[1])
        white = scipy.linalg.solve_triangular(
            root, (signals[::5] - signals.mean(axis=0)).T, lower=True
        )
        return float(-np.log(root.diagonal()).sum() - (white**2).sum(axis=0).mean() / 2)

    def plain_fit(self, seen: Array, signals: Array, noise: float) -> Array:
        """Return the best map from one frame's signals to the commands that cancel it."""
        cross, own = self._covariance_of_signals(seen, signals, noise)
        return -np.linalg.solve(own, cross).T


def _sky(
    signals: Array, whole: Array, places: Array, lit: Array, surface: _Surface, plain: Array
) -> winds.Sky | None:
    """Return the layers that the curvature of the plain fit's phase shows."""
    size = math.ceil(places.max() - 1e-6) + 1
    cells = np.argwhere(np.ones((size, size)))
    away, nearest = scipy.spatial.KDTree(places).query(cells)
    known = ((away < 0.75) & (lit[nearest] > 0.2)).reshape(size, size)
    phase = np.exp(-surface.sharpness * scipy.spatial.distance.cdist(cells, places) ** 2)
    # Along the diagonals, which passes little of the finest ripples: those are mostly aliasing.
    corners = np.array([[0.5, 0, 0.5], [0, -2, 0], [0.5, 0, 0.5]])
    inside = scipy.ndimage.binary_erosion(known, corners != 0)
    bends = scipy.ndimage.correlate(phase.reshape(size, size, -1), corners[..., None])
    bends = bends.reshape(size**2, -1) * inside.reshape(-1, 1)
    # Any sensor is taken to alias about as a Shack-Hartmann sensor does.
    true = spectra.frequencies(winds.PERIOD)
    seeming = [(each + 0.5) % 1 - 0.5 for each in true]
    sizes = [np.linalg.norm(spectra.gradients(*each), axis=0) for each in (true, seeming)]
    response = 2 * (1 - np.cos(2 * np.pi * true[0]) * np.cos(2 * np.pi * true[1]))
    response *= sizes[0] / (sizes[1] + 1e-9)
    noise = _NOISIER * ((bends @ plain) ** 2).sum() / max(inside.sum(), 1)
    curvature = (signals @ (bends @ plain).T).reshape(-1, size, size)
    return winds.estimate(curvature, inside, whole, response, noise)
