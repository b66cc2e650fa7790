"""Views, copies and products: the vocabulary of the other kernels."""

from typing import Any

from numba import types
from numba.core import cgutils

from fastttkf.kernels import fortran
from fastttkf.kernels.jit import Floats, inline, kernel, spliced
from fastttkf.kernels.simd import fma, lanes, load, splat, store, total, typed_at_compile_time


@typed_at_compile_time
def view(_: Any, buffer: Any, start: Any, shape: Any) -> Any:
    """Return the numbers of a contiguous buffer from flat index start on, with the given shape."""
    result = types.Array(buffer.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        source = context.make_array(buffer)(context, builder, arguments[0])
        given = zip(cgutils.unpack_tuple(builder, arguments[2]), shape, strict=True)
        sizes = [context.cast(builder, size, kind, types.intp) for size, kind in given]
        strides = [context.get_constant(types.intp, buffer.dtype.bitwidth // 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.gep(source.data, [context.cast(builder, arguments[1], start, types.intp)])
        array = context.make_array(result)(context, builder)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return (result(buffer, start, shape), emit) if buffer.layout == "C" else None


@inline
def clear(out: Floats) -> None:
    """Set a contiguous array to zero."""
    for i in range(0, out.size, lanes(out)):
        store(out, i, out.size, splat(out, 0.0))


@inline
def copy(x: Floats, out: Floats) -> None:
    """Copy a contiguous array to the start of another."""
    for i in range(0, x.size, lanes(x)):
        store(out, i, x.size, load(x, i, x.size))


@inline
def scale(factor: float, x: Floats, out: Floats) -> None:
    """Write factor * x to the start of out, which may be x."""
    for i in range(0, x.size, lanes(x)):
        store(out, i, x.size, fma(splat(x, factor), load(x, i, x.size), splat(x, 0.0)))


@inline
def add(factor: float, x: Floats, out: Floats) -> None:
    """Add factor * x to the start of out."""
    for i in range(0, x.size, lanes(x)):
        store(out, i, x.size, fma(splat(x, factor), load(x, i, x.size), load(out, i, x.size)))


@inline
def dot(x: Floats, y: Floats) -> float:
    """Return the inner product of x with the start of y."""
    partial = splat(x, 0.0)
    for i in range(0, x.size, lanes(x)):
        partial = fma(load(x, i, x.size), load(y, i, x.size), partial)
    result: float = total(partial)
    return result


@inline
def all_finite(x: Floats) -> bool:
    """Tell whether a contiguous array is free of NaN and infinity."""
    partial = splat(x, 0.0)
    for i in range(0, x.size, lanes(x)):
        partial = fma(load(x, i, x.size), splat(x, 0.0), partial)
    return bool(total(partial) == 0)


@inline
def _as_fortran(a: Floats) -> tuple[int, int]:
    """Return the flag and leading dimension under which Fortran sees the transpose of a."""
    down, across = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize
    if across == 1 and down >= a.shape[1]:
        return fortran.NO, max(down, 1)
    return fortran.TRANSPOSE, max(across, a.shape[0], 1)


@kernel
def multiply_add(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    """Set out to factor * a @ b + keep * out. a and b may be transposed or cut from matrices."""
    flag_a, lead_a = _as_fortran(a)
    flag_b, lead_b = _as_fortran(b)
    m, n, lead = out.shape[0], out.shape[1], max(out.strides[0] // out.itemsize, 1)
    fortran.gemm((flag_b, flag_a, n, m, a.shape[1], factor, b, lead_b, a, lead_a, keep, out, lead))


@spliced
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set out to a @ b."""
    multiply_add(1.0, a, b, 0.0, out)
