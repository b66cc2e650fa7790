"""What both kinds of sensor share: the estimate, its prediction, and the end of a step.

The covariance is P₁ ⊗ P₂. A sum of such products comes back to one by partial traces: each factor
is the sum with the other mode summed out. Unlike an SVD, that takes no factorisation, and keeps the
factors positive.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, clear, copy, scale, view
from fastttkf.kernels.jit import Floats, inline, kernel, spliced
from fastttkf.kernels.monitor import Monitor, count_seen, judge
from fastttkf.kernels.packed import Packed, add_input
from fastttkf.kernels.status import NOT_FINITE, OK, PREDICT
from fastttkf.kernels.support import multiply_both_sides
from fastttkf.kernels.transposition import mirror

Pair = tuple[Floats, Floats]

#: The least share of the covariance that an update leaves, and of S that counts as noise.
LEAST_SHARE = 1e-10


class Belief(NamedTuple):
    """The mean as a matrix, and the factors of the covariance."""

    mean: Floats
    P: Pair


class Loop(NamedTuple):
    """All that a step needs besides its sensors."""

    kept: Belief
    draft: Belief
    decay: float  # A is this times the product of the two factors, which may be empty
    A: Pair
    Q: Pair
    B: Packed
    D: Packed
    y: Floats
    u: Floats
    targets: Floats  # y - D u
    innovation: Floats
    monitor: Monitor
    shrinks: int  # whether measurements change P
    work: Floats
    spare: Floats  # as long as a state or a measurement


@inline
def trace(matrix: Floats) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total


@inline
def _hand_on(source: Belief, target: Belief) -> None:
    copy(source.mean, target.mean)
    for k in range(2):
        copy(source.P[k], target.P[k])


@kernel
def begin(loop: Loop) -> None:
    """Copy the estimate to the draft, and take the inputs' part from the measurement."""
    _hand_on(loop.kept, loop.draft)
    clear(loop.targets)
    add_input(loop.D, loop.u, loop.work, loop.spare, loop.targets)
    scale(-1.0, loop.targets, loop.targets)
    add(1.0, loop.y, loop.targets)


@spliced
def _predict(loop: Loop) -> None:
    mean, P = loop.draft
    if loop.A[0].size:
        multiply_both_sides(loop.A[0], mean, loop.A[1], loop.work, mean)
        for k in range(2):
            multiply_both_sides(loop.A[k], P[k], loop.A[k], loop.work, P[k])
    scale(loop.decay, mean, mean)
    add_input(loop.B, loop.u, loop.work, loop.spare, view(mean, 0, (mean.size,)))

    old = (loop.decay**2 * trace(P[1]), loop.decay**2 * trace(P[0]))
    new = (trace(loop.Q[1]), trace(loop.Q[0]))
    total = old[0] * trace(P[0]) + new[0] * new[1]
    share = 1 / math.sqrt(total) if total > 1e-290 else 0.0
    for k in range(2):
        scale(share * old[k], P[k], P[k])
        add(share * new[k], loop.Q[k], P[k])


@kernel
def finish(loop: Loop, stages: int, energy: float) -> int:
    """Predict if that is asked, and keep the draft if all is well."""
    if stages & PREDICT:
        _predict(loop)
    mean, P = loop.draft
    for k in range(2):
        mirror(P[k])
    if not (all_finite(mean) and trace(P[0]) * trace(P[1]) < math.inf):
        return NOT_FINITE
    outcome = judge(loop.monitor, stages, loop.y, loop.innovation, energy, count_seen(loop.y))
    if outcome == OK and stages:
        _hand_on(loop.draft, loop.kept)
    return outcome
