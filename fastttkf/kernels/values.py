"""Numbers and arrays that stand for those of a running kernel. Using them writes its code.

`x[i] * 2` computes nothing here: it appends a load and a product to the LLVM function that is
being written, and returns a stand-in for the result. simd.py has the loops and the decorator.

Every rounding is written out here, and LLVM may neither reorder nor fuse. So a result depends on
the target's vectors alone, and not on how its code was optimised.
"""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

from llvmlite import ir
from numba.core import cgutils

from fastttkf.kernels.target import TARGET

#: The function that is being written.
BUILDER: ContextVar[ir.IRBuilder] = ContextVar("BUILDER")
INTEGER = ir.IntType(64)

_I32 = ir.IntType(32)
_AHEAD = 2048  # entries


class Truth(NamedTuple):
    """The outcome of a comparison."""

    code: ir.Value


class Index:
    """A 64-bit integer."""

    def __init__(self, value: "int | Index | Truth | ir.Value") -> None:
        if isinstance(value, Truth):
            value = BUILDER.get().zext(value.code, INTEGER)
        elif isinstance(value, Index):
            value = value.code
        self._code = INTEGER(value) if isinstance(value, int) else value

    @property
    def code(self) -> ir.Value:
        return self._code

    def _with(self, instruction: str, other: "Integer") -> "Index":
        return Index(getattr(BUILDER.get(), instruction)(self.code, Index(other).code))

    def _is(self, relation: str, other: "Integer") -> Truth:
        return Truth(BUILDER.get().icmp_signed(relation, self.code, Index(other).code))

    def __add__(self, other: "Integer") -> "Index":
        return self._with("add", other)

    def __sub__(self, other: "Integer") -> "Index":
        return self._with("sub", other)

    def __mul__(self, other: "Integer") -> "Index":
        return self._with("mul", other)

    def __floordiv__(self, other: "Integer") -> "Index":
        """Divide numbers that are not negative."""
        return self._with("udiv", other)

    def __and__(self, other: "Integer") -> "Index":
        return self._with("and_", other)

    def __lt__(self, other: "Integer") -> Truth:
        return self._is("<", other)

    def __gt__(self, other: "Integer") -> Truth:
        return self._is(">", other)

    def equals(self, other: "Integer") -> Truth:
        return self._is("==", other)

    def at_most(self, other: "Integer") -> "Index":
        return Index(BUILDER.get().select((self < other).code, self.code, Index(other).code))

    def at_least(self, other: "Integer") -> "Index":
        return Index(BUILDER.get().select((self > other).code, self.code, Index(other).code))

    def where(self, truth: Truth, otherwise: "Integer") -> "Index":
        return Index(BUILDER.get().select(truth.code, self.code, Index(otherwise).code))

    __radd__, __rmul__ = __add__, __mul__


Integer = int | Index


class Real:
    """A floating-point number, or a vector of them. A number stands for itself in every lane."""

    def __init__(self, code: ir.Value) -> None:
        self._code = code

    @property
    def code(self) -> ir.Value:
        return self._code

    def _alike(self, other: "Real | float") -> tuple[ir.Value, ir.Value]:
        own = self.code
        theirs = other.code if isinstance(other, Real) else _element(own.type)(other)
        kind = own.type if isinstance(own.type, ir.VectorType) else theirs.type
        return _broadcast(own, kind), _broadcast(theirs, kind)

    def __add__(self, other: "Real | float") -> "Real":
        if isinstance(other, _Product):
            return other.plus(self)
        if isinstance(self, _Product):
            return self.plus(other)
        return Real(BUILDER.get().fadd(*self._alike(other)))

    def __sub__(self, other: "Real | float") -> "Real":
        return self + -other

    def __neg__(self) -> "Real":
        return Real(BUILDER.get().fneg(self.code))

    def __mul__(self, other: "Real | float") -> "Real":
        factors = self._alike(other)
        return _Product(*factors) if TARGET.fuses else Real(BUILDER.get().fmul(*factors))

    def __rtruediv__(self, other: float) -> "Real":
        return Real(BUILDER.get().fdiv(*reversed(self._alike(other))))

    def __abs__(self) -> "Real":
        return Real(_call("fabs.{}", self.code.type, self.code.type, [self.code]))

    def at_least(self, other: "Real | float") -> "Real":
        """Return the larger in each lane. A NaN stays."""
        builder = BUILDER.get()
        own, theirs = self._alike(other)
        return Real(builder.select(builder.fcmp_ordered(">", theirs, own), theirs, own))

    def broadcast(self, width: int) -> "Real":
        """Return a number in every lane of a vector, and a vector as it is."""
        return Real(_broadcast(self.code, ir.VectorType(_element(self.code.type), width)))

    def equals(self, other: "Real | float") -> Truth:
        """Compare lane by lane. NaN equals nothing."""
        return Truth(BUILDER.get().fcmp_ordered("==", *self._alike(other)))

    def where(self, truth: Truth, otherwise: "Real | float") -> "Real":
        return Real(BUILDER.get().select(truth.code, *self._alike(otherwise)))

    def interleaved(self, other: "Real") -> tuple["Real", "Real"]:
        """Return the lanes of two vectors in turns, as two vectors."""
        width = self.code.type.count
        order = [lane // 2 + lane % 2 * width for lane in range(2 * width)]
        first, second = (
            Real(BUILDER.get().shuffle_vector(self.code, other.code, positions(half)))
            for half in (order[:width], order[width:])
        )
        return first, second

    def total(self) -> "Real":
        """Return the sum of the lanes, by adding one half to the other until one is left."""
        builder, vector = BUILDER.get(), self.code
        while (half := vector.type.count // 2) > 0:
            halves = (positions(range(first, first + half)) for first in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, h) for h in halves))
        return Real(builder.extract_element(vector, _I32(0)))


class _Product(Real):
    """A product that is not rounded before it is added to."""

    def __init__(self, left: ir.Value, right: ir.Value) -> None:
        super().__init__(BUILDER.get().fmul(left, right))
        self._factors = left, right

    def __neg__(self) -> Real:
        return _Product(BUILDER.get().fneg(self._factors[0]), self._factors[1])

    def plus(self, other: Real | float) -> Real:
        term = self._alike(other)[1]
        factors = [_broadcast(factor, term.type) for factor in self._factors]
        return Real(_call("fmuladd.{}", term.type, term.type, [*factors, term]))


class Sum(Real):
    """A vector that `+=` changes, within a loop too. It lives in a register."""

    def __init__(self, start: Real) -> None:
        self._place = cgutils.alloca_once_value(BUILDER.get(), start.code)

    @property
    def code(self) -> ir.Value:
        return BUILDER.get().load(self._place)

    def __iadd__(self, other: Real) -> Self:  # type: ignore[override, misc]
        """Add a vector. One of fewer lanes is added to the first ones."""
        builder = BUILDER.get()
        part = other.code
        count = self._place.allocated_type.count
        if part.type.count < count:
            order = [min(lane, part.type.count) for lane in range(count)]
            other = Real(builder.shuffle_vector(part, part.type(None), positions(order)))
        self.become(self + other)
        return self

    def become(self, value: Real) -> None:
        """Take another value."""
        BUILDER.get().store(value.code, self._place)


class Lanes(NamedTuple):
    """The place of a vector in an array: `width` numbers, of which a mask may keep `kept`."""

    start: Index
    width: int
    kept: Index | None = None

    def moved(self, offset: Integer) -> "Lanes":
        return self._replace(start=self.start + offset)


class Reals:
    """An array of floating-point numbers, indexed flat by a number or by `Lanes`.

    Its memory may hold integers or the other precision, which are converted as vectors are read.
    """

    def __init__(
        self,
        data: ir.Value,
        element: ir.Type,
        shape: Sequence[Index] = (),
        strides: Sequence[Index] = (),
    ) -> None:
        self._data, self._element, self.shape, self.strides = data, element, shape, strides
        #: How many numbers fill a vector.
        self.lanes: int = TARGET.vector_bytes // (4 if element == ir.FloatType() else 8)

    @property
    def size(self) -> Index:
        return math.prod(self.shape, start=Index(1))

    def after(self, count: Integer) -> "Reals":
        """Return the array that starts `count` numbers into this one."""
        return Reals(BUILDER.get().gep(self._data, [Index(count).code]), self._element)

    def where(self, truth: Truth, otherwise: "Reals") -> "Reals":
        return Reals(BUILDER.get().select(truth.code, self._data, otherwise._data), self._element)

    def vector(self, start: Integer) -> Real:
        """Return the whole vector from this entry on."""
        return self[Lanes(Index(start), self.lanes)]

    def streamed(self, lanes: Lanes) -> Real:
        """Read as usual, and ask the cache for what lies a long row further on.

        A loop over many large arrays, a row of each in turn, defeats the processor's own guesses.
        """
        self.prefetch(lanes.start + _AHEAD)
        return self[lanes]

    def prefetch(self, place: Integer) -> None:
        """Ask the cache for the line of an entry, which may lie beyond the array."""
        builder = BUILDER.get()
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(self.after(place)._data, byte)
        builder.call(prefetch, [address, _I32(0), _I32(3), _I32(1)])  # to read, to keep, as data

    def zeros(self, width: int | None = None) -> Real:
        """Return a vector of zeros, by default a whole one."""
        return Real(ir.VectorType(self._element, width or self.lanes)(None))

    def scratch(self, count: int) -> "Reals":
        """Return space on the stack for numbers of this kind, which starts on a cache line."""
        place = cgutils.alloca_once(BUILDER.get(), self._element, count)
        place.align = 64
        return Reals(place, self._element)

    def _vector_at(self, lanes: Lanes) -> ir.Value:
        kind = ir.VectorType(self._data.type.pointee, lanes.width)
        return BUILDER.get().bitcast(self.after(lanes.start)._data, kind.as_pointer())

    def unconverted(self, count: int) -> ir.Value:
        """Return the first entries as a vector of the type in which they are stored."""
        return BUILDER.get().load(self._vector_at(Lanes(Index(0), count)), align=1)

    def __getitem__(self, where: Integer | Lanes) -> Real:
        builder = BUILDER.get()
        if not isinstance(where, Lanes):
            return Real(builder.load(self.after(where)._data))
        place = self._vector_at(where)
        wanted = ir.VectorType(self._element, where.width)
        stored = place.type.pointee
        if where.kept is None:
            found = builder.load(place, align=1)
        else:
            arguments = [place, _I32(1), _mask(where), stored(None)]
            found = _call("masked.load.{}.p0", stored, stored, arguments)
        if isinstance(stored.element, ir.IntType):
            return Real(builder.sitofp(found, wanted))
        # Both leave a vector as it is if it has the type.
        convert = builder.fpext if self._element == ir.DoubleType() else builder.fptrunc
        return Real(convert(found, wanted))

    def __setitem__(self, where: Integer | Lanes, value: Real) -> None:
        builder = BUILDER.get()
        if not isinstance(where, Lanes):
            builder.store(value.code, self.after(where)._data)
            return
        place = self._vector_at(where)
        vector = _broadcast(value.code, place.type.pointee)
        if where.kept is None:
            builder.store(vector, place, align=1)
        else:
            arguments = [vector, place, _I32(1), _mask(where)]
            _call("masked.store.{}.p0", vector.type, ir.VoidType(), arguments)


class Indices:
    """An array of positions, which are not negative, indexed flat."""

    def __init__(self, data: ir.Value, shape: Sequence[Index] = ()) -> None:
        self._data, self.shape = data, shape

    def after(self, count: Integer) -> "Indices":
        """Return the array that starts `count` numbers into this one."""
        return Indices(BUILDER.get().gep(self._data, [Index(count).code]))

    def __getitem__(self, where: Integer) -> Index:
        builder = BUILDER.get()
        return Index(builder.zext(builder.load(self.after(where)._data), INTEGER))


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def positions(order: Sequence[int]) -> ir.Value:
    """Return the numbers of lanes as a constant vector."""
    return ir.VectorType(_I32, len(order))(list(order))


def _broadcast(value: ir.Value, kind: ir.Type) -> ir.Value:
    """Return the value, or if a vector is wanted of a number, that number in every lane."""
    if value.type == kind:
        return value
    builder = BUILDER.get()
    empty = kind(ir.Undefined)
    first = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, kind.count)(None))


def _mask(lanes: Lanes) -> ir.Value:
    # Only here is a length cut to 32 bits, and it is less than a vector's.
    assert lanes.kept is not None
    builder = BUILDER.get()
    order = positions(range(lanes.width))
    kept = _broadcast(builder.trunc(lanes.kept.code, _I32), order.type)
    return builder.icmp_signed("<", order, kept)


def _call(pattern: str, kind: ir.Type, result: ir.Type, arguments: list[Any]) -> ir.Value:
    """Call one of LLVM's own functions, whose name holds that of a type."""
    builder = BUILDER.get()
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    name = "llvm." + pattern.format(lanes + _element(kind).intrinsic_name)
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments)
