"""Applying a model's matrix to many states with the kernels, which are quicker than SciPy."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.jit import Floats, entry
from fastttkf.kernels.packed import Packed, apply_to_rows
from fastttkf.model.operators import Operator
from fastttkf.runtime.packing import buffer, pack, work_size


class Batched:
    """A function from rows to rows @ (factor · matrix).T."""

    def __init__(self, matrix: Operator | Packed, factor: float = 1.0) -> None:
        self._packed = matrix if isinstance(matrix, Packed) else pack(matrix, np.float64)
        self._factor = factor
        self._work = buffer(work_size(self._packed), self._packed.values.dtype)

    def __call__(self, rows: Array) -> Array:
        dtype = self._work.dtype
        out = np.empty((len(rows), self._packed.rows), dtype)
        _apply(self._packed, np.ascontiguousarray(rows, dtype), self._work, out)
        if self._factor != 1:
            out *= self._factor
        return out


@entry("products with many states")
def _apply(matrix: Packed, rows: Floats, work: Floats, out: Floats) -> None:
    apply_to_rows(matrix, rows, work, out)
