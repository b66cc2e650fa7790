"""The commands compile, inspect and export."""

import json
import shlex
from argparse import Namespace

import numpy as np

from fastttkf import api
from fastttkf.cli import output
from fastttkf.model.model import Model
from fastttkf.model.operators import MatrixLike
from fastttkf.readers.series import read_array
from fastttkf.runtime.loading import opened


def read_model(arguments: Namespace) -> Model:
    """Read the model that the arguments name, with their Q, R and time step."""
    noises = {name: _noise(name, getattr(arguments, name)) for name in "QR"}
    return api.load_model(arguments.model, dt=arguments.dt, **noises)


def _noise(name: str, text: str | None) -> MatrixLike | None:
    if text is None:
        return None
    try:
        return np.array([float(part) for part in text.split(",")])
    except ValueError:
        return read_array(text, [name])


def compile_file(arguments: Namespace) -> None:
    model = read_model(arguments)
    target = output.plan_path(arguments, arguments.model)
    output.check_outputs([target], [arguments.model])
    options = {"excess": arguments.excess, "gap_rank": arguments.gap_rank}
    plan = api.compile(
        model,
        arguments.method,
        rank=arguments.rank,
        state_rank=arguments.state_rank,
        dtype=arguments.dtype,
        progress=output.progress(arguments),
        **{name: value for name, value in options.items() if value is not None},
    )
    plan.save(target)
    print(plan.report(), f"wrote {target}", sep="\n")


def inspect(arguments: Namespace) -> None:
    with opened(arguments.plan, "plan", "checkpoint", "Volterra model") as file:
        plan = file.plan
    print(json.dumps(plan.details(), indent=2) if arguments.json else plan.report())


def export(arguments: Namespace) -> None:
    folder, name = arguments.output, arguments.name
    api.load(arguments.plan).export(folder, name, arguments.target)
    print(
        f"wrote {name}.h and {name}.o in {folder}; to try them: make -C {shlex.quote(folder)} run"
    )
