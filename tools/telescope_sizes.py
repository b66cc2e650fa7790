"""Time and error against telescope size, for the filters of Gedon's thesis and for ours.

python -m tools.telescope_sizes [--snr 10] [--output docs/images/telescope-sizes.png]

The scene is the thesis's: a square pupil, a phase point every 0.5 m, r0 = 0.5 m, a wind of one
lenslet a step, and A = 0.99·I. The error is that of the filtered phase, without piston and
waffle, over the phase's own variance.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import fastttkf
from fastttkf import ao
from tests import optics
from tools import thesis_filters

DIAMETERS, STEPS, SETTLING = (3, 5, 8, 12, 16, 24, 35), 60, 20
# Each filter, and the largest diameter that it is run on.
FILTERS = {
    "dense": (optics.InformationFilter, 16),
    "first-order Riccati": (thesis_filters.FirstOrder, 16),
    "ensemble transform": (thesis_filters.EnsembleTransform, 12),
    "thesis's rank-1 TT": (thesis_filters.RankOne, 24),
    "tt, rank 1": (lambda model: fastttkf.compile(model, "tt", rank=1).filter(), 35),
    "spectral": (lambda model: fastttkf.compile(model, "spectral").filter(), 35),
    "steady": (lambda model: fastttkf.compile(model, "steady").filter(), 24),
}


def measure(model, running, slopes, phases):
    estimates, seconds = [], []
    with threadpool_limits(1):
        for y in slopes:
            start = time.perf_counter()
            mean = running.update(y)
            updating = time.perf_counter() - start
            estimates.append(np.array(mean))
            start = time.perf_counter()
            running.predict()
            seconds.append(updating + time.perf_counter() - start)
    error, signal = (
        optics.observable_error(model, phases, guess, SETTLING)
        for guess in (np.array(estimates), 0)
    )
    return np.median(seconds), error / signal


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, help="in dB (default: the thesis's σ = 3.33e-3)")
    parser.add_argument("--largest", type=float, default=35, help="diameter in metres")
    parser.add_argument("--output", default="telescope-sizes.png")
    arguments = parser.parse_args()
    noise = {"noise_std": optics.THESIS_NOISE} if arguments.snr is None else {"snr": arguments.snr}

    results = {name: [] for name in FILTERS}
    for diameter in (d for d in DIAMETERS if d <= arguments.largest):
        model = optics.telescope(np.ones((2 * diameter - 1,) * 2), air=optics.THESIS_AIR, **noise)
        record = ao.simulate(model, STEPS, layers=[(1, 0)])
        for name, (make, largest) in FILTERS.items():
            if diameter <= largest:
                seconds, error = measure(model, make(model), *record)
                results[name].append((diameter, seconds, error))
                print(f"{diameter:3} m  {name:20} {1e3 * seconds:9.3f} ms  {error:.2e}", flush=True)

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = zip(figure.subplots(1, 2), ("seconds a step", "relative squared error"), strict=True)
    for column, (axes, label) in enumerate(panels, 1):
        for (name, rows), marker in zip(results.items(), "osv^PxD", strict=True):
            table = np.array(rows)
            axes.semilogy(
                table[:, 0], table[:, column], marker=marker, fillstyle="none", label=name
            )
        axes.set(xlabel="diameter, m", ylabel=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
