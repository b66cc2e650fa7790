"""Calling a kernel again and again on the same arrays, at the cost of passing one address.

A step has some thirty arrays. Numba would ask each Python object for its type and its buffer on
every call, which takes longer than the whole step of a small filter.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVarTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, models, register_model, unbox
from numpy.typing import NDArray

from fastttkf.kernels.arrays import contiguous
from fastttkf.kernels.linking import address_of, call_compiled
from fastttkf.kernels.simd import typed_at_compile_time

_Arguments = TypeVarTuple("_Arguments")
_WORD = ir.IntType(64)
#: Where an array object holds the address of its numbers. NumPy's binary interface fixes that.
DATA = object.__basicsize__
_read_word = ctypes.c_int64.from_address


class Bound(Generic[*_Arguments]):
    """The first parameter of a kernel that `bind` takes. `arguments` opens it."""


#: A bound kernel. Python calls it as it is, and a kernel that was given it uses `invoke`.
Call = Callable[[Any], Any]


class Binding(NamedTuple):
    """What a `Call` is made of."""

    compiled: Any  # Numba's record of the machine code
    given: tuple[Any, ...]
    table: NDArray[np.int64]
    code: int  # the address of that machine code


def bind(kernel: Any, *given: Any, last: Any = numba.int64) -> Call:
    """Return a kernel of (Bound, last) as a function of its last argument alone.

    What is given may be contiguous arrays, numbers, other bound kernels, and tuples of them. The
    arrays are shared.
    """
    words: list[int] = []
    compiled, code = _compiled(kernel, _describe(given, words), last)
    table = np.array(words, np.int64)
    call = functools.partial(compiled.entry_point, address(table))
    vars(call)["binding"] = Binding(compiled, given, table, code)
    return call


def binding_of(call: Call) -> Binding:
    """Return what `bind` made this function of."""
    return vars(call)["binding"]


def leaves(value: Any) -> Iterator[Any]:
    """Yield what is not a tuple, in the order of the table."""
    if isinstance(value, tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def bits(number: Any) -> int:
    """Return the word that holds a number."""
    return struct.unpack("q", struct.pack("d", number))[0] if isinstance(number, float) else number


def address(array: NDArray[Any]) -> int:
    """Return where an array's numbers lie. NumPy's own ways take ten times as long."""
    return _read_word(id(array) + DATA).value


def _describe(value: Any, words: list[int]) -> Any:
    """Add a value's words to the table, and return what stands for its type, at little cost.

    The words are a number itself, an array's address and shape, or a kernel's address and table.
    """
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        words += address(value), *value.shape
        return value.dtype.char, value.ndim
    if isinstance(value, tuple):
        return type(value), tuple([_describe(part, words) for part in value])
    if callable(value):
        compiled, _, table, code = binding_of(value)
        words += code, address(table)
        return _Call, (compiled.signature.args[1], compiled.signature.return_type)
    words.append(bits(value))
    return isinstance(value, float), None


def _type_of(description: Any) -> Any:
    kind, detail = description
    if isinstance(kind, str):
        return types.Array(numba.from_dtype(np.dtype(kind)), detail, "C")
    if isinstance(kind, bool):
        return types.float64 if kind else types.int64
    if kind is _Call:
        return _Call(*detail)
    return types.BaseTuple.from_types(list(map(_type_of, detail)), kind)


@functools.cache
def _compiled(kernel: Any, description: Any, last: Any) -> tuple[Any, int]:
    signature = _Table(_type_of(description)), last
    kernel.compile(signature)
    return kernel.overloads[signature], address_of(kernel.overloads[signature])


class _Table(types.Type):
    """The type of the address of `_words`."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"Bound[{contents}]")


@register_model(_Table)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, table: _Table) -> None:
        super().__init__(manager, table, _WORD.as_pointer())


class _Call(types.Type):
    """The type of a bound kernel within another's table. It hides what that one is bound to."""

    def __init__(self, last: Any, result: Any) -> None:
        self.last, self.result = last, result
        super().__init__(f"Call[{last}, {result}]")


@register_model(_Call)
class _CallModel(models.StructModel):
    def __init__(self, manager: Any, call: _Call) -> None:
        super().__init__(manager, call, [("code", types.int64), ("table", types.int64)])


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
            if isinstance(kind, _Call):
                return cgutils.make_anonymous_struct(builder, [word, builder.load(next(places))])
            if not isinstance(kind, types.Array):
                return builder.bitcast(word, context.get_value_type(kind))
            data = builder.inttoptr(word, context.get_data_type(kind.dtype).as_pointer())
            shape = [builder.load(next(places)) for _ in range(kind.ndim)]
            return contiguous(context, builder, kind, data, shape)

        return read(bound.contents)

    return bound.contents(bound), emit


#: In a kernel, return what was given to `bind`.
arguments: Callable[[Bound[*_Arguments]], tuple[*_Arguments]] = typed_at_compile_time(_arguments)


@typed_at_compile_time
def invoke(_: Any, call: Any, last: Any) -> Any:
    """In a kernel, call a bound kernel that was given to `bind`."""
    kinds = _Table(None), call.last

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        code, table = cgutils.unpack_tuple(builder, values[0], 2)
        declared = context.call_conv.get_function_type(call.result, kinds)
        function = builder.inttoptr(code, declared.as_pointer())
        given = builder.inttoptr(table, _WORD.as_pointer()), values[1]
        return call_compiled(context, builder, function, call.result(*kinds), given)

    return call.result(call, call.last), emit
