"""Explicit vectors of 64 bytes for kernels, with masked ends.

The loops here are tens of numbers long. An auto-vectorised loop of that length spends most of
its time in its scalar remainder; a masked one has no remainder. LLVM splits these vectors on
processors whose registers are narrower.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64
typed_at_compile_time: Callable[[Callable[..., Any]], Any] = intrinsic

_I32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"{dtype}x{self.count}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


class Emitter:
    """Writes the LLVM instructions for vectors of one floating type."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self._context, self._builder = context, builder
        self.count = _Vector(dtype).count
        self.kind = ir.VectorType(context.get_value_type(dtype), self.count)

    def call(self, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
        name = name.format(f"v{self.count}{self.kind.element.intrinsic_name}")
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, signature, name)
        return self._builder.call(function, arguments, **flags)

    def repeat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, self.count)(ir.Undefined)
        first = self._builder.insert_element(empty, value, _I32(0))
        return self._builder.shuffle_vector(first, empty, ir.VectorType(_I32, self.count)(None))

    def mask(self, start: Any, stop: Any) -> Any:
        """Mark the lanes from start that lie before stop."""
        left = self.repeat(self._builder.trunc(self._builder.sub(stop, start), _I32))
        positions = ir.VectorType(_I32, self.count)(list(range(self.count)))
        return self._builder.icmp_signed("<", positions, left)

    def address(self, kind: Any, array: Any, index: Any) -> Any:
        data = self._context.make_array(kind)(self._context, self._builder, array).data
        return self._builder.gep(data, [index])

    def load(self, address: Any, mask: Any = None, element: Any = None) -> Any:
        kind = ir.VectorType(element or self.kind.element, self.count)
        address = self._builder.bitcast(address, kind.as_pointer())
        if mask is None:
            return self._builder.load(address, align=1, typ=kind)
        return self.call("llvm.masked.load.{}.p0", kind, [address, _I32(1), mask, kind(None)])

    def store(self, vector: Any, address: Any, mask: Any = None) -> None:
        address = self._builder.bitcast(address, self.kind.as_pointer())
        if mask is None:
            self._builder.store(vector, address, align=1)
        else:
            self.call("llvm.masked.store.{}.p0", ir.VoidType(), [vector, address, _I32(1), mask])

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.call("llvm.fmuladd.{}", self.kind, [a, b, c])


def _emitting(dtype: Any, write: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, _, values: write(Emitter(context, builder, dtype), *values)


@typed_at_compile_time
def lanes(_: Any, array: Any) -> Any:
    """Return how many of the array's numbers fill a vector."""
    count = _Vector(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@typed_at_compile_time
def splat(_: Any, like: Any, value: Any) -> Any:
    """Return a vector of the array's type with value in every lane."""
    emit = _emitting(like.dtype, lambda simd, _, number: simd.repeat(number))
    return _Vector(like.dtype)(like, like.dtype), emit


@typed_at_compile_time
def load(_: Any, array: Any, start: Any, stop: Any) -> Any:
    """Return the vector at flat index start of a contiguous array, with zeros from stop on."""

    def write(simd: Emitter, values: Any, start: Any, stop: Any) -> Any:
        return simd.load(simd.address(array, values, start), simd.mask(start, stop))

    return _Vector(array.dtype)(array, types.intp, types.intp), _emitting(array.dtype, write)


@typed_at_compile_time
def widen(_: Any, array: Any, start: Any, like: Any) -> Any:
    """Return a whole vector of integers from index start on, in the floating type of like."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        simd, element = Emitter(context, builder, like.dtype), ir.IntType(array.dtype.bitwidth)
        return builder.sitofp(simd.load(simd.address(array, *values[:2]), None, element), simd.kind)

    return _Vector(like.dtype)(array, types.intp, like), emit


@typed_at_compile_time
def store(_: Any, array: Any, start: Any, stop: Any, vector: Any) -> Any:
    """Write the vector at flat index start of a contiguous array, and nothing from stop on."""

    def write(simd: Emitter, values: Any, start: Any, stop: Any, vector: Any) -> None:
        simd.store(vector, simd.address(array, values, start), simd.mask(start, stop))

    signature = types.none(array, types.intp, types.intp, _Vector(array.dtype))
    return signature, _emitting(array.dtype, write)


@typed_at_compile_time
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, lane by lane."""
    return a(a, a, a), _emitting(a.dtype, Emitter.fma)


@typed_at_compile_time
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def write(simd: Emitter, values: Any) -> Any:
        element = simd.kind.element
        name = "llvm.vector.reduce.fadd.{}"
        return simd.call(name, element, [element(-0.0), values], fastmath=("reassoc",))

    return vector.dtype(vector), _emitting(vector.dtype, write)
