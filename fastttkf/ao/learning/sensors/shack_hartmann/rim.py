"""From the layered filter's fields to the commands of a real mirror.

The filter gives the commands of an endless mirror whose actuators sit at one offset in every cell.
An actuator that sits there too, far from any edge or gap, just takes its cell's. Any other gets
the Wiener estimate of its best command from the slopes and those commands around it.
"""

import functools
import itertools
import operator

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning import spectra
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Bumps, Registration
from fastttkf.ao.mirror import SAMPLES
from fastttkf.checks import Array, SparseMatrix
from fastttkf.model.covariance import symmetric_factors

#: The cells of the grid before the sensor's first.
INSET = 3
_RADIUS = 2.6  # lenslets, from which an actuator's estimate is made
_DEPTH = 3.1  # and within which an edge or a missing actuator matters
_ALIGNED = 0.01  # lenslets
# The errors of the filter's slopes, of its commands on the mirror, and of those beyond it, in a
# layer of unit strength.
_DOUBTS = np.array([0.11, 0.037, 0.11])
_AT_ONCE = 32  # actuators


class Surface:
    """The working actuators' shapes over the pupil."""

    def __init__(self, registration: Registration, working: Array, weights: Array) -> None:
        self.weights, self.width = (
            weights / weights.sum(),
            SAMPLES * len(registration.sensor.valid) + 1,
        )
        shapes = scipy.sparse.csr_array(registration.shapes() * working)
        self._weighted = (shapes.T * self.weights).tocsr()
        self._overlaps, self._means = self._weighted @ shapes, self.weights @ shapes
        ridge = 1e-5 * np.median(self._overlaps.diagonal()) * scipy.sparse.eye_array(len(working))
        self._solve = symmetric_factors((self._overlaps + ridge).tocsr()).solve
        # A mirror cannot quite make a piston, least of all at its rim. So the best piston to leave
        # is the one that the phase has there.
        unmade = 1 - shapes @ self._solve(self._means)
        self._piston = self.weights * unmade / (self.weights @ unmade)
        #: How much each actuator has to say about it.
        self.at_rim = abs(self._weighted @ unmade**2)

    def overlaps(self, commands: Array) -> Array:
        """Return the product with the overlaps of the shapes, without their piston."""
        return self._overlaps @ commands - np.multiply.outer(self._means, self._means @ commands)

    def best(self, phases: Array) -> Array:
        """Return the commands that best cancel each row of phases, but for a piston."""
        return -self._solve(self._weighted @ (phases.T - phases @ self._piston)).T

    def fits(self, actuators: Array) -> Array:
        """Return the weights by which each of these takes its best command from the phase."""
        chosen = np.zeros((len(self._means), len(actuators)))
        chosen[actuators, np.arange(len(actuators))] = 1
        return -(self._weighted.T @ self._solve(chosen)).T.reshape(-1, self.width, self.width)


def responses(down: Array, across: Array, bumps: Bumps, offset: Array) -> Array:
    """Return the x slope, the y slope and the endless mirror's command, for waves of size 1."""
    slopes = spectra.gradients(down, across) * np.exp(1j * np.pi * (down + across))
    command = -np.exp(2j * np.pi * (down * offset[0] + across * offset[1]))
    first, second = ((frequency + 0.5) % 1 - 0.5 for frequency in (down, across))
    aliases = itertools.product(range(-2, 3), repeat=2)
    energy = sum(spectrum_of(bumps, first + i, second + j) ** 2 for i, j in aliases)
    return np.concatenate([slopes, [command * spectrum_of(bumps, down, across) / energy]])


def spectrum_of(bumps: Bumps, down: Array, across: Array) -> Array:
    """Return that of an actuator's shape."""
    parts = (h * spectra.bump(down, sharp) * spectra.bump(across, sharp) for h, sharp in bumps)
    return functools.reduce(operator.add, parts)


def fit(registration: Registration, surface: Surface, working: Array, lit: Array) -> SparseMatrix:
    """Return the map from the fields, as (3, rows, columns), given which slopes are `lit` there."""
    size, offset = lit.shape[-1], registration.offset
    places = registration.places + INSET
    cells = np.rint(places - offset).astype(int).clip(0, size - 1)
    aligned = working & (abs(places - offset - cells).max(axis=1) < _ALIGNED)
    taken = np.zeros((size, size), bool)
    taken[*cells[working].T] = True
    regular = np.zeros_like(taken)
    regular[*cells[aligned].T] = True
    inward = scipy.ndimage.distance_transform_edt(regular)[*cells.T]
    dark = scipy.spatial.KDTree(np.argwhere(~lit.any(axis=0)) + 0.5).query(places)[0]
    special = np.flatnonzero(working & ((inward < _DEPTH) | (dark < _DEPTH - 0.5)))

    known = np.argwhere([*lit, scipy.ndimage.binary_dilation(taken, np.ones((3, 3)))])
    centres = known[:, 1:] + np.where(known[:, :1] < 2, 0.5, offset)
    doubts = _DOUBTS[np.where(known[:, 0] < 2, 0, 2 - taken[*known[:, 1:].T])] ** 2
    around = scipy.spatial.KDTree(centres).query_ball_point(places[special], _RADIUS)
    down, across = spectra.frequencies(size)
    seen = responses(down, across, registration.bumps, offset)
    power = UNIT_LAYER.spectrum(np.hypot(down, across)) / size**2
    among = spectra.by_offset(spectra.folded(seen[:, None] * seen.conj() * power))
    inset = np.exp(2j * np.pi * INSET * (down + across))
    weighted = (seen * power / inset)[..., : SAMPLES * size // 2 + 1]

    shape, own = (len(places), 3 * size**2), np.flatnonzero(working)
    plain = 1 / registration.strengths
    rows, columns, values = (
        [own],
        [np.ravel_multi_index((2, *cells[own].T), (3, size, size))],
        [plain[own]],
    )
    for first in range(0, len(special), _AT_ONCE):
        some = special[first : first + _AT_ONCE]
        for j, weights, near in zip(some, surface.fits(some), around[first:], strict=False):
            spectrum = scipy.fft.rfft2(weights, power.shape) * weighted
            half = spectrum.reshape(3, SAMPLES, size, -1).sum(axis=1)
            table = scipy.fft.irfft(
                scipy.fft.ifft(half, axis=1, norm="forward"), len(power), norm="forward"
            )
            field, y, x = known[near].T
            gram = among[field[:, None], field, y[:, None] - y, x[:, None] - x] + np.diag(
                doubts[near]
            )
            cross = (
                table[field, y, SAMPLES * x]
                - plain[j] * among[field, 2, y - cells[j, 0], x - cells[j, 1]]
            )
            rows.append(np.full(len(near), j))
            columns.append(np.ravel_multi_index((field, y, x), (3, size, size)))
            values.append(np.linalg.solve(gram, cross))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return scipy.sparse.csr_array(entries, shape)
