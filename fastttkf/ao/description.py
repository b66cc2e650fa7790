"""A sensor and an atmosphere as a state-space model."""

import inspect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fastttkf.ao import screens
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.turbulence import Turbulence, shift
from fastttkf.checks import Array, number, positive
from fastttkf.errors import InputError
from fastttkf.model.archives import Entry
from fastttkf.model.loading import plain, read_known
from fastttkf.model.model import Focus, Model
from fastttkf.model.operators import Formula

_SLOW_WIND = 0.1  # lenslets per step


@dataclass
class Conditions:
    """The numbers of `model`, checked."""

    pitch: float
    r0: float
    L0: float
    noise_std: float
    wind_x: float
    wind_y: float
    decay: float

    def __post_init__(self) -> None:
        for name in ("pitch", "r0", "L0", "noise_std"):
            setattr(self, name, number(name, positive(name, getattr(self, name)), 1e-12, 1e12))
        self.wind_x = number("wind_x", self.wind_x, -1e4, 1e4)
        self.wind_y = number("wind_y", self.wind_y, -1e4, 1e4)
        self.decay = number("decay", self.decay, 0, 1)
        if self.decay == 1 and not self.windy:
            raise InputError("decay is 1 and there is no wind, so nothing changes; lower decay")

    @property
    def windy(self) -> bool:
        return bool(self.wind_x or self.wind_y)

    @property
    def coherence(self) -> float:
        """The correlation of the moving screen with itself one step later.

        A screen in the wind is frozen, and one at rest boils at the rate `decay`. In between,
        slow winds keep some boiling: without it the filter trusts an A that shrinks the phase.
        """
        speed = math.hypot(self.wind_x, self.wind_y)
        return 1 - (1 - self.decay) / (1 + (speed / _SLOW_WIND) ** 2)

    @property
    def turbulence(self) -> Turbulence:
        return Turbulence(self.r0 / self.pitch, self.L0 / self.pitch)

    def transition(self, width: int) -> Any:
        """Return A for one step of the wind, as a sparse matrix."""
        moves = scipy.sparse.kron(shift(width, self.wind_y), shift(width, self.wind_x), "csr")
        return self.decay * moves


class WavefrontModel(Model):
    """The model that `fastttkf.ao.model` returns. `valid` is its mask of lit lenslets."""

    def __init__(self, sensor: Sensor, conditions: Conditions) -> None:
        self._sensor, self._conditions = sensor, conditions
        self.valid = sensor.valid
        self._measurement_shape = (2, sensor.lit)
        width, n = sensor.width, sensor.width**2
        super().__init__(
            conditions.transition(width),
            sensor.slope_matrix(),
            Formula(self._process_noise, n),
            conditions.noise_std**2,
            P0=Formula(self._stationary, n),
            modes=(width, width),
        )
        label = "piston-free prediction error in the pupil"
        self._focus = Focus(sensor.in_pupil.astype(np.float64), np.ones((n, 1)), label)

    def _stationary(self) -> Array:
        return self._conditions.turbulence.matrix(self._sensor.width)

    def _process_noise(self) -> Array:
        """Return the covariance of what A fails to predict of a frozen flow.

        C0 - A C0 Aᵀ, the usual choice, has negative eigenvalues once there is wind.
        """
        conditions = self._conditions
        noise = self._stationary()
        if not conditions.windy:
            noise *= 1 - conditions.decay**2
            return noise
        # C0 - A C1ᵀ - C1 Aᵀ + A C0 Aᵀ, as C0 + H + Hᵀ with H = A (A C0 / 2 - C1)ᵀ.
        half = self.A @ noise
        half /= 2
        half -= conditions.coherence * conditions.turbulence.matrix(
            self._sensor.width, conditions.wind_y, conditions.wind_x
        )
        half = self.A @ half.T
        noise += half
        noise += half.T
        return noise

    def _frames(self, layers: Sequence[screens.Layer], rng: Any) -> Iterator[tuple[Array, Array]]:
        """Yield (noisy slopes, phase) of a frozen flow, without end."""
        conditions = self._conditions
        for phase in screens.phases(conditions.turbulence, layers, self._sensor.width, rng):
            yield self.C @ phase + rng.normal(0, conditions.noise_std, self.outputs), phase

    def _trial(self) -> list[tuple[Array, Array]]:
        """Return four frozen flows. A model without wind meets a light one from every side."""
        conditions = self._conditions
        winds = [(conditions.wind_x, conditions.wind_y)] * 4
        if not conditions.windy:
            winds = [(0.2, 0.0), (0.0, 0.2), (-0.2, 0.0), (0.0, -0.2)]
        # No seed that a user can pass gives these streams, so no test shares their turbulence.
        streams = np.random.default_rng(2**63).spawn(4)
        runs = [self._frames([screens.Layer(*w)], r) for w, r in zip(winds, streams, strict=True)]
        return [
            (np.stack([y for y, _ in frames], 1), np.stack([x for _, x in frames], 1))
            for frames in itertools.islice(zip(*runs, strict=True), 120)
        ]

    def _arrays(self) -> dict[str, Any]:
        return {"valid": self._sensor.stored, **asdict(self._conditions)}


def model(
    valid: Any,
    pitch: float,
    r0: float,
    L0: float,
    *,
    noise_std: float,
    wind_x: float = 0.0,
    wind_y: float = 0.0,
    decay: float = 0.99,
) -> WavefrontModel:
    """Describe a Shack-Hartmann sensor that looks through von Kármán turbulence.

    The state is the phase in radians at the (L+1)×(L+1) lenslet corners, row by row. A
    measurement holds all x slopes and then all y slopes of the lit lenslets.

    Parameters
    ----------
    valid
        L×L mask of lit lenslets, or an index map with -1 for unlit ones and the slope order in
        the other cells.
    pitch, r0, L0
        Lenslet pitch, Fried parameter and outer scale, in metres.
    noise_std
        Slope noise, in radians per lenslet. `slope_noise` gives it for a signal-to-noise ratio.
    wind_x, wind_y
        Lenslets per step: phase[k+1][i, j] ≈ phase[k][i - wind_y, j - wind_x].
    decay
        The scalar factor in A. With no wind, Q is (1 - decay²) times the turbulence covariance.
    """
    conditions = Conditions(pitch, r0, L0, noise_std, wind_x, wind_y, decay)
    return WavefrontModel(Sensor(valid), conditions)


def slope_noise(snr_db: float, *, pitch: float, r0: float, L0: float) -> float:
    """Return the `noise_std` whose variance lies snr_db decibels below that of a slope."""
    pitch = positive("pitch", pitch)
    turbulence = Turbulence(positive("r0", r0) / pitch, positive("L0", L0) / pitch)
    ratio = 10 ** (number("snr_db", snr_db, -200, 200) / 10)
    return float(np.sqrt(turbulence.slope_variance() / ratio))


def is_description(found: dict[str, Entry]) -> bool:
    """Tell whether a model file describes adaptive optics rather than holding matrices."""
    keys = {plain(key) for key in found}
    return bool(keys & {"valid", "pitch"}) and not keys & {"a", "acore0", "adata"}


def from_file(found: dict[str, Entry]) -> tuple[WavefrontModel, list[str]]:
    """Return the model that a file describes, and the keys that were not used."""
    keywords = inspect.signature(model).parameters
    arrays, unused = read_known(found, keywords)
    required = [name for name, keyword in keywords.items() if keyword.default is keyword.empty]
    if absent := [name for name in required if name not in arrays]:
        raise InputError(f"has no {' and no '.join(absent)}; it needs {', '.join(required)}")
    dense = {k: v.toarray() if scipy.sparse.issparse(v) else v for k, v in arrays.items()}
    return model(**dense), unused
