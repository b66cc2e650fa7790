"""Whether the interaction D can be the one of the bench on which a record was taken.

A loop answers a change in its slopes y by moving the mirror against it. So Dᵀy and DᵀD Δc, for the
commands c, move against each other, whatever the loop's gains. With another bench's D they do not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.ao.learning.telemetry import Recording
from fastttkf.checks import Array
from fastttkf.errors import InputError

_FRAMES = 1500
_LAGS = range(-3, 5)  # frames, from slopes to the commands that answer them
_RELATED = 0.15  # a correlation
_BETTER = 1.5  # times that of the given order
_MOVING = 0.2  # the mirror's share of the change in the slopes, from which it must show in them
_DIVERGED = 1e3  # times the commands' first steps
_LOOP_GAINS = (0.002, 8.0)
_CONVENTION = "it must satisfy slopes = turbulence + interaction @ commands"


class _Answer(NamedTuple):
    """How the commands follow the slopes."""

    correlation: float
    lag: int
    gain: float


def check(recording: Recording) -> int:
    """Refuse an interaction that does not fit the record, and name the cause if it shows.

    Return the frames by which the commands answer the slopes late.
    """
    if recording.sent is None:
        return 0
    first, last = (
        np.nanstd(np.diff(recording.sent[part], axis=0), dtype=float)
        for part in (slice(_FRAMES // 10), slice(-_FRAMES // 10, None))
    )
    if last > _DIVERGED * first > 0:
        raise InputError("the recorded commands grow without bound; record a loop that is stable")
    slopes, probes, moves = recording.probed(_FRAMES)
    changes, steps = np.nan_to_num(np.diff(slopes, axis=0)), np.diff(moves, axis=0)
    if not np.nan_to_num(steps).any():
        return 0
    turns = np.nan_to_num(np.diff(steps, axis=0, prepend=np.nan))
    given = _answer(changes @ probes, turns)
    others = {name: _answer(changes @ other, turns) for name, other in _rearranged(probes)}
    name, best = max(others.items(), key=lambda each: abs(each[1].correlation), default=("", given))
    if abs(best.correlation) > max(_BETTER * abs(given.correlation), 2 * _RELATED):
        raise InputError(
            f"the rows of interaction are not in the order of the slopes: they fit the record "
            f"{name}; give both in one order"
        )
    if abs(given.correlation) > max(_RELATED, 5 / math.sqrt(turns.size)):
        _check_answer(given)
        return given.lag
    _check_response(changes @ probes, np.nan_to_num(steps), recording.plant.delay)
    return 0


def _rearranged(probes: Array) -> Iterator[tuple[str, Array]]:
    """Yield the rows as they might have been meant."""
    if len(probes) % 2 or len(probes) < 8:
        return
    orders = {
        "": probes,
        "once each lenslet's x and y are parted into two blocks": (
            probes.reshape(-1, 2, probes.shape[1]).swapaxes(0, 1)
        ),
        "once their two blocks are interleaved": probes.reshape(2, -1, probes.shape[1]).swapaxes(
            0, 1
        ),
        "in reverse": probes[::-1],
    }
    for name, rows in orders.items():
        if name:
            yield name, rows.reshape(probes.shape)
        shape, axis = ((-1, 2), 1) if "interleaved" in name else ((2, -1), 0)
        axes = rows.reshape(*shape, probes.shape[1])
        signs = np.expand_dims([1, -1], (1 - axis, 2))
        for change, other in (
            ("x and y swapped", np.flip(axes, axis)),
            ("one axis negated", axes * signs),
        ):
            yield f"{name} with {change}".strip(), other.reshape(probes.shape)


def _shifted(early: Array, late: Array, lag: int) -> tuple[Array, Array]:
    return early[max(-lag, 0) : len(early) - max(lag, 0)], late[
        max(lag, 0) : len(late) + min(lag, 0)
    ]


def _size(values: Array) -> float:
    return max(float(np.linalg.norm(values)), 1e-150)


def _correlation(a: Array, b: Array) -> float:
    return float(np.vdot(a, b) / (_size(a) * _size(b)))


def _answer(changes: Array, turns: Array) -> _Answer:
    correlations = {lag: _correlation(*_shifted(changes, turns, lag)) for lag in _LAGS}
    lag = max(correlations, key=lambda lag: abs(correlations[lag]))
    size = _size(turns) / _size(changes)
    return _Answer(correlations[lag], lag, float(abs(correlations[lag]) * size))


def _check_answer(answer: _Answer) -> None:
    """Judge a record whose loop was closed."""
    if answer.lag < 0:
        return  # The slopes follow the commands, as under a test signal.
    if answer.correlation > 0:
        raise InputError(
            "by this interaction the recorded commands would have made the slopes larger; "
            f"{_CONVENTION}, so try changing its sign"
        )
    if not _LOOP_GAINS[0] < answer.gain < _LOOP_GAINS[1]:
        raise InputError(
            f"by this interaction the recorded loop had a gain of {answer.gain:.2g}; "
            f"{_CONVENTION} in the record's own units"
        )


def _check_response(changes: Array, steps: Array, delay: float) -> None:
    """Judge a record whose commands do not answer its slopes. Those must then show the mirror."""
    expected = _size(steps) / _size(changes)
    lags = range(math.ceil(delay) + 4)
    found = max((_correlation(*_shifted(steps, changes, lag)) for lag in lags), key=abs)
    if expected > _MOVING and found < _MOVING * min(expected, 1):
        raise InputError(
            "interaction does not fit the record: by it the commands neither answer the slopes nor "
            f"show in them. {_CONVENTION.capitalize()}; check its sign, the order of its rows and "
            "columns, and that slopes and commands are of the same frames"
        )
