"""The commands under `fastttkf ao`."""

import itertools
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastttkf import ao, api
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.open_loop import frames
from fastttkf.ao.state_space import sky_of
from fastttkf.checks import Array, counted, densified, integer, size_text
from fastttkf.cli import output
from fastttkf.cli.plans import read_measurements
from fastttkf.errors import InputError
from fastttkf.files import about
from fastttkf.readers.series import fitted, open_series, read_array


def _valid(arguments: Namespace) -> Array:
    if (arguments.valid is None) == (arguments.lenslets is None):
        raise InputError("give either --valid with a mask, or --lenslets for a round pupil")
    if arguments.valid is None:
        return ao.pupil(arguments.lenslets, arguments.obscuration)
    if arguments.obscuration:
        raise InputError("--obscuration goes with --lenslets; a mask has its own shadow")
    return _mask(arguments.valid)


def _mask(path: str) -> Array:
    mask = _dense(path, "valid", "mask")
    with about(path):
        return Sensor(mask).stored


def _dense(path: str, *keys: str) -> Array:
    return densified(read_array(path, list(keys)))


def describe(arguments: Namespace) -> None:
    output.check_outputs([arguments.output], [arguments.valid])
    if arguments.noise_std is not None and arguments.snr is not None:
        raise InputError("give --noise-std or --snr, not both")
    air = {name: getattr(arguments, name) for name in ("pitch", "r0", "L0")}
    noise = arguments.noise_std
    if noise is None:
        noise = ao.slope_noise(10 if arguments.snr is None else arguments.snr, **air)
    motion = {name: getattr(arguments, name) for name in ("wind_x", "wind_y", "decay", "decay2")}
    model = ao.model(_valid(arguments), noise_std=noise, **air, **motion)
    model.save(arguments.output)
    print(
        f"wrote {arguments.output}: {model.outputs // 2} lit lenslets, {model.outputs} slopes, "
        f"{model.states} states, slope noise {noise:.3g} rad"
    )


def simulate(arguments: Namespace) -> None:
    output.check_outputs([arguments.output, arguments.phases], [arguments.model])
    model = api.load_model(arguments.model)
    steps = integer("--steps", arguments.steps)
    source = itertools.islice(frames(model, arguments.layer, arguments.seed), steps)
    with ExitStack() as files:
        slopes = files.enter_context(
            output.series_file(arguments.output, model.outputs, np.float32)
        )
        phases = arguments.phases and files.enter_context(
            output.series_file(arguments.phases, sky_of(model).sensor.width ** 2, np.float32)
        )
        for measured, phase in output.counting(arguments, source, steps):
            slopes(measured)
            if phases:
                phases(phase)
    print(f"wrote {arguments.output}: {steps} frames of {model.outputs} slopes")


def identify(arguments: Namespace) -> None:
    target = arguments.output or str(Path(arguments.slopes[0]).with_suffix(".ttkf"))
    output.check_outputs([target], [*arguments.slopes, arguments.phases, arguments.valid])
    sensor = Sensor(_valid(arguments))
    phases = None
    slopes = read_measurements(
        arguments, arguments.slopes, (2, sensor.lit), sensor.slopes_text
    ).array()
    if arguments.phases:
        series = open_series(arguments.phases, keys=["phases"], transpose=arguments.transpose)
        phases = fitted(series, sensor.width**2, f"the grid has {sensor.width**2} points").array()
    names = ("method", "gain", "order", "distance", "transition_distance", "gain_distance", "cells")
    settings = {name: getattr(arguments, name) for name in (*names, "lag")}
    plan = ao.identify(
        slopes, sensor.stored, phases, progress=output.progress(arguments), **settings
    )
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")


def learn(arguments: Namespace) -> None:
    target = arguments.output or str(Path(arguments.slopes[0]).with_suffix(".ttkf"))
    names = ("commands", "interaction", "valid", "actuators", "reference")
    output.check_outputs([target], [*arguments.slopes, *(getattr(arguments, n) for n in names)])
    interaction = read_array(arguments.interaction, ["interaction"])
    if interaction.ndim != 2:
        size = size_text(interaction.shape)
        raise InputError(f"{arguments.interaction}: is {size}; it must be slopes x commands")
    p, m = interaction.shape
    commands = None
    sizes = f"the interaction has {counted(p, 'row')} and {counted(m, 'column')}"
    slopes = read_measurements(arguments, arguments.slopes, (p,), sizes).array()
    if arguments.commands:
        series = open_series(arguments.commands, keys=["commands"], transpose=arguments.transpose)
        commands = fitted(series, m, sizes).array()
    plan = ao.learn(
        slopes,
        commands,
        interaction,
        valid=_mask(arguments.valid) if arguments.valid else None,
        actuators=_dense(arguments.actuators, "actuators", "mask") if arguments.actuators else None,
        delay=arguments.delay,
        reference=_dense(arguments.reference, "reference") if arguments.reference else None,
        limit=arguments.limit,
        progress=output.progress(arguments),
    )
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")
