"""Laying out operators and buffers as the kernels read them."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from fastttkf.checks import Array, SparseMatrix
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.kernels import packed, sparse
from fastttkf.kernels.binding import address
from fastttkf.kernels.packed import Packed
from fastttkf.kernels.system import System
from fastttkf.model.operators import Dense, Diagonal, Operator, Sparse, Train
from fastttkf.runtime.contents import Contents

# How many multiply-adds of a dense product take as long as one of a sparse product.
_SPARSE_COST = 8
# And as starting one small product.
_CALL_COST = 3000
_CACHE_LINE = 64  # bytes, and no vector is longer
_Parts = TypeVar("_Parts", bound=tuple[Any, ...])


def buffer(shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line, and whose pages have all been touched.

    Another cache line of zeros follows, so that a whole vector can be read from any entry on.
    """
    count = math.prod(map(int, shape)) if isinstance(shape, tuple) else int(shape)
    size = count * np.dtype(dtype).itemsize
    require_memory("a buffer of the filter", size, "compile with lower ranks")
    raw = np.empty(size + 2 * _CACHE_LINE, np.uint8)
    raw.fill(0)
    return np.ndarray(shape, dtype, raw, -address(raw) % _CACHE_LINE)


def aligned(values: Array, dtype: DTypeLike) -> Array:
    """Return a copy of values in a `buffer`."""
    result = buffer(values.shape, dtype)
    result[...] = values
    return result


def all_aligned(parts: _Parts) -> _Parts:
    """Return a named tuple with each of its arrays copied to a `buffer`."""
    copies = (aligned(part, part.dtype) if isinstance(part, np.ndarray) else part for part in parts)
    return type(parts)(*copies)


def pack(operator: Operator | None, dtype: DTypeLike) -> Packed:
    """Return the operator in the form that is quickest to apply."""
    if operator is None:
        return _packed((packed.ABSENT, 0, 0, 0), [], np.empty(0), dtype)
    if isinstance(operator, Diagonal):
        return _packed((packed.DIAGONAL, *operator.shape, 0), [], operator.entries(), dtype)
    if isinstance(operator, Train):
        return _pack_train(operator, dtype)
    if isinstance(operator, Sparse):
        return _pack_sparse(operator.matrix, dtype)
    assert isinstance(operator, Dense)
    table = np.array([packed.DENSE, *operator.shape, 0], np.int32)
    return Packed(table, np.ascontiguousarray(operator.matrix, dtype).reshape(-1))


def _packed(header: tuple[int, ...], parts: ArrayLike, values: Array, dtype: DTypeLike) -> Packed:
    return Packed(np.concatenate([header, parts]).astype(np.int32), aligned(values, dtype))


def _pack_sparse(matrix: SparseMatrix, dtype: DTypeLike) -> Packed:
    return _packed((packed.SPARSE, *matrix.shape, 0), *sparse.lay_out(matrix, dtype), dtype)


def _pack_train(operator: Train, dtype: DTypeLike) -> Packed:
    cores = operator.train.cores
    shapes = [core.shape for core in cores]
    filled = math.prod(int(np.count_nonzero(core)) for core in cores)
    if max(operator.train.ranks) == 1 and filled * _SPARSE_COST < train_cost(shapes):
        require_memory("a Kronecker product", 40 * (filled + operator.shape[0]), "use method 'tt'")
        factors = (scipy.sparse.csr_array(core[0, :, :, 0]) for core in cores)
        return _pack_sparse(Sparse(functools.reduce(scipy.sparse.kron, factors)).matrix, dtype)
    if math.prod(operator.shape) <= min(train_cost(shapes) // 2, 2**20):
        return pack(Dense(operator.to_dense()), dtype)
    orders = [(1, 3, 0, 2)] * (len(cores) - 1) + [(0, 2, 1, 3)]
    values = [core.transpose(order).ravel() for core, order in zip(cores, orders, strict=True)]
    header = (packed.TRAIN, *operator.shape, len(cores))
    return _packed(header, np.ravel(shapes), np.concatenate(values), dtype)


def _partial_sizes(shapes: Sequence[Sequence[int]]) -> list[int]:
    """Return the length of the product after each core of a TT-matrix has been applied."""
    size = math.prod(int(shape[2]) for shape in shapes)
    sizes = []
    for rank, rows, columns, next_rank in shapes:
        size = size // int(rank * columns) * int(rows * next_rank)
        sizes.append(size)
    return sizes


def train_cost(shapes: Sequence[Sequence[int]]) -> int:
    """Return the time, in multiply-adds, of a product with a TT-matrix of these cores' shapes."""
    sizes = _partial_sizes(shapes)
    calls = 1 + sum(math.prod(shape[1] for shape in shapes[:k]) for k in range(len(shapes) - 1))
    products = (size * shape[0] * shape[2] for size, shape in zip(sizes, shapes, strict=True))
    return sum(products) + _CALL_COST * calls


def work_size(*matrices: Packed) -> int:
    """Return the length of the work buffer that applying any of the matrices needs."""
    trains = (m.table[packed.HEADER :] for m in matrices if m.table[0] == packed.TRAIN)
    longest = max(
        (max(_partial_sizes(train.reshape(-1, 4).tolist())) for train in trains), default=0
    )
    return 2 * -(-longest // _CACHE_LINE) * _CACHE_LINE


class Matrices:
    """A, B, C, D and x0 of a plan whose mean is a dense vector. Its filters share them."""

    def __init__(self, contents: Contents) -> None:
        self.states, self.outputs, self.inputs = n, p, q = contents.sizes()
        self.dtype = contents.dtype
        self.start = contents.array("x0", (n,))
        self._offset = (
            contents.array("offset", (p,))
            if "offset" in contents.arrays
            else np.empty(0, self.dtype)
        )
        found = (
            contents.operator("A", n, n),
            contents.optional_operator("B", n, q),
            contents.operator("C", p, n),
            contents.optional_operator("D", p, q),
        )
        if q and found[1] is None and found[3] is None:
            raise InputError("it has inputs, but neither B nor D")
        self._packed = [pack(operator, self.dtype) for operator in found]
        self.kind_of_A = int(self._packed[0].table[0])

    def system(self, *others: Packed) -> System:
        """Return the matrices with new buffers, whose work space serves the others too."""
        work = work_size(*self._packed, *others)
        spare = max(self.states, self.outputs)
        y, u, scratch, extra = (
            buffer(n, self.dtype) for n in (self.outputs, self.inputs, work, spare)
        )
        A, B, C, D = self._packed
        return System(A, B, C, D, self._offset, y, u, scratch, extra)
