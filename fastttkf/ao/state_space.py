"""A sensor and an atmosphere as a state-space model."""

import functools
import inspect
import itertools
from dataclasses import asdict

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.ao.atmosphere import screens
from fastttkf.ao.atmosphere.conditions import Conditions
from fastttkf.ao.atmosphere.factors import factors
from fastttkf.ao.atmosphere.spectrum import spectrum
from fastttkf.ao.atmosphere.turbulence import Turbulence
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.simulation.sky import Sky
from fastttkf.checks import Array, is_sparse, number, positive
from fastttkf.errors import InputError
from fastttkf.model.hints import Focus, Hints, Trial
from fastttkf.model.model import Model
from fastttkf.model.operators import Formula
from fastttkf.readers.entry import Entry
from fastttkf.readers.models import plain, read_known


class WavefrontModel(Model):
    """The model that `fastttkf.ao.model` returns. `valid` is its mask of lit lenslets."""

    def __init__(self, sensor: Sensor, conditions: Conditions) -> None:
        self._sensor = sensor
        self._conditions = conditions
        self.valid = sensor.valid
        self._sky = Sky(sensor, conditions)
        width = sensor.width
        points = sensor.width**2
        order = len(conditions.coefficients)
        slopes = sensor.slope_matrix()
        slopes.resize((2 * sensor.lit, order * points))
        super().__init__(
            conditions.transition(width),
            slopes,
            Formula(self._process_noise, order * points),
            conditions.noise_std**2,
            P0=Formula(self._stationary, order * points),
            modes=(order * width, width),
        )
        pistons = np.repeat(np.eye(order), points, axis=0)
        numbers = {name: np.array(value) for name, value in asdict(conditions).items()}
        self.hints = wavefront_hints(sensor, self.states, pistons)._replace(
            description={"valid": sensor.stored, **numbers},
            trial=self._trial,
            spectrum=functools.partial(spectrum, sensor, conditions),
            simulate=self._simulated,
            factors=functools.partial(factors, sensor, conditions),
        )

    def _padded(self, phase: Array) -> Array:
        """Return a phase as a whole state, of which for AR-2 it is the first half."""
        return np.pad(phase, (0, self.states - len(phase)))

    def _lagged(self, lag: int) -> Array:
        """Return the covariance of the phase with itself `lag` steps earlier."""
        now = self._conditions
        matrix = now.turbulence.matrix(self._sensor.width, lag * now.wind_y, lag * now.wind_x)
        matrix *= now.coherence(lag)
        return matrix

    def _stationary(self) -> Array:
        present = self._lagged(0)
        if not self._conditions.decay2:
            return present
        move = self._conditions.move(self._sensor.width)
        cross = move @ self._lagged(1).T
        return np.block([[present, cross.T], [cross, move @ (move @ present).T]])

    def _process_noise(self) -> Array:
        """Return the covariance of what A fails to predict.

        For AR-1 that is C0 - A C1ᵀ - C1 Aᵀ + A C0 Aᵀ. The usual C0 - A C0 Aᵀ has negative
        eigenvalues once there is wind.
        """
        move = self._conditions.move(self._sensor.width)
        terms = zip(self._conditions.coefficients, (move, move @ move), strict=False)
        filters = [
            scipy.sparse.eye_array(move.shape[0], format="csr"),
            *(-a * m for a, m in terms),
        ]
        half = self._lagged(0) / 2
        for lag in range(1, len(filters)):
            part = (filters[lag] / 2) @ self._lagged(0)
            for earlier in range(lag):
                part += filters[earlier] @ self._lagged(lag - earlier)
            half += filters[lag] @ part.T
        half += half.T
        return half if len(half) == self.states else np.pad(half, (0, len(half)))

    def _simulated(self, steps: int, seed: int) -> tuple[Array, Array]:
        return self._sky.record(self._sky.own_layers, steps, seed)

    def _trial(self) -> Trial:
        """Return four frozen flows. A model without wind meets a light one from every side."""
        conditions = self._conditions
        winds = [(conditions.wind_x, conditions.wind_y)] * 4
        if not conditions.speed:
            winds = [(0.2, 0.0), (0.0, 0.2), (-0.2, 0.0), (0.0, -0.2)]
        # No seed that a user can pass gives these streams, so no test shares their turbulence.
        streams = np.random.default_rng(2**63).spawn(4)
        runs = [
            self._sky.frames([screens.Layer(*w)], r) for w, r in zip(winds, streams, strict=True)
        ]
        return [
            (np.stack([y for y, _ in frames], 1), np.stack([self._padded(x) for _, x in frames], 1))
            for frames in itertools.islice(zip(*runs, strict=True), 120)
        ]


def wavefront_hints(sensor: Sensor, states: int, pistons: Array) -> Hints:
    """Return the hints of any model whose state starts with the phase on the sensor's grid."""
    inside = np.pad(sensor.in_pupil.astype(np.float64), (0, states - sensor.width**2))
    return Hints(
        methods=("steady", "spectral"),
        one_unit=True,
        fixed_pace=True,
        focus=Focus(inside, pistons, "piston-free prediction error in the pupil"),
        measurement_shape=(2, sensor.lit),
    )


def sky_of(model: Model) -> Sky:
    """Return the turbulence and the sensor that a model describes."""
    if not isinstance(model, WavefrontModel):
        raise InputError("only an adaptive-optics model can be simulated; see fastttkf.ao.model")
    return model._sky  # noqa: SLF001


def model(
    valid: ArrayLike,
    pitch: float,
    r0: float,
    L0: float,
    *,
    noise_std: float,
    wind_x: float = 0.0,
    wind_y: float = 0.0,
    decay: float = 0.99,
    decay2: float = 0.0,
) -> WavefrontModel:
    """Describe a Shack-Hartmann sensor that looks through von Kármán turbulence.

    The state is the phase in radians at the (L+1)×(L+1) lenslet corners, row by row. A
    measurement holds all x slopes and then all y slopes of the lit lenslets::

        phase[k+1] = decay · S phase[k] + w[k]
        slopes[k] = C phase[k] + v[k]

    S moves the phase with the wind. The x slope of a lenslet is the mean phase of its two right
    corners less that of its two left ones, and the y slope likewise (Fried's geometry). w is the
    turbulence that S does not predict, and v is white noise of size `noise_std`.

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
    decay2
        If not zero, the model is AR-2: phase[k+1] = decay · phase[k] + decay2 · phase[k-1], each
        moved by the wind. The state is then twice as long, and the phase is its first half.

    Returns
    -------
    WavefrontModel
        A `Model` for `fastttkf.compile` and `simulate`. Its `valid` is the mask.

    References
    ----------
    D. Gedon, "Tensor Network Kalman Filter for Large-Scale MIMO Systems", MSc thesis, TU Delft,
    2019.

    Examples
    --------
    >>> from fastttkf import ao
    >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3, wind_x=0.5)
    >>> model.states, model.outputs  # 5×5 corners, and two slopes for each of 12 lenslets
    (25, 24)
    """
    conditions = Conditions(pitch, r0, L0, noise_std, wind_x, wind_y, decay, decay2)
    return WavefrontModel(Sensor(valid), conditions)


def slope_noise(snr_db: float, *, pitch: float, r0: float, L0: float) -> float:
    """Return the `noise_std` that gives a signal-to-noise ratio.

    With c(d) the von Kármán covariance of two phases a distance d apart, a slope has the variance
    c(0) - c(√2 · pitch). So::

        noise_std² = (c(0) - c(√2 · pitch)) / 10^(snr_db / 10)

    Parameters
    ----------
    snr_db
        The variance of a slope over that of its noise, in decibels.
    pitch, r0, L0
        Lenslet pitch, Fried parameter and outer scale, in metres.

    Returns
    -------
    float
        The standard deviation of the noise, in radians per lenslet.

    References
    ----------
    D. Gedon, "Tensor Network Kalman Filter for Large-Scale MIMO Systems", MSc thesis, TU Delft,
    2019.

    Examples
    --------
    >>> from fastttkf import ao
    >>> round(ao.slope_noise(10, pitch=0.5, r0=0.15, L0=25.0), 2)
    1.58
    """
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
    dense = {k: v.toarray() if is_sparse(v) else v for k, v in arrays.items()}
    return model(**dense), unused
