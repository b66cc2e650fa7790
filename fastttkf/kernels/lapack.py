"""SciPy's LAPACK, callable from cached kernels on preallocated work arrays.

Each routine takes one tuple of Fortran's arguments. Arrays pass as pointers, and the first one
chooses single or double precision. Letters pass as their codes. `info` is returned.
"""

import ctypes
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from fastttkf.errors import Error
from fastttkf.kernels.simd import typed_at_compile_time

#: Every size that LAPACK is given must be less than this.
INTEGER_LIMIT = 2**31
#: Of the routines' symbols in a kernel.
PREFIX = "fastttkf_"

_BYTES = ir.IntType(8).as_pointer()


def _address(name: str) -> int:
    return int(get_cython_function_address("scipy.linalg.cython_lapack", name))


def require_32_bit_integers() -> None:
    """Refuse a LAPACK that would read 64 bits where the kernels pass 32."""
    # ilaver writes its version to three integers, and so shows how long they are.
    version = (ctypes.c_int32 * 6)(*[-1] * 6)
    places = [ctypes.addressof(version) + 8 * k for k in range(3)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_address("ilaver"))(*places)
    if version[1] != -1:
        raise Error(
            "this SciPy was built with 64-bit BLAS integers (ILP64), and fastttkf needs 32-bit "
            "ones; install a standard build of SciPy"
        )


def _routine(name: str) -> Any:
    for precision in "sd":
        llvmlite.binding.add_symbol(f"{PREFIX}{precision}{name}", _address(precision + name))

    def call(_: Any, kinds: Any) -> Any:
        real = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        symbol = f"{PREFIX}{'s' if real == types.float32 else 'd'}{name}"

        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            pointers = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    wanted = real if isinstance(kind, types.Float) else types.int32
                    number = context.cast(builder, value, kind, wanted)
                    pointers.append(cgutils.alloca_once_value(builder, number))
            info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
            pointers.append(info)
            signature = ir.FunctionType(ir.VoidType(), [_BYTES] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, signature, symbol)
            builder.call(function, [builder.bitcast(pointer, _BYTES) for pointer in pointers])
            return builder.load(info)

        return types.int32(kinds), emit

    return typed_at_compile_time(call)


gelqf = _routine("gelqf")
geqrf = _routine("geqrf")
orgqr = _routine("orgqr")
syevd = _routine("syevd")
gesdd = _routine("gesdd")
gesvd = _routine("gesvd")

NO, VECTORS, LOWER, THIN = b"NVLS"
