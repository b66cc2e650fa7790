"""Close an adaptive-optics loop in HCIPy, with the predictor and with an integrator.

python -m tools.closed_loop [--output docs/images/closed-loop.png]

HCIPy propagates light through a Shack-Hartmann sensor, with photon noise, and moves a mirror two
frames late. Each controller meets the same turbulence.
"""

import argparse
import collections
from typing import NamedTuple

import hcipy
import numpy as np

import fastttkf
from fastttkf import ao
from tests.optics import drift

PITCH, R0, L0, WIND = 0.25, 0.15, 25.0, 0.125  # metres at the sensor's wavelength; lenslets a frame
SENSING, SCIENCE = 0.7e-6, 1.0e-6
PIXELS, PHOTONS, DELAY, SETTLING = 8, 300, 2, 30  # the first two for each lenslet


class Telescope:
    def __init__(self, lenslets):
        diameter = lenslets * PITCH
        self.grid = hcipy.make_pupil_grid(lenslets * PIXELS, diameter)
        self.aperture = hcipy.make_obstructed_circular_aperture(diameter, 0.2)(self.grid)
        light = self.aperture.reshape(lenslets, PIXELS, lenslets, PIXELS).mean(axis=(1, 3))
        self.valid = np.asarray(light > 0.5)

        # The lenslets are 0.3 mm wide, and their spots two pixels.
        self._shrink = hcipy.Magnifier(0.3e-3 / PITCH)
        small = self.grid.scaled(0.3e-3 / PITCH)
        centres = hcipy.make_pupil_grid(lenslets, lenslets * 0.3e-3)
        focal_length = 0.3e-3 * (2 * 0.3e-3 / PIXELS) / SENSING
        array = hcipy.MicroLensArray(small, centres, focal_length)
        self._optics = hcipy.ShackHartmannWavefrontSensorOptics(small, array)
        self._estimator = hcipy.ShackHartmannWavefrontSensorEstimator(
            centres, array.mla_index, self.valid.ravel()
        )
        shapes = hcipy.make_gaussian_influence_functions(self.grid, lenslets + 1, PITCH, 0.3)
        self.mirror = hcipy.DeformableMirror(shapes)
        focal = hcipy.make_focal_grid(4, 10, spatial_resolution=SCIENCE / diameter)
        self._camera = hcipy.FraunhoferPropagator(self.grid, focal)

        self._flat = 0
        self._flat = self.slopes(0 * self.aperture)
        self._peak = self.image(0 * self.aperture, 1).max()

    def _wavefront(self, phase, wavelength):
        field = self.aperture * np.exp(1j * phase * SENSING / wavelength)
        return self.mirror(hcipy.Wavefront(field, wavelength))

    def slopes(self, phase, rng=None):
        wavefront = self._wavefront(phase, SENSING)
        wavefront.total_power = PHOTONS * self.valid.sum()
        image = self._optics(self._shrink(wavefront)).power
        if rng is not None:
            image = hcipy.Field(rng.poisson(image) + 1e-9, image.grid)
        return np.asarray(self._estimator.estimate([image])).ravel() - self._flat

    def image(self, phase, peak=None):
        return self._camera(self._wavefront(phase, SCIENCE)).power.shaped / (peak or self._peak)

    def interaction(self, poke=2e-8):
        columns = []
        for command in poke * np.eye(self.mirror.num_actuators):
            self.mirror.actuators = command
            columns.append(self.slopes(0 * self.aperture) / poke)
        self.mirror.flatten()
        return np.transpose(columns)

    def scale(self, tilt=0.2):
        """Return the radians per lenslet in one unit of the sensor, for x and for y."""
        ramps = (hcipy.Field(tilt * axis / PITCH, self.grid) for axis in self.grid.coords)
        return [tilt / self.slopes(ramp).reshape(2, -1)[k].mean() for k, ramp in enumerate(ramps)]

    def turbulence(self, frames, seed):
        """Return phase screens, and the wind that they show, in lenslets a frame."""
        strength = hcipy.Cn_squared_from_fried_parameter(R0, SENSING)
        layer = hcipy.InfiniteAtmosphericLayer(self.grid, strength, L0, WIND * PITCH, seed=seed)
        screens = []
        for frame in range(frames):
            layer.t = frame
            screens.append(layer.phase_for(SENSING).copy())
        down, across = drift(screens[0].shaped, screens[1].shaped, round(WIND * PIXELS))
        return screens, {"wind_x": WIND * across, "wind_y": WIND * down}


class Exposure(NamedTuple):
    image: np.ndarray

    @property
    def strehl(self):
        return float(self.image.max())


class Comparison(NamedTuple):
    predictor: Exposure
    integrator: Exposure
    gain: float


def expose(telescope, screens, control):
    """Run the loop, and return the long exposure of the science camera."""
    rng, images = np.random.default_rng(0), []
    pending = collections.deque([np.zeros(telescope.mirror.num_actuators)] * DELAY)
    for phase in screens:
        telescope.mirror.actuators = pending.popleft()
        pending.append(np.array(control(telescope.slopes(phase, rng)), float))
        images.append(telescope.image(phase))
    telescope.mirror.flatten()
    return Exposure(np.mean(images[SETTLING:], axis=0))


def integrator(reconstructor, gain, leak=0.99):
    commands = np.zeros(len(reconstructor))

    def control(slopes):
        commands[:] = leak * commands - gain * reconstructor @ slopes
        return commands

    return control


def compare(lenslets, frames, gains):
    telescope = Telescope(lenslets)
    interaction, scale = telescope.interaction(), telescope.scale()
    screens, wind = telescope.turbulence(frames, seed=1)
    dark = [telescope.slopes(0 * telescope.aperture, np.random.default_rng(k)) for k in range(20)]
    noise = abs(scale[0]) * np.std(dark)

    model = ao.model(telescope.valid, PITCH, R0, L0, noise_std=noise, decay=0.999, **wind)
    controller = ao.Controller(fastttkf.compile(model), interaction, delay=DELAY, scale=scale)
    predicted = expose(telescope, screens, controller.step)

    reconstructor = np.linalg.pinv(interaction, 0.02)
    exposures = {
        gain: expose(telescope, screens, integrator(reconstructor, gain)) for gain in gains
    }
    best = max(exposures, key=lambda gain: exposures[gain].strehl)
    return Comparison(predicted, exposures[best], best)


def main():
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="closed-loop.png")
    output = parser.parse_args().output
    results = compare(lenslets=16, frames=300, gains=np.arange(0.2, 0.85, 0.1))
    panels = {
        f"Integrator, best gain {results.gain:.1f}": results.integrator,
        "fastttkf": results.predictor,
    }
    figure = Figure(figsize=(8, 3.7), layout="constrained")
    for axes, (name, exposure) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        print(title := f"{name}: Strehl {exposure.strehl:.2f}")
        shown = axes.imshow(np.log10(exposure.image), "inferno", vmin=-4, vmax=0)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="log10 of intensity")
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
