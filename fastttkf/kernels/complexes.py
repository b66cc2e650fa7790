"""Complex stand-ins for vector loops, whose real and imaginary parts are kept in separate lanes."""

import cmath
from typing import NamedTuple

from fastttkf.kernels.values import Integer, Lanes, Real, Reals

_HALVINGS, _TERMS = 3, 6  # of the exponential's argument, and of its series
_WHOLE = 1.5 * 2**23  # Adding it rounds a float32 to a whole number.


class Complex(NamedTuple):
    """A vector of complex numbers."""

    real: Real
    imag: Real

    @classmethod
    def read(cls, array: Reals, lanes: Lanes, apart: Integer) -> "Complex":
        """Return the numbers whose imaginary parts lie this far behind their real ones."""
        return cls(array[lanes], array[lanes.moved(apart)])

    def write(self, array: Reals, lanes: Lanes, apart: Integer) -> None:
        """Store them in the same way."""
        array[lanes], array[lanes.moved(apart)] = self

    def __add__(self, other: "Complex") -> "Complex":  # type: ignore[override]
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex | Real | float") -> "Complex":  # type: ignore[override]
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    def plus(self, x: "Complex", y: "Complex") -> "Complex":
        """Return self + x y, in four fused instructions."""
        (a, b), (c, d) = x, y
        return Complex(self.real + a * c - b * d, self.imag + a * d + b * c)

    def conjugate(self) -> "Complex":
        return Complex(self.real, self.imag * -1.0)

    def energy(self) -> Real:
        """Return the squared size."""
        return self.real * self.real + self.imag * self.imag

    def turned(self, part: int, whole: int) -> "Complex":
        """Return self · exp(-2πi · part / whole). A quarter turn takes no product."""
        quarters, rest = divmod(4 * part, whole)
        if rest:
            turn = cmath.exp(-2j * cmath.pi * part / whole)
            a, b = self
            return Complex(a * turn.real - b * turn.imag, a * turn.imag + b * turn.real)
        result = self
        for _ in range(quarters % 4):
            result = Complex(result.imag, result.real * -1.0)
        return result

    def exp(self) -> "Complex":
        """Return the exponential in float32, to five digits while the real part is small."""
        turns = self.imag * (1 / cmath.tau) + _WHOLE - _WHOLE
        small = Complex(self.real, self.imag - turns * cmath.tau) * 0.5**_HALVINGS
        less_one = small * (1 / _TERMS)
        for term in range(_TERMS - 1, 0, -1):
            less_one = small.plus(small, less_one) * (1 / term)
        for _ in range(_HALVINGS):  # The 1 is kept apart, so a size just below it keeps its digits.
            less_one = (less_one + less_one).plus(less_one, less_one)
        return Complex(less_one.real + 1.0, less_one.imag)
