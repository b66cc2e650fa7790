"""Sums of Kronecker products, side by side: moving them, and meeting them with rows.

A *stack* is (terms, n₁ + n₂ + ⋯, vectors): each vector is a sum over the terms, and each term has
its factors one below another. *Rows* are flat: for one mode after another, the (count, n) pieces of
all rows. A *matrix* is its square factors, end to end.
"""

from fastttkf.kernels.arrays import add, clear, times, view
from fastttkf.kernels.jit import Floats, Ints, kernel
from fastttkf.kernels.product import add_mixture, multiply
from fastttkf.kernels.simd import cover, vectorised
from fastttkf.kernels.support import multiply_banded, multiply_both_sides, support
from fastttkf.kernels.transposition import transpose
from fastttkf.kernels.values import Reals

_TINY = 1e-90


@vectorised
def _copy_flushed(x: Reals, out: Reals) -> None:
    """Copy x with zeros for its tiny entries, which would become slow subnormal numbers."""
    for lanes in cover(x, x.size):
        size = abs(x[lanes])
        out[lanes] = x[lanes].where(size.at_least(_TINY).equals(size), 0.0)


@kernel
def _multiply_rows(rows: Floats, b: Floats, out: Floats) -> None:
    """Set out to rows @ b, one row at a time if they are as narrow as those of point sensors."""
    first, stop = support(rows[:1], 0.0)
    if 4 * (stop - first) > rows.shape[1]:
        multiply(rows, b, out)
        return
    clear(out)
    for j in range(len(rows)):
        first, stop = support(rows[j : j + 1], 0.0)
        add_mixture(rows[j, first:stop], b[first:stop], 1.0, out[j])


@kernel
def meet(modes: Ints, rows: Floats, stack: Floats, work: Floats, out: Floats) -> None:
    """Set out[j, v] to the inner product of row j with vector v. work is twice as large."""
    count = len(out)
    product, factor = view(work, 0, out.shape), view(work, out.size, out.shape)
    clear(out)
    for term in range(len(stack) if out.size else 0):
        at = 0
        for n in modes:
            pieces = view(rows, count * at, (count, n))
            _multiply_rows(pieces, stack[term, at : at + n], factor if at else product)
            if at:
                times(factor, product, product)
            at += n
        add(1.0, product, out)


@kernel
def move(modes: Ints, A: Floats, stack: Floats, work: Floats) -> None:
    """Multiply every vector by the matrix A."""
    for term in range(len(stack) if stack.size else 0):
        at = square = 0
        for n in modes:
            factors = stack[term, at : at + n]
            moved = view(work, 0, factors.shape)
            multiply_banded(view(A, square, (n, n)), factors, moved)
            _copy_flushed(moved, factors)
            at += n
            square += n * n


@kernel
def move_matrix(modes: Ints, A: Floats, matrix: Floats, work: Floats) -> None:
    """Replace a matrix M by A M Aᵀ."""
    square = 0
    for n in modes:
        a, factor = view(A, square, (n, n)), view(matrix, square, (n, n))
        multiply_both_sides(a, factor, a, work, factor)
        _copy_flushed(factor, factor)
        square += n * n


@kernel
def apply_to_rows(modes: Ints, rows: Floats, matrix: Floats, work: Floats, term: Floats) -> None:
    """Write the products of the rows with a matrix as one term of a stack."""
    count = term.shape[1]
    at = square = 0
    for n in modes:
        product = view(work, 0, (count, n))
        _multiply_rows(view(rows, count * at, (count, n)), view(matrix, square, (n, n)), product)
        transpose(product, term[at : at + n])
        at += n
        square += n * n
