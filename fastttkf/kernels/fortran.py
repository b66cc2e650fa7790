"""SciPy's BLAS and LAPACK, callable from cached kernels on preallocated work arrays.

Each routine takes one tuple of Fortran's arguments. Arrays pass as pointers, and the first one
chooses single or double precision. Letters pass as their codes. LAPACK's `info` is returned.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from fastttkf.kernels.simd import typed_at_compile_time

_BYTES = ir.IntType(8).as_pointer()


def _routine(library: str, name: str) -> Any:
    for precision in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", precision + name)
        llvmlite.binding.add_symbol(f"fastttkf_{precision}{name}", address)

    def call(_: Any, kinds: Any) -> Any:
        real = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        symbol = f"fastttkf_{'s' if real == types.float32 else 'd'}{name}"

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
            if library == "lapack":
                pointers.append(info)
            signature = ir.FunctionType(ir.VoidType(), [_BYTES] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, signature, symbol)
            builder.call(function, [builder.bitcast(pointer, _BYTES) for pointer in pointers])
            return builder.load(info)

        return types.int32(kinds), emit

    return typed_at_compile_time(call)


gemm = _routine("blas", "gemm")
gemv = _routine("blas", "gemv")
gelqf = _routine("lapack", "gelqf")
geqrf = _routine("lapack", "geqrf")
orgqr = _routine("lapack", "orgqr")
syevd = _routine("lapack", "syevd")
gesdd = _routine("lapack", "gesdd")
gesvd = _routine("lapack", "gesvd")

NO, TRANSPOSE, VECTORS, LOWER, THIN = b"NTVLS"
