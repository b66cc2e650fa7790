"""Close adaptive-optics loops in HCIPy, with a learnt controller and with the best integrator.

python -m tools.closed_loop [--output docs/images/closed-loop.png] [CASE ...]

HCIPy propagates light through the sensor, with photon noise, and moves a mirror two frames late.
The controller learns from one run, and then meets the same new turbulence as the integrators.
"""

import argparse
import collections
import functools
from typing import NamedTuple

import numpy as np

from fastttkf import ao
from fastttkf.ao.control.integrator import Integrator
from tools.optical_bench import LAYERS, Pyramid, ShackHartmann, Telescope

DELAY, SETTLING = 2, 100
GAINS, RIDGES = np.geomspace(0.1, 3.2, 21), np.geomspace(1e-4, 10, 11)
CASES = {
    "shack-hartmann": (ShackHartmann, "gaussian"),
    "pyramid": (Pyramid, "gaussian"),
    "xinetics": (ShackHartmann, "xinetics"),
}


class Run(NamedTuple):
    slopes: np.ndarray
    commands: np.ndarray
    error: float  # that the mirror could have removed, in rad² at the sensor's wavelength
    image: np.ndarray  # the long exposure of the science camera

    @property
    def strehl(self):
        return float(self.image.max())


def run(telescope, screens, control):
    """The turbulence fades in, since a pyramid cannot lock onto all of it at once."""
    rng, slopes, commands, errors, images = np.random.default_rng(0), [], [], [], []
    pending = collections.deque([np.zeros(telescope.shapes.shape[1])] * DELAY)
    for frame, phase in enumerate(screens):
        residual = min(2 * frame / SETTLING, 1) * phase + telescope.shapes @ pending.popleft()
        slopes.append(telescope.slopes(residual, rng))
        commands.append(np.array(control(slopes[-1]), float))
        pending.append(commands[-1])
        if frame >= SETTLING and frame % 5 == 0:
            errors.append(telescope.removable(residual))
            images.append(telescope.image(residual))
    return Run(np.array(slopes), np.array(commands), np.mean(errors), np.mean(images, axis=0))


def best_integrator(telescope, screens, interaction):
    """Walk downhill on the grid of gains and ridges, to a point that no neighbour beats."""

    @functools.cache
    def tried(i, j):
        return run(telescope, screens, Integrator(GAINS[i], RIDGES[j]).stepper(interaction))

    last, at = None, (12, 5)
    while at != last:
        last, (i, j) = at, at
        if i in (0, len(GAINS) - 1) or j in (0, len(RIDGES) - 1):
            raise ValueError("the best integrator lies on the edge of the searched range")
        around = [at, (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        at = min(around, key=lambda place: tried(*place).error)
    return Integrator(GAINS[at[0]], RIDGES[at[1]]), tried(*at)


def compare(case, lenslets=12, recorded=4000, fresh=500):
    """Return the plan, its run, and that of the best integrator."""
    telescope = Telescope(lenslets, *CASES[case])
    interaction, screens = telescope.interaction(), list(telescope.turbulence(fresh, LAYERS, 10))
    integrator, theirs = best_integrator(telescope, screens, interaction)
    earlier = run(
        telescope, telescope.turbulence(recorded, LAYERS), integrator.stepper(interaction)
    )
    valid = None if case == "pyramid" else telescope.valid
    record = earlier.slopes[SETTLING:], earlier.commands[SETTLING:]
    plan = ao.learn(*record, interaction, valid=valid, actuators=telescope.actuators, delay=DELAY)
    return plan, run(telescope, screens, plan.filter().step), theirs


def main():
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--output", default="closed-loop.png")
    arguments = parser.parse_args()
    figure = Figure(figsize=(3.3 * len(arguments.cases) + 1, 6.4), layout="constrained")
    columns = figure.subplots(2, len(arguments.cases), squeeze=False).T
    for case, column in zip(arguments.cases, columns, strict=True):
        plan, ours, theirs = compare(case)
        print(plan.report())
        for axes, name, result in zip(
            column, ("integrator", "learnt"), (theirs, ours), strict=True
        ):
            print(
                title := f"{case}, {name}: Strehl {result.strehl:.3f}", f"{result.error:.3f} rad²"
            )
            shown = axes.imshow(np.log10(result.image), "inferno", vmin=-4, vmax=0)
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
    figure.colorbar(shown, ax=columns, label="log10 of intensity", shrink=0.6)
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
