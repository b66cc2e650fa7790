"""Plane rotations and reflections of the rows of a matrix."""

import math

from fastttkf.kernels.arrays import dot, inner_products, scale, view
from fastttkf.kernels.jit import Floats, inline, kernel
from fastttkf.kernels.simd import cover, cover_in_groups, loop, vectorised
from fastttkf.kernels.values import Index, Real, Reals, Sum

_ROWS = 4  # that meet a vector together, so that it is read once for them all


@inline
def rotation(a: float, b: float) -> tuple[float, float]:
    """Return the cosine and sine that turn (a, b) into (r, 0)."""
    length = math.sqrt(a * a + b * b)
    return (a / length, b / length) if length > 0 else (1.0, 0.0)


@vectorised
def rotate(cosine: Real, sine: Real, x: Reals, y: Reals, start: Index, stop: Index) -> None:
    """Turn each pair (x[i], y[i]) from start to stop."""
    x = x.after(start)
    y = y.after(start)
    for lanes in cover(x, stop - start):
        a = x[lanes]
        b = y[lanes]
        x[lanes] = cosine * a + sine * b
        y[lanes] = cosine * b - sine * a


@vectorised
def rotate_upward(turns: Reals, a: Reals, top: Index, bottom: Index) -> None:
    """Turn the rows (i + 1, i) of a by the cosine and sine in turns[i], from the bottom to the top.

    The row that one turn hands to the next stays in registers.
    """
    width = a.shape[1]
    for group in cover_in_groups(a, width, 4):
        carried = [Sum(a[lanes.moved(bottom * width)]) for lanes in group]
        for step in loop(0, bottom - top):
            i = bottom - 1 - step
            cosine, sine = turns[2 * i], turns[2 * i + 1]
            for lanes, lower in zip(group, carried, strict=True):
                upper = a[lanes.moved(i * width)]
                a[lanes.moved((i + 1) * width)] = cosine * lower + sine * upper
                lower.become(cosine * upper - sine * lower)
        for lanes, lower in zip(group, carried, strict=True):
            a[lanes.moved(top * width)] = lower


@inline
def reflector(vector: Floats) -> tuple[float, float]:
    """Turn a vector into the v, with v[0] = 1, for which I - tau v vᵀ takes it to (r, 0, ...).

    Return tau and r.
    """
    first = vector[0]
    vector[0] = 0.0
    rest = dot(vector, vector)
    tau = 0.0
    pivot = first
    if rest > 1e-290:
        pivot = -math.copysign(math.sqrt(first * first + rest), first)
        scale(1 / (first - pivot), vector, vector)
        tau = (pivot - first) / pivot
    vector[0] = 1.0
    return tau, pivot


@vectorised
def _reflect_rows(vector: Reals, tau: Real, a: Reals) -> None:
    count, stride = a.shape

    def some(first: Index, together: int) -> None:
        rows = [a.after((first + i) * stride) for i in range(together)]
        changes = [tau * product for product in inner_products(vector, rows, vector.size)]
        for lanes in cover(vector, vector.size):
            part = vector[lanes]
            for row, change in zip(rows, changes, strict=True):
                row[lanes] -= change * part

    for first in loop(0, count & -_ROWS, _ROWS):
        some(first, _ROWS)
    for first in loop(count & -_ROWS, count):
        some(first, 1)


@kernel
def reflect(vector: Floats, tau: float, a: Floats, first: int, column: int) -> None:
    """Apply I - tau v vᵀ, with v from `column` on, to the rows of a from `first` on."""
    stride = a.shape[1]
    _reflect_rows(vector, tau, view(a, first * stride + column, (len(a) - first, stride)))
