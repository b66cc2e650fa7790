"""Vector loops, written in Python and shaped for the target when a kernel is compiled.

    @vectorised
    def add(factor: Real, x: Reals, out: Reals) -> None:
        for lanes in cover(x, x.size):
            out[lanes] += factor * x[lanes]

Such a function runs once, on the stand-ins of values.py, and leaves machine code behind. `loop`,
`cover` and `when` become loops and branches of that code. Python's own `for` and `if` act while
it is written, so a list of `Sum` is a set of registers, as many as the target has.

Numba's own vectoriser will not do for these loops. They are tens of numbers long, and would spend
most of their time in its scalar remainder.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastttkf.kernels.target import TARGET
from fastttkf.kernels.values import (
    BUILDER,
    INTEGER,
    Index,
    Indices,
    Integer,
    Lanes,
    Real,
    Reals,
    Sum,
    Truth,
)

typed_at_compile_time: Callable[[Callable[..., Any]], Any] = intrinsic
Tile = list[list[Sum]]


def loop(start: Integer, stop: Integer, step: Integer = 1, *, unroll: int = 1) -> Iterator[Index]:
    """Loop as `range` does, upward."""
    builder = BUILDER.get()
    first = Index(start)
    end = Index(stop)
    before = builder.block
    body = builder.append_basic_block("loop")
    after = builder.append_basic_block("after")
    builder.cbranch((first < end).code, body, after)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(first.code, before)
    yield Index(index)
    following = Index(index) + step
    index.add_incoming(following.code, builder.block)
    again = builder.cbranch((following < end).code, body, after)
    again.set_metadata("llvm.loop", _left_as_written(builder.module, unroll))
    builder.position_at_end(after)


def _left_as_written(module: ir.Module, unroll: int) -> ir.MDValue:
    """Return the note that keeps LLVM from unrolling a loop further, which takes it seconds."""
    count = ir.IntType(32)
    hints = (["llvm.loop.unroll.count", count(unroll)], ["llvm.loop.isvectorized", count(1)])
    operands = [module.add_metadata(hint) for hint in hints]
    note = ir.MDValue(module, operands, str(len(module.metadata)))
    note.operands = (note, *operands)  # LLVM knows a loop's note by its naming itself first.
    return note


@contextmanager
def when(truth: Truth) -> Iterator[None]:
    """Run the block only if this is true."""
    with BUILDER.get().if_then(truth.code):
        yield


def either(truth: Truth) -> Iterator[bool]:
    """Branch: the loop's body is written once for True and once for False."""
    with BUILDER.get().if_else(truth.code) as branches:
        for outcome, branch in zip((True, False), branches, strict=True):
            with branch:
                yield outcome


def cover_in_groups(like: Reals, count: Integer, together: int) -> Iterator[list[Lanes]]:
    """Go over `count` numbers, up to `together` vectors at a time, which is a power of two.

    The end takes one masked vector where masks are quick, and else ever narrower plain ones.
    """
    count = Index(count)
    width = like.lanes
    span = like.lanes * together

    def group(start: Index, length: int) -> list[Lanes]:
        return [Lanes(start + at, min(length, width)) for at in range(0, length, width)]

    for start in loop(0, count & -span, span):
        yield group(start, span)
    with when(count & span - 1 > 0):
        while span > (width if TARGET.masks else 1):
            start = count & -span
            span = span // 2
            with when(count & span > 0):
                yield group(start, span)
        if TARGET.masks:
            with when(count & width - 1 > 0):
                yield [Lanes(count & -width, width, count & width - 1)]


def cover(like: Reals, count: Integer) -> Iterator[Lanes]:
    """Go over `count` numbers, a vector at a time."""
    for (lanes,) in cover_in_groups(like, count, 1):
        yield lanes


def tile(like: Reals, height: int, vectors: int) -> Tile:
    """Return rows of sums that start at zero."""
    return [[Sum(like.zeros()) for _ in range(vectors)] for _ in range(height)]


def total_of(like: Reals, term: Callable[[Lanes], Real]) -> Real:
    """Write the code of a sum in several chains, since each must wait for its last term."""
    (sums,) = tile(like, 1, 4)
    for group in cover_in_groups(like, like.size, len(sums)):
        for k, lanes in enumerate(group):
            sums[k] += term(lanes)
    return (sums[0] + sums[1] + (sums[2] + sums[3])).total()


def accumulate(
    sums: Tile,
    depth: Integer,
    entry: Callable[[Index, int], Real],
    part: Callable[[Index, int], Real],
) -> None:
    """Add entry(k, i) * part(k, j) to sums[i][j] for each k up to depth: a matrix product."""
    for k in loop(0, depth):
        parts = [part(k, j) for j in range(len(sums[0]))]
        for i, row in enumerate(sums):
            factor = entry(k, i)
            for j, vector in enumerate(parts):
                row[j] += factor * vector


@typed_at_compile_time
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """In a kernel, return a * b + c in one instruction if there is one, for a chain of numbers."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
        token = BUILDER.set(builder)
        left, right, term = map(Real, arguments)
        result = left * right + term
        BUILDER.reset(token)
        return result.code

    return c(c, c, c), emit


def vectorised(function: Callable[..., Any]) -> Any:
    """Make a function of stand-ins callable from kernels. Its `write` calls it from another.

    It computes in the precision of its first floating-point array. Its parameters are annotated
    `Index`, `Real`, `Reals` or `Indices`, and its result `Real`, `Truth` or None.
    """
    *roles, returned = function.__annotations__.values()

    def typed(_: Any, *kinds: Any) -> Any:
        arrays = (kind.dtype for kind in kinds if isinstance(kind, types.Array))
        real = next(dtype for dtype in arrays if isinstance(dtype, types.Float))

        def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
            token = BUILDER.set(builder)
            given = cgutils.unpack_tuple(builder, arguments[0])
            try:
                stand_in = functools.partial(_stand_in, context, real)
                result = function(
                    *(stand_in(*each) for each in zip(roles, kinds, given, strict=True))
                )
                return context.get_dummy_value() if result is None else result.code
            finally:
                BUILDER.reset(token)

        result = {None: types.none, Real: real, Truth: types.boolean}[returned]
        return result(types.StarArgTuple.from_types(kinds)), emit

    typed.__name__ = typed.__qualname__ = function.__name__
    callable_ = typed_at_compile_time(typed)
    callable_.write = function
    callable_.__doc__ = function.__doc__
    return callable_


def _stand_in(context: Any, real: Any, role: type, kind: Any, value: ir.Value) -> Any:
    builder = BUILDER.get()
    if role is Index:
        return Index(context.cast(builder, value, kind, types.int64))
    if role is Real:
        return Real(context.cast(builder, value, kind, real))
    array = context.make_array(kind)(context, builder, value)
    shape, strides = (
        [Index(each) for each in cgutils.unpack_tuple(builder, field)]
        for field in (array.shape, array.strides)
    )
    if role is Indices:
        return Indices(array.data, shape)
    steps = [stride // (kind.dtype.bitwidth // 8) for stride in strides]
    return Reals(array.data, context.get_value_type(real), shape, steps)
