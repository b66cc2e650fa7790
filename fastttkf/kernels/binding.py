"""Calling a kernel again and again on the same arrays, at the cost of passing one address.

A step has some thirty arrays. Numba would ask each Python object for its type and its buffer on
every call, which takes longer than the whole step of a small filter.
"""

import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVarTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, models, register_model, unbox

from fastttkf.kernels.arrays import contiguous
from fastttkf.kernels.simd import typed_at_compile_time

_Arguments = TypeVarTuple("_Arguments")
_WORD = ir.IntType(64)


class Bound(Generic[*_Arguments]):
    """The first parameter of a kernel that `bind` takes. `arguments` opens it."""


def bind(kernel: Any, *given: Any, last: Any = numba.int64) -> Callable[[Any], Any]:
    """Return a kernel of (Bound, last) as a function of its last argument alone.

    What is given may be contiguous arrays, numbers and tuples of them. The arrays are shared.
    """
    table = np.frombuffer(b"".join(_words(given)), np.int64).copy()
    call = functools.partial(_compiled(kernel, _Table(_type_of(given)), last), table.ctypes.data)
    vars(call)["kept_alive"] = table, given
    return call


@functools.cache
def _compiled(kernel: Any, table: "_Table", last: Any) -> Any:
    return kernel.compile((table, last))


def _words(value: Any) -> Iterator[bytes]:
    """Yield a number itself, and for an array its address and its shape."""
    if isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    elif isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        yield struct.pack(f"Q{value.ndim}q", value.ctypes.data, *value.shape)
    else:
        yield struct.pack("d" if isinstance(value, float) else "q", value)


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(part) for part in value], type(value))
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
    return types.float64 if isinstance(value, float) else types.int64


class _Table(types.Type):
    """The type of the address of `_words`."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"Bound[{contents}]")


@register_model(_Table)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, table: _Table) -> None:
        super().__init__(manager, table, _WORD.as_pointer())


@unbox(_Table)
def _unbox(_: _Table, address: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer()))


def _arguments(_: Any, bound: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = (builder.gep(values[0], [_WORD(at)]) for at in range(2**20))

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(part) for part in kind])
            word = builder.load(next(places))
            if not isinstance(kind, types.Array):
                return builder.bitcast(word, context.get_value_type(kind))
            data = builder.inttoptr(word, context.get_data_type(kind.dtype).as_pointer())
            shape = [builder.load(next(places)) for _ in range(kind.ndim)]
            return contiguous(context, builder, kind, data, shape)

        return read(bound.contents)

    return bound.contents(bound), emit


#: In a kernel, return what was given to `bind`.
arguments: Callable[[Bound[*_Arguments]], tuple[*_Arguments]] = typed_at_compile_time(_arguments)
