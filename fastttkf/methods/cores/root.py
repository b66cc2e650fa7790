"""Updating a lower triangular root L of the covariance Lᵀ L in place, by blocks of its rows.

This is Carlson's update (1973), with a block of rows for each of his scalars. With F = L Hᵀ, let S
be the noise plus Fᵀ F, and G be Fᵀ L, both summed over the rows above a block. The block becomes

    T (L - F S⁻¹ G),    where T is lower triangular and T (I + F S⁻¹ Fᵀ) Tᵀ = I

It takes half the arithmetic of an update of a full root.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, clear, copy, view
from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.rotations import rotate, rotation
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.values import Real, Reals
from fastttkf.kernels.whitening import whiten

_BAND = 96  # rows, over which the zeros above the diagonal are multiplied too


class Root(NamedTuple):
    """L, and the work space for p outputs."""

    lower: Floats
    block: int
    F: Floats
    S: Floats
    whitener: Floats  # of S
    mixtures: Floats  # (rows, p + block): each new row of L, from G and from its block
    stack: Floats  # (p + block, some columns): G, and below it the block
    work: Floats


@kernel
def spread(root: Root, turned: Floats) -> None:
    """Set F to L times the transposed Jacobian."""
    for top in range(0, len(turned), _BAND):
        stop = min(top + _BAND, len(turned))
        multiply(root.lower[top:stop, :stop], turned[:stop], root.F[top:stop])


@kernel
def prepare(root: Root) -> bool:
    """Work out the mixtures, from the noise in S, which becomes the innovations' covariance."""
    size, p = root.F.shape
    for top in range(0, size, root.block):
        F = root.F[top : top + root.block]
        count = len(F)
        white = view(root.work, 0, F.shape)
        gain = view(root.work, F.size, F.shape)
        grown = view(root.work, 2 * F.size, (count, count))
        T = view(root.work, 2 * F.size + grown.size, grown.shape)
        spare = root.work[2 * F.size + 2 * grown.size :]
        if not whiten(root.S, spare, root.whitener):
            return False
        multiply(F, root.whitener.T, white)
        multiply(white, root.whitener, gain)
        multiply(white, white.T, grown)
        for i in range(count):
            grown[i, i] += 1.0
        if not whiten(grown, spare, T):
            return False
        multiply_add(-1.0, T, gain, 0.0, root.mixtures[top : top + count, :p])
        for i in range(count):
            copy(T[i], root.mixtures[top + i, p:])
        multiply_add(1.0, F.T, F, 1.0, root.S)
    return whiten(root.S, root.work, root.whitener)


@kernel
def shrink(root: Root, weights: Floats, mean: Floats) -> None:
    """Update L as it was prepared, and add P Hᵀ weights to the mean, with P from before.

    A strip of columns goes down all the blocks at a time, so that its G stays in the cache.
    """
    size, p = root.F.shape
    for left in range(0, size, root.stack.shape[1]):
        width = min(root.stack.shape[1], size - left)
        stack = view(root.stack, 0, (len(root.stack), width))
        clear(stack)
        for top in range(left - left % root.block, size, root.block):
            count = min(root.block, size - top)
            used = min(width, top + count - left)
            rows = root.lower[top : top + count, left : left + used]
            for i in range(count):
                copy(view(root.lower, (top + i) * size + left, (used,)), stack[p + i])
            multiply(root.mixtures[top : top + count, : p + count], stack[: p + count, :used], rows)
            block = stack[p : p + count, :used]
            multiply_add(1.0, root.F[top : top + count].T, block, 1.0, stack[:p, :used])
        multiply_add(1.0, view(weights, 0, (1, p)), stack[:p], 1.0, view(mean, left, (1, width)))


@vectorised
def _mix_row(kept: Real, taken: Real, f: Real, row: Reals, G: Reals) -> None:
    for lanes in cover(row, row.size):
        old, above = row[lanes], G[lanes]
        row[lanes] = kept * old - taken * above
        G[lanes] = above + f * old


@kernel
def update_by_one(root: Root, innovation: float, mean: Floats) -> None:
    """`prepare` and `shrink` for one output, in one pass over L."""
    G = view(root.mixtures, 0, mean.shape)
    clear(G)
    S = root.S[0, 0]
    for i in range(len(mean)):
        f = root.F[i, 0]
        kept = math.sqrt(S / (S + f * f))
        _mix_row(kept, kept * f / S, f, root.lower[i, : i + 1], G)
        S += f * f
    add(innovation / S, G, mean)


@kernel
def widen(lower: Floats, index: int, variance: float, work: Floats) -> None:
    """Add to one diagonal entry of Lᵀ L."""
    clear(work[:index])
    work[index] = math.sqrt(variance)
    for i in range(index, -1, -1):
        cosine, sine = rotation(lower[i, i], work[i])
        rotate(cosine, sine, lower[i], work, 0, i + 1)
