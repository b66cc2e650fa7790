"""The atmosphere and the noise: the numbers of an adaptive-optics model."""

import math
from dataclasses import dataclass

import scipy.sparse

from fastttkf.ao.atmosphere.turbulence import Turbulence, shift
from fastttkf.checks import SparseMatrix, number, positive
from fastttkf.errors import InputError

_SLOW_WIND = 0.1  # lenslets per step


@dataclass
class Conditions:
    """The numbers of `fastttkf.ao.model`, checked."""

    pitch: float
    r0: float
    L0: float
    noise_std: float
    wind_x: float
    wind_y: float
    decay: float
    decay2: float

    def __post_init__(self) -> None:
        for name in ("pitch", "r0", "L0", "noise_std"):
            setattr(self, name, number(name, positive(name, getattr(self, name)), 1e-12, 1e12))
        self.wind_x = number("wind_x", self.wind_x, -1e4, 1e4)
        self.wind_y = number("wind_y", self.wind_y, -1e4, 1e4)
        self.decay2 = number("decay2", self.decay2)
        self.decay = number("decay", self.decay, 0, 2 if self.decay2 else 1)
        if self.decay2 and (self.decay2 <= -1 or self.decay + self.decay2 >= 1):
            raise InputError(
                f"decay {self.decay:g} and decay2 {self.decay2:g} are unstable; "
                "decay2 must be above -1, and their sum below 1"
            )
        if self.decay == 1 and not self.speed and not self.decay2:
            raise InputError("decay is 1 and there is no wind, so nothing changes; lower decay")

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The factors of the phase one and, for AR-2, two steps back."""
        return (self.decay, self.decay2) if self.decay2 else (self.decay,)

    @property
    def speed(self) -> float:
        return math.hypot(self.wind_x, self.wind_y)

    @property
    def turbulence(self) -> Turbulence:
        return Turbulence(self.r0 / self.pitch, self.L0 / self.pitch)

    def coherence(self, lag: int) -> float:
        """Return the correlation of the moving screen with itself 0, 1 or 2 steps later.

        A screen in the wind is frozen, and one at rest boils as its coefficients say. In between,
        slow winds keep some boiling: without it the filter trusts an A that shrinks the phase.
        """
        first = self.decay / (1 - self.decay2)
        boiling = (1.0, first, self.decay * first + self.decay2)[lag]
        return 1 - (1 - boiling) / (1 + (self.speed / _SLOW_WIND) ** 2)

    def move(self, width: int) -> SparseMatrix:
        """Return the sparse matrix of one step of the wind."""
        return scipy.sparse.kron(shift(width, self.wind_y), shift(width, self.wind_x), "csr")

    def transition(self, width: int) -> SparseMatrix:
        """Return A. The second half of an AR-2 state is the last phase, moved by the wind."""
        companion = [self.coefficients, (1.0, 0.0)] if self.decay2 else [self.coefficients]
        return scipy.sparse.kron(companion, self.move(width), "csr")
