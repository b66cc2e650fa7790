"""Plane rotations and reflections of the rows of a matrix."""

import math

from fastttkf.kernels.arrays import add, dot, scale, view
from fastttkf.kernels.jit import Floats, inline
from fastttkf.kernels.simd import fma, lanes, load, splat, store


@inline
def rotation(a: float, b: float) -> tuple[float, float]:
    """Return the cosine and sine that turn (a, b) into (r, 0)."""
    length = math.sqrt(a * a + b * b)
    return (a / length, b / length) if length > 0 else (1.0, 0.0)


@inline
def rotate(cosine: float, sine: float, x: Floats, y: Floats, start: int, stop: int) -> None:
    """Turn each pair (x[i], y[i]) from start to stop."""
    c, s, minus, zero = splat(x, cosine), splat(x, sine), splat(x, -sine), splat(x, 0.0)
    for i in range(start, stop, lanes(x)):
        a, b = load(x, i, stop), load(y, i, stop)
        store(x, i, stop, fma(c, a, fma(s, b, zero)))
        store(y, i, stop, fma(c, b, fma(minus, a, zero)))


@inline
def reflector(vector: Floats) -> tuple[float, float]:
    """Turn a vector into the v, with v[0] = 1, for which I - tau v vᵀ takes it to (r, 0, ...).

    Return tau and r.
    """
    first, vector[0] = vector[0], 0.0
    rest, tau, pivot = dot(vector, vector), 0.0, first
    if rest > 1e-290:
        pivot = -math.copysign(math.sqrt(first * first + rest), first)
        scale(1 / (first - pivot), vector, vector)
        tau = (pivot - first) / pivot
    vector[0] = 1.0
    return tau, pivot


@inline
def reflect(vector: Floats, tau: float, a: Floats, first: int, column: int) -> None:
    """Apply I - tau v vᵀ, with v from `column` on, to the rows of a from `first` on."""
    for i in range(first, len(a)):
        row = view(a, i * a.shape[1] + column, (vector.size,))
        add(-tau * dot(vector, row), vector, row)
