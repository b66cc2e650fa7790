"""Close loops in OOPAO, with a learnt controller and with an integrator of tuned modal gains.

python -m tools.oopao_bench [CASE ...]

Commands are in metres of optical path, and errors in rad² at the sensor's wavelength. The
integrator is tuned on one turbulence, the telemetry is recorded on a second, and both controllers
are scored on a third.
"""

import argparse
import contextlib
import io
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from fastttkf import ao


def quietly():
    """Hide the banners and tables that OOPAO prints."""
    return contextlib.redirect_stdout(io.StringIO())


with quietly():
    from OOPAO.Atmosphere import Atmosphere
    from OOPAO.DeformableMirror import DeformableMirror
    from OOPAO.OPD_map import OPD_map
    from OOPAO.Pyramid import Pyramid
    from OOPAO.ShackHartmann import ShackHartmann
    from OOPAO.Source import Source
    from OOPAO.Telescope import Telescope

#: Lenslets across the pupil, and pixels across each lenslet.
CASES = {"geometric": (10, 6), "diffractive": (10, 8), "pyramid": (12, 4)}
PITCH, R0, L0 = 0.3, 0.1, 25.0  # metres; r0 is at 0.5 µm
#: Metres. On sky a small poke is swamped by the pixels that cross the centroid's threshold.
POKE, SKY_POKE = 1e-9, 2e-8
MAGNITUDE = 8  # in the R band: about 600 photons for each lenslet and frame, at 1 kHz
LAYERS = {
    "fractionalR0": [0.6, 0.25, 0.15],
    "windSpeed": [10, 15, 25],
    "windDirection": [0, 70, 200],
    "altitude": [0, 1000, 5000],
}
DELAY, TAKEOVER, SETTLING = 2, 80, 100  # frames
#: The frames and the seed of each turbulence. Its layers take that seed and the next two.
TUNING, RECORDED, FRESH = (1200, 10), (3100, 40), (900, 50)
LOOP_GAINS = np.arange(0, 1, 0.025)  # From 1 up, a loop with this delay is unstable.
LEAKS = (1, 0.999, 0.995, 0.99, 0.98, 0.95, 0.9, 0.8, 0.6)


class Run(NamedTuple):
    slopes: np.ndarray
    commands: np.ndarray
    best: np.ndarray  # the commands that would have left the least during each frame
    error: float  # that the mirror could have removed
    fitting: float  # that it could not

    @property
    def on_mirror(self):
        return np.pad(self.commands[:-DELAY], ((DELAY, 0), (0, 0)))


class Bench:
    """A telescope, its mirror and its sensor, calibrated without turbulence or noise."""

    def __init__(self, case):
        lenslets, pixels = CASES[case]
        with quietly():
            self._build(case, lenslets, pixels)
        self.valid = None if case == "pyramid" else self._sensor.valid_subapertures
        self.actuators = np.reshape(self._mirror.validAct, (lenslets + 1, -1))
        self._lit = self._telescope.pupil > 0
        self._shapes = self._phase(self._mirror.modes.T.reshape(-1, *self._lit.shape)).T
        self._fit = np.linalg.pinv(self._shapes)
        #: Commands that are wrong by e leave the error e @ overlaps @ e.
        self.overlaps = self._shapes.T @ self._shapes / len(self._shapes)
        self.modes = self._karhunen_loeve()
        self.interaction = self.response(np.zeros(self._lit.shape), np.zeros(len(self.modes)))

    def _build(self, case, lenslets, pixels):
        telescope = Telescope(lenslets * pixels, lenslets * PITCH, 1e-3, centralObstruction=0.1)
        self._telescope, self._star = telescope, Source("R", MAGNITUDE)
        self._star * telescope
        self._air = Atmosphere(telescope, r0=R0, L0=L0, **LAYERS)
        self._air.initializeAtmosphere(telescope)
        self._mirror = DeformableMirror(telescope, nSubap=lenslets, mechCoupling=0.35)
        self._star**telescope
        if case == "pyramid":
            self._sensor = Pyramid(
                lenslets, telescope, modulation=3, lightRatio=0.1, n_pix_separation=2, n_pix_edge=1
            )
        else:
            self._sensor = ShackHartmann(lenslets, telescope, 0.5, is_geometric=case == "geometric")
        self._sensor.nJobs = self._sensor.fft_workers = self._air.fft_workers = 1

    def _phase(self, paths):
        """Return the radians at each lit pixel, without piston."""
        phase = paths[..., self._lit] * 2 * np.pi / self._star.wavelength
        return phase - phase.mean(axis=-1, keepdims=True)

    def _karhunen_loeve(self):
        """Return the commands of orthonormal modes, in columns, with the most turbulent first."""
        points = np.argwhere(self._lit)
        covariance = -self._shapes.T @ cdist(points, points) ** (5 / 3) @ self._shapes
        return scipy.linalg.eigh(covariance, self.overlaps)[1][:, ::-1]

    def slopes(self, screen, commands, noisy=False):
        self._mirror.coefs = commands
        self._sensor.cam.photonNoise = noisy
        with quietly():
            self._star**self._telescope * OPD_map(screen) * self._mirror * self._sensor
        return np.array(self._sensor.signal, float)

    def response(self, screen, commands, size=POKE):
        """Return the interaction around this turbulence and these commands, by push and pull."""
        changes = [
            self.slopes(screen, commands + poke) - self.slopes(screen, commands - poke)
            for poke in size * np.eye(len(commands))
        ]
        return np.transpose(changes) / (2 * size)

    def turbulence(self, frames, seed):
        """Return the optical path of each frame."""
        self._air.generateNewPhaseScreen(seed)
        screens = np.empty((frames, *self._lit.shape))
        for screen in screens:
            self._air.update()
            self._star**self._air * self._telescope
            screen[:] = self._star.OPD_no_pupil
        return screens

    def run(self, screens, control):
        """Close the loop. `control` takes the slopes and what was on the mirror meanwhile."""
        self._sensor.cam.random_state_photon_noise = np.random.RandomState(len(screens))
        slopes, sent = [], [np.zeros(len(self.modes))] * DELAY
        for screen in screens:
            slopes.append(self.slopes(screen, sent[-DELAY], noisy=True))
            sent.append(np.array(control(slopes[-1], sent[-DELAY]), float))
        phases = self._phase(screens)
        best = -phases @ self._fit.T
        error = np.mean(((sent[:-DELAY] - best)[SETTLING:] @ self._shapes.T) ** 2)
        fitting = np.mean((phases + best @ self._shapes.T)[SETTLING:] ** 2)
        return Run(np.array(slopes), np.array(sent[DELAY:]), best, error, fitting)


class ModalIntegrator(NamedTuple):
    """amplitudes ← leaks · amplitudes - gains · (reconstructor @ slopes), one for each mode."""

    modes: np.ndarray
    reconstructor: np.ndarray
    gains: np.ndarray
    leaks: np.ndarray

    def control(self):
        amplitudes = np.zeros(len(self.gains))

        def step(slopes, on_mirror):
            amplitudes[:] = self.leaks * amplitudes - self.gains * (self.reconstructor @ slopes)
            return self.modes @ amplitudes

        return step


def sky_interaction(bench, screens, run, samples=4):
    """Return the mean interaction around the residuals of a run. `ao.learn` is not told it."""
    frames = np.linspace(SETTLING, len(screens) - 1, samples).astype(int)
    return np.mean([bench.response(screens[k], run.on_mirror[k], SKY_POKE) for k in frames], axis=0)


def replayed(bench, run, sky, count):
    """Return the error and the integrator that do best on a run's frames with `count` modes.

    Each mode's pseudo-open-loop amplitude is replayed for every gain and leak, and scored against
    the true phase.
    """
    modes = bench.modes[:, :count]
    reconstructor = np.linalg.pinv(bench.interaction @ modes)
    optical_gains = np.diag(reconstructor @ sky @ modes)
    to_amplitudes = bench.overlaps @ bench.modes
    best = run.best @ to_amplitudes
    held = run.on_mirror @ to_amplitudes[:, :count]
    open_loop = run.slopes @ reconstructor.T / optical_gains - held

    gains, leaks = np.transpose(list(itertools.product(LOOP_GAINS, LEAKS)))[..., None]
    sent, errors = [np.zeros((len(gains), count))] * DELAY, 0
    for frame, amplitudes in enumerate(open_loop):
        if frame >= SETTLING:
            errors += (sent[0] - best[frame, :count]) ** 2
        sent = [*sent[1:], leaks * sent[-1] - gains * (amplitudes + sent[0])]
    chosen = errors.argmin(axis=0)
    total = errors.min(axis=0).sum() + np.sum(best[SETTLING:, count:] ** 2)
    integrator = ModalIntegrator(
        modes, reconstructor, gains[chosen, 0] / optical_gains, leaks[chosen, 0]
    )
    return total / (len(best) - SETTLING), integrator


def tuned_integrator(bench):
    """Choose the number of modes, and each one's gain and leak; then refine in the real loop."""
    screens, size = bench.turbulence(*TUNING), len(bench.modes)
    modes = bench.modes[:, : size * 3 // 4]
    ones = np.ones(modes.shape[1])
    first = ModalIntegrator(modes, np.linalg.pinv(bench.interaction @ modes), ones / 2, 0.99 * ones)
    tried = [(bench.run(screens, first.control()), first)]
    # Twice, since a better loop changes the sensor's optical gains.
    for _ in range(2):
        run = tried[-1][0]
        sky = sky_interaction(bench, screens, run)
        choices = (replayed(bench, run, sky, count) for count in range(size, size // 2, -4))
        integrator = min(choices, key=lambda choice: choice[0])[1]
        tried.append((bench.run(screens, integrator.control()), integrator))
    for factor in (0.9, 1.1):
        scaled = integrator._replace(gains=factor * integrator.gains)
        tried.append((bench.run(screens, scaled.control()), scaled))
    return min(tried, key=lambda trial: trial[0].error)[1]


def taking_over(loop, integrator):
    """Return a control that passes from the integrator to the learnt loop at frame TAKEOVER."""
    frames, earlier = itertools.count(), integrator.control()

    def step(slopes, on_mirror):
        frame = next(frames)
        # The integrator's last commands reach the mirror DELAY frames late.
        commands = loop.step(slopes, on_mirror) if frame < TAKEOVER + DELAY else loop.step(slopes)
        return earlier(slopes, on_mirror) if frame < TAKEOVER else commands

    return step


def compare(case):
    """Return the plan, its run and the tuned integrator's. Each run has `error` and `fitting`."""
    bench = Bench(case)
    integrator = tuned_integrator(bench)
    record = bench.run(bench.turbulence(*RECORDED), integrator.control())
    plan = ao.learn(
        record.slopes[SETTLING:],
        record.commands[SETTLING:],
        bench.interaction,
        valid=bench.valid,
        actuators=bench.actuators,
        delay=DELAY,
    )
    screens = bench.turbulence(*FRESH)
    ours = bench.run(screens, taking_over(plan.filter(), integrator))
    return plan, ours, bench.run(screens, integrator.control())


def summary(plan, ours, theirs):
    return (
        f"{ours.error:.3f} against {theirs.error:.3f} rad²: {theirs.error / ours.error:.2f} times, "
        f"reported {plan.details()['gain_over_integrator']:.2f}; "
        f"the fitting error is {theirs.fitting:.3f} rad²"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    cases = parser.parse_args().cases
    if unknown := set(cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}; the cases are {', '.join(CASES)}")
    for case in cases:
        plan, ours, theirs = compare(case)
        print(plan.report())
        print(f"{case}: {summary(plan, ours, theirs)}")


if __name__ == "__main__":
    main()
