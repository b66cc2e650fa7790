"""Records of simulated turbulence, as the sensor sees it."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.simulation.sky import Sky
from fastttkf.ao.state_space import sky_of
from fastttkf.checks import Array, integer, number, positive
from fastttkf.errors import InputError
from fastttkf.model.model import Model


def frames(
    model: Model, layers: Sequence[Sequence[float]] | None = None, seed: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Return an endless iterator over (noisy slopes, flat phase), as in `simulate`."""
    sky = sky_of(model)
    return sky.frames(_layers(sky, layers), np.random.default_rng(integer("seed", seed, 0)))


def _layers(sky: Sky, layers: Sequence[Sequence[float]] | None) -> list[Layer]:
    checked = sky.own_layers if layers is None else [_layer(layer) for layer in layers]
    if not checked:
        raise InputError("layers is empty; give at least one (wind_x, wind_y, weight)")
    return checked


def _layer(layer: Sequence[float]) -> Layer:
    try:
        wind_x, wind_y, weight = Layer(*layer)
    except TypeError:
        raise InputError(f"a layer is (wind_x, wind_y[, weight]), not {layer!r}") from None
    return Layer(
        number("a layer's wind", wind_x, -1e4, 1e4),
        number("a layer's wind", wind_y, -1e4, 1e4),
        positive("a layer's weight", weight),
    )


def simulate(
    model: Model, steps: int, *, layers: Sequence[Sequence[float]] | None = None, seed: int = 0
) -> tuple[Array, Array]:
    """Simulate frozen-flow turbulence and the sensor's noisy view of it.

    Each layer is a fixed random screen with von Kármán statistics, which its wind carries along::

        phase[k](x, y) = Σ √share · screen(x - k · wind_x, y - k · wind_y)
        slopes[k] = C phase[k] + white noise

    A layer's share is its weight over the sum of the weights. The screens never repeat.

    Parameters
    ----------
    model
        Gives the sensor, r0, L0, the noise and, unless there are `layers`, the wind.
    steps
        The number of frames.
    layers
        Independent screens, each (wind_x, wind_y, weight), with the wind in lenslets per step.
        Their variances add up to the model's.
    seed
        The same seed gives the same record.

    Returns
    -------
    slopes, phases
        (steps, 2 × lit lenslets) in radians per lenslet, and (steps, (L+1)²) in radians. Row k of
        the slopes was measured on row k of the phases.

    References
    ----------
    D. Gedon, "Tensor Network Kalman Filter for Large-Scale MIMO Systems", MSc thesis, TU Delft,
    2019.

    Examples
    --------
    >>> from fastttkf import ao
    >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3, wind_x=0.5)
    >>> slopes, phases = ao.simulate(model, 100, layers=[(0.5, 0.0, 3), (0.0, -0.2, 1)])
    >>> slopes.shape, phases.shape
    ((100, 24), (100, 25))
    """
    sky = sky_of(model)
    return sky.record(_layers(sky, layers), integer("steps", steps), integer("seed", seed, 0))
