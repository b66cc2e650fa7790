"""The route for a large Shack-Hartmann sensor: the layered Kalman filter of methods/controller.

The filter itself, with no lead, stands in for the truth. How far that is off comes from a
rehearsal on simulated turbulence of the sky that was found.
"""

import itertools
import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.spatial

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning import vibrations, winds
from fastttkf.ao.learning.routes import (
    SETTLING,
    Judge,
    Route,
    open_filter,
    open_response,
    trial_frames,
)
from fastttkf.ao.learning.sensors.shack_hartmann import rim, waves, whole_map
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration
from fastttkf.ao.learning.telemetry import OpenLoop, Plant, Recording
from fastttkf.ao.mirror import SAMPLES, lit_points
from fastttkf.ao.simulation.scene import mean_gradients
from fastttkf.ao.simulation.simulator import Simulator
from fastttkf.ao.solvers import solver
from fastttkf.checks import Array, SparseMatrix, densified
from fastttkf.kernels import fourier
from fastttkf.methods.controller.compiler import Layered
from fastttkf.runtime.filter import runner_of
from fastttkf.runtime.interfaces import Findings, Progress

_MOST_LAYERS = 8
_FOLLOW = 0.5  # the share of a wind's error that one round corrects
_ITERATIONS = 60  # of the recursion for the gains. More gain 2%, and fewer lose 5%
_FOLLOWED = 1500  # frames of the record, over which the winds are refined
_REHEARSED = 250  # frames, after those for settling
_NEGLIGIBLE = 3e-3  # of the interaction's peak
_INNER = 3.0  # pitches, from any gap in the mirror or the sensor
_SMOOTHING, _RIDGE = 1e-3, 1e-6  # of a plain fit, over a typical column's squared norm


class _Designer:
    """Makes the filter for any sky, on one bench."""

    def __init__(
        self, recording: Recording, registration: Registration, alive: Array, noise: float
    ) -> None:
        self._registration, self._noise = registration, noise
        self.size = size = waves.grid_size(len(registration.sensor.valid))
        working = recording.working[: recording.gridded]
        self.spare = len(recording.working) - recording.gridded
        valid = registration.sensor.valid
        surface = rim.Surface(registration, working, whole_map.pupil_weights(valid))
        #: For scoring, only what is surely lit counts.
        self.surface = rim.Surface(registration, working, lit_points(valid).ravel() * 1.0)
        lit = waves.lit_cells(registration, alive, size)
        fit = rim.fit(registration, surface, working, lit)
        piston = fit[:, 2 * size**2 :].sum(axis=1)
        fit = fit[:, np.argsort(fourier.places(size).ravel())]

        # The filter takes the mirror's share out of the slopes as its own sensor would see it. A
        # fault of the real one then acts on the residual alone, and not on the whole turbulence.
        trimmed = _trimmed(registration.modelled, registration.places)
        self.ideal = trimmed @ scipy.sparse.diags_array(working * 1.0)
        others = densified(recording.interaction[:, recording.gridded :])
        self.interaction = scipy.sparse.hstack([self.ideal, others], "csr")
        self._solve = solver(self.ideal.T @ self.ideal + _smoothing(registration.places))
        self.equivalents = np.empty((len(working), 0))
        if self.spare:
            shapes = whole_map.smooth_shapes(registration, others, alive)
            self.equivalents = -surface.best(shapes.T).T
        gaps = np.vstack(
            [np.argwhere(~lit.all(axis=0)) + 0.5 - rim.INSET, registration.places[~working]]
        )
        self._inner = scipy.spatial.KDTree(gaps).query(registration.places)[0] > _INNER
        self._arrays: dict[str, Array | SparseMatrix] = {
            "spreader": waves.spreader(registration, alive, lit),
            "reader": waves.reader(registration, alive, size),
            "fit": scipy.sparse.vstack(
                [fit, scipy.sparse.csr_array((self.spare, fit.shape[1]))], "csr"
            ),
            "trade": self._trades(surface.at_rim, piston),
        }

    def _trades(self, votes: Array, piston: Array) -> Array:
        """Return the pairs that drop the piston, and offload to each other mirror's actuator."""
        spare = (0, self.spare)
        trades = [(np.pad(votes / (votes @ piston), spare), -np.pad(piston, spare))]
        for k, made in enumerate((self.ideal @ self.equivalents).T):
            if made.any():
                amount = np.pad(made @ self.ideal / (made @ made), spare)
                trades.append((amount, np.append(-self.equivalents[:, k], np.eye(self.spare)[k])))
        return np.swapaxes(trades, 0, 1)

    def design(self, sky: winds.Sky, lead: float, factor: float = 1.0) -> Layered:
        """Return the filter that assumes this many times the noise."""
        bumps, offset = self._registration.bumps, self._registration.offset
        arrays, unmodelled = waves.chosen(sky.layers, self.size, bumps, offset)
        arrays |= {"wave_noise": factor * self._noise + unmodelled}
        arrays |= {"damping": waves.damping(len(sky.layers), sky.boiling)}
        settings = {"grid": self.size, "lead": lead, "follow": _FOLLOW, "iterations": _ITERATIONS}
        return Layered(settings, self._arrays | arrays, self.interaction)

    def departure(self, commands: Array, slopes: Array) -> Array:
        """Return how far commands lie from the plain fit, where neither leans on the piston."""
        own = len(self._inner)
        apart = (commands - self.plain(slopes)).T
        apart = (apart[:own] + self.equivalents @ apart[own:]).T
        apart -= apart[:, self._inner].mean(axis=1, keepdims=True) if self._inner.any() else 0
        return np.pad(apart * self._inner, ((0, 0), (0, self.spare)))

    def plain(self, slopes: Array) -> Array:
        """Return a regularised fit to each frame."""
        return np.pad(-self._solve((slopes @ self.ideal).T).T, ((0, 0), (0, self.spare)))

    def overlaps(self, commands: Array) -> Array:
        """Another mirror's commands count as the first one's that make the same slopes."""
        own = len(self.equivalents)
        product = self.surface.overlaps(commands[:own] + self.equivalents @ commands[own:])
        return np.concatenate([product, self.equivalents.T @ product])


def _trimmed(interaction: SparseMatrix, places: Array) -> SparseMatrix:
    """Return it without its small entries, and with the same answer to a tilt."""
    kept = interaction * (abs(interaction) > _NEGLIGIBLE * abs(interaction).max())
    tilts = places - places.mean(axis=0)
    whole, left = interaction @ tilts, kept @ tilts
    usual = abs(left) > np.quantile(abs(left), 0.6)
    return kept * np.median(whole[usual] / left[usual])


def _smoothing(places: Array) -> SparseMatrix:
    """Return a penalty on ripples. One on size would shrink the large scales, which are huge."""
    pairs = scipy.spatial.KDTree(places).query_pairs(1.2, output_type="ndarray")
    links = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(places),) * 2)
    bends = scipy.sparse.csgraph.laplacian((links + links.T).tocsr())
    return _SMOOTHING * bends.T @ bends + _RIDGE * scipy.sparse.eye_array(len(places))


def route(
    recording: Recording,
    open_loop: OpenLoop,
    registration: Registration,
    sky: winds.Sky,
    noise: tuple[float, float],
    progress: Progress,
) -> Route:
    """Return the route, for the noise that was measured and the noise to assume."""
    progress("fitting the mirror's rim")
    alive, count = recording.residuals.alive & (registration.gains != 0), len(recording.working)
    designer = _Designer(recording, registration, alive, noise[1])
    overlaps = scipy.sparse.linalg.LinearOperator(
        (count, count), designer.overlaps, matmat=designer.overlaps, dtype=float
    )

    progress("following the winds through the record")
    layers = sorted(winds.merged(sky.layers), key=lambda layer: -layer.weight)[:_MOST_LAYERS]
    share = sky.strength / sum(layer.weight for layer in layers)
    sky = sky._replace(layers=[layer._replace(weight=share * layer.weight) for layer in layers])
    trained = open_loop.slopes[max(recording.training - _FOLLOWED, 0) : recording.training]
    sky = _followed(sky, designer.design(sky, 0), trained, count)

    progress("rehearsing on simulated turbulence")
    late = designer.design(sky, 0)
    slopes, best = _rehearsal(sky, registration, designer, noise[0], alive)
    rehearsed = open_response(late, slopes, count)
    lines = vibrations.find(designer.plain(trained))
    hindsight = vibrations.cancelled(late, designer.interaction, trained, lines, Plant(0))
    first = trial_frames(recording).start
    frames = open_loop.slopes[max(first - SETTLING, 0) :]
    truth = open_response(hindsight, frames, count)[min(first, SETTLING) :]
    departure = designer.departure(truth, open_loop.slopes[first:])
    judge = Judge(truth, open_loop.whole[first:], overlaps, 0.0, 0.0)
    floor = judge.size((rehearsed - best)[SETTLING:])
    expected = judge.size(designer.departure(rehearsed, slopes)[SETTLING:])
    judge, distrust = judge._replace(floor=floor).held_to(
        departure, judge.size(departure[SETTLING:]) - expected
    )
    findings: Findings = {
        "winds": winds.described(sky.layers, "lenslets"),
        "map": f"a layered Kalman filter on a grid of {designer.size}, which follows the winds",
        "boiling": sky.boiling,
        "model_distrust": round(distrust, 2),
    }

    def designs(factor: float, _: int) -> list[Layered]:
        return [designer.design(sky, recording.plant.lead, factor)]

    return Route(recording, open_loop, designs, 1, lines, judge, findings)


def _followed(sky: winds.Sky, design: Layered, slopes: Array, commands: int) -> winds.Sky:
    """Return the sky with the winds that the filter has, on average, late in these frames."""
    running = open_filter(design, slopes.shape[1], commands)
    held, total = runner_of(running).engine.state["winds"][:-1], 0.0
    for k, frame in enumerate(slopes):
        running.step(frame)
        total = total + held * (k >= len(slopes) // 2) / math.ceil(len(slopes) / 2)
    pairs = zip(np.asarray(total).tolist(), sky.layers, strict=True)
    return sky._replace(layers=[Layer(x, y, layer.weight) for (y, x), layer in pairs])


def _rehearsal(
    sky: winds.Sky, registration: Registration, designer: _Designer, noise: float, alive: Array
) -> tuple[Array, Array]:
    """Return simulated slopes, and the best commands for them."""
    valid, rng = registration.sensor.valid, np.random.default_rng(0)
    cells = np.cumsum(valid).reshape(valid.shape)[*registration.lenslets.T] - 1
    sense = mean_gradients(valid)[registration.axes * valid.sum() + cells]
    turbulence = type(UNIT_LAYER)(r0=UNIT_LAYER.r0 * sky.strength ** (-3 / 5), L0=UNIT_LAYER.L0)
    simulator = Simulator(turbulence, len(valid), SAMPLES, sense.__matmul__)
    phases = itertools.islice(simulator.phases(sky.layers, rng, sky.boiling), SETTLING + _REHEARSED)
    blocks = [
        (slopes * registration.gains * alive, designer.surface.best(phase))
        for slopes, phase in simulator.measure(phases, math.sqrt(noise), rng, 50)
    ]
    slopes, best = map(np.concatenate, zip(*blocks, strict=True))
    return slopes, np.pad(best, ((0, 0), (0, designer.spare)))
