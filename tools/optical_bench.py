"""A telescope in HCIPy's diffractive optics. Phases and commands are in radians at the sensor."""

import hcipy
import numpy as np
import scipy.sparse

from fastttkf.ao.geometry import Sensor

PITCH, R0, L0 = 0.25, 0.225, 25.0  # metres; r0 is at the sensor's wavelength, and 0.15 at 0.5 µm
SENSING, SCIENCE = 0.7e-6, 1.0e-6
PIXELS, PHOTONS = 8, 300  # for each lenslet
#: Metres a frame, degrees, and the share of the turbulence: 10, 15 and 25 m/s at 1 kHz.
LAYERS = ((0.010, 0, 0.6), (0.015, 70, 0.25), (0.025, 200, 0.15))


class ShackHartmann:
    """Lenslets that are 0.3 mm wide, with spots of two pixels."""

    def __init__(self, grid, valid):
        self._shrink, small = hcipy.Magnifier(0.3e-3 / PITCH), grid.scaled(0.3e-3 / PITCH)
        centres = hcipy.make_pupil_grid(len(valid), len(valid) * 0.3e-3)
        array = hcipy.MicroLensArray(small, centres, 0.3e-3 * (2 * 0.3e-3 / PIXELS) / SENSING)
        self._optics, self._valid = hcipy.ShackHartmannWavefrontSensorOptics(small, array), valid

    def image(self, wavefront):
        return self._optics(self._shrink(wavefront)).power

    def slopes(self, image):
        size, pixels = len(self._valid), np.arange(PIXELS)
        spots = image.reshape(size, PIXELS, size, PIXELS).swapaxes(1, 2)[self._valid]
        centroids = [spots.sum(axis=axis) @ pixels / spots.sum(axis=(1, 2)) for axis in (1, 2)]
        return np.ravel(centroids)


class Pyramid:
    """Modulated by 3 λ/D, with as many pixels across each pupil as there are lenslets."""

    def __init__(self, grid, valid):
        self._valid, diameter = valid, len(valid) * PITCH
        camera = hcipy.make_pupil_grid(4 * len(valid), 2 * diameter)
        pyramid = hcipy.PyramidWavefrontSensorOptics(
            grid, camera, diameter, diameter, SENSING, q=2, num_airy=len(valid)
        )
        self._optics = hcipy.ModulatedPyramidWavefrontSensorOptics(
            pyramid, 3 * SENSING / diameter, 12
        )

    def image(self, wavefront):
        return np.mean([each.power for each in self._optics(wavefront)], axis=0)

    def slopes(self, image):
        size = len(self._valid)
        pupils = image.reshape(2, size, 2, 2, size, 2).sum(axis=(2, 5)).swapaxes(1, 2)
        a, b, c, d = pupils[:, :, self._valid].reshape(4, -1)
        return np.ravel([a - b + c - d, a + b - c - d]) / np.mean(a + b + c + d)


class Telescope:
    def __init__(self, lenslets, sensor=ShackHartmann, mirror="gaussian"):
        diameter = lenslets * PITCH
        self.grid = hcipy.make_pupil_grid(lenslets * PIXELS, diameter)
        self.aperture = hcipy.make_obstructed_circular_aperture(diameter, 0.2)(self.grid)
        light = self.aperture.reshape(lenslets, PIXELS, lenslets, PIXELS).mean(axis=(1, 3))
        self.valid = np.asarray(light > 0.5)
        self.actuators = Sensor(self.valid).in_pupil.reshape(lenslets + 1, -1)
        if mirror == "gaussian":
            shapes = hcipy.make_gaussian_influence_functions(self.grid, lenslets + 1, PITCH, 0.3)
        else:  # Measured on a real mirror.
            shapes = hcipy.make_xinetics_influence_functions(self.grid, lenslets + 1, PITCH)
        self.shapes = scipy.sparse.csr_array(shapes.transformation_matrix)[
            :, self.actuators.ravel()
        ]
        self._lit = np.asarray(self.aperture > 0)
        inside = self.shapes[self._lit].toarray()
        self._reach = np.linalg.qr(inside - inside.mean(axis=0))[0]

        focal = hcipy.make_focal_grid(4, 10, spatial_resolution=SCIENCE / diameter)
        self._camera = hcipy.FraunhoferPropagator(self.grid, focal)
        self._sensor, self._flat, self._peak = sensor(self.grid, self.valid), 0, 1
        self._flat, self._peak = self.slopes(0), self.image(0).max()

    def _wavefront(self, phase, wavelength):
        return hcipy.Wavefront(
            self.aperture * np.exp(1j * phase * SENSING / wavelength), wavelength
        )

    def slopes(self, phase, rng=None):
        wavefront = self._wavefront(phase, SENSING)
        wavefront.total_power = PHOTONS * self.valid.sum()
        image = np.asarray(self._sensor.image(wavefront))
        return self._sensor.slopes(image if rng is None else rng.poisson(image) + 1e-9) - self._flat

    def image(self, phase):
        return self._camera(self._wavefront(phase, SCIENCE)).power.shaped / self._peak

    def removable(self, phase):
        """Return the variance of the phase's part that the mirror can make."""
        return np.sum((phase[self._lit] @ self._reach) ** 2) / self._lit.sum()

    def interaction(self, poke=0.2):
        pokes = poke * self.shapes.T.toarray()
        return np.transpose([self.slopes(each) - self.slopes(-each) for each in pokes]) / (2 * poke)

    def scale(self, tilt=0.2):
        """Return the radians per lenslet in one unit of the sensor, for x and for y."""
        ramps = (tilt * axis / PITCH for axis in self.grid.coords)
        return [tilt / self.slopes(ramp).reshape(2, -1)[k].mean() for k, ramp in enumerate(ramps)]

    def turbulence(self, frames, layers, seed=0):
        """Yield the phase of each frame."""
        strength, screens = hcipy.Cn_squared_from_fried_parameter(R0, SENSING), []
        for k, (speed, degrees, share) in enumerate(layers):
            wind = speed * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
            screens.append(
                hcipy.InfiniteAtmosphericLayer(self.grid, share * strength, L0, wind, seed=seed + k)
            )
        for frame in range(frames):
            for screen in screens:
                screen.t = frame
            yield np.asarray(sum(screen.phase_for(SENSING) for screen in screens))
