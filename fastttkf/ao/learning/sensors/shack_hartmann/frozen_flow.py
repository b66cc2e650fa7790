"""The route for a Shack-Hartmann sensor: a model of the layers, the lenslets and the mirror."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.learning import spectra, wiener, winds
from fastttkf.ao.learning.routes import Bench, Route
from fastttkf.ao.learning.sensors.shack_hartmann import layered, waves, whole_map
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration, Skirts, register
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.ao.solvers import solver
from fastttkf.checks import Array, SparseMatrix, densified
from fastttkf.errors import caution
from fastttkf.runtime.interfaces import Findings, Progress

# In slopes. The whole map's work grows with their square, and its design with the cube.
_WHOLE_UP_TO = 900
# The least noise that is assumed, over a slope's variance. Too little is far worse than too much.
_QUIETEST = 1e-3
# The layered filter cannot mend what the bumps miss, and needs about one actuator to a cell.
_MOST_LARGE_MISFIT, _PITCHES = 0.12, (0.9, 1.1)
# The layered filter feels a fainter skirt than a map does, but its rim cannot undo a wide one.
_SMALL_SKIRTS = Skirts((2, 1 / 2, 1 / 5, 1 / 15, 1 / 50), 0.025)
_LARGE_SKIRTS = Skirts((2, 1 / 2, 1 / 4, 1 / 7), 0.008)
_COMPLETIONS = 3
_MOST_MISFIT = 0.2  # of the interaction's norm


def route(bench: Bench) -> Route | None:
    """Find the mirror on the sensor, and the layers in the slopes."""
    if bench.sensor is None:
        return None
    if bench.actuators is None:
        caution("valid is of no use without actuators, so each command is predicted on its own")
        return None
    bench.progress("finding the mirror on the sensor")
    recording, places = bench.recording, bench.actuators.places
    small = recording.interaction.shape[0] <= _WHOLE_UP_TO
    measured = recording.interaction[:, : recording.gridded]
    skirts = _SMALL_SKIRTS if small else _LARGE_SKIRTS
    registration = register(measured, bench.sensor, places, skirts)
    if recording.modes is not None and small:
        # What the modes leave out of the interaction, the model must supply.
        span = np.linalg.qr(recording.modes)[0][: recording.gridded]
        for _ in range(_COMPLETIONS):
            if registration is not None:
                ideal = registration.gains[:, None] * registration.ideal()
                whole = measured + ideal - ideal @ span @ span.T
                registration = register(whole, bench.sensor, places, skirts)
    if registration is None:
        caution(
            "interaction does not look like a Shack-Hartmann sensor's for these masks, so "
            "valid was not used; check the order of the slopes and of the actuators"
        )
        bench.passed_over.append("the interaction is not local")
        return None
    interaction = _denoised(recording, registration)
    if recording.modes is None:
        bench.recording = replace(recording, interaction=interaction)
    bench.bumps = registration.misfit <= _MOST_MISFIT
    if objection := _objection(registration, recording, small):
        bench.passed_over.append(objection)
        return None
    found = _modelled_route(bench.recording, registration, interaction, bench.progress)
    if found is None:
        bench.passed_over.append("the slopes show no frozen flow")
    return found


def _denoised(recording: Recording, registration: Registration) -> SparseMatrix:
    """Return the interaction, with the registration's for the actuators on the grid."""
    others = scipy.sparse.csr_array(recording.interaction[:, recording.gridded :])
    cleaned = scipy.sparse.hstack([registration.interaction, others], "csr")
    working = scipy.sparse.diags_array(recording.working * 1.0)
    return cleaned @ working


def _objection(registration: Registration, recording: Recording, small: bool) -> str | None:
    """Say why this route will not do."""
    if not small and recording.modes is not None:
        return "the layered filter of a large sensor takes no modes"
    if registration.misfit > (_MOST_MISFIT if small else _MOST_LARGE_MISFIT):
        return f"Gaussian bumps miss {registration.misfit:.0%} of the interaction"
    if not small and not _PITCHES[0] < registration.pitch < _PITCHES[1]:
        return f"the actuators of this large mirror are {registration.pitch:.2f} lenslets apart"
    if len(registration.sensor.valid) > waves.MOST_LENSLETS:
        return f"the layered filter takes up to {waves.MOST_LENSLETS} lenslets across"
    return None


def _modelled_route(
    recording: Recording, registration: Registration, interaction: SparseMatrix, progress: Progress
) -> Route | None:
    """Estimate the layers and the noise. None if the slopes show no turbulence."""
    alive = recording.residuals.alive & (registration.gains != 0)
    inverse_gains = np.divide(1, registration.gains, out=np.zeros(len(alive)), where=alive)
    seen = scipy.sparse.diags_array(inverse_gains) @ interaction

    open_loop = recording.open_loop()
    mean = open_loop.slopes[open_loop.whole].mean(axis=0, dtype=float)
    offsets = registration.gains * _offsets(mean * inverse_gains, seen, registration, alive)
    recording = replace(recording, reference=recording.reference + offsets)
    open_loop.slopes[...] -= offsets.astype(np.float32)

    progress("estimating the winds")
    noise = open_loop.noise * inverse_gains**2
    usual = float(np.median(noise[alive]))
    if (sky := _sky(open_loop, recording.training, registration, alive, usual)) is None:
        return None
    variance = whole_map.slope_variance(sky.strength)
    # The estimate for one slope is too uncertain to trust where it is low.
    noise = np.maximum(noise, max(usual / 2, _QUIETEST * variance))
    findings = _findings(registration, sky.layers, variance, usual, offsets[alive])

    if len(alive) > _WHOLE_UP_TO:
        levels = usual, float(np.mean(noise[alive]))
        found = layered.route(recording, open_loop, registration, sky, levels, progress)
        return found._replace(findings=findings | found.findings)
    progress("solving for the map")
    others = densified(recording.interaction[:, recording.gridded :])
    shapes = np.hstack(
        [registration.shapes().toarray(), whole_map.smooth_shapes(registration, others, alive)]
    )
    model = whole_map.model(
        registration, seen.toarray(), shapes * recording.working, alive, noise, sky.strength
    )
    return wiener.route(recording, open_loop, sky, model, findings | {"map": "whole"})


def _offsets(mean: Array, seen: SparseMatrix, registration: Registration, alive: Array) -> Array:
    """Return the part of the mean slopes that neither the mirror nor a smooth wavefront makes.

    The turbulence has a mean too, and a mirror that ends at the rim cannot even make its tilt.
    """
    smooth = whole_map.smooth_slopes(registration) * alive[:, None]
    rough = mean - smooth @ np.linalg.lstsq(smooth, mean)[0]
    solve = solver(seen.T @ seen + 1e-4 * scipy.sparse.eye_array(seen.shape[1]))
    return rough - seen @ solve(seen.T @ rough)


def _sky(
    open_loop: OpenLoop, frames: int, registration: Registration, alive: Array, noise: float
) -> winds.Sky | None:
    """Return the layers that the slopes' divergence shows."""
    size = len(registration.sensor.valid)
    used = slice(max(frames - winds.frames_worth_using(size), 0), frames)
    slots = (*registration.lenslets[alive].T, registration.axes[alive])
    grid = np.zeros((used.stop - used.start, size, size, 2), np.float32)
    known = np.zeros((size, size, 2), bool)
    grid[:, *slots] = open_loop.slopes[used, alive] / registration.gains[alive]
    known[slots] = True
    x, y = np.diff(grid[..., 0], axis=2), np.diff(grid[..., 1], axis=1)
    divergence = (x[:, 1:] + x[:, :-1] + y[..., 1:] + y[..., :-1]) / 2
    lit = known[..., 0] & known[..., 1]
    inside = lit[1:, 1:] & lit[1:, :-1] & lit[:-1, 1:] & lit[:-1, :-1]
    down, across = spectra.frequencies(winds.PERIOD)
    x, y = spectra.gradients(down, across)
    response = 2 * (
        np.sin(np.pi * across) * np.cos(np.pi * down) * x
        + np.sin(np.pi * down) * np.cos(np.pi * across) * y
    )
    return winds.estimate(divergence, inside, open_loop.whole[used], response, 2 * noise)


def _findings(
    registration: Registration,
    layers: list[Layer],
    variance: float,
    noise: float,
    offsets: Array,
) -> Findings:
    gains = abs(registration.gains[registration.gains != 0])
    return {
        "route": "a Shack-Hartmann sensor and an actuator grid",
        "slope_order": registration.order,
        "slope_noise": math.sqrt(noise),
        "slope_signal": math.sqrt(variance),
        "slope_offsets": float(np.sqrt(np.mean(offsets**2))),
        "gain_scatter": float(gains.std()),
        "winds": winds.described(layers, "lenslets"),
        "actuator_pitch": registration.pitch,
        "actuator_offset": np.round(registration.offset[::-1], 3).tolist(),
        "actuator_coupling": sum(
            h * math.exp(-s * registration.pitch**2) for h, s in registration.bumps
        ),
        "mirror_misfit": registration.misfit,
    }
