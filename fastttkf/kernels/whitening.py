"""The inverse of a Cholesky factor, for filters that apply it to whole matrices."""

import math

from fastttkf.kernels.arrays import clear, view
from fastttkf.kernels.jit import Floats, inline, kernel
from fastttkf.kernels.product import multiply, multiply_add

#: The rows that are added together. `whiten` needs twice this many rows of work space.
BLOCK = 8


@inline
def _whiten_block(S: Floats, out: Floats) -> bool:
    """`whiten` a few rows, by elimination. S is lost, and out must be zero."""
    for j in range(len(S)):
        if not S[j, j] > 0:
            return False
        out[j, j] = 1.0
        for i in range(j + 1, len(S)):
            factor = S[i, j] / S[j, j]
            for k in range(j + 1):
                out[i, k] -= factor * out[j, k]
            for k in range(j + 1, i + 1):
                S[i, k] -= factor * S[k, j]
        scale = 1 / math.sqrt(S[j, j])
        for k in range(j + 1):
            out[j, k] *= scale
    return True


@kernel
def whiten(S: Floats, work: Floats, out: Floats) -> bool:
    """Set out to the lower triangular W with W S Wᵀ = I. False if S is not positive."""
    clear(out)
    for done in range(0, len(S), BLOCK):
        stop = min(done + BLOCK, len(S))
        count = stop - done
        known, corner = out[:done, :done], out[done:stop, done:stop]
        cross = view(work, 0, (done, count))
        fitted = view(work, cross.size, (count, done))
        rest = view(work, 2 * cross.size, (count, count))
        for i in range(count):
            for j in range(count):
                rest[i, j] = S[done + i, done + j]
        if done:
            multiply(known, S[:done, done:stop], cross)
            multiply_add(-1.0, cross.T, cross, 1.0, rest)
        if not _whiten_block(rest, corner):
            return False
        if done:
            multiply(cross.T, known, fitted)
            multiply_add(-1.0, corner, fitted, 0.0, out[done:stop, :done])
    return True
