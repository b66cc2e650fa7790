"""Choosing the waves of the layered filter, and the matrices between its grid and the bench."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import UNIT_LAYER
from fastttkf.ao.learning.sensors.shack_hartmann import rim
from fastttkf.ao.learning.sensors.shack_hartmann.registration import Bumps, Registration
from fastttkf.checks import Array, SparseMatrix
from fastttkf.kernels import fourier
from fastttkf.methods.controller import gains

# These were tuned on simulated skies at 40×40, by the error that they leave.
_FEWEST, _MOST = 8, 24  # waves
# For each layer. On a wide grid time is short, and the fourth would gain only 5% of the error.
_FOR_EACH, _FOR_EACH_IF_WIDE, _WIDE = 4, 3, 96
# A wave g forgets itself at a least rate, and as if its wind were off by this share of its speed,
# times |g| to a power. The slow shape has a least rate and one in proportion to |g|.
_LEAST, _SPREAD, _POWER, _SLOW_RATES = 3e-5, 0.015, 0.79, (4e-5, 0.005)
_SLOW = 0.15  # its variance, over that of the turbulence
_LEFT_OUT = 17.0  # times their variance, as which the other waves count in the noise: they are slow
_BOOST, _INNER, _OUTER = 1.1, 0.16, 0.67  # of every innovation, and of one at the rim and beyond it
# The widest gap, in lenslets, and the share of the innovations that fills it. All would ring.
_BRIDGED, _FILL = 3, 0.5
_WATCHED = (0.05, 0.3)  # cycles a lenslet. Longer waves hardly turn, and shorter ones lock falsely
_MARGIN = 8  # cells
MOST_LENSLETS = max(fourier.SIZES) - _MARGIN


class Waves(NamedTuple):
    """The arrays of `laws.LayeredLaw` that describe the sky."""

    arrays: dict[str, Array]
    unmodelled: Array  # the noise that the waves which are left out stand for


def grid_size(lenslets: int) -> int:
    """Return the width of the grid for a sensor."""
    return next(size for size in fourier.SIZES if size >= lenslets + _MARGIN)


def chosen(layers: list[Layer], size: int, bumps: Bumps, offset: Array) -> Waves:
    """Return the waves: each layer's strongest at every frequency, and a slow shape."""
    own = np.array(fourier.frequencies(size))
    down, across = own[:, None] + (np.indices((5, 5)).reshape(2, -1, 1) - 2)
    # A wave's phase is counted so that its slopes are real.
    turn = -1j * np.exp(-1j * np.pi * (down + across))
    seen = rim.responses(down, across, bumps, offset) * turn
    power, shown = UNIT_LAYER.spectrum(np.hypot(down, across)), (abs(seen[:2]) ** 2).sum(axis=0)
    worth = power * (shown + 0.3 * abs(seen[2]) ** 2)
    worth[12] = np.inf  # the frequency itself
    order = np.argsort(-worth, axis=0, kind="stable")
    down, across, power, shown, turn, *parts = (
        np.take_along_axis(each, order, 0) for each in (down, across, power, shown, turn, *seen)
    )
    seen, strengths = np.array(parts), np.array([layer.weight for layer in layers])

    merits = np.outer((power * shown).sum(axis=1), strengths)
    merits[0] = np.inf
    each = _FOR_EACH if size < _WIDE else _FOR_EACH_IF_WIDE
    count = min(max(each * len(layers), _FEWEST), _MOST)
    alias, layer = np.divmod(np.argsort(-merits, axis=None, kind="stable")[:count], len(layers))
    variances = power[alias] * strengths[layer, None]
    left_out = strengths.sum() * (power * shown).sum(axis=0) - (variances * shown[alias]).sum(
        axis=0
    )

    shape = rim.spectrum_of(bumps, down, across)
    shape = shape * np.exp(-2j * np.pi * (down * offset[0] + across * offset[1])) / turn
    slopes = np.concatenate(
        [seen[:2, alias], (seen[:2] * shape / shape[0]).sum(axis=1, keepdims=True)], 1
    )
    commands = np.vstack([seen[2, alias], -1 / shape[0]])
    lengths, still = np.hypot(down[alias], across[alias]), np.zeros((1, own.shape[1]))
    watched = (alias == 0)[:, None] * (lengths > _WATCHED[0]) * (lengths < _WATCHED[1]) / variances
    facts: dict[int, Iterable[Array]] = {
        gains.DOWN: [down[alias], still],
        gains.ACROSS: [across[alias], still],
        gains.REACH: [lengths**_POWER, np.hypot(*own)],
        gains.VARIANCE: [variances, _SLOW * strengths.sum() * power[0]],
        gains.WATCHED: [watched, still],
        gains.FIT: commands.real,
        gains.FIT + 1: commands.imag,
    }
    arrays = {
        "facts": _in_blocks(np.array([np.vstack(list(facts[row])) for row in range(gains.FACTS)])),
        "wave_slopes": _in_blocks(slopes.real),
        "layers": np.append(layer, len(layers)),
        "winds": np.array([(each.wind_y, each.wind_x) for each in layers]),
    }
    return Waves(arrays, _LEFT_OUT * left_out.reshape(-1, gains.BLOCK) / 2)


def _in_blocks(rows: Array) -> Array:
    """Turn (rows, waves, frequencies) into (blocks, waves, rows, BLOCK)."""
    return rows.reshape(*rows.shape[:2], -1, gains.BLOCK).transpose(2, 1, 0, 3)


def damping(layers: int, boiling: float) -> Array:
    """Return the rates at which each layer's waves, and then the slow shape, forget themselves."""
    return np.array(
        [
            *[(_LEAST, boiling, math.tau * _SPREAD)] * layers,
            (*_SLOW_RATES, 0),
        ]
    )


def lit_cells(registration: Registration, alive: Array, size: int) -> Array:
    """Return where the grid has an x slope, and where a y slope."""
    lit = np.zeros((2, size, size), bool)
    lit[registration.axes[alive], *(registration.lenslets[alive] + rim.INSET).T] = True
    return lit


def reader(registration: Registration, alive: Array, size: int) -> SparseMatrix:
    """Return the map from the fields to the sensor's slopes."""
    cells = fourier.places(size)[registration.axes, *(registration.lenslets + rim.INSET).T]
    entries = registration.gains[alive], (np.flatnonzero(alive), cells[alive])
    return scipy.sparse.csr_array(entries, (len(alive), 3 * size**2))


def spreader(registration: Registration, alive: Array, lit: Array) -> SparseMatrix:
    """Return the map from innovations to the grid.

    The gains are those of a sensor without edges, which would see the far side of a bump as well.
    So a slope that points out of the pupil gets a counterweight beyond it. A narrow gap is bridged
    instead: counterweights on both sides of a spider would let the two parts drift apart.
    """
    axes, cells = registration.axes[alive], registration.lenslets[alive] + rim.INSET
    parts: list[tuple[Array, Array]] = [(cells, np.ones(len(axes)))]
    bridges = []
    for lengthwise, side in itertools.product((False, True), (-1, 1)):
        step = side * np.where(axes[:, None] == lengthwise, (1, 0), (0, 1))
        ahead = [(cells + k * step) % lit.shape[-1] for k in range(1, _BRIDGED + 2)]
        seen = np.array([lit[axes, *at.T] for at in ahead])
        widths = seen.argmax(axis=0)  # of the gap, or 0 if there is none or it is wide
        bridges += [(at, np.maximum(widths - k, 0) / (widths + 1)) for k, at in enumerate(ahead)]
        if lengthwise:
            edge = np.asarray(~seen.any(axis=0))
            parts += [(cells, _INNER * edge), (ahead[0], -_OUTER * edge)]
    totals = np.zeros(lit.shape)
    for at, shares in bridges:
        np.add.at(totals, (axes, *at.T), shares)
    parts += [(at, _FILL * shares / totals[axes, *at.T].clip(1)) for at, shares in bridges]
    rows = np.concatenate([np.ravel_multi_index((axes, *at.T), lit.shape) for at, _ in parts])
    values = np.concatenate([_BOOST * weights / registration.gains[alive] for _, weights in parts])
    matrix = scipy.sparse.csr_array(
        (values, (rows, np.tile(np.flatnonzero(alive), len(parts)))), (lit.size, len(alive))
    )
    matrix.eliminate_zeros()
    return matrix
