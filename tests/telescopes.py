"""Closed loops in the simulated scene, to learn from and to judge on."""

import functools
from unittest import mock

import numpy as np

from fastttkf import ao
from fastttkf.ao import mirror
from fastttkf.ao.atmosphere.screens import Layer
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator, best_integrator
from fastttkf.ao.learning.sensors.shack_hartmann import frozen_flow
from fastttkf.ao.simulation.scene import LAYERS, Scene

#: The masks that lead `ao.learn` to each kind of controller.
ROUTES = {
    "whole": ("valid", "actuators"),
    "grid": ("actuators",),
    "modes": (),
}


def pyramid(valid, modulation=2):
    """A linearised pyramid: slopes below the modulation, and a Hilbert transform above it."""
    lit, lenslets = mirror.lit_points(valid), len(valid)
    width, padded = len(lit), (2 * (len(lit) - 1),) * 2
    response = 1j * np.clip(np.fft.fftfreq(padded[0], 1 / (width - 1)) / modulation, -1, 1)

    def sense(phases):
        phases = phases.toarray() if hasattr(phases, "toarray") else phases
        images = phases.T.reshape(-1, width, width)
        spectra = np.fft.rfft2((images - images[:, lit].mean(axis=1)[:, None, None]) * lit, padded)
        signals = []
        for axis in (response[:width], response[:, None]):
            fine = np.fft.irfft2(axis * spectra, padded)[:, : width - 1, : width - 1]
            pixels = fine.reshape(-1, *(lenslets, mirror.SAMPLES) * 2).mean(axis=(2, 4))
            signals.append(pixels[:, valid])
        return np.hstack(signals).T

    return sense


class Night:
    """Telemetry that an integrator recorded, and other turbulence to judge controllers on."""

    def __init__(
        self, scene, noise=0.3, delay=2, frames=6000, fresh=1000, layers=LAYERS, boiling=0.0
    ):
        self.scene, self.delay, self.interaction = scene, delay, scene.interaction
        self.earlier = scene.expose(scene.phases(layers, 0, boiling), frames, noise)
        self.fresh = scene.expose(scene.phases(layers, 1, boiling), fresh, noise, 1)
        self.masks = {"valid": scene.valid, "actuators": scene.actuators}

    def measured(self):
        """The interaction as a bench gives it: dense, with noise of 0.1% of its peak."""
        matrix = self.interaction
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        noise = np.random.default_rng(0).standard_normal(matrix.shape, np.float32)
        return matrix + 1e-3 * abs(matrix).max() * noise

    def telemetry(self):
        step = Integrator(0.8 / self.delay, 0.01).stepper(self.interaction)
        return loops.closed(step, self.earlier.slopes, self.interaction, self.delay)

    def learn(self, masks=("valid", "actuators"), **options):
        options |= {name: self.masks[name] for name in masks}
        return ao.learn(*self.telemetry(), self.measured(), delay=self.delay, **options)

    def applied(self, step, gain=1):
        slopes, interaction = gain * self.fresh.slopes, gain * self.interaction
        return loops.on_mirror(loops.closed(step, slopes, interaction, self.delay)[1], self.delay)

    def error(self, step, gain=1):
        return self.scene.error(self.fresh, self.applied(step, gain))

    @functools.cached_property
    def integrator(self):
        """The best one on the fresh turbulence itself, and its error."""
        error = functools.partial(self.scene.error, self.fresh)
        return best_integrator(self.fresh.slopes, self.interaction, self.delay, error)

    def gain(self, step):
        return self.integrator[1] / self.error(step)


@functools.cache
def small_night(**options):
    return Night(Scene(8), **{"frames": 3000, "fresh": 700} | options)


@functools.cache
def small_plan(route, **options):
    """What this route learns from `small_night(**options)`."""
    return small_night(**options).learn(ROUTES[route])


def as_if_large(large=True):
    """The context in which a small sensor gets the layered filter too, or a large one does not."""
    return mock.patch.object(frozen_flow, "_WHOLE_UP_TO", 0 if large else np.inf)


def turned(layers, degrees):
    turn = np.exp(1j * np.radians(degrees))
    winds = ((complex(x, y) * turn, weight) for x, y, weight in layers)
    return [Layer(wind.real, wind.imag, weight) for wind, weight in winds]


def kapao(data):
    """Closed-loop slopes, once the loop has settled."""
    paths = (data / f"slope_{axis}_20140710_214914.tel" for axis in "xy")
    return np.hstack([np.loadtxt(path, delimiter="\t", usecols=range(1, 98)) for path in paths])[
        500:
    ]


def keck(data):
    return np.load(data / "OpenLoop_n0088.npy")
