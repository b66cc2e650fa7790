"""The cautious law: the integrator that took the record if that can be read off, or a tuned one."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.ao.control.integrator import DENSE_UP_TO, LEAK, Integrator, highest_gain
from fastttkf.ao.learning import multigrid
from fastttkf.ao.learning.arguments import Actuators
from fastttkf.ao.learning.telemetry import Plant, Recording
from fastttkf.checks import Array, is_sparse
from fastttkf.methods.controller.compiler import Cautious

_MOST_TERMS = 3000
_RIDGE = 1e-11
_FRAMES_PER_TERM = (1.3, 4.0)  # the fewest that will do, and as many as help
_EXACT = 1e-4  # the share of the commands' steps, in energy, that an integrator may leave
_UNUSED_LEAK = 0.05
_ODD = 10.0  # times what is left of the usual frame
_TIGHTEST = 0.9999  # leak
_SAFE = 0.7  # of the gain at which the worst plant would be unstable


class Recorded(NamedTuple):
    """commands ← commands - leaks @ commands + matrix @ residual + push."""

    matrix: Array
    leaks: Array
    push: Array

    @property
    def law(self) -> Cautious:
        return Cautious(_TIGHTEST, {"back": self.matrix, "normal": self.leaks})


def recorded(recording: Recording) -> Recorded | None:
    """Regress each step of the commands on what came before. None unless that explains them all."""
    record, sent = recording.residuals, recording.sent
    alive = int(record.alive.sum())
    if sent is None or (count := alive + sent.shape[1]) > _MOST_TERMS:
        return None
    known = np.asarray(np.isfinite(sent).all(axis=1))
    frames = 1 + np.flatnonzero(known[1:] & known[:-1] & record.present[1:])
    frames = frames[-max(round(_FRAMES_PER_TERM[1] * count), 3000) :]
    slopes = np.nan_to_num(record.values[frames] - recording.reference)[:, record.alive]
    steps = sent[frames].astype(float) - sent[frames - 1]
    inputs = np.c_[slopes, sent[frames - 1], np.ones(len(frames))]
    for _ in range(3):  # Frames with clipped commands or wild slopes drop out.
        if len(inputs) < _FRAMES_PER_TERM[0] * count + 20 or not steps.any():
            return None
        gram = inputs.T @ inputs
        sizes = gram.diagonal().copy()
        sizes[alive:-1] = sizes[alive:-1].mean()
        gram += np.diag(_RIDGE * sizes + 1e-300)
        # A shape that the loop never made should go, if another law has left it on the mirror.
        right = inputs.T @ steps
        right[alive:-1] -= _UNUSED_LEAK * _RIDGE * np.diag(sizes[alive:-1])
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), right)
        left = ((steps - inputs @ weights) ** 2).sum(axis=1)
        sound = left <= _ODD * np.median(left)
        if sound.all():
            break
        inputs, steps, left = inputs[sound], steps[sound], left[sound]
    if left.sum() >= _EXACT * np.median((steps**2).sum(axis=1)) * (len(left) - count):
        return None
    matrix = np.zeros(recording.interaction.shape[::-1])
    matrix[:, record.alive] = weights[:alive].T
    return Recorded(matrix, -weights[alive:-1].T, weights[-1])


def resting_level(recording: Recording, found: Recorded | None) -> Array:
    """Return the likeliest flat, for commands that are counted from their mean.

    A leak draws them toward it. With none it is zero if they swing about that, or else their mean.
    """
    assert recording.sent is not None
    swing = math.sqrt(np.nanmean(recording.sent.astype(float) ** 2))
    zero = -recording.flat / recording.units
    level = zero if _rms(zero) <= swing else 0 * zero
    if found is not None:
        left, sizes, right = np.linalg.svd(found.leaks)
        kept = sizes > 2 * (1 - _TIGHTEST)
        moved = (found.push - found.leaks @ level) @ left[:, kept] / sizes[kept] @ right[kept]
        if _rms(level + moved - zero) < 0.1 * _rms(zero):
            return zero  # however little the commands swing, as under a still sky
        # A reference that the loop had, and that was not given, looks like a distant flat.
        level = level + moved if _rms(moved) <= 10 * swing else level
    return zero if _rms(level - zero) < 0.1 * swing else level


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))


def tuned(
    best: Integrator, recording: Recording, plants: list[Plant], actuators: Actuators | None
) -> Cautious:
    """Return this integrator, slowed as far as the plants need."""
    D = recording.interaction
    safe = min(highest_gain(plant.lead) * recording.plant.gain / plant.gain for plant in plants)
    integrator = best._replace(gain=min(best.gain, _SAFE * safe))
    mask = actuators and actuators.mask
    if mask is None or not is_sparse(D) or math.prod(D.shape) <= DENSE_UP_TO:
        return Cautious(LEAK, {"back": -integrator.matrix(D)})
    normal = D.T @ D + integrator.ridge * scipy.sparse.eye_array(D.shape[1])
    inverse = multigrid.approximate_inverse(normal.tocsr(), mask)
    return Cautious(LEAK, inverse | {"back": (-integrator.gain * D.T).tocsr()})
