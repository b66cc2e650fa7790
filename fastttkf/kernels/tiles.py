"""The matrix product of a steady step, for matrices that are already in the cache.

BLAS is made for larger ones: it copies them, may allocate, and may wake other threads. This
product keeps a tile of the result in registers and reads both factors where they lie.
"""

import itertools
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import cgutils

from fastttkf.kernels.arrays import multiply
from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.simd import Emitter, lanes, typed_at_compile_time

# 9 × 3 sums, 3 vectors of b and one entry of a fill the 32 registers of AVX-512.
_HEIGHT = 9
_HAS_REGISTERS = bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
_CACHED = 2**16  # numbers of b


def _tile(vectors: int) -> Any:
    """Return a function that sets _HEIGHT rows and this many vectors of out to those of a @ b."""

    def tile(_: Any, a: Any, b: Any, out: Any, top: Any, left: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            simd = Emitter(context, builder, out.dtype)
            kinds = zip(signature.args[:3], arguments, strict=False)
            a_, b_, out_ = (context.make_array(kind)(context, builder, v) for kind, v in kinds)
            depth, width = cgutils.unpack_tuple(builder, b_.shape)
            rows = [builder.add(arguments[3], width.type(i)) for i in range(_HEIGHT)]
            starts = [builder.add(arguments[4], width.type(j * simd.count)) for j in range(vectors)]
            # Only the last vector can reach past the end of a row.
            masks = [None] * (vectors - 1) + [simd.mask(starts[-1], width)]
            cells = list(itertools.product(range(_HEIGHT), range(vectors)))
            sums = {cell: cgutils.alloca_once_value(builder, simd.kind(None)) for cell in cells}

            def address(array: Any, row: Any, length: Any, column: Any) -> Any:
                return builder.gep(array.data, [builder.add(builder.mul(row, length), column)])

            with cgutils.for_range(builder, depth) as loop:
                places = (address(b_, loop.index, width, start) for start in starts)
                parts = [simd.load(place, mask) for place, mask in zip(places, masks, strict=True)]
                for i, j in cells:
                    entry = simd.repeat(builder.load(address(a_, rows[i], depth, loop.index)))
                    builder.store(simd.fma(entry, parts[j], builder.load(sums[i, j])), sums[i, j])
            for i, j in cells:
                place = address(out_, rows[i], width, starts[j])
                simd.store(builder.load(sums[i, j]), place, masks[j])

        return types.none(a, b, out, types.intp, types.intp), emit

    return typed_at_compile_time(tile)


_narrow, _middle, _wide = _tile(1), _tile(2), _tile(3)


@kernel
def multiply_cached(a: Floats, b: Floats, out: Floats) -> None:
    """Set out to a @ b. All three are contiguous."""
    rows, columns = out.shape
    if not _HAS_REGISTERS or rows < _HEIGHT or b.size > _CACHED:
        multiply(a, b, out)
        return
    width = lanes(out)
    for left in range(0, columns, 3 * width):
        for start in range(0, rows, _HEIGHT):
            top = min(start, rows - _HEIGHT)  # The last tile overlaps the one before it.
            if columns - left > 2 * width:
                _wide(a, b, out, top, left)
            elif columns - left > width:
                _middle(a, b, out, top, left)
            else:
                _narrow(a, b, out, top, left)
