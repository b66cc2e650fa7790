"""The gain of a wavefront filter from its Markov parameters: full, sparse, or in two stages."""

import numpy as np
import scipy.sparse

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.identification.dynamics import factorised, roughness
from fastttkf.checks import Array, SparseMatrix
from fastttkf.host import require_memory

_COLUMNS = 128  # solved at a time


class GainProblem:
    """The least-squares problem O K = B, with a penalty on the rough phases that O hardly sees."""

    def __init__(
        self,
        sensor: Sensor,
        observability: SparseMatrix,
        parameters: SparseMatrix,
        smoothing: float,
    ) -> None:
        self._sensor = sensor
        self._normal = (observability.T @ observability + smoothing * roughness(sensor)).tocsr()
        self._seen = observability.T.tocsr()
        self._parameters = parameters.tocsc()

    def full(self) -> Array:
        """Return the dense gain, with each column's mean in the pupil removed."""
        shape = (self._normal.shape[0], self._parameters.shape[1])
        require_memory("a full gain", 12 * shape[0] * shape[1], "use method 'two-stage'")
        gain = np.empty(shape, np.float32)
        inside = self._sensor.in_pupil
        solve = factorised(self._normal)
        for start in range(0, shape[1], _COLUMNS):
            solved_part = solve(
                (self._seen @ self._parameters[:, start : start + _COLUMNS]).toarray()
            )
            gain[:, start : start + _COLUMNS] = solved_part - np.outer(
                inside, solved_part[inside].mean(axis=0)
            )
        return gain

    def sparse(self, distance: int) -> SparseMatrix:
        """Return the best gain in which a lenslet moves only points `distance` from its own."""
        sensor = self._sensor
        offsets = np.arange(-distance, distance + 2)
        i, j = (np.add.outer(place, offsets) for place in (sensor.rows, sensor.columns))
        inside = ((i >= 0) & (i < sensor.width))[:, :, None] & ((j >= 0) & (j < sensor.width))[
            :, None
        ]
        inside = inside.reshape(sensor.lit, -1)
        windows = (i[:, :, None] * sensor.width + j[:, None]).reshape(sensor.lit, -1) * inside
        inside &= sensor.in_pupil[windows]

        size = windows.shape[1]
        values = np.empty((2, *windows.shape))
        batch = max(1, 2**20 // size**2)
        for start in range(0, sensor.lit, batch):
            points = windows[start : start + batch]
            kept = inside[start : start + batch]
            local = self._normal[np.repeat(points, size, 1).ravel(), np.tile(points, size).ravel()]
            local = local.reshape(-1, size, size) * (kept[:, :, None] & kept[:, None])
            lenslets = np.arange(start, start + len(points))
            right = self._seen @ self._parameters[:, np.r_[lenslets, lenslets + sensor.lit]]
            columns = np.repeat(np.arange(2 * len(points)), size)
            right = right[np.tile(points.ravel(), 2), columns].reshape(2, -1, size) * kept
            solved = np.linalg.solve(local + 1e-8 * np.eye(size), right.transpose(1, 2, 0))
            values[:, lenslets] = solved.transpose(2, 0, 1)
        columns = np.repeat(np.arange(2 * sensor.lit), size)
        shape = (sensor.width**2, 2 * sensor.lit)
        return scipy.sparse.csr_array(
            (values.ravel(), (np.tile(windows.ravel(), 2), columns)), shape
        )

    def coarse(
        self, fine: SparseMatrix, cells: int, alive: Array
    ) -> tuple[SparseMatrix, Array, SparseMatrix]:
        """Return (up, gain, down), whose product best makes up for what `fine` misses.

        Both transfers are bilinear and know only lit points, so any pupil and width will do.
        """
        sensor = self._sensor
        up = _bilinear(
            *np.divmod(np.arange(sensor.width**2), sensor.width), sensor, cells, sensor.in_pupil
        )
        centres = (sensor.rows + 0.5, sensor.columns + 0.5)
        to_slopes = [_bilinear(*centres, sensor, cells, lit) for lit in np.split(alive, 2)]
        to_slopes = scipy.sparse.block_diag(to_slopes, "csc")
        missed = up.T @ self._seen @ (self._parameters @ to_slopes) - (up.T @ self._normal) @ (
            fine @ to_slopes
        )
        gain = _damped_solve(up.T @ self._normal @ up, missed.toarray(), 1e-6)
        gain -= up.sum(axis=0) @ gain / up.sum()
        return up, _damped_solve(to_slopes.T @ to_slopes, gain.T, 1e-3).T, to_slopes.T.tocsr()


def _bilinear(rows: Array, columns: Array, sensor: Sensor, cells: int, lit: Array) -> SparseMatrix:
    """Return the interpolation to these places from the coarse nodes that a lit place touches."""
    nodes = np.linspace(0, sensor.width - 1, cells + 1)
    place = [np.interp(axis, nodes, np.arange(cells + 1)) for axis in (rows, columns)]
    i, j = (np.minimum(axis.astype(np.int64), cells - 1) for axis in place)
    down = place[0] - i
    across = place[1] - j
    weights = [a * b * lit for a in (1 - down, down) for b in (1 - across, across)]
    corners = [(i + a) * (cells + 1) + j + b for a in (0, 1) for b in (0, 1)]
    entries = (np.ravel(weights), (np.tile(np.arange(len(i)), 4), np.ravel(corners)))
    matrix = scipy.sparse.csc_array(entries, shape=(len(i), (cells + 1) ** 2))
    return matrix[:, matrix.sum(axis=0) > 0]


def _damped_solve(gram: SparseMatrix, right: Array, damping: float) -> Array:
    """Solve small normal equations, holding back the nodes that the pupil barely touches."""
    return np.linalg.solve(gram.toarray() + damping * np.eye(gram.shape[0]), right)
