"""The commands under `fastttkf ao`."""

import functools
import itertools
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf import ao, api
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.open_loop import frames
from fastttkf.ao.state_space import sky_of
from fastttkf.checks import Array, SparseMatrix, counted, densified, integer, size_text
from fastttkf.cli import output
from fastttkf.cli.records import read_measurements, series_in
from fastttkf.errors import InputError
from fastttkf.files import about
from fastttkf.readers.aot import is_aot, read_aot
from fastttkf.readers.series import Series, fitted, open_series, read_array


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
    target = output.plan_path(arguments, arguments.slopes[0])
    output.check_outputs([target], [*arguments.slopes, arguments.phases, arguments.valid])
    sensor = Sensor(_valid(arguments))
    phases = None
    slopes = read_measurements(
        arguments, arguments.slopes, (2, sensor.lit), sensor.slopes_text
    ).array()
    if arguments.phases:
        series = series_in(arguments, arguments.phases, ["phases"])
        phases = fitted(series, sensor.width**2, f"the grid has {sensor.width**2} points").array()
    names = ("method", "gain", "order", "distance", "transition_distance", "gain_distance", "cells")
    settings = {name: getattr(arguments, name) for name in (*names, "lag")}
    plan = ao.identify(
        slopes, sensor.stored, phases, progress=output.progress(arguments), **settings
    )
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")


def learn(arguments: Namespace) -> None:
    target = output.plan_path(arguments, arguments.slopes[0])
    names = ("commands", "interaction", "valid", "actuators", "modes", "reference", "flat")
    files = [getattr(arguments, name) for name in (*names, "low", "high")]
    output.check_outputs([target], [*arguments.slopes, *files])
    read = _from_aot if any(map(is_aot, arguments.slopes)) else _from_series
    plan = ao.learn(**read(arguments, _flags(arguments)), progress=output.progress(arguments))
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")


def _flags(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords of `ao.learn` that flags give, but for the series."""
    readers: dict[str, Callable[[Any], Any]] = {
        "interaction": lambda path: _matrix(path, "interaction", "slopes x commands"),
        "modes": lambda path: densified(_matrix(path, "modes", "actuators x modes")),
        "valid": _mask,
        "actuators": lambda path: _dense(path, "actuators", "mask", "positions"),
        "delay": float,
        "limit": float,
    }
    for name in ("reference", "flat", "low", "high"):
        readers[name] = functools.partial(_number_or_file, name)
    values = {name: getattr(arguments, name) for name in readers}
    given = {name: readers[name](value) for name, value in values.items() if value is not None}
    if ends := {name: given.pop(name) for name in ("low", "high") if name in given}:
        if "limit" in given:
            raise InputError("give --limit, or --low and --high, not both")
        given["limit"] = ends
    return given


def _matrix(path: str, key: str, axes: str) -> Array | SparseMatrix:
    matrix = read_array(path, [key])
    if matrix.ndim != 2:
        raise InputError(f"{path}: is {size_text(matrix.shape)}; it must be {axes}")
    return matrix


def _number_or_file(key: str, text: str) -> float | Array:
    with suppress(ValueError):
        if not Path(text).is_file():
            return float(text)
    return _dense(text, key)


def _commands(arguments: Namespace) -> Series:
    return series_in(arguments, arguments.commands, ["commands"])


def _from_aot(arguments: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    if len(arguments.slopes) > 1:
        raise InputError("an AOT file holds the whole record, so name no other slopes beside it")
    if arguments.columns or (arguments.transpose and not arguments.commands):
        raise InputError("--columns and --transpose do not apply to an AOT file")
    if arguments.commands:
        given["commands"] = _commands(arguments).array()
    if "interaction" in given:
        given["interaction"] = densified(given["interaction"])
    return read_aot(arguments.slopes[0], arguments.loop, given)


def _from_series(arguments: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    if arguments.loop is not None or "interaction" not in given:
        open_series(arguments.slopes[0], arguments.columns, keys=("measurements", "slopes", "y"))
        needs = "give --interaction" if arguments.loop is None else "--loop does not apply"
        raise InputError(f"{arguments.slopes[0]}: is not an AOT file, so {needs}")
    p, m = given["interaction"].shape
    sizes = f"the interaction has {counted(p, 'row')} and {counted(m, 'column')}"
    slopes = read_measurements(arguments, arguments.slopes, (p,), sizes).array()
    if "modes" in given:
        m = len(given["modes"])
        sizes = f"the modes have {counted(m, 'row')}"
    commands = fitted(_commands(arguments), m, sizes).array() if arguments.commands else None
    return given | {"slopes": slopes, "commands": commands}
