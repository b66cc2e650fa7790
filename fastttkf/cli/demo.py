"""The command demo: the main job, from a model file to a picture."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from fastttkf import ao, api
from fastttkf.ao.geometry import Sensor
from fastttkf.checks import Array, bytes_text
from fastttkf.cli import output, plots
from fastttkf.errors import Error, InputError
from fastttkf.runtime.plan import Plan

_STEPS, _SETTLING = 600, 100


def run(arguments: Namespace) -> None:
    show, folder = output.progress(arguments), _folder(arguments.output)
    valid = ao.pupil(arguments.lenslets, obscuration=0.28)
    air = {"pitch": 0.5, "r0": 0.15, "L0": 25.0}
    model = ao.model(valid, noise_std=ao.slope_noise(10, **air), wind_x=0.5, wind_y=0.25, **air)
    model.save(folder / "model.npz")
    show(f"wrote {folder / 'model.npz'}: {model.states} states, {model.outputs} slopes")

    api.compile(folder / "model.npz", progress=show).save(folder / "model.ttkf")
    show(f"wrote {folder / 'model.ttkf'}; now the dense gain, to compare with")
    plans = {
        "compiled": api.load(folder / "model.ttkf"),
        "dense gain": api.compile(model, excess=0),
    }
    show(f"running both on {_STEPS} frames of simulated turbulence")
    slopes, phases = ao.simulate(model, _STEPS, seed=1)

    results = {name: _timed_run(plan, slopes.astype(np.float32)) for name, plan in plans.items()}
    print(f"\n{'':12}{'error, rad²':>12}{'median step':>14}{'99th percentile':>17}{'plan':>10}")
    for name, (predictions, seconds) in results.items():
        error = ao.residual_variance(phases[_SETTLING + 1 :], predictions[_SETTLING:-1], valid)
        median, tail = 1e6 * np.percentile(seconds[_SETTLING:], [50, 99])
        size = bytes_text(plans[name].nbytes)
        print(f"{name:12}{error:12.3f}{median:11.0f} µs{tail:14.0f} µs{size:>10}")

    sensor, picture = Sensor(valid), folder / "wavefront.png"
    maps = (phases[-1], results["compiled"][0][-2], sensor.in_pupil)
    try:
        plots.check(picture)
    except Error as error:
        print(f"\nno picture was drawn: {error}")
        return
    plots.wavefronts(picture, *(image.reshape(sensor.width, -1) for image in maps))
    print(f"\nwrote {picture}")


def _folder(chosen: str | None) -> Path:
    """Make the folder for the demo's files, which is a temporary one if it cannot be here."""
    folder = Path(chosen or "fastttkf-demo")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        output.check_outputs([str(folder / "model.npz")], [])
    except (OSError, InputError):
        if chosen:
            raise InputError(f"{chosen}: is not a folder that can be written in") from None
        return Path(tempfile.mkdtemp(prefix="fastttkf-demo-"))
    return folder


def _timed_run(plan: Plan, slopes: Array) -> tuple[Array, Array]:
    running = plan.filter()
    predictions, seconds = np.empty((len(slopes), plan.states)), np.empty(len(slopes))
    for k, measured in enumerate(slopes):
        start = time.perf_counter()
        prediction = running.step(measured)
        seconds[k] = time.perf_counter() - start
        predictions[k] = prediction
    return predictions, seconds
