"""Eigenvectors of a symmetric matrix.

For the matrices of a rounding, a few tens across, LAPACK spends most of its time between its own
calls. Those take the textbook route here: reflections to a tridiagonal, then implicit QL.
"""

import math

from fastttkf.kernels import lapack
from fastttkf.kernels.arrays import add, clear, copy, dot, scale, view
from fastttkf.kernels.jit import Floats, apart
from fastttkf.kernels.product import multiply_vector
from fastttkf.kernels.rotations import reflect, reflector, rotate_upward
from fastttkf.kernels.simd import cover, fused, loop, vectorised
from fastttkf.kernels.values import Reals

#: The rows from which LAPACK is the quicker.
LAPACK_FROM = 72
_SWEEPS = 40  # for each eigenvalue; two or three are usual


@vectorised
def _subtract_both_ways(x: Reals, y: Reals, a: Reals) -> None:
    """Subtract x yᵀ + y xᵀ from the first columns of a."""
    for lanes in cover(x, x.size):
        own = x[lanes]
        other = y[lanes]
        for i in loop(0, x.size):
            place = lanes.moved(i * a.shape[1])
            a[place] = a[place] - x[i] * other - y[i] * own


@apart
def _tridiagonalise(a: Floats, diagonal: Floats, off: Floats, spare: Floats, basis: Floats) -> None:
    """Ruin a, and write the tridiagonal basis @ a @ basis.T. spare holds two rows."""
    n = len(a)
    taus = spare[len(a) :]
    for k in range(n - 1):
        vector = view(a, k * n + k + 1, (n - k - 1,))
        image = view(spare, 0, (n - k - 1,))
        taus[k], off[k] = reflector(vector)
        corner = view(a, (k + 1) * (n + 1), (n - k - 1, n))
        multiply_vector(corner, vector, image)
        scale(taus[k], image, image)
        add(-0.5 * taus[k] * dot(image, vector), vector, image)
        _subtract_both_ways(vector, image, corner)
    clear(basis)
    for k in range(n):
        diagonal[k] = a[k, k]
        basis[k, k] = 1.0
    for k in range(n - 2, -1, -1):
        reflect(view(a, k * n + k + 1, (n - k - 1,)), taus[k], basis, k + 1, k + 1)
    off[n - 1] = 0.0


@apart
def _reverse(diagonal: Floats, off: Floats, basis: Floats, spare: Floats) -> None:
    """Put the tridiagonal's rows and columns in the opposite order."""
    n = len(basis)
    copy(basis, spare)
    for k in range(n):
        copy(spare[k], basis[n - 1 - k])
    for k in range(n // 2):
        diagonal[k], diagonal[n - 1 - k] = diagonal[n - 1 - k], diagonal[k]
    for k in range((n - 1) // 2):
        off[k], off[n - 2 - k] = off[n - 2 - k], off[k]


@apart
def _diagonalise(diagonal: Floats, off: Floats, turns: Floats, basis: Floats) -> bool:
    """Turn the rows of basis until the tridiagonal is diagonal, by QL with Wilkinson's shift."""
    n = len(basis)
    negligible = 0.0
    for k in range(n):
        negligible = max(negligible, 1e-16 * (abs(diagonal[k]) + abs(off[k])))
    for top in range(n):
        for sweep in range(_SWEEPS + 1):
            end = top
            while end < n - 1 and abs(off[end]) > negligible:
                end += 1
            if end == top:
                break
            if sweep == _SWEEPS:
                return False
            gap = (diagonal[top + 1] - diagonal[top]) / (2 * off[top])
            shift = diagonal[top] - off[top] / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
            carried = diagonal[end] - shift
            cosine, sine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                bulge = sine * off[i]
                kept = cosine * off[i]
                off[i + 1] = length = math.sqrt(fused(carried, carried, bulge * bulge))
                if length == 0:
                    return False
                cosine = carried / length
                sine = bulge / length
                below = diagonal[i + 1] - moved
                mixed = fused(diagonal[i] - below, sine, cosine * (2 * kept))
                moved = sine * mixed
                diagonal[i + 1] = below + moved
                carried = fused(cosine, mixed, -kept)
                turns[i, 0], turns[i, 1] = cosine, sine
            rotate_upward(turns, basis, top, end)
            diagonal[top] -= moved
            off[top] = carried
            off[end] = 0.0
    return True


@apart
def eigenvectors(a: Floats, values: Floats, work: Floats) -> bool:
    """Overwrite symmetric a with its eigenvectors, as rows, by rising eigenvalue.

    work holds 2 n² + 45 n + 4 numbers. False if the iteration does not converge.
    """
    n = len(a)
    if n >= LAPACK_FROM:
        floats = 2 * n * n + 40 * n + 1
        integers = 5 * n + 3
        problem = (lapack.VECTORS, lapack.LOWER, n, a, n, values)
        return bool(lapack.syevd((*problem, work, floats, work[floats:], integers)) == 0)
    basis = view(work, 0, (n, n))
    diagonal, off = work[n * n :], work[n * n + n :]
    _tridiagonalise(a, diagonal, off, off[n:], basis)
    if abs(diagonal[0]) > abs(diagonal[n - 1]):  # QL takes fewer sweeps from the small end.
        _reverse(diagonal, off, basis, a)
    if not _diagonalise(diagonal, off, view(off, n, (n, 2)), basis):
        return False
    for k in range(n):
        lowest = 0
        for i in range(n):
            lowest = i if diagonal[i] < diagonal[lowest] else lowest
        values[k] = diagonal[lowest]
        diagonal[lowest] = math.inf
        copy(basis[lowest], a[k])
    return True
