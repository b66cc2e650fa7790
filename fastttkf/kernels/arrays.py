"""Views, copies and sums of contiguous arrays: the vocabulary of the other kernels."""

import functools
import operator
from typing import Any

from numba import types
from numba.core import cgutils

from fastttkf.kernels.simd import cover, cover_in_groups, typed_at_compile_time, vectorised
from fastttkf.kernels.values import Integer, Real, Reals, Sum, Truth

# A sum waits four cycles for the last one, and two vectors can be read in each cycle.
_CHAINS = 4


def contiguous(context: Any, builder: Any, kind: Any, data: Any, sizes: list[Any]) -> Any:
    """Write the code that makes an array of this type from an address and a shape."""
    strides = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
    for size in sizes[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()  # noqa: SLF001 (the documented way for extensions)


@typed_at_compile_time
def view(_: Any, buffer: Any, start: Any, shape: Any) -> Any:
    """Return the numbers of a contiguous buffer from flat index start on, with the given shape."""
    result = types.Array(buffer.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        source = context.make_array(buffer)(context, builder, arguments[0])
        given = zip(cgutils.unpack_tuple(builder, arguments[2]), shape, strict=True)
        sizes = [context.cast(builder, size, kind, types.intp) for size, kind in given]
        data = builder.gep(source.data, [context.cast(builder, arguments[1], start, types.intp)])
        return contiguous(context, builder, result, data, sizes)

    return (result(buffer, start, shape), emit) if buffer.layout == "C" else None


@typed_at_compile_time
def array_at(_: Any, address: Any, number: Any, count: Any) -> Any:
    """Return the `count` numbers that lie at an address. Their type is given, or an array's."""
    result = types.Array(number.dtype, 1, "C")

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = builder.inttoptr(values[0], context.get_data_type(result.dtype).as_pointer())
        return contiguous(context, builder, result, data, [values[2]])

    return result(types.int64, number, types.int64), emit


@vectorised
def clear(out: Reals) -> None:
    """Set out to zero."""
    for lanes in cover(out, out.size):
        out[lanes] = out.zeros(lanes.width)


@vectorised
def copy(x: Reals, out: Reals) -> None:
    """Copy x to the start of out, which may overlap it from below."""
    for lanes in cover(x, x.size):
        out[lanes] = x[lanes]


@vectorised
def fill_from(out: Reals, x: Reals) -> None:
    """Copy x, which may have the other precision, to the start of out."""
    for lanes in cover(x, x.size):
        out[lanes] = x[lanes]


@vectorised
def scale(factor: Real, x: Reals, out: Reals) -> None:
    """Write factor * x to the start of out, which may be x."""
    for lanes in cover(x, x.size):
        out[lanes] = factor * x[lanes]


@vectorised
def add(factor: Real, x: Reals, out: Reals) -> None:
    """Add factor * x to the start of out."""
    for lanes in cover(x, x.size):
        out[lanes] += factor * x[lanes]


@vectorised
def scale_and_add(factor: Real, x: Reals, out: Reals) -> None:
    """Set the start of out to x + factor * out."""
    for lanes in cover(x, x.size):
        out[lanes] = x[lanes] + factor * out[lanes]


@vectorised
def times(x: Reals, y: Reals, out: Reals) -> None:
    """Write x * y, entry by entry, to the start of out. x sets the length."""
    for lanes in cover(x, x.size):
        out[lanes] = x[lanes] * y[lanes]


def inner_products(x: Reals, rows: list[Reals], count: Integer) -> list[Real]:
    """Write the code of the inner products of x with each of the rows, over `count` numbers."""
    chains = max(_CHAINS // len(rows), 1)
    sums = [[Sum(x.zeros()) for _ in range(chains)] for _ in rows]
    for group in cover_in_groups(x, count, chains):
        for chain, lanes in enumerate(group):
            part = x[lanes]
            for row, own in zip(rows, sums, strict=True):
                own[chain] += part * row[lanes]
    return [functools.reduce(operator.add, own).total() for own in sums]


@vectorised
def dot(x: Reals, y: Reals) -> Real:
    """Return the inner product of x with the start of y."""
    return inner_products(x, [y], x.size)[0]


@vectorised
def all_finite(x: Reals) -> Truth:
    """Tell whether x is free of NaN and infinity, which alone are not zero times zero."""
    sums = [Sum(x.zeros()) for _ in range(_CHAINS)]
    for group in cover_in_groups(x, x.size, _CHAINS):
        for chain, lanes in enumerate(group):
            sums[chain] += x[lanes] * 0.0
    return functools.reduce(operator.add, sums).total().equals(0.0)
