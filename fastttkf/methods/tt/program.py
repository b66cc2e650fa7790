"""Writing a list of roundings, and working out from rank caps all the memory that it needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fastttkf.errors import InputError
from fastttkf.methods.tt import interpreter
from fastttkf.methods.tt.interpreter import Machine
from fastttkf.tt import TTMatrix, access, compute, rounding, sizes
from fastttkf.tt.pool import Pool
from fastttkf.tt.sizes import Needs, Shape
from fastttkf.tt.terms import NONE


class Term(NamedTuple):
    """weight * left @ right, of the trains in two slots. left may be None."""

    left: int | None
    right: int
    weight: float = 1.0
    transposed: bool = False  # right


class Program:
    """Slots for trains, each with bounds on its ranks, and the instructions that fill them."""

    def __init__(self) -> None:
        self.shapes: list[Shape] = []
        #: What each instruction computes, or None if it drops nothing worth reporting.
        self.names: list[str | None] = []
        self._starts: dict[int, compute.Raw] = {}
        self._code: list[list[int]] = []
        self._numbers: list[list[float]] = []
        self._needs = Needs()

    def slot(self, shape: Shape, start: compute.Raw | None = None) -> int:
        """Add a slot for trains within this shape, which holds `start` at first."""
        self.shapes.append(shape)
        if start is not None:
            check_fits("a train", start, shape)
            self._starts[len(self.shapes) - 1] = start
        return len(self.shapes) - 1

    def constant(self, train: TTMatrix) -> int:
        """Add a slot that holds this train and no other."""
        return self.slot(compute.shape_of(access.raw_of(train)[0]), access.raw_of(train))

    def reserve(self, needs: Needs) -> None:
        """Make the work space large enough for something else too."""
        self._needs = self._needs.joined(needs)

    def round(
        self,
        terms: Sequence[Term],
        cap: int = sizes.UNCAPPED,
        tol: float = 0.0,
        method: int = rounding.SVD,
        *,
        into: int | None = None,
        name: str | None = None,
    ) -> int:
        """Add the instruction that rounds a sum, and return the slot of the result."""
        shapes = self.shapes
        operands = [
            (None if a is None else shapes[a], shapes[b].T if transposed else shapes[b])
            for a, b, _, transposed in terms
        ]
        result, needs = sizes.rounding_needs(operands, cap, method)
        self.reserve(needs)
        out = self.slot(result) if into is None else into
        assert all(map(int.__le__, result.ranks, shapes[out].ranks))
        padded = [*terms, *[terms[0]] * (interpreter.MOST_TERMS - len(terms))]
        fields = [
            n for a, b, _, transposed in padded for n in (NONE if a is None else a, b, transposed)
        ]
        self._code.append([out, cap, method, len(terms), *fields])
        self._numbers.append([tol, 0.0, *(term.weight for term in padded)])
        self.names.append(name)
        return out

    @property
    def lines(self) -> int:
        """The number of instructions so far."""
        return len(self._code)

    @contextmanager
    def routine(self, named: dict[str, Any], name: str) -> Iterator[None]:
        """Record under a name the range of the instructions that the block adds."""
        first = len(self._code)
        yield
        named[name] = (first, len(self._code))

    @property
    def nbytes(self) -> int:
        """The memory that `machine` takes."""
        return 8 * sum(shape.length for shape in self.shapes) + self._needs.nbytes

    def machine(self, seed: int, new: Callable[..., Any]) -> Machine:
        """Take the memory, from `new(size, dtype)`."""
        starts = np.cumsum([0, *(shape.length for shape in self.shapes)], dtype=np.int64)
        dims = np.stack([shape.dims() for shape in self.shapes])
        pool = Pool(dims, starts, new(int(starts[-1]), np.float64))
        for slot, raw in self._starts.items():
            write(pool, slot, raw)
        work = self._needs.workspace(dims.shape[1] - 1, seed, new)
        return Machine(pool, np.array(self._code, np.int64), np.array(self._numbers, float), work)


def held(pool: Pool, slot: int) -> compute.Raw:
    """Return views of a slot, which follow what kernels write there."""
    return pool.dims[slot], pool.data[pool.starts[slot] : pool.starts[slot + 1]]


def write(pool: Pool, slot: int, raw: compute.Raw) -> None:
    """Copy a train that fits into a slot."""
    dims, data = held(pool, slot)
    length = raw[0][-1, -1]
    dims[...] = raw[0]
    data[:length] = raw[1][:length]


def check_fits(name: str, raw: compute.Raw, room: Shape) -> None:
    """Raise InputError unless the train is well formed and a slot of this shape can hold it."""
    shape = compute.shape_of(raw[0])
    if shape[:2] != room[:2]:
        raise InputError(f"{name} has the modes {shape[:2]} where {room[:2]} are needed")
    if not all(1 <= rank <= most for rank, most in zip(shape.ranks, room.ranks, strict=True)):
        raise InputError(f"{name} has the ranks {shape.ranks} but there is room for {room.ranks}")
    if not np.array_equal(raw[0], shape.dims()):
        raise InputError(f"{name} has cores out of place")
