"""Factorisations in place, of matrices whose rows are the vectors."""

import math

import numpy as np

from fastttkf.kernels import lapack
from fastttkf.kernels.arrays import add, clear, copy, dot, scale, view
from fastttkf.kernels.eigen import eigenvectors
from fastttkf.kernels.jit import Floats, apart, inline
from fastttkf.kernels.product import multiply, row_products
from fastttkf.kernels.rotations import reflect, reflector
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.values import Reals, Sum

_LAPACK_FROM = 96  # rows; below this its calls cost more than its blocking saves
# Squared singular values from a Gram matrix are trusted down to this share of the largest.
_RESOLVED = 1e-10
# Its factors are as good as orthogonal ones down to these shares: of a row's squared length, for
# a pivot; and of the terms that were summed, for a squared singular value that is divided by.
_LEAST_PIVOT, _LEAST_SQUARE = 1e-6, 1e-4


def work_size(vectors: int, length: int) -> int:
    """Return the numbers of work space that any function here needs for a matrix of this shape."""
    small = min(vectors, length)
    return 6 * small * small + 2 * vectors * length + 220 * small + vectors + length + 4200


@apart
def normalise(x: Floats) -> float:
    """Divide x by its largest magnitude, which is returned, so that squares stay in range."""
    flat = view(x, 0, (x.size,))
    bits = 0
    # Magnitudes order as their bit patterns do, and an integer maximum vectorises.
    for pattern in flat.view(np.int64):
        bits = max(bits, pattern & 0x7FFF_FFFF_FFFF_FFFF)
    largest = np.int64(bits).view(np.float64)
    if largest < 1e-300:
        return 1.0
    scale(1 / largest, flat, flat)
    return float(largest)


@apart
def householder(a: Floats, work: Floats) -> None:
    """Factor a = L Q. L is left on and below the diagonal, and Q above it and in work."""
    rows, columns = a.shape
    count = min(rows, columns)
    if count >= _LAPACK_FROM:
        spare = view(work, count, (rows + 63 * count + 4160,))
        lapack.geqrf((columns, rows, a, columns, work, spare, spare.size))
        return
    for j in range(count):
        vector = view(a, j * columns + j, (columns - j,))
        work[j], pivot = reflector(vector)
        reflect(vector, work[j], a, j + 1, j)
        vector[0] = pivot


@apart
def orthonormalise(a: Floats, work: Floats) -> None:
    """Replace rows, no more of them than columns, by orthonormal ones that span at least them."""
    householder(a, work)
    rows, columns = a.shape
    if rows >= _LAPACK_FROM:
        spare = view(work, rows, (64 * rows + 4160,))
        lapack.orgqr((columns, rows, rows, a, columns, work, spare, spare.size))
        return
    for j in range(rows - 1, -1, -1):
        vector = view(a, j * columns + j, (columns - j,))
        vector[0] = 1.0
        reflect(vector, work[j], a, j + 1, j)
        scale(-work[j], vector, vector)
        vector[0] += 1.0
        clear(view(a, j * columns, (j,)))


@apart
def cholesky(a: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False if a is not positive."""
    for i in range(len(a)):
        for j in range(i + 1):
            rest = a[i, j] - dot(view(a, j * len(a), (j,)), a[i])
            if j < i:
                a[i, j] = rest / a[j, j]
            elif rest > 1e-15 * a[i, i] and rest > 0:
                a[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@apart
def gram_triangle(a: Floats, out: Floats) -> bool:
    """Write the L of a = L Q, from a aᵀ. False if the rows are too nearly dependent for that."""
    row_products(a, out)
    if not cholesky(out):
        return False
    for i in range(len(out)):
        clear(out[i, i + 1 :])
        if out[i, i] ** 2 < _LEAST_PIVOT * dot(out[i], out[i]):
            return False
    return True


@apart
def solve_triangular(factor: Floats, transposed: bool, x: Floats) -> None:
    """Overwrite the matrix x with L⁻¹ x, or with L⁻ᵀ x, for the lower triangle L of factor."""
    count = len(factor)
    for step in range(count):
        i = count - 1 - step if transposed else step
        scale(1 / factor[i, i], x[i], x[i])
        for j in range(0 if transposed else i + 1, i if transposed else count):
            add(-(factor[i, j] if transposed else factor[j, i]), x[i], x[j])


@apart
def singular_vectors(a: Floats, values: Floats, out: Floats, work: Floats, room: int) -> bool:
    """Write a's singular values, and its right singular vectors to the rows of out.

    work holds a copy of a, a square matrix and LAPACK's integers, and then `room` numbers. If
    divide and conquer fails, the slower QR iteration takes over.
    """
    rows, columns = a.shape
    small = min(rows, columns)
    other = work[a.size :]
    integers = work[a.size + small * rows :]
    spare = integers[4 * small :]
    problem = (columns, rows, work, columns, values, out, columns, other, small, spare, room)
    copy(a, work)
    if lapack.gesdd((lapack.THIN, *problem, integers)) == 0:
        return True
    copy(a, work)
    return bool(lapack.gesvd((lapack.THIN, lapack.NO, *problem)) == 0)


@inline
def _cut(squares: Floats, cap: int, allowed: float) -> tuple[int, float]:
    """Return how many of the falling squares to keep, and the sum of the rest."""
    rank = len(squares)
    tail = 0.0
    while rank > 1 and (rank > cap or tail + squares[rank - 1] <= allowed):
        rank -= 1
        tail += max(squares[rank], 0.0)
    return rank, tail


@apart
def dominant_basis(
    a: Floats, cap: int, allowed: float, out: Floats, work: Floats
) -> tuple[int, float]:
    """Write to out the fewest orthonormal rows that leave at most `allowed` of a's squared norm.

    Return how many they are, at most cap, and what they leave; or 0 if no SVD converges. The
    eigenvectors of a Gram matrix are much cheaper than an SVD, and serve whenever they resolve
    the cut.
    """
    rows, columns = a.shape
    small = min(rows, columns)
    squares = view(work, 0, (small,))
    rising = view(work, small, (small,))
    gram = view(work, 2 * small, (small, small))
    rest = work[2 * small + small * small :]
    if rows < columns:
        row_products(a, gram)
    else:
        multiply(a.T, a, gram)
    if eigenvectors(gram, rising, rest):
        for i in range(small):
            squares[i] = rising[small - 1 - i]
        rank, tail = _cut(squares, cap, allowed)
        last = squares[rank - 1]
        if max(allowed, tail if rank < small else last) >= _RESOLVED * squares[0]:
            chosen = view(rest if rows < columns else out, 0, (rank, small))
            for i in range(rank):
                factor = 1 / math.sqrt(squares[i]) if rows < columns and squares[i] > 0 else 1.0
                scale(factor, gram[small - 1 - i], chosen[i])
            if rows < columns:
                multiply(chosen, a, view(out, 0, (rank, columns)))
                if not last > 1e-3 * squares[0]:
                    orthonormalise(view(out, 0, (rank, columns)), work)
            return rank, tail
    room = 4 * small * small + 200 * small + max(rows, columns)
    if not singular_vectors(a, squares, out, work[small:], room):
        return 0, 0.0
    for i in range(small):
        squares[i] *= squares[i]
    return _cut(squares, cap, allowed)


@apart
def dominant_mixtures(
    gram: Floats, cap: int, allowed: float, gross: float, work: Floats
) -> tuple[int, float]:
    """Do as `dominant_basis`, given only a aᵀ, whose entries are sums of terms up to `gross`.

    The first rows of gram become those that turn a into the basis. Their number is 0 if the Gram
    matrix is not accurate enough.
    """
    size = len(gram)
    squares = view(work, 0, (size,))
    rising, rest = work[size:], work[2 * size :]
    if not eigenvectors(gram, rising, rest):
        return 0, 0.0
    for i in range(size):
        squares[i] = rising[size - 1 - i]
    rank, tail = _cut(squares, cap, allowed)
    resolved = rank == size or max(allowed, tail) >= _RESOLVED * gross
    if not (resolved and squares[rank - 1] > _LEAST_SQUARE * gross):
        return 0, 0.0
    copy(gram, rest)
    for i in range(rank):
        scale(1 / math.sqrt(squares[i]), view(rest, (size - 1 - i) * size, (size,)), gram[i])
    return rank, tail


@vectorised
def column_energies(a: Reals, out: Reals) -> None:
    """Write the sum of squares of each column of a."""
    rows, columns = a.shape
    for group in cover_in_groups(a, columns, 4):
        energies = [Sum(a.zeros(lanes.width)) for lanes in group]
        for i in loop(0, rows):
            for j, lanes in enumerate(group):
                entries = a[lanes.moved(i * columns)]
                energies[j] += entries * entries
        for lanes, energy in zip(group, energies, strict=True):
            out[lanes] = energy
