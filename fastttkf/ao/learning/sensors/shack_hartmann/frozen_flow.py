"""The route for a Shack-Hartmann sensor: a model of the layers, the lenslets and the mirror."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from fastttkf.ao import mirror
from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.learning import vibrations
from fastttkf.ao.learning.routes import (
    SETTLING,
    Bench,
    Route,
    open_response,
    trial_frames,
    unlimited,
)
from fastttkf.ao.learning.sensors.shack_hartmann import (
    covariances,
    multigrid,
    stencils,
    wiener,
    winds,
)
from fastttkf.ao.learning.sensors.shack_hartmann.covariances import SkyStatistics
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration, register
from fastttkf.ao.learning.telemetry import Recording
from fastttkf.ao.solvers import solver
from fastttkf.checks import Array, SparseMatrix
from fastttkf.errors import caution
from fastttkf.methods.controller.compiler import Bank, Design, LocalMap
from fastttkf.runtime.interfaces import Findings, Progress

# In slopes. The whole map's work grows with their square, and its design with the cube.
_WHOLE_UP_TO = 900
# The poles of the averages. Each further one gains a few percent, and costs a stencil dearly.
_WHOLE_POLES = (0.0, 0.5, 0.8, 0.9, 0.94, 0.965, 0.98)
_LOCAL_POLES = (0.0, 0.55, 0.85, 0.95, 0.985)
# The least noise that is assumed, over a slope's variance. Too little is far worse than too much.
_QUIETEST = 1e-3
# The same map with this many frames of hindsight stands in for the truth on held-out frames.
_HINDSIGHT = 5
# Of a large mirror's commands, against a typical column of the interaction. With less the loop
# cannot bear a wrong gain, and more is a bias.
_SMOOTHING = 1e-3
_MOST_MISFIT = 0.2  # of the interaction's norm
_PITCHES = (0.9, 1.1)  # lenslets; stencils assume one actuator a lenslet


def route(bench: Bench) -> Route | None:
    """Find the mirror on the sensor, and the layers in the slopes."""
    if bench.sensor is None:
        return None
    if bench.actuators is None:
        caution("valid is of no use without actuators, so each command is predicted on its own")
        return None
    bench.progress("finding the mirror on the sensor")
    gridded = bench.recording.interaction[:, : bench.recording.gridded]
    registration = register(gridded, bench.sensor, bench.actuators)
    if registration is None:
        caution(
            "interaction does not look like a Shack-Hartmann sensor's for these masks, so "
            "valid was not used; check the order of the slopes and of the actuators"
        )
        bench.passed_over.append("the interaction is not local")
        return None
    bench.recording = _denoised(bench.recording, registration)
    if objection := _objection(registration):
        bench.passed_over.append(objection)
        return None
    found = _modelled_route(bench.recording, registration, bench.actuators, bench.progress)
    if found is None:
        bench.passed_over.append("the slopes show no frozen flow")
    return found


def _denoised(recording: Recording, registration: Registration) -> Recording:
    """Return the recording with the registration's interaction for the actuators on the grid."""
    others = scipy.sparse.csr_array(recording.interaction[:, recording.gridded :])
    cleaned = scipy.sparse.hstack([registration.interaction, others], "csr")
    working = scipy.sparse.diags_array(recording.working * 1.0)
    return replace(recording, interaction=cleaned @ working)


def _objection(registration: Registration) -> str | None:
    """Say why this route will not do."""
    if registration.misfit > _MOST_MISFIT:
        return f"Gaussian bumps miss {registration.misfit:.0%} of the interaction"
    if len(registration.axes) > _WHOLE_UP_TO and not _PITCHES[0] < registration.pitch < _PITCHES[1]:
        return f"the actuators of this large mirror are {registration.pitch:.2f} lenslets apart"
    return None


def _modelled_route(
    recording: Recording, registration: Registration, actuators: Array, progress: Progress
) -> Route | None:
    """Estimate the layers and the noise. None if the slopes show no turbulence."""
    alive = recording.residuals.alive & (registration.gains != 0)
    inverse_gains = np.divide(1, registration.gains, out=np.zeros(len(alive)), where=alive)
    seen = scipy.sparse.diags_array(inverse_gains) @ recording.interaction
    normal = _normal(seen, actuators)
    solve = solver(normal)

    def reconstruct(slopes: Array) -> Array:
        return -solve(seen.T @ (slopes * inverse_gains).T).T

    # A static pattern that the mirror cannot make is an offset of the sensor.
    open_loop = recording.open_loop()
    mean = open_loop.slopes[open_loop.whole].mean(axis=0, dtype=float)
    offsets = (mean + recording.interaction @ reconstruct(mean)) * alive
    recording = replace(recording, reference=recording.reference + offsets)
    open_loop.slopes[...] -= offsets.astype(np.float32)

    progress("estimating the winds")
    noise = open_loop.noise * inverse_gains**2
    trained = slice(recording.training)
    usual = float(np.median(noise[alive]))
    layers = winds.estimate(
        open_loop.slopes[trained], open_loop.whole[trained], registration, alive, usual
    )
    if not layers:
        return None
    whole = len(alive) <= _WHOLE_UP_TO
    poles = _WHOLE_POLES if whole else _LOCAL_POLES
    found = covariances.statistics(
        covariances.hedged(layers), poles, (recording.delay, -_HINDSIGHT)
    )
    # The estimate for one slope is too uncertain to trust where it is low.
    noise = np.maximum(noise, max(usual / 2, _QUIETEST * found.slope_variance))
    shapes = mirror.influence_functions(
        registration.places, registration.sharpness, len(registration.sensor.valid)
    )
    others = scipy.sparse.csr_array(recording.interaction[:, recording.gridded :]).toarray()
    shapes = scipy.sparse.hstack(
        [shapes * registration.strengths, wiener.smooth_shapes(registration, others, alive)], "csr"
    ) @ scipy.sparse.diags_array(recording.working * 1.0)
    inverse = None if whole else multigrid.approximate_inverse(normal, actuators)

    @functools.cache
    def designs(factor: float) -> list[Design]:
        progress("solving for the map")
        maps: list[Array] | list[LocalMap]
        if inverse is None:
            maps = list(
                wiener.whole_maps(
                    registration, seen.toarray(), shapes.toarray(), alive, factor * noise, found
                )
            )
        else:
            maps = _local_maps(
                registration, seen, inverse | {"normal": normal}, alive, factor * noise, found
            )
        return [
            unlimited(recording, None, Bank.of(poles), np.zeros(len(alive)), each) for each in maps
        ]

    hindsight = designs(1.0)[1]
    if lines := vibrations.find(reconstruct(open_loop.slopes[trained])):
        hindsight = vibrations.cancelled(hindsight, open_loop.slopes[trained], lines, -_HINDSIGHT)
    truth = open_response(hindsight, open_loop.slopes[trial_frames(recording)])[
        SETTLING + _HINDSIGHT :
    ]
    wave = covariances.mirror_response(registration.sharpness, registration.offset)
    floor = covariances.least_error(found, 1, usual, wave)
    variance = _phase_variance(shapes, registration)

    def error(applied: Array) -> float:
        return variance(applied[SETTLING:-_HINDSIGHT] - truth) + floor

    findings = _findings(registration, layers, found, usual, offsets[alive])
    findings["map"] = "whole" if whole else "stencils, and an iteration for the commands"
    return Route(
        recording, open_loop, lambda factor: designs(factor)[:1], reconstruct, error, findings
    )


def _normal(seen: SparseMatrix, actuators: Array) -> SparseMatrix:
    """Return the matrix of a lightly smoothed least-squares fit to the slopes.

    Two mirrors may make the same shape, and must not push against each other. So those that are not
    on the grid are fitted first, and the grid to what they leave.
    """
    own = seen[:, : actuators.sum()]
    others = seen[:, actuators.sum() :]
    smoothed = own.T @ own + _SMOOTHING * multigrid.roughness(actuators)
    normal = scipy.sparse.block_array([[smoothed, own.T @ others], [None, others.T @ others]])
    return (normal + scipy.sparse.diags_array(1e-6 + (abs(seen).sum(axis=0) == 0))).tocsr()


def _local_maps(
    registration: Registration,
    seen: SparseMatrix,
    solve: dict[str, Array | SparseMatrix],
    alive: Array,
    noise: Array,
    found: SkyStatistics,
) -> list[LocalMap]:
    size = len(registration.sensor.valid)
    rows, columns = registration.lenslets.T
    cells, kinds, weights = stencils.stencils(registration, alive, noise, found)
    lenslets = rows * size + columns
    slopes = np.flatnonzero(alive)
    predicted = registration.axes[alive] * len(cells) + np.searchsorted(cells, lenslets[alive])
    order = scipy.sparse.csr_array(
        (np.ones(len(slopes)), (slopes, predicted)), (len(alive), 2 * len(cells))
    )
    gains = np.divide(1, registration.gains, out=np.zeros(len(alive)), where=alive)
    parts = size, 2 * lenslets + registration.axes, gains, cells, kinds
    return [LocalMap(*parts, each, solve | {"back": seen.T @ order}) for each in weights]


def _phase_variance(shapes: SparseMatrix, registration: Registration) -> Callable[[Array], float]:
    """Return the function from frames of commands to the variance of their phase in the pupil."""
    lit = shapes[mirror.lit_points(registration.sensor.valid).ravel()]
    overlaps = lit.T @ lit / lit.shape[0]
    means = lit.mean(axis=0)

    def variance(commands: Array) -> float:
        wide = commands.T.astype(np.float64)
        return float(np.mean((wide * (overlaps @ wide)).sum(axis=0) - (means @ wide) ** 2))

    return variance


def _findings(
    registration: Registration,
    layers: list[Layer],
    found: SkyStatistics,
    noise: float,
    offsets: Array,
) -> Findings:
    gains = abs(registration.gains[registration.gains != 0])
    described = (
        f"{weight:.0%} at {math.hypot(x, y):.3f} lenslets a frame "
        f"toward {math.degrees(math.atan2(y, x)) % 360:.0f}°"
        for x, y, weight in winds.merged(layers)
    )
    return {
        "route": "a Shack-Hartmann sensor and an actuator grid",
        "slope_order": registration.order,
        "slope_noise": math.sqrt(noise),
        "slope_signal": math.sqrt(found.slope_variance),
        "slope_offsets": float(np.sqrt(np.mean(offsets**2))),
        "gain_scatter": float(gains.std()),
        "winds": "; ".join(described),
        "actuator_pitch": registration.pitch,
        "actuator_offset": np.round(registration.offset[::-1], 3).tolist(),
        "actuator_coupling": math.exp(-registration.sharpness * registration.pitch**2),
        "mirror_misfit": registration.misfit,
    }
