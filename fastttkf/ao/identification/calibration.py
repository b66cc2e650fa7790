"""What a real sensor adds to its slopes: offsets, unequal gains, and its own order and signs."""

import itertools
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from fastttkf.ao.geometry import Sensor
from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.identification.regression import Record
from fastttkf.model.operators import Sparse
from fastttkf.model.storage import encode
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.plan import Plan

_PARTS = 6  # of the record, whose disagreement shows what is chance
_BLOCKS = 8  # in each part, whose means show the shapes that turbulence leaves
_CHANCE = 4.0  # an estimate counts once its square is this many times its variance
_CLEAR = 20.0  # the same for one or two numbers, which are often large by chance
_ROTATIONAL = 0.35  # a curl below this share of another reading's marks the right one


class Calibration(NamedTuple):
    """measured = gains · slopes + offsets."""

    gains: Array
    offsets: Array

    @property
    def needed(self) -> bool:
        return bool(self.offsets.any() or (self.gains != 1).any())

    def removed(self, record: Record) -> Record:
        """Return the record of an ideal sensor."""
        return (
            Record(record.name, cast(Array, _Ideal(record.values, self))) if self.needed else record
        )

    def restored(self, plan: Plan) -> Plan:
        """Return the plan that does with measured slopes what this one does with ideal ones."""
        if not self.needed:
            return plan
        contents = parts_of(plan).contents
        findings = parts_of(plan).findings
        forth, back = (scipy.sparse.diags_array(each) for each in (self.gains, 1 / self.gains))
        front = contents.optional_operator("front", None, plan.outputs)
        changed = {
            "C": forth @ contents.operator("C", plan.outputs, plan.states).to_sparse(),
            "front": back if front is None else front.to_sparse() @ back,
        }
        arrays = {
            name: a for name, a in contents.arrays.items() if name.split("_")[0] not in changed
        }
        arrays["offset"] = self.offsets.astype(contents.dtype)
        for name, matrix in changed.items():
            arrays |= encode(name, Sparse(matrix.tocsr()), contents.dtype)
        return Plan(plan.method, Contents(contents.settings, arrays), findings)


class _Ideal:
    """Frames that are calibrated as they are read, since a record may not fit in memory."""

    def __init__(self, values: Array, calibration: Calibration) -> None:
        self.shape = values.shape
        self._values = values
        dtype = np.result_type(values.dtype, np.float32)
        self._gains, self._offsets = (each.astype(dtype) for each in calibration)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, frames: slice) -> Array:
        return (self._values[frames] - self._offsets) / self._gains


def estimate(slopes: Record, phases: Record | None, sensor: Sensor, stop: int) -> Calibration:
    """Take the turbulence to have no mean, and the same strength in every lenslet."""
    edges = np.linspace(0, stop, _PARTS + 1).astype(int)
    spans = [span for span in itertools.pairwise(edges) if slopes.present[slice(*span)].sum() > 10]
    gains = np.ones(len(slopes.alive))
    offsets = np.zeros(len(slopes.alive))
    if len(spans) < 3:
        return Calibration(gains, offsets)
    powers = np.array([_moments(slopes, *span)[1] for span in spans])
    for axis in np.split(np.arange(len(gains)), 2):
        own = axis[slopes.alive[axis] & (powers[:, axis].mean(axis=0) > 0)]
        if len(own) and (usual := np.median(powers[:, own], axis=1, keepdims=True)).min() > 0:
            gains[own] = np.sqrt(np.clip(1 + _beyond_chance(powers[:, own] / usual - 1), 0.1, 10))
    blocks = [block for span in spans for block in _blocks(slopes, *span)]
    means = np.array([_moments(slopes, *block)[0] for block in blocks])
    if phases is not None:
        sensed = sensor.slope_matrix()
        means -= gains * np.array([sensed @ _moments(phases, *block)[0] for block in blocks])
    alive = slopes.alive
    tilts = np.repeat(np.eye(2), sensor.lit, axis=1)[:, alive]
    tilts = tilts[tilts.any(axis=1)]
    tilts /= np.linalg.norm(tilts, axis=1, keepdims=True)
    offsets[alive] = _static(means[:, alive].reshape(len(spans), _BLOCKS, -1), tilts)
    return Calibration(gains, offsets)


def _blocks(record: Record, start: int, stop: int) -> list[tuple[int, int]]:
    """Cut a span into blocks that hold equally many frames."""
    frames = start + np.flatnonzero(record.present[start:stop])
    return [(block[0], block[-1] + 1) for block in np.array_split(frames, _BLOCKS)]


def _static(means: Array, tilts: Array) -> Array:
    """Return what is static in the means, (parts, blocks, slopes), and not left by turbulence.

    Turbulence leaves a mean along the tilts and the few smooth shapes in which the blocks differ,
    and an error there costs most. Offsets that differ by lenslet lie along all shapes alike. So the
    other shapes show their size, and each of the few is shrunk as a Wiener filter would.
    """
    mean = means.mean(axis=(0, 1))
    changes = (means - mean).reshape(-1, len(mean))
    _, sizes, shapes = np.linalg.svd(changes - changes @ tilts.T @ tilts, full_matrices=False)
    count = min(len(changes) // 2, len(mean) // 4, int(np.sum(sizes > 1e-9 * sizes[0])))
    shapes = np.vstack([tilts, shapes[:count]])
    along = means @ shapes.T
    parts, blocks = along.mean(axis=1), along.reshape(len(changes), -1)
    doubt = np.maximum(*(each.var(axis=0, ddof=1) / len(each) for each in (parts, blocks)))
    found = shapes @ mean

    rest = _beyond_chance((means - along @ shapes).mean(axis=1))
    expected = np.full(len(shapes), rest @ rest / max(len(mean) - len(shapes), 1))
    # A static tilt or aberration lies along the few shapes alone.
    surprise = found**2 / np.maximum(expected + doubt, 1e-300)
    tilt, smooth = slice(len(tilts)), slice(len(tilts), None)
    if surprise[tilt].sum() > _CLEAR:
        expected[tilt] = np.mean(found[tilt] ** 2)
    if surprise[smooth].sum() > max(_CHANCE * count, _CLEAR):
        expected[smooth] = np.maximum(expected, found**2)[smooth]
    return rest + (found * expected / np.maximum(expected + doubt, 1e-300)) @ shapes


def _moments(record: Record, start: int, stop: int) -> Array:
    """Return each signal's mean, and its covariance with the frame before, which has no noise."""
    sums, counts = np.zeros((2, 2, len(record.alive)))
    for piece in record.pieces(start, stop):
        centred = piece - record.means.astype(piece.dtype)
        for k, terms in enumerate((centred, centred[1:] * centred[:-1])):
            sums[k] += np.nansum(terms, axis=0, dtype=np.float64)
            counts[k] += np.isfinite(terms).sum(axis=0)
    mean, product = sums / np.maximum(counts, 1)
    return np.array([mean + record.means, product - mean**2])


def _beyond_chance(estimates: Array) -> Array:
    """Return the mean of the rows, shrunk by their disagreement, or zeros if it may be chance."""
    mean = estimates.mean(axis=0)
    doubt = estimates.var(axis=0, ddof=1).mean() / len(estimates)
    size = np.mean(mean**2)
    return mean * (1 - doubt / size) if size > _CHANCE * doubt else np.zeros_like(mean)


def check_axes(slopes: Record, sensor: Sensor) -> None:
    """Refuse slopes that are the gradient of a phase only when they are read in another way."""
    first = int(slopes.present.argmax())
    frames = slopes.read(first, first + 400, np.arange(2 * sensor.lit), np.float32, centred=True)
    frames[:, ~slopes.alive] = np.nan
    orders = {
        "": frames.reshape(len(frames), 2, -1),
        "x and y interleaved": frames.reshape(len(frames), -1, 2).mT,
    }
    curls = {}
    for order, both in orders.items():
        x, y = np.where(sensor.valid, both[..., sensor.index_map], np.nan).swapaxes(0, 1)
        readings = {"": (x, y), "one axis flipped": (x, -y), "x and y swapped": (y, x)}
        for name, pair in (readings | {"x and y swapped, and one axis flipped": (y, -x)}).items():
            curls[", and ".join(filter(None, (order, name)))] = _curl(*pair)
    best = min(curls, key=curls.__getitem__)
    if curls[best] < _ROTATIONAL * min(curls[""], 1) and curls[""] > _ROTATIONAL:
        raise InputError(
            f"the slopes seem to have {best}; they must be all x slopes and then all y slopes, "
            "with x along the mask's rows, and both positive toward higher indices"
        )


def _curl(x: Array, y: Array) -> float:
    """Return the power of the curl over that of the divergence, or infinity if it is all noise."""

    def across(grid: Array) -> Array:
        return np.diff(grid[:, 1:] + grid[:, :-1], axis=2)

    def down(grid: Array) -> Array:
        return np.diff(grid[..., 1:] + grid[..., :-1], axis=1)

    fields = across(y) - down(x), across(x) + down(y)
    curl, divergence = (np.nansum(field[1:] * field[:-1], dtype=float) for field in fields)
    noise = np.sqrt(np.nansum((fields[1][1:] * fields[1][:-1]) ** 2, dtype=float))
    return max(curl, noise) / divergence if divergence > 10 * noise else np.inf
