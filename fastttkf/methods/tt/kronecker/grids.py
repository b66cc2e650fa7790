"""The update by sensors that are Kronecker products, as in Gedon's thesis.

For C = C₁ ⊗ C₂, the innovations' covariance is taken to be S₁ ⊗ S₂, with Sₖ = Cₖ Pₖ Cₖᵀ plus the
multiple of the identity that gives the product the right trace. The gain is then a Kronecker
product too. Where outputs are dark or missing, conjugate gradients solve with the rest of S.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, clear, copy, dot, scale_and_add, times, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel, spliced
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.status import BAD_INPUT, NOT_POSITIVE, UPDATE
from fastttkf.kernels.support import multiply_banded, multiply_both_sides
from fastttkf.kernels.system import inputs_usable
from fastttkf.kernels.transposition import transpose
from fastttkf.kernels.whitening import whiten
from fastttkf.methods.tt.kronecker.kernels import LEAST_SHARE, Loop, Pair, begin, finish, trace

#: The grids of Grids.fields.
RESIDUAL, WEIGHTS, DIRECTION, IMAGE = FIELDS = range(4)


class Grids(NamedTuple):
    """Sensors of one shape, and the work space for one of them at a time."""

    C: Pair  # (sensors, m, n)
    places: Ints  # of each output, among the points of all the sensors' grids
    noise: Floats  # one variance
    tolerance: float  # of the conjugate gradients
    iterations: int
    targets: Floats  # (sensors, m₁, m₂)
    seen: Floats  # the same, with 1 where there is a target and 0 elsewhere
    forecasts: Floats
    cross: Pair  # C P
    S: Pair
    whitener: Pair  # the inverse of the Cholesky factor of S
    inverse: Pair  # of S
    white: Pair  # whitener @ cross
    fields: Floats


@kernel
def _fill_residual(grids: Grids, s: int) -> None:
    residual = grids.fields[RESIDUAL]
    copy(grids.targets[s], residual)
    add(-1.0, grids.forecasts[s], residual)
    times(grids.seen[s], residual, residual)


@spliced
def _compare(loop: Loop, grids: Grids) -> float:
    """Lay the measurement out on the grids, and return the innovations' energy."""
    mean, P = loop.draft
    targets = view(grids.targets, 0, (grids.targets.size,))
    seen = view(grids.seen, 0, targets.shape)
    forecasts = view(grids.forecasts, 0, targets.shape)
    residual = grids.fields[RESIDUAL]
    for s in range(len(grids.seen)):
        multiply_both_sides(grids.C[0][s], mean, grids.C[1][s], loop.work, grids.forecasts[s])
    clear(seen)
    for j, place in enumerate(grids.places):
        there = loop.y[j] == loop.y[j]
        seen[place] = there
        targets[place] = loop.targets[j] if there else 0.0
        loop.innovation[j] = targets[place] - forecasts[place]
    energy = 0.0
    for s in range(len(grids.seen)):
        signal = 1 / residual.size
        for k in range(2):
            multiply_banded(grids.C[k][s], P[k], grids.cross[k])
            signal *= dot(grids.cross[k], grids.C[k][s])
        _fill_residual(grids, s)
        if signal + grids.noise[0] > 0:
            energy += dot(residual, residual) / (signal + grids.noise[0])
    return energy


@spliced
def _factorise(loop: Loop, grids: Grids, k: int, added: float) -> bool:
    """Add to the diagonal of one factor of S, and work out its whitener."""
    S, whitener = grids.S[k], grids.whitener[k]
    for i in range(len(S)):
        S[i, i] += added
    if not whiten(S, loop.work, whitener):
        return False
    multiply_banded(whitener, grids.cross[k], grids.white[k])
    return True


@spliced
def _solve_among_seen(loop: Loop, grids: Grids, seen: Floats) -> None:
    """Find the weights, zero at the gaps, whose product with S is the residual elsewhere."""
    residual, weights = grids.fields[RESIDUAL], grids.fields[WEIGHTS]
    direction, image = grids.fields[DIRECTION], grids.fields[IMAGE]
    for k in range(2):
        multiply(grids.whitener[k].T, grids.whitener[k], grids.inverse[k])
    clear(weights)
    clear(direction)
    enough = grids.tolerance**2 * dot(residual, residual)
    last = 1.0
    for _ in range(grids.iterations):
        if not dot(residual, residual) > enough:
            break
        multiply_both_sides(grids.inverse[0], residual, grids.inverse[1], loop.work, image)
        times(seen, image, image)
        size = dot(residual, image)
        scale_and_add(size / last, image, direction)
        last = size
        multiply_both_sides(grids.S[0], direction, grids.S[1], loop.work, image)
        times(seen, image, image)
        length = size / dot(direction, image)
        add(length, direction, weights)
        add(-length, image, residual)


@spliced
def _correct(loop: Loop, left: Floats, weights: Floats, right: Floats) -> None:
    """Add left.T @ weights @ right to the mean."""
    half = view(loop.work, 0, (len(weights), right.shape[1]))
    multiply(weights, right, half)
    multiply_add(1.0, left.T, half, 1.0, loop.draft.mean)


@inline
def _share_taken(grids: Grids, k: int, added: float) -> float:
    """Return the trace of S⁻¹ C P Cᵀ for one factor, over the size of P."""
    outputs, states = grids.cross[k].shape
    return float((outputs - added * dot(grids.whitener[k], grids.whitener[k])) / states)


@spliced
def _shrink(loop: Loop, grids: Grids, share: float, added: tuple[float, float]) -> None:
    """Take K S Kᵀ from P, by partial traces in the coordinates in which P is the identity.

    There the measurement takes a share dₖ of each factor's trace. So small variances count as much
    as large ones, and the modes that no sensor sees do not drown the rest.
    """
    P = loop.draft.P
    taken = (_share_taken(grids, 0, added[0]), _share_taken(grids, 1, added[1]))
    kept = 1 / math.sqrt(max(1 - share * taken[0] * taken[1], LEAST_SHARE))
    for k in range(2):
        white = grids.white[k]
        multiply_add(-kept * share * taken[1 - k], white.T, white, kept, P[k])


@kernel
def _absorb(loop: Loop, grids: Grids, s: int) -> bool:
    """Update the draft with one sensor. False if S is not positive."""
    mean, P = loop.draft
    share = dot(grids.seen[s], grids.seen[s]) / grids.seen[s].size
    for k in range(2):
        cross = grids.cross[k]
        turned = view(loop.work, 0, cross.shape[::-1])
        multiply_banded(grids.C[k][s], P[k], cross)
        transpose(cross, turned)
        multiply_banded(grids.C[k][s], turned, grids.S[k])
    signals = (trace(grids.S[0]) / len(grids.S[0]), trace(grids.S[1]) / len(grids.S[1]))
    if not (share and signals[0] * signals[1] > 1e-200 * grids.noise[0]):
        return True
    excess = max(math.sqrt(1 + grids.noise[0] / (signals[0] * signals[1])) - 1, LEAST_SHARE)
    added = (excess * signals[0], excess * signals[1])
    for k in range(2):
        if not _factorise(loop, grids, k, added[k]):
            return False

    if s:
        multiply_both_sides(grids.C[0][s], mean, grids.C[1][s], loop.work, grids.forecasts[s])
    _fill_residual(grids, s)
    residual, weights = grids.fields[RESIDUAL], grids.fields[WEIGHTS]
    if share < 1:
        _solve_among_seen(loop, grids, grids.seen[s])
        _correct(loop, grids.cross[0], weights, grids.cross[1])
    else:
        multiply_both_sides(grids.whitener[0], residual, grids.whitener[1], loop.work, weights)
        _correct(loop, grids.white[0], weights, grids.white[1])
    if loop.shrinks:
        _shrink(loop, grids, share, added)
    return True


@entry("method 'tt' at rank 1")
def step(bound: Bound[Loop, Grids], stages: int) -> int:
    """Update with one sensor after another, predict, or both."""
    loop, grids = arguments(bound)
    if not inputs_usable(loop.y, loop.u):
        return BAD_INPUT
    begin(loop)
    energy = 0.0
    if stages & UPDATE:
        energy = _compare(loop, grids)
        for s in range(len(grids.seen)):
            if not _absorb(loop, grids, s):
                return NOT_POSITIVE
    return finish(loop, stages, energy)
