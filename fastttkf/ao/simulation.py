"""Records of simulated turbulence, as the sensor sees it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.description import WavefrontModel
from fastttkf.checks import Array, integer, number, positive
from fastttkf.errors import InputError
from fastttkf.host import require_memory


def frames(
    model: WavefrontModel, layers: Sequence[Any] | None = None, seed: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Return an endless iterator over (noisy slopes, flat phase), as in `simulate`."""
    if not isinstance(model, WavefrontModel):
        raise InputError("only an adaptive-optics model can be simulated; see fastttkf.ao.model")
    conditions = model._conditions
    if layers is None:
        layers = [Layer(conditions.wind_x, conditions.wind_y)]
    checked = [_layer(layer) for layer in layers]
    if not checked:
        raise InputError("layers is empty; give at least one (wind_x, wind_y, weight)")
    return model._frames(checked, np.random.default_rng(integer("seed", seed, 0)))


def _layer(layer: Any) -> Layer:
    try:
        wind_x, wind_y, weight = Layer(*layer)
    except TypeError:
        raise InputError(f"a layer is (wind_x, wind_y[, weight]), not {layer!r}") from None
    wind = (number("a layer's wind", speed, -1e4, 1e4) for speed in (wind_x, wind_y))
    return Layer(next(wind), next(wind), positive("a layer's weight", weight))


def simulate(
    model: WavefrontModel, steps: int, *, layers: Sequence[Any] | None = None, seed: int = 0
) -> tuple[Array, Array]:
    """Simulate frozen-flow turbulence and the sensor's noisy view of it.

    Parameters
    ----------
    model
        Gives the sensor, r0, L0, the noise and, unless there are `layers`, the wind.
    layers
        Independent screens, each (wind_x, wind_y, weight). Their variances add up to the model's.

    Returns
    -------
    slopes, phases
        (steps, 2 × lit lenslets) and (steps, (L+1)²). Row k of one was measured on row k of
        the other.
    """
    source, steps = frames(model, layers, seed), integer("steps", steps)
    points = model._sensor.width**2
    require_memory("the simulation", 8 * steps * (points + model.outputs), "take fewer steps")
    slopes, phases = np.empty((steps, model.outputs)), np.empty((steps, points))
    for k in range(steps):
        slopes[k], phases[k] = next(source)
    return slopes, phases
