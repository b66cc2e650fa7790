"""Layers of frozen turbulence, and a sensor's noisy view of them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastttkf.ao.atmosphere import screens
from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.atmosphere.turbulence import Turbulence
from fastttkf.checks import Array


class Simulator(NamedTuple):
    """signals = sense(phase) + white noise, with the phase on a square grid over the lenslets."""

    turbulence: Turbulence
    lenslets: int  # across the grid
    samples: int  # points of the phase along a lenslet
    sense: Callable[[Array], Array]  # from (points, frames) to (signals, frames)

    def phases(
        self, layers: Sequence[Layer], rng: np.random.Generator, boiling: float = 0.0
    ) -> Iterator[Array]:
        """Yield the flat phase, without end."""
        return screens.phases(self.turbulence, layers, self.lenslets, self.samples, rng, boiling)

    def measure(
        self, phases: Iterator[Array], noise_std: float, rng: np.random.Generator, block: int = 1
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (noisy signals, phases), each with up to `block` frames as its rows."""
        while frames := list(itertools.islice(phases, block)):
            columns = np.stack(frames, axis=1)
            signals = self.sense(columns).T
            yield signals + noise_std * rng.standard_normal(signals.shape), columns.T
