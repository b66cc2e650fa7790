"""Where the mirror lies on a Shack-Hartmann sensor, as its interaction matrix shows."""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from fastttkf.ao import mirror
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.learning.telemetry import column_energies
from fastttkf.checks import Array, SparseMatrix, densified, is_sparse

_SAMPLED = 300  # actuators, which are enough for seven unknowns
_WIDEST = 12  # lenslets, within which a skirt is fitted
_NEGLIGIBLE = 2e-4  # of the interaction's peak
_REGULAR, _EVEN = 0.015, 0.02  # lenslets; a share
_DEAD = 0.15  # a gain, over the usual one
_COMPACT = 0.5  # the least share of a column's energy near its peak, if the sensor is local at all

#: The height and the sharpness of each Gaussian in an actuator's shape, the main one first.
Bumps = list[tuple[float, float]]


class Skirts(NamedTuple):
    """The further Gaussians that an actuator's shape may have."""

    widths: tuple[float, ...]  # as factors on the main one's sharpness
    least: float  # the share of the interaction's norm from which they matter


class Registration(NamedTuple):
    """Slope s is gains[s] times the mean gradient along axes[s] in lenslets[s].

    Actuator a raises strengths[a] · Σ height · exp(-sharpness · distance²) around places[a].
    """

    sensor: Sensor
    order: str
    lenslets: Array  # (slopes, 2): row and column
    axes: Array  # 0 for x and 1 for y
    gains: Array  # zero for a dead slope
    places: Array
    steps: Array  # (2, 2): how a place moves with an actuator's row and with its column
    strengths: Array
    bumps: Bumps
    misfit: float  # the share of the interaction's norm that this misses, beyond its noise
    interaction: SparseMatrix  # of the grid's actuators, without its noise
    modelled: SparseMatrix  # the same, by the bumps alone

    @property
    def pitch(self) -> float:
        """The distance between actuators, in lenslets."""
        return math.sqrt(abs(np.linalg.det(self.steps)))

    @property
    def offset(self) -> Array:
        """How far the actuators lie from the lenslets' corners."""
        return _offset(self.places)

    def shapes(self) -> SparseMatrix:
        """Return each actuator's shape on the flat points of the phase, as a column."""
        size = len(self.sensor.valid)
        own = (h * mirror.influence_functions(self.places, s, size) for h, s in self.bumps)
        return functools.reduce(operator.add, own) * self.strengths

    def ideal(self) -> Array:
        """Return the mean gradients of those shapes, as an interaction."""
        away = np.moveaxis(self.lenslets[:, None] + 0.5 - self.places, 2, 0)
        both = _gradients((away[0], away[1]), self.bumps)
        return np.where(self.axes[:, None], both[..., 1], both[..., 0]) * self.strengths


def _gradients(away: tuple[Array, Array], bumps: Bumps) -> Array:
    return np.sum([height * mirror.mean_gradients(*away, sharp) for height, sharp in bumps], axis=0)


class _Windows:
    """The entries of the interaction around each actuator, as (actuators, rows, columns, 2)."""

    def __init__(
        self, matrix: Array | SparseMatrix, table: Array, centres: Array, half: int
    ) -> None:
        near = np.floor(centres).astype(int)[:, :, None] + np.arange(-half, half + 1)
        self.rows = near[:, 0, :, None]
        self.columns = near[:, 1, None]
        padded = np.pad(table, ((0, 1), (0, 1), (0, 0)), constant_values=-1)
        size = len(table)
        self.slopes = padded[np.clip(self.rows, -1, size), np.clip(self.columns, -1, size)]
        self.seen = self.slopes >= 0
        self.actuators = np.broadcast_to(
            np.arange(len(centres))[:, None, None, None], self.seen.shape
        )
        self.values = np.zeros(self.seen.shape)
        self.values[self.seen] = matrix[self.slopes[self.seen], self.actuators[self.seen]]

    def away(self, places: Array) -> tuple[Array, Array]:
        """Return how far each lenslet's centre lies from its actuator, down and across."""
        return self.rows + 0.5 - places[:, :1, None], self.columns + 0.5 - places[:, 1:, None]


def register(
    matrix: Array | SparseMatrix, sensor: Sensor, grid: Array, skirts: Skirts
) -> Registration | None:
    """Fit Gaussian bumps to the columns of a grid's actuators. None if they are not even local."""
    energies = column_energies(matrix)
    strong = np.flatnonzero(energies > 0.5 * np.median(energies[energies > 0]))
    strong = np.sort(np.random.default_rng(0).permutation(strong)[:_SAMPLED])
    some = densified(matrix[:, strong])
    trials = [
        _first_guess(some, grid[strong], sensor, order) for order in ("blocked", "interleaved")
    ]
    order, table, affine, share = max(trials, key=lambda trial: trial[-1])
    pitch = math.sqrt(abs(np.linalg.det(affine[:2])))
    if share < _COMPACT or not 0.4 < pitch < 4:
        return None
    affine, sharpness, mixing = _refined(some, grid[strong], table, affine, pitch)
    if abs(mixing[0, 1] * mixing[1, 0]) > abs(mixing[0, 0] * mixing[1, 1]):
        table = table[..., ::-1]
        order = f"{order}, y first"

    places = _snapped(grid @ affine[:2] + affine[2])
    profile = _profile(some, table, places[strong], sharpness, skirts)
    reach = min(math.ceil(mirror.reach(min(sharp for _, sharp in profile))) + 1, len(table))
    windows = _Windows(matrix, table, places, reach)
    bumps = _gradients(windows.away(places), profile) * windows.seen
    gains, strengths = _gains(windows, bumps, matrix.shape[0])
    gains, strengths = _evened(gains), _evened(strengths)
    model = bumps * gains[windows.slopes] * strengths[:, None, None, None]
    cleaned, misfit = _without_noise(matrix, windows, model, places)

    slots = np.empty((matrix.shape[0], 3), int)
    slots[table[table >= 0]] = np.argwhere(table >= 0)
    geometry = (
        places,
        affine[:2],
        strengths,
        profile,
        misfit,
        cleaned,
        _sparse(model[windows.seen], windows, matrix.shape),
    )
    return Registration(sensor, order, slots[:, :2], slots[:, 2], gains, *geometry)


def _snapped(places: Array) -> Array:
    """Return the places with one offset from the lenslets' corners, if they nearly have one."""
    offset = _offset(places)
    regular = np.rint(places - offset) + offset
    return regular if abs(regular - places).max() < _REGULAR else places


def _offset(places: Array) -> Array:
    return np.angle(np.exp(2j * np.pi * places).mean(axis=0)) / (2 * np.pi)


def _evened(factors: Array) -> Array:
    """Give the usual size to all that nearly have it, so that equal stencils are stored once."""
    usual = np.median(abs(factors[factors != 0]))
    return np.where(abs(abs(factors) / usual - 1) < _EVEN, np.sign(factors) * usual, factors)


def _first_guess(
    columns: Array, grid: Array, sensor: Sensor, order: str
) -> tuple[str, Array, Array, float]:
    """Return each lenslet's slopes in this order, the actuators' places, and how well both fit."""
    index = sensor.index_map[..., None]
    table = index + np.array([0, sensor.lit]) if order == "blocked" else 2 * index + np.arange(2)
    table = np.where(index < 0, -1, table)
    energy = (columns[table[sensor.valid]] ** 2).sum(axis=1)
    centres = np.argwhere(sensor.valid) + 0.5
    bright = np.maximum(energy - 0.1 * energy.max(axis=0), 0)
    found = (bright / bright.sum(axis=0)).T @ centres
    known = np.c_[grid, np.ones(len(grid))]
    weights = np.ones((len(grid), 1))
    for _ in range(10):  # An actuator at the rim seems to lie further in than it does.
        affine = np.linalg.lstsq(known * weights, found * weights)[0]
        weights = 1 / np.sqrt(0.01 + ((known @ affine - found) ** 2).sum(axis=1, keepdims=True))
    reach = 2.0 * max(math.sqrt(abs(np.linalg.det(affine[:2]))), 1)
    near = np.linalg.norm(centres[:, None] - known @ affine, axis=2) < reach
    return order, table, affine, float((energy * near).sum() / energy.sum())


def _refined(
    columns: Array, grid: Array, table: Array, affine: Array, pitch: float
) -> tuple[Array, float, Array]:
    """Return the map from the grid to places, the sharpness, and how x and y enter the slopes."""
    known = np.c_[grid, np.ones(len(grid))]
    windows = _Windows(columns, table, known @ affine, math.ceil(2 * pitch))
    seen = windows.seen[..., 0]

    def fit(unknowns: Array) -> tuple[Array, Array]:
        away = windows.away(known @ unknowns[:6].reshape(3, 2))
        bumps = mirror.mean_gradients(*away, math.exp(unknowns[6]))[seen]
        mixing = np.linalg.lstsq(bumps, windows.values[seen])[0]
        return (bumps @ mixing - windows.values[seen]).ravel(), mixing

    start = np.append(affine, math.log(1.6 / pitch**2))
    bounds = start - np.append(np.full(6, np.inf), 2), start + np.append(np.full(6, np.inf), 2)
    best = scipy.optimize.least_squares(lambda x: fit(x)[0], start, bounds=bounds, max_nfev=30).x
    return best[:6].reshape(3, 2), math.exp(best[6]), fit(best)[1]


def _profile(
    columns: Array, table: Array, places: Array, sharpness: float, skirts: Skirts
) -> Bumps:
    """Return one bump, or several of other widths if they make a skirt or a ring that is there."""
    windows = _Windows(columns, table, places, min(len(table), _WIDEST))
    sharpnesses = sharpness * np.array([1, *skirts.widths])
    bumps = np.stack(
        [mirror.mean_gradients(*windows.away(places), each) for each in sharpnesses], -1
    )
    gains, strengths = _gains(windows, bumps[..., 0] * windows.seen, len(columns))
    bumps = (bumps * (gains[windows.slopes] * strengths[:, None, None, None])[..., None])[
        windows.seen
    ]
    values = windows.values[windows.seen]
    gram, right = bumps.T @ bumps, values @ bumps
    heights = np.linalg.solve(gram + 1e-4 * np.diag(gram.diagonal()), right)
    gained = (heights @ right - right[0] ** 2 / gram[0, 0]) / (right[0] ** 2 / gram[0, 0])
    if gained < skirts.least**2:
        return [(1.0, sharpness)]
    return list(zip((heights / heights.sum()).tolist(), sharpnesses.tolist(), strict=True))


def _gains(windows: _Windows, bumps: Array, count: int) -> tuple[Array, Array]:
    """Return the gain of each slope and the strength of each actuator, by turns."""
    slopes = windows.slopes[windows.seen]
    actuators = windows.actuators[windows.seen]
    strengths = np.ones(len(bumps))
    values = windows.values[windows.seen]
    bumps = bumps[windows.seen]
    for _ in range(6):
        model = bumps * strengths[actuators]
        energy = np.bincount(slopes, model**2, count)
        gains = np.bincount(slopes, model * values, count) / (energy + 1e-3 * energy.mean())
        model = bumps * gains[slopes]
        energy = np.bincount(actuators, model**2, len(strengths))
        # An actuator that the sensor hardly sees is taken to be like the others.
        doubt = 1e-3 * energy.mean()
        strengths = (np.bincount(actuators, model * values, len(energy)) + doubt) / (energy + doubt)
    usual = np.median(abs(gains[gains != 0]))
    return np.where(abs(gains) > _DEAD * usual, gains / usual, 0), strengths * usual


def _without_noise(
    matrix: Array | SparseMatrix, windows: _Windows, model: Array, places: Array
) -> tuple[SparseMatrix, float]:
    """Return the model, plus what the measurement adds to it at distances where that is not noise.

    Noise in the far entries would multiply every command of a large mirror into every slope.
    """
    seen = windows.seen
    total = float(column_energies(matrix).sum())
    rings = np.broadcast_to((2 * np.hypot(*windows.away(places)))[..., None], seen.shape)
    rings = rings[seen].astype(int)
    extra = (windows.values - model)[seen]
    counts = np.bincount(rings)
    energies = np.bincount(rings, extra**2)
    beyond = max(total - float((windows.values**2).sum()), 0.0)
    far = math.prod(matrix.shape) - seen.sum()
    # The median is that of the noise even if a few far entries are real.
    sample = (
        abs(matrix[:, :: max(matrix.shape[1] // 50, 1)]).ravel() if not is_sparse(matrix) else [0]
    )
    noise = min(beyond / max(far, 1), 1.2 * (np.median(sample) / 0.6745) ** 2) if far else 0.0
    real = np.maximum(energies - noise * counts * (1 + 4 / np.sqrt(counts + 1)), 0)
    values = model[seen] + extra * (real / np.maximum(energies, 1e-300))[rings]
    misfit = math.sqrt((real.sum() + max(beyond - noise * far, 0)) / total)
    return _sparse(values, windows, matrix.shape), misfit


def _sparse(values: Array, windows: _Windows, shape: tuple[int, ...]) -> SparseMatrix:
    kept = abs(values) >= _NEGLIGIBLE * abs(values).max()
    places = windows.slopes[windows.seen][kept], windows.actuators[windows.seen][kept]
    return scipy.sparse.csr_array((values[kept], places), shape)
