"""The compiler's entry point: choose a method, build its plan, and record why."""

import importlib
from typing import Any

import numpy as np

from fastttkf.checks import choice, counted, integer
from fastttkf.errors import InputError
from fastttkf.methods.common import Progress, Request, silent
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.model.model import Model
from fastttkf.runtime.plan import Plan

METHODS = ("auto", "dense", "steady", "tt", "spectral", "dictionary")

_DENSE_UP_TO = 512  # states + outputs, where a step takes a few milliseconds
_STEADY_UP_TO = 12_000  # states, where the Riccati equation takes about 8 GB


def compile_model(
    model: Model,
    method: str = "auto",
    *,
    rank: int | None = None,
    state_rank: int | None = None,
    dtype: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Plan:
    """Compile a model. `fastttkf.compile` documents the arguments."""
    why = "it was asked for"
    if choice("method", method, METHODS) == "auto":
        method, why = _choose(model)
    request = Request(
        _precision(dtype, model, method),
        None if rank is None else integer("rank", rank),
        None if state_rank is None else integer("state_rank", state_rank),
        progress or silent,
    )
    build = importlib.import_module(f"fastttkf.methods.{method}.compiler").build
    if unknown := sorted(options.keys() - (build.__kwdefaults__ or {})):
        raise InputError(f"method {method!r} has no option {', '.join(unknown)}")
    with np.errstate(over="ignore"):  # Plan names any array that the precision cannot hold.
        contents, findings = build(model, request, **options)
    return Plan(method, contents, {"why": why} | findings)


def _choose(model: Model) -> tuple[str, str]:
    states = counted(model.states, "state")
    if model._focus is None and model.states + model.outputs <= _DENSE_UP_TO:
        return "dense", f"with {states} the exact filter is affordable"
    if sampled.recognise(model):
        return "steady", "C selects points of a grid, whose gain is one sparse block"
    if model.states > _STEADY_UP_TO:
        return "spectral" if model._focus else "tt", f"{states} are too many for a dense covariance"
    return "steady", f"a fixed gain is the fastest filter for {states} that do not change their law"


def _precision(dtype: Any, model: Model, method: str) -> np.dtype[Any]:
    if dtype is None:
        # A wavefront has one unit and a known range. Other models may need all 16 digits.
        dtype = (
            np.float32
            if model._focus is not None and method in ("steady", "spectral")
            else np.float64
        )
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(choice("dtype", name, ("float32", "float64")))
