"""The command demo: a predictor from a model file, its export, and a learnt controller."""

import functools
import shutil
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastttkf import ao, api
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import best_integrator
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.simulation.scene import Scene
from fastttkf.checks import Array, bytes_text
from fastttkf.cli import output, plots
from fastttkf.errors import Error, InputError
from fastttkf.runtime.interfaces import Progress
from fastttkf.runtime.plan import Plan

_STEPS = 600
_SETTLING = 100
_LOOP_LENSLETS = 16
_RECORDED = 6000
_FRESH = 1500
_NOISE = 0.3
_DELAY = 2


def run(arguments: Namespace) -> None:
    show = output.progress(arguments)
    folder = _folder(arguments.output)
    _predict(arguments.lenslets, folder, show)
    _export(folder, show)
    _close_loop(min(arguments.lenslets, _LOOP_LENSLETS), folder, show)


def _predict(lenslets: int, folder: Path, show: Progress) -> None:
    valid = ao.pupil(lenslets, obscuration=0.28)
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

    sensor = Sensor(valid)
    maps = (phases[-1], results["compiled"][0][-2], sensor.in_pupil)
    _draw(plots.wavefronts, folder / "wavefront.png", *(m.reshape(sensor.width, -1) for m in maps))


def _export(folder: Path, show: Progress) -> None:
    if not (shutil.which("cc") and shutil.which("make")):
        print("With a C compiler and make, the demo would now run that plan from C.\n")
        return
    place = folder / "c"
    show(f"exporting that plan to {place}, and building its example")
    api.load(folder / "model.ttkf").export(place, "wfs")
    done = subprocess.run(["make", "-s", "-C", place, "run"], capture_output=True, text=True)
    if done.returncode:
        print(f"The example in {place} could not be built or run:\n{done.stderr}")
        return
    last = [line for line in done.stdout.splitlines() if line.startswith("step")][-3:]
    print(f"\nThe first states, from the C program {place / 'main'}:", *last, "", sep="\n")


def _close_loop(lenslets: int, folder: Path, show: Progress) -> None:
    show(f"a closed loop: {lenslets}x{lenslets} lenslets at 1 kHz, under three layers of wind")
    scene = Scene(lenslets)
    interaction = scene.interaction
    fresh = scene.expose(scene.phases(seed=1), _FRESH, _NOISE, 1)
    error = functools.partial(scene.error, fresh)
    integrator, _ = best_integrator(fresh.slopes, interaction, _DELAY, error)

    show(f"recording {_RECORDED} frames under the best integrator, of gain {integrator.gain}")
    earlier = scene.expose(scene.phases(), _RECORDED, _NOISE)
    telemetry = loops.closed(integrator.stepper(interaction), earlier.slopes, interaction, _DELAY)
    masks = {"valid": scene.valid, "actuators": scene.actuators}
    plan = ao.learn(*telemetry, interaction, **masks, delay=_DELAY, progress=show)
    plan.save(folder / "controller.ttkf")
    show(f"wrote {folder / 'controller.ttkf'}; running both on {_FRESH} frames of new turbulence")

    steps = {"integrator": integrator.stepper(interaction), "learnt": plan.filter().step}
    left = {}
    print(f"\n{'':12}{'error, rad²':>12}{'Strehl':>9}{'median step':>14}")
    for name, step in steps.items():
        seconds: list[float] = []
        commands = loops.closed(_timing(step, seconds), fresh.slopes, interaction, _DELAY)[1]
        applied = loops.on_mirror(commands, _DELAY)
        # At 1.65 µm, for phases that are counted at 0.5 µm.
        strehl = np.exp(-(error(applied) + fresh.fitting_error) * (0.5 / 1.65) ** 2)
        print(f"{name:12}{error(applied):12.3f}{strehl:9.3f}{1e6 * np.median(seconds):11.0f} µs")
        wrong = (scene.shapes @ (applied[-1] - fresh.best[-1])).reshape(scene.in_pupil.shape)
        left[name] = scene.errors(fresh, applied), wrong
    print("The error is what the mirror could have removed. The Strehl ratio is at 1.65 µm.")
    _draw(plots.loops, folder / "closed-loop.png", left, scene.in_pupil)


def _draw(plot: Callable[..., None], picture: Path, *contents: object) -> None:
    try:
        plots.check(picture)
    except Error as error:
        print(f"\nno picture was drawn: {error}\n")
        return
    plot(picture, *contents)
    print(f"\nwrote {picture}\n")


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


def _timing(step: Callable[[Array], Array], seconds: list[float]) -> Callable[[Array], Array]:
    def timed(measured: Array) -> Array:
        start = time.perf_counter()
        result = step(measured)
        seconds.append(time.perf_counter() - start)
        return result

    return timed


def _timed_run(plan: Plan, slopes: Array) -> tuple[Array, list[float]]:
    seconds: list[float] = []
    step = _timing(plan.filter().step, seconds)
    return np.array([np.array(step(measured), float) for measured in slopes]), seconds
