"""Copying a caller's array into a buffer, in a tenth of the time that NumPy takes to start."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, models, register_model, unbox

from fastttkf.kernels.arrays import array_at, fill_from
from fastttkf.kernels.binding import DATA, Bound, arguments, bind
from fastttkf.kernels.jit import Floats, Ints, entry
from fastttkf.kernels.simd import typed_at_compile_time

# Where the fields of an array object lie, in bytes. NumPy's binary interface fixes them.
_TYPE, _DATA, _AXES, _SHAPE, _STRIDES, _, _DTYPE = range(DATA - 8, 2**10, 8)[:7]


def copier(buffer: Floats) -> Callable[[object], bool]:
    """Return a function that fills the buffer from a plain array of floats of the same shape.

    For anything else it returns False, and leaves the buffer as it was.
    """
    known = id(np.ndarray), id(np.dtype(np.float32)), id(np.dtype(np.float64))
    return bind(
        _take, buffer.reshape(-1), np.array(buffer.shape, np.int64), *known, last=_Address()
    )


class _Address(types.Type):
    """The type of a Python object that is passed by its address."""

    def __init__(self) -> None:
        super().__init__("Address")


register_model(_Address)(models.OpaqueModel)


@unbox(_Address)
def _unbox(_: _Address, value: Any, c: Any) -> Any:
    return NativeValue(value)


@typed_at_compile_time
def _number(_: Any, address: Any) -> Any:
    word = ir.IntType(64)
    return types.int64(address), lambda _, builder, __, values: builder.ptrtoint(values[0], word)


@entry(None, frees_gil=False)
def _take(bound: Bound[Floats, Ints, int, int, int], given: object) -> bool:
    buffer, shape, ndarray, float32, float64 = arguments(bound)
    value = _number(given)
    axes = len(shape)
    if (
        array_at(value + _TYPE, np.int64, 1)[0] != ndarray
        or array_at(value + _AXES, np.int32, 1)[0] != axes
    ):
        return False
    data = array_at(value + _DATA, np.int64, 1)[0]
    dtype = array_at(value + _DTYPE, np.int64, 1)[0]
    lengths = array_at(array_at(value + _SHAPE, np.int64, 1)[0], np.int64, axes)
    strides = array_at(array_at(value + _STRIDES, np.int64, 1)[0], np.int64, axes)
    stride = 4 if dtype == float32 else 8
    for axis in range(axes - 1, -1, -1):
        if lengths[axis] != shape[axis] or strides[axis] != stride:
            return False
        stride *= shape[axis]
    if dtype == float32:
        fill_from(buffer, array_at(data, np.float32, len(buffer)))
    elif dtype == float64:
        fill_from(buffer, array_at(data, np.float64, len(buffer)))
    else:
        return False
    return True
