"""Rounding a sum of products of trains, by SVD or by one of three randomised methods.

All four take the same two sweeps. From right to left, the cores past each cut are condensed to
one small matrix: exactly, as the triangle of an orthogonalisation, or as a random sketch. From
left to right, each new core is a basis for the old one times that matrix. The randomised methods
are those of Al Daas et al., "Randomized algorithms for rounding in the tensor-train format".
"""

import math

import numpy as np

from fastttkf.kernels import factor
from fastttkf.kernels.arrays import clear, copy, dot, scale, view
from fastttkf.kernels.jit import Floats, Ints, apart, spliced
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.status import NO_SVD, NOT_FINITE, OK
from fastttkf.tt.pool import RANK, Pool, place_core, swap_middle
from fastttkf.tt.terms import joint_mode, joint_rank, pull, push
from fastttkf.tt.workspace import (
    BASIS,
    CARRIED,
    HALF,
    OVERLAP,
    SPARE,
    UNFOLDING,
    Workspace,
)

SVD, OTR, RTO, TSR = range(4)
#: Columns of a sketch past the rank. They only measure what the others miss.
PROBES = 2

NOISE = (16 * np.finfo(np.float64).eps) ** 2
# A finer tolerance keeps singular values that are too small for `_core_from_gram`.
_COARSE = 0.03


@apart
def draw(draws: Ints, out: Floats) -> None:
    """Fill out with uniform numbers on (-1, 1), by the SplitMix64 hash of a counter."""
    flat = view(out, 0, (out.size,))
    first = np.uint64(draws[0])
    for i in range(flat.size):
        z = (first + np.uint64(i)) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        flat[i] = np.int32(z >> np.uint64(32)) * 2.0**-31
    draws[0] += flat.size


@spliced
def _condense(
    pool: Pool, terms: Ints, weights: Floats, cap: int, method: int, work: Workspace
) -> None:
    """Sweep from right to left, and leave at each cut the matrix that stands for what follows."""
    cores = len(work.cuts) - 1
    cuts = work.cuts
    exact = method <= OTR
    copy(view(weights, 0, (len(terms),)), work.condensed)
    cuts[cores, 0], cuts[cores, 1] = 0, 1
    for k in range(cores - 1, 0, -1):
        rank = joint_rank(pool, terms, k)
        rows, columns = joint_mode(pool, terms, k)
        right = view(
            work.condensed, cuts[k + 1, 0], (joint_rank(pool, terms, k + 1), cuts[k + 1, 1])
        )
        wide = view(work.scratch[UNFOLDING], 0, (rank, rows * columns * right.shape[1]))
        pull(pool, terms, k, right, work.scratch, work.scratch[UNFOLDING])
        factor.normalise(wide)
        kept = min(wide.shape[1], rank if exact else min(rank, cap) + PROBES)
        cuts[k, 0] = cuts[k + 1, 0] + right.size
        cuts[k, 1] = kept
        out = view(work.condensed, cuts[k, 0], (rank, kept))
        if kept == wide.shape[1]:
            copy(wide, out)
        elif exact:
            if method == SVD and factor.gram_triangle(wide, out):
                continue
            factor.householder(wide, work.lapack)
            clear(out)
            for i in range(rank):
                copy(view(wide, i * wide.shape[1], (i + 1,)), out[i])
        else:
            sketch = view(work.scratch[SPARE], 0, (wide.shape[1], kept))
            draw(work.draws, sketch)
            multiply(wide, sketch, out)


@spliced
def _rounding_noise(tall: Floats, right: Floats, spare: Floats) -> float:
    """Return the squared norm below which tall @ right is only what cancellation leaves."""
    factor.column_energies(tall, spare)
    energy = 0.0
    for j in range(len(right)):
        energy += spare[j] * dot(right[j], right[j])
    return float(NOISE * energy)


@apart
def _core_from_gram(
    tall: Floats, right: Floats, cap: int, share: float, core: Floats, work: Workspace
) -> tuple[int, float]:
    """Write the dominant basis of tall @ right to core, and what it carries on, from tallᵀ tall.

    That takes two passes over tall, where forming the product takes four. right is square. Return
    the rank and the share of the energy that is lost, or 0 if this way is not accurate enough.
    """
    size, scratch = len(right), work.scratch
    inner = view(scratch[SPARE], 0, (size, size))
    half = view(scratch[HALF], 0, (size, size))
    gram = view(scratch[BASIS], 0, (size, size))
    multiply(tall.T, tall, inner)
    multiply(inner, right, half)
    multiply(right.T, half, gram)
    energy, gross = 0.0, 0.0
    for j in range(size):
        energy += gram[j, j]
        gross += inner[j, j] * dot(right[j], right[j])
    if not 0 < energy < math.inf:
        return 0, 0.0
    rank, tail = factor.dominant_mixtures(gram, cap, share * energy, gross, work.lapack)
    if rank:
        mixtures = view(scratch[HALF], 0, (size, rank))
        multiply(right, view(gram, 0, (rank, size)).T, mixtures)
        multiply(tall, mixtures, view(core, 0, (len(tall), rank)))
        multiply(mixtures.T, inner, view(scratch[CARRIED], 0, (rank, size)))
    return rank, tail / energy


@spliced
def _sampled_basis(span: Floats, rank: int, mix: bool, basis: Floats, work: Workspace) -> float:
    """Write a basis of `rank` of span's rows, or mixtures of them, and return the share missed."""
    chosen = view(basis, 0, (rank, span.shape[1]))
    tested = span
    if mix and rank < len(span):
        mixture = view(work.scratch[SPARE], 0, (rank, len(span)))
        draw(work.draws, mixture)
        multiply(mixture, span, chosen)
    else:
        copy(view(span, 0, chosen.shape), chosen)
        tested = view(span, chosen.size, (len(span) - rank, span.shape[1]))
    factor.orthonormalise(chosen, work.lapack)
    energy = dot(tested, tested)
    if rank == span.shape[1] or not energy > 0:
        return 0.0
    along = view(work.scratch[SPARE], 0, (len(tested), rank))
    multiply(tested, chosen.T, along)
    multiply_add(-1.0, along, chosen, 1.0, tested)
    return float(dot(tested, tested) / energy)


@apart
def _apply_pseudoinverse(overlap: Floats, core: Floats, spare: Floats, out: Floats) -> None:
    """Set out to the least-squares solution of overlap @ out = core."""
    gram = view(spare, 0, (len(out), len(out)))
    multiply(overlap.T, overlap, gram)
    multiply(overlap.T, core, out)
    factor.cholesky(gram)
    for transposed in (False, True):
        factor.solve_triangular(gram, transposed, out)


@apart
def round_terms(
    pool: Pool, terms: Ints, weights: Floats, cap: int, tol: float, method: int, work: Workspace
) -> tuple[int, float]:
    """Round the weighted sum of the terms into work.result, whose cores are left-orthogonal.

    Return a status, and the relative error: exact for SVD and OTR, and estimated from the probes
    for RTO and TSR. Only SVD heeds tol. TSR projects obliquely, so its cores are not orthogonal.
    """
    cores = len(work.cuts) - 1
    dims, scratch = work.dims, work.scratch
    _condense(pool, terms, weights, cap, method, work)
    left = view(scratch[CARRIED], 0, (1, len(terms)))
    size, lost = 1.0, 0.0
    for t in range(len(terms)):
        left[0, t] = 1.0
    overlap = view(scratch[OVERLAP], 0, (1, 1))
    dims[0, RANK] = 1
    for k in range(cores):
        rows, columns = joint_mode(pool, terms, k)
        right = view(
            work.condensed,
            work.cuts[k + 1, 0],
            (joint_rank(pool, terms, k + 1), work.cuts[k + 1, 1]),
        )
        height = len(left) * rows * columns
        tall = view(scratch[UNFOLDING], 0, (height, len(right)))
        push(pool, terms, k, left, scratch, tall)
        size *= factor.normalise(tall)
        if method == SVD and tol >= _COARSE and 1 < len(right) == right.shape[1] < height:
            core = work.result[place_core(dims, k, rows, columns, 0) :]
            rank, share = _core_from_gram(tall, right, cap, tol * tol / (cores - 1), core, work)
            if rank:
                lost += (1 - lost) * share
                place_core(dims, k, rows, columns, rank)
                left = view(scratch[CARRIED], 0, (rank, len(right)))
                continue
        span = view(scratch[HALF], 0, (right.shape[1], height))
        basis = scratch[BASIS]
        multiply(right.T, tall.T, span)
        energy = dot(span, span)
        if not math.isfinite(energy * 0.0 + size):
            return NOT_FINITE, 0.0

        rank = min(cap, len(span), len(right), dims[k, RANK] * rows * columns)
        share = 0.0
        if k == cores - 1:
            scale(size, span, basis)
        elif method == SVD and min(len(span), height) > 1:
            allowed = max(
                tol * tol / (cores - 1) * energy, _rounding_noise(tall, right, scratch[SPARE])
            )
            rank, tail = factor.dominant_basis(span, rank, allowed, basis, work.lapack)
            if rank == 0:
                return NO_SVD, 0.0
            share = tail / energy if energy > allowed else 0.0
        else:
            share = _sampled_basis(span, rank, method == OTR, basis, work)
        lost += (1 - lost) * share

        core = work.result[place_core(dims, k, rows, columns, rank) :]
        oblique = method == TSR and k > 0
        swap_middle(view(basis, 0, (1, rank, height, 1)), scratch[SPARE] if oblique else core)
        if oblique:
            width = rows * columns * rank
            solved = view(core, 0, (dims[k, RANK], width))
            _apply_pseudoinverse(
                overlap, view(scratch[SPARE], 0, (len(left), width)), scratch[HALF], solved
            )
        if k == cores - 1:
            break
        chosen = projector = view(basis, 0, (rank, height))
        if method == TSR:
            if 2 * rank + PROBES < height:
                projector = view(scratch[SPARE], 0, (2 * rank + PROBES, height))
                draw(work.draws, projector)
            overlap = view(scratch[OVERLAP], 0, (len(projector), rank))
            multiply(projector, chosen.T, overlap)
        left = view(scratch[CARRIED], 0, (len(projector), len(right)))
        multiply(projector, tall, left)
    return OK, math.sqrt(lost)
