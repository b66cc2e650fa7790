"""The covariances of a small pupil's slopes and of its best commands, for the whole Wiener map.

The best commands are the mirror's fit to the phase, which is not the same as its fit to the slopes.

No sensor is quite the model's: at the rim, a lenslet is only partly lit. Open-loop slopes are
hundreds of times the residual, so a few percent there would outweigh all that prediction gains.
The interaction shows those faults. Their effect on the phase that the mirror can make is taken out
of the slopes, and their effect on finer detail counts as noise.
"""

import itertools

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.ndimage
import scipy.spatial

from fastttkf.ao import mirror
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning import spectra, wiener
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Registration
from fastttkf.ao.learning.spectra import PERIOD, Flow
from fastttkf.ao.mirror import SAMPLES
from fastttkf.checks import Array

# The poles of the averages. Each further one gains a few percent.
_POLES = (0.0, 0.5, 0.8, 0.9, 0.94, 0.965, 0.98)
# The map should cancel a static shape of the mirror. So each actuator's shape joins the prior, with
# this share of a slope's variance. So do offsets of single slopes, lest the map make much of them.
_STATIC, _OFFSETS = 0.3, 1e-3
_FINER = 3.0  # a slope's fault on fine detail, over that on the mirror's shapes
_PLAIN_NOISE = 3e-3  # that a fit to one frame assumes, over a slope's variance
# The light reaches a little past the lit lenslets. Points there count this much.
_BEYOND = 0.03


def slope_variance(strength: float) -> float:
    """Return that under turbulence of this strength."""
    return strength * float(
        (abs(spectra.gradients(*spectra.frequencies())[0]) ** 2 * spectra.unit_power()).sum()
    )


def _polynomials(size: int) -> tuple[Array, Array, Array]:
    """Return Legendre's along a row of points, and the degrees down and across of smooth phases."""
    degree = min(size - 1, 12)
    i, j = np.indices((degree + 1,) * 2).reshape(2, -1)
    kept = (i + j <= degree) & (i + j > 0)
    points = np.linspace(-1, 1, SAMPLES * size + 1)
    return np.polynomial.legendre.legvander(points, degree), i[kept], j[kept]


def smooth_slopes(registration: Registration) -> Array:
    """Return the slopes of smooth phases, as columns, without the sensor's gains."""
    lines, i, j = _polynomials(len(registration.sensor.valid))
    areas = scipy.integrate.cumulative_trapezoid(lines, dx=1 / SAMPLES, axis=0, initial=0)
    rises, means = (np.diff(each[::SAMPLES], axis=0) for each in (lines, areas))
    rows, columns = registration.lenslets.T
    return np.where(
        registration.axes[:, None],
        rises[rows][:, i] * means[columns][:, j],
        means[rows][:, i] * rises[columns][:, j],
    )


def smooth_shapes(registration: Registration, slopes: Array, alive: Array) -> Array:
    """Return the phases, as columns, that have these slopes and are as smooth as that allows."""
    lines, i, j = _polynomials(len(registration.sensor.valid))
    seen = smooth_slopes(registration)[alive]
    normal = seen.T @ seen
    normal[np.diag_indices_from(normal)] *= 1 + 1e-3 * (i + j > 2)
    weights = np.linalg.lstsq(normal, seen.T @ (slopes[alive] / registration.gains[alive, None]))[0]
    return (lines[:, None, i] * lines[None, :, j]).reshape(len(lines) ** 2, -1) @ weights


def pupil_weights(valid: Array) -> Array:
    """Return how much each flat point of the phase counts. A true pupil has no steps in its rim."""
    lit = mirror.lit_points(valid)
    rounded = 2 * scipy.ndimage.gaussian_filter(lit * 1.0, SAMPLES / 2, mode="constant") - 0.5
    near = scipy.ndimage.binary_dilation(lit, iterations=2)
    return np.maximum((lit + rounded.clip(0, 1)) / 2, _BEYOND * near).ravel()


def model(
    registration: Registration,
    seen: Array,
    shapes: Array,
    alive: Array,
    noise: Array,
    strength: float,
) -> wiener.Model:
    """Return the model for the interaction and the noise of slopes whose gains are divided out."""
    seen, variance, count = seen[alive], slope_variance(strength), len(_POLES)
    gridded, axes, (rows, columns) = (
        len(registration.places),
        registration.axes[alive],
        registration.lenslets[alive].T,
    )
    ideal = registration.ideal()[alive] * seen[:, :gridded].any(axis=0)
    faults = seen[:, :gridded] - ideal
    apart = scipy.spatial.distance.cdist(*[registration.places / registration.pitch] * 2)
    prior = UNIT_LAYER.covariance(apart.ravel()).reshape(apart.shape) + 2 * np.eye(gridded)
    cross = seen[:, :gridded] @ prior
    own = cross @ seen[:, :gridded].T
    estimate = np.linalg.solve(
        own + _PLAIN_NOISE * own.trace() / len(own) * np.eye(len(own)), cross
    ).T
    mended = np.eye(len(seen)) - faults @ estimate
    shares = (
        _FINER
        * (faults**2).sum(axis=1)
        / np.maximum((ideal**2).sum(axis=1), (faults**2).sum(axis=1))
    )
    seen = mended @ seen

    weights = pupil_weights(registration.sensor.valid)
    points = np.flatnonzero(weights)
    # The ridge settles what two mirrors can both do in favour of the one that is not on the grid.
    ridge = np.where(np.arange(shapes.shape[1]) < gridded, 1e-5, 1e-9)
    overlaps, fit = wiener.fitting(shapes[points], weights[points] / weights.sum(), ridge)
    places = np.divmod(points, SAMPLES * len(registration.sensor.valid) + 1)
    static = _STATIC * variance * fit @ shapes[points]
    lasting = _STATIC * variance * seen @ seen.T + _OFFSETS * variance * np.eye(len(seen))
    sensor, power = spectra.gradients(*spectra.frequencies()), spectra.unit_power()
    between = (
        axes[:, None],
        axes,
        *(np.subtract.outer(line, line) % PERIOD for line in (rows, columns)),
    )
    down, across = (
        np.subtract.outer(place, SAMPLES * line + SAMPLES // 2) % (SAMPLES * PERIOD)
        for place, line in zip(places, (rows, columns), strict=True)
    )
    from_points = np.ravel_multi_index((axes, down, across), sensor.shape)

    def moments(flow: Flow) -> wiener.Moments:
        memory, slopes = (
            np.empty((count, len(seen), count, len(seen))),
            sensor[:, None] * sensor.conj() * power,
        )
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            block = spectra.by_offset(spectra.folded(slopes * flow.pair(i, j)))[between]
            memory[i, :, j] = block + lasting + np.diag(shares * block.diagonal())
            memory[j, :, i] = memory[i, :, j].T
        tables = spectra.by_offset(flow.leads[:, :, None] * (sensor.conj() * power))
        commands = [
            np.hstack([fit @ each.take(from_points) + static @ seen.T for each in lead])
            for lead in tables
        ]
        return wiener.Moments(memory.reshape(count * len(seen), -1), np.array(commands))

    sizes, modes = np.linalg.eigh(overlaps)
    total, image = (
        np.vdot(overlaps, static @ static.T) / (_STATIC * variance),
        np.zeros(power.shape),
    )
    for image[places] in np.sqrt(sizes.clip(0))[:, None] * modes.T @ fit:
        total += strength * np.vdot(power, abs(scipy.fft.fft2(image)) ** 2)
    front = np.zeros((len(seen), len(alive)))
    front[:, alive] = mended / registration.gains[alive]
    plain = np.pad(-estimate @ np.linalg.inv(mended), ((0, shapes.shape[1] - gridded), (0, 0)))
    return wiener.Model(_POLES, moments, noise[alive], front, overlaps, total, plain, 1.0)
