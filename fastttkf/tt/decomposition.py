"""From a dense array to a train."""

import math

from fastttkf.kernels import factor
from fastttkf.kernels.arrays import add, copy, dot, scale, view
from fastttkf.kernels.jit import Floats, entry
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.status import NO_SVD, OK
from fastttkf.tt.pool import COLUMNS, OFFSET, RANK, ROWS, Pool, place_core, swap_middle
from fastttkf.tt.rounding import NOISE, draw
from fastttkf.tt.workspace import (
    BASIS,
    HALF,
    PRODUCT,
    SPARE,
    UNFOLDING,
    Workspace,
)


@entry("tensor-train decomposition")
def decompose(
    values: Floats, cap: int, tol: float, warm: bool, pool: Pool, slot: int, work: Workspace
) -> tuple[int, float]:
    """Turn a dense array, in the order of the slot's modes, into a train in work.result.

    Without `warm` this is the TT-SVD. With it, it is one sweep of alternating least squares that
    starts from the train in the slot and keeps its ranks. Return a status and the relative error.
    """
    cores = len(work.cuts) - 1
    dims, scratch, cuts = work.dims, work.scratch, work.cuts
    old = pool.dims[slot]
    work.condensed[0] = 1.0
    cuts[cores, 0], cuts[cores, 1] = 0, 1
    for k in range(cores - 1 if warm else 0, 0, -1):
        rank = old[k, RANK]
        size = old[k, ROWS] * old[k, COLUMNS]
        next_rank = old[k + 1, RANK]
        following = view(work.condensed, cuts[k + 1, 0], (next_rank, cuts[k + 1, 1]))
        cuts[k, 0] = cuts[k + 1, 0] + following.size
        cuts[k, 1] = size * cuts[k + 1, 1]
        core = view(pool.data, pool.starts[slot] + old[k, OFFSET], (rank * size, next_rank))
        multiply(core, following, view(work.condensed, cuts[k, 0], (rank * size, cuts[k + 1, 1])))
        frame = view(work.condensed, cuts[k, 0], (rank, cuts[k, 1]))
        # A trace of noise, so that a new array cannot hide from the old one's directions.
        factor.normalise(frame)
        noise = view(scratch[SPARE], 0, frame.shape)
        draw(work.draws, noise)
        add(1e-4, noise, frame)
        factor.orthonormalise(frame, work.lapack)

    rest = view(scratch[PRODUCT], 0, (values.size,))
    rank, lost = 1, 0.0
    copy(values, rest)
    size = factor.normalise(rest)
    for k in range(cores - 1):
        height = rank * old[k, ROWS] * old[k, COLUMNS]
        unfolded = view(rest, 0, (height, rest.size // height))
        basis = scratch[BASIS]
        energy = dot(rest, rest)
        if warm:
            rank = old[k + 1, RANK]
            frame = view(work.condensed, cuts[k + 1, 0], (rank, unfolded.shape[1]))
            # Solve for this core, then for all that follows it, and then for this core again.
            for again in range(2):
                if again:
                    multiply(view(basis, 0, (rank, height)), unfolded, frame)
                    factor.orthonormalise(frame, work.lapack)
                multiply(frame, unfolded.T, view(basis, 0, (rank, height)))
                factor.orthonormalise(view(basis, 0, (rank, height)), work.lapack)
        else:
            swap_middle(view(rest, 0, (1, height, unfolded.shape[1], 1)), scratch[HALF])
            span = view(scratch[HALF], 0, (unfolded.shape[1], height))
            allowed = max(tol * tol / (cores - 1), NOISE) * energy
            rank = factor.dominant_basis(span, cap, allowed, basis, work.lapack)[0]
            if rank == 0:
                return NO_SVD, 0.0
        chosen = view(basis, 0, (rank, height))
        offset = place_core(dims, k, old[k, ROWS], old[k, COLUMNS], rank)
        swap_middle(view(basis, 0, (1, rank, height, 1)), work.result[offset:])
        rest = view(scratch[PRODUCT if k % 2 else UNFOLDING], 0, (rank * unfolded.shape[1],))
        multiply(chosen, unfolded, view(rest, 0, (rank, unfolded.shape[1])))
        multiply_add(-1.0, chosen.T, view(rest, 0, (rank, unfolded.shape[1])), 1.0, unfolded)
        lost += (1 - lost) * dot(unfolded, unfolded) / energy if energy > 0 else 0.0
    scale(
        size, rest, work.result[place_core(dims, cores - 1, old[-2, ROWS], old[-2, COLUMNS], 1) :]
    )
    return OK, math.sqrt(lost)
