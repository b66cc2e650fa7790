"""Products of 16-bit integers, two in each lane of a float32 vector.

x86 multiplies such pairs and adds each couple of products in one instruction, and LLVM finds it.
"""

import functools

from llvmlite import ir

from fastttkf.kernels.values import BUILDER, Real, Reals, positions

_LARGEST = 32767.0
# Adding this to a small float32 rounds it to an integer, which is then its lowest bits.
_ROUNDER = 1.5 * 2**23
_SMALLEST_STEP = 1e-37  # which has a reciprocal
_SHORT, _WORD = ir.IntType(16), ir.IntType(32)


def fit_in(array: Reals) -> bool:
    """Tell whether the array's lanes are as wide as a pair."""
    return bool(array.zeros().code.type.element == ir.FloatType())


def rounded(values: list[Real]) -> tuple[Real, list[Real]]:
    """Return a step, and the values as whole numbers of it, two in the bits of each number.

    The step is 1/32767 of the largest value, lane by lane.
    """
    builder = BUILDER.get()
    kind = values[0].code.type
    largest = functools.reduce(Real.at_least, map(abs, values))
    step = (largest * (1 / _LARGEST)).at_least(_SMALLEST_STEP)
    word = ir.VectorType(_WORD, kind.count) if isinstance(kind, ir.VectorType) else _WORD
    per_step = 1.0 / step
    bits = [builder.bitcast((value * per_step + _ROUNDER).code, word) for value in values]
    halves = zip(bits[::2], bits[1::2], strict=True)
    words = [
        builder.or_(builder.and_(low, word(0xFFFF)), builder.shl(high, word(16)))
        for low, high in halves
    ]
    return step, [Real(builder.bitcast(each, kind)) for each in words]


def inner(integers: Reals, words: list[Real]) -> Real:
    """Return in each lane the inner product of the words' pairs with vectors of stored pairs.

    The sum must fit in 32 bits.
    """
    builder = BUILDER.get()
    lanes = integers.lanes
    sums = []
    wide = ir.VectorType(_WORD, 2 * lanes)
    for k, word in enumerate(words):
        own = builder.bitcast(word.broadcast(lanes).code, ir.VectorType(_SHORT, 2 * lanes))
        stored = integers.after(2 * k * lanes).unconverted(2 * lanes)
        products = builder.mul(builder.sext(own, wide), builder.sext(stored, wide))
        halves = (positions(range(first, 2 * lanes, 2)) for first in (0, 1))
        sums.append(builder.add(*(builder.shuffle_vector(products, products, h) for h in halves)))
    return Real(builder.sitofp(functools.reduce(builder.add, sums), integers.zeros().code.type))
