"""From one frame of any sensor to the commands that would cancel it, regularised by the record.

These act on open-loop slopes, which are hundreds of times the residual. Regularised as heavily as
an integrator's, they would leave a bias far above the residual.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.spatial

from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning.telemetry import OpenLoop, Recording
from fastttkf.checks import Array, SparseMatrix, densified

#: The aliasing along a direction that the mirror moves, over the variance along any other.
ALIASED_SHARE = 0.8
# A reconstructor guards against this share of the noise, since the memory averages the rest away.
_WHITE_SHARE = 0.05
# Bumps must be driven harder than the phase to make its finest ripples.
_RIPPLES = 2.0
_UNSEEN = 1e-3  # of the usual squared singular value
_DOUBTFUL = 0.1  # likewise
_SHARED = 0.9  # of another mirror's slopes, if the grid can make that much of them
_COUPLING = 0.2  # of neighbouring actuators, for weighing errors only


class Reconstructor(NamedTuple):
    """commands = basis @ front @ slopes, where the noise in the modes between is independent."""

    front: Array
    basis: Array
    weights: Array  # an error e in the commands counts as |weights @ e|²
    floor: float  # the error that no controller can see
    equivalents: Array  # the grid's commands that make the other mirrors' slopes
    doubtful: int = 0  # the first modes, of which it is not known whether to follow them does harm
    offload: Array | None = None  # takes commands to those that use the other mirrors instead

    def white_noise(self, variances: Array) -> float:
        """Return the error that the sensor's white noise makes in one frame's commands."""
        return float(((self.weights @ self.basis @ self.front) ** 2).sum(axis=0) @ variances)


class _Projection(NamedTuple):
    """The record along orthonormal directions that span what the mirror can do."""

    shapes: Array  # the commands that make each direction
    directions: Array
    strengths: Array  # of the prior along each
    along: Array  # (frames, directions)
    beyond: float  # the variance along any other direction
    white: float

    @property
    def aliased(self) -> float:
        """The variance that the sensor aliases into each direction."""
        return ALIASED_SHARE * max(self.beyond - self.white, 0)


def _projected(recording: Recording, open_loop: OpenLoop, root: Array) -> _Projection:
    matrix = recording.interaction
    shaped = densified(matrix) @ root
    strengths, modes = np.linalg.eigh(shaped.T @ shaped)
    kept = strengths > 1e-6 * np.median(strengths[strengths > 1e-13 * strengths[-1]])
    strengths = strengths[kept]
    modes = modes[:, kept] / np.sqrt(strengths)
    frames = open_loop.slopes[: recording.training][open_loop.whole[: recording.training]]
    frames = frames[:: max(len(frames) // 3000, 1)].astype(np.float64)
    alive = recording.residuals.alive
    directions = shaped @ modes
    along = frames @ directions
    spare = int(alive.sum()) - len(strengths)
    white = float(open_loop.noise[alive].mean())
    beyond = (frames.var(axis=0).sum() - along.var(axis=0).sum()) / spare if spare > 0 else 0.0
    return _Projection(root @ modes, directions, strengths, along, float(beyond), white)


def on_grid(recording: Recording, open_loop: OpenLoop, places: Array) -> Reconstructor:
    """Return the reconstructor for actuators that follow von Kármán turbulence."""
    count = recording.interaction.shape[1]
    own = slice(len(places))
    apart = scipy.spatial.distance.cdist(places, places)
    distances, which = np.unique(apart, return_inverse=True)
    prior = UNIT_LAYER.covariance(distances)[which.reshape(apart.shape)]
    prior += prior.mean() - prior.mean(axis=0) - prior.mean(axis=1)[:, None]
    root = math.sqrt(_RIPPLES) * np.eye(count)  # Another mirror gets its share from `offload`.
    root[own, own] = np.linalg.cholesky(prior + _RIPPLES * np.eye(len(places)))
    found = _projected(recording, open_loop, root)
    # The upper half of the directions lie well above the noise, and show the turbulence's strength.
    ratios = np.maximum(found.along.var(axis=0) - found.beyond, 0) / found.strengths
    strength = np.mean(ratios[len(ratios) // 2 :])

    # An error counts as the phase that it makes where the sensor sees, without its piston.
    seen = np.minimum(np.sqrt((recording.interaction * recording.interaction).sum(axis=0)), 1)
    bumps = _COUPLING ** (apart**2) * seen[own, None] / np.linalg.norm(seen[own])
    bumps -= np.outer(seen[own], seen[own] @ bumps) / (seen[own] @ seen[own])
    # Another mirror's error counts as that of the grid's commands that make the same slopes.
    grid = recording.interaction[:, own] @ root[own, own]
    normal = grid.T @ grid + 1e-3 * np.median(found.strengths) * np.eye(len(places))
    others = root[own, own] @ np.linalg.solve(
        normal, (recording.interaction[:, len(places) :].T @ grid).T
    )
    weights = np.hstack([bumps, bumps @ others])
    # A direction that swings far more than the prior says belongs to a mirror of other shapes.
    prior = np.maximum(strength * found.strengths, found.along.var(axis=0) - 1.5 * found.beyond)
    kept = prior / (prior + found.aliased + _WHITE_SHARE * found.white + 1e-300)
    floor = float(((weights @ found.shapes) ** 2).sum(axis=0) @ kept * found.aliased)
    return Reconstructor(
        -(found.directions * kept).T,
        found.shapes,
        weights,
        floor,
        others,
        offload=_offload(recording.interaction, others),
    )


def _offload(interaction: Array | SparseMatrix, equivalents: Array) -> Array | None:
    """Return the map that hands to other mirrors the shapes that both they and the grid can make.

    It comes after the prediction, since a grid without its tilt no longer shows the wind.
    """
    gridded, count = equivalents.shape
    total = interaction.shape[1]
    made = interaction[:, :gridded] @ equivalents
    shared = np.flatnonzero((made**2).sum(axis=0) > _SHARED)
    if not len(shared):
        return None
    amounts = np.pad(
        np.linalg.pinv(made[:, shared], 1e-3) @ interaction[:, :gridded], ((0, 0), (0, count))
    )
    return np.eye(total) + np.vstack([-equivalents, np.eye(count)])[:, shared] @ amounts


def of_modes(recording: Recording, open_loop: OpenLoop) -> Reconstructor:
    """Return the least-squares reconstructor, whose modes are the interaction's singular vectors.

    With no prior to go by, a weak one is shrunk by the share of its own variance that is aliasing.
    """
    count = recording.interaction.shape[1]
    found = _projected(recording, open_loop, np.eye(count))
    # A shape that the sensor hardly sees would multiply its noise without bound.
    usual = np.median(found.strengths)
    shapes = found.shapes * found.strengths / (found.strengths + _UNSEEN * usual)
    signal = np.maximum(np.mean(found.along**2, axis=0) - found.white, 1e-300)
    doubtful = int((found.strengths < _DOUBTFUL * usual).sum()) if found.aliased else 0
    kept = np.where(np.arange(len(signal)) < 2 * doubtful, 1 - found.aliased / signal, 1).clip(0.05)
    counts = found.strengths / (found.strengths + _DOUBTFUL * usual)
    weights = (found.shapes * np.sqrt(found.strengths / count * counts)).T
    floor = float(((weights @ shapes) ** 2).sum(axis=0) @ kept * found.aliased)
    front = -(found.directions * kept).T
    return Reconstructor(front, shapes, weights, floor, np.empty((0, 0)), doubtful)
