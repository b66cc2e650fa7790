"""The Kalman gains of a block of frequencies, each with two slopes and a few waves.

Chandrasekhar's recursion starts from the waves' stationary variances, so each step changes their
covariance by a term L M Lᴴ of rank 2. The covariance only falls, which makes the gain of any step
a stable one. Here G is that covariance times cᴴ, and S the innovations' covariance:

    h = c L,   w = M hᴴ,   M ← M + w S⁻¹ wᴴ,   S ← S + h w,   G ← G + L w,   L ← a (L - G S⁻¹ h)
"""

from fastttkf.kernels.arrays import view
from fastttkf.kernels.complexes import Complex
from fastttkf.kernels.jit import Floats, apart
from fastttkf.kernels.simd import loop, vectorised
from fastttkf.kernels.values import Index, Lanes, Real, Reals, Sum

#: The frequencies that are stored side by side. It is the same on every processor.
BLOCK = 16
#: The gains of a block are found in this many parts.
PARTS = 4
_PART = BLOCK // PARTS
#: Where a wave's complex numbers start among its rows: its state, its turn in a frame, its two
#: gains, and its commands. Its two slopes are real, and come last.
X, A, K, M, C, SIGHTS = 0, 2, 4, 8, 10, 12
#: The rows that never change: the frequency, its power by which the damping grows, the variance,
#: the weight in following the wind, and the complex commands without a lead.
DOWN, ACROSS, REACH, VARIANCE, WATCHED, FIT, FACTS = 0, 1, 2, 3, 4, 5, 7
#: The rows of work space for each wave: G and L.
SCRATCH = 8

_LARGEST = 1e30

Square = list[list[Complex]]


def slots(wave: Reals, at: Lanes, row: int) -> Complex:
    """Return the complex numbers in two of a wave's rows."""
    return Complex.read(wave, at.moved(row * BLOCK), BLOCK)


def _times(left: Square, right: Square) -> Square:
    return [[(row[0] * right[0][j]).plus(row[1], right[1][j]) for j in range(2)] for row in left]


def _plus(left: Square, right: Square, onto: Square) -> Square:
    return [
        [own[j].plus(row[0], right[0][j]).plus(row[1], right[1][j]) for j in range(2)]
        for row, own in zip(left, onto, strict=True)
    ]


def _adjoint(square: Square) -> Square:
    return [[square[j][i].conjugate() for j in range(2)] for i in range(2)]


def _inverse(square: Square, sign: float) -> Square:
    """Return that of a Hermitian square, times a sign."""
    (first, off), (_, last) = square
    share = sign / (first.real * last.real - off.energy())
    zero, off = first.imag * 0.0, off * (share * -1.0)
    return [
        [Complex(last.real * share, zero), off],
        [off.conjugate(), Complex(first.real * share, zero)],
    ]


class _Kept:
    """A square that a loop changes."""

    def __init__(self, start: Square) -> None:
        self._sums = [[(Sum(each.real), Sum(each.imag)) for each in row] for row in start]

    @property
    def value(self) -> Square:
        return [
            [Complex(Real(real.code), Real(imag.code)) for real, imag in row] for row in self._sums
        ]

    def become(self, square: Square) -> None:
        for sums, row in zip(self._sums, square, strict=True):
            for (real, imag), each in zip(sums, row, strict=True):
                real.become(each.real)
                imag.become(each.imag)

    def add_outer(self, column: list[Real], row: list[Complex]) -> None:
        pairs = zip(self.value, column, strict=True)
        self.become([[own[j] + row[j] * factor for j in range(2)] for own, factor in pairs])


@vectorised
def _recur(
    scratch: Reals, waves: Reals, facts: Reals, noise: Reals, first: Index, iterations: Index
) -> None:
    """Leave the gains in the first rows of each wave's scratch. float32 would cancel too much."""
    count = waves.shape[0]
    width = min(waves.lanes, _PART)
    for start in loop(first, first + _PART, width):
        at = Lanes(start, width)
        zero = Complex(waves.zeros(width), waves.zeros(width))
        white = Complex(noise[at], zero.imag)

        def pair(array: Reals, first: Index, at: Lanes = at) -> list[Complex]:
            return [slots(array.after(first * BLOCK), at, 2 * j) for j in range(2)]

        def slopes(k: Index, at: Lanes = at) -> list[Real]:
            return [waves[at.moved((k * SIGHTS + C + j) * BLOCK)] for j in range(2)]

        def store(values: list[Complex], first: Index, at: Lanes = at) -> None:
            for j, value in enumerate(values):
                value.write(scratch, at.moved((first + 2 * j) * BLOCK), BLOCK)

        def move(
            k: Index, cross: list[Complex], left: list[Complex], h: _Kept, at: Lanes = at
        ) -> None:
            a = slots(waves.after(k * SIGHTS * BLOCK), at, A)
            turned = [a * each for each in left]
            store([*cross, *turned], k * SCRATCH)
            h.add_outer(slopes(k), turned)

        S, h = _Kept([[white, zero], [zero, white]]), _Kept([[zero] * 2] * 2)
        for k in loop(0, count):
            c, variance = slopes(k), facts[at.moved((k * FACTS + VARIANCE) * BLOCK)]
            cross = [Complex(each * variance, waves.zeros(width)) for each in c]
            S.add_outer(c, cross)
            move(k, cross, cross, h)
        middle = _Kept(_inverse(S.value, -1.0))
        for _ in loop(0, iterations):
            last = h.value
            w = _times(middle.value, _adjoint(last))
            middle.become(_plus(_times(w, _inverse(S.value, 1.0)), _adjoint(w), middle.value))
            S.become(_plus(last, w, S.value))
            pull = _times(_inverse(S.value, -1.0), last)
            h.become([[zero] * 2] * 2)
            for k in loop(0, count):
                left = pair(scratch, k * SCRATCH + 4)
                (cross,) = _plus([left], w, [pair(scratch, k * SCRATCH)])
                move(k, cross, _plus([cross], pull, [left])[0], h)
        inverse = _inverse(S.value, 1.0)
        for k in loop(0, count):
            store(_times([pair(scratch, k * SCRATCH)], inverse)[0], k * SCRATCH)


@apart
def find_gains(
    waves: Floats, facts: Floats, noise: Floats, part: int, iterations: int, scratch: Floats
) -> None:
    """Set the gains of one part of a block, unless rounding has spoilt them."""
    _recur(scratch, waves, facts, noise, part * _PART, iterations)
    found, total = view(scratch, 0, (len(waves), SCRATCH, BLOCK)), 0.0
    for keeping in range(2):
        for k in range(len(waves)):
            for row in range(4):
                for lane in range(part * _PART, (part + 1) * _PART):
                    if keeping:
                        waves[k, K + row, lane] = found[k, row, lane]
                    total += abs(found[k, row, lane])
        if not total < _LARGEST:
            return
