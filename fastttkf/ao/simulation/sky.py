"""The simulator, set up as a model describes it: a phase at the corners, and no mirror."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastttkf.ao.atmosphere.conditions import Conditions
from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.simulation.simulator import Simulator
from fastttkf.checks import Array
from fastttkf.host import require_memory


class Sky(NamedTuple):
    """A sensor, and the turbulence and noise under which it works."""

    sensor: Sensor
    conditions: Conditions

    @property
    def own_layers(self) -> list[Layer]:
        """The one layer that has the conditions' wind."""
        return [Layer(self.conditions.wind_x, self.conditions.wind_y)]

    def frames(
        self, layers: Sequence[Layer], rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (noisy slopes, flat phase), without end."""
        simulator = Simulator(
            self.conditions.turbulence,
            lenslets=len(self.sensor.valid),
            samples=1,
            sense=self.sensor.slope_matrix().__matmul__,
        )
        phases = simulator.phases(layers, rng)
        for slopes, phase in simulator.measure(phases, self.conditions.noise_std, rng):
            yield slopes[0], phase[0]

    def record(self, layers: Sequence[Layer], steps: int, seed: int) -> tuple[Array, Array]:
        """Return the slopes and the phases of some frames, one in each row."""
        outputs = 2 * self.sensor.lit
        points = self.sensor.width**2
        require_memory("the simulation", 8 * steps * (points + outputs), "take fewer steps")
        slopes = np.empty((steps, outputs))
        phases = np.empty((steps, points))
        source = self.frames(layers, np.random.default_rng(seed))
        for k in range(steps):
            slopes[k], phases[k] = next(source)
        return slopes, phases
