"""The compiler's entry point: choose a method, build its plan, and record why."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastttkf.checks import choice, integer
from fastttkf.errors import Diverged, InputError
from fastttkf.methods import METHODS, Method
from fastttkf.methods.dense.compiler import AFFORDABLE_UP_TO
from fastttkf.methods.steady.solution import RICCATI_UP_TO
from fastttkf.model.model import Model
from fastttkf.runtime.interfaces import Progress, Request, silent
from fastttkf.runtime.plan import Plan

CHOICES = ("auto", *(name for name, method in METHODS.items() if method.from_model))


def compile_model(
    model: Model,
    method: str = "auto",
    *,
    rank: int | None = None,
    state_rank: int | None = None,
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Plan:
    """Compile a model. `fastttkf.compile` documents the arguments."""
    request = Request(
        np.dtype(np.float64),
        None if rank is None else integer("rank", rank),
        None if state_rank is None else integer("state_rank", state_rank),
        progress or silent,
    )

    def built(chosen: Method, why: str) -> Plan:
        if unknown := sorted(options.keys() - _options(chosen)):
            raise InputError(f"method {chosen.name!r} has no option {', '.join(unknown)}")
        own = dataclasses.replace(request, dtype=_precision(dtype, model, chosen))
        with np.errstate(over="ignore"):  # Plan names any array that the precision cannot hold.
            contents, findings = chosen.part("compiler").build(model, own, **options)
        return Plan(chosen.name, contents, {"why": why} | findings)

    if choice("method", method, CHOICES) != "auto":
        return built(METHODS[method], "it was asked for")
    try:
        return built(*choose(model, request, options))
    except Diverged:
        if options or model.hints.methods or not (other := _without_steady_state(model)):
            raise
    return built(METHODS[other], "the model has no steady gain")


def candidates(model: Model) -> list[Method]:
    """Return the methods that are tried for a model when none is named."""
    named = [METHODS[name] for name in model.hints.methods]
    return named or [method for method in METHODS.values() if method.general]


def choose(model: Model, request: Request, options: Iterable[str] = ()) -> tuple[Method, str]:
    """Return the first method that has these options and suits the model, and why."""
    able = [method for method in candidates(model) if _options(method) >= set(options)]
    for method in able or candidates(model):
        if why := method.part("compiler").suits(model, request):
            return method, why
    return able[0], f"{', '.join(options)} is an option of this method"


def _options(method: Method) -> set[str]:
    return set(method.part("compiler").build.__kwdefaults__ or ())


def _without_steady_state(model: Model) -> str | None:
    if model.states <= AFFORDABLE_UP_TO:
        return "dense"
    return "tt" if model.states > RICCATI_UP_TO else None


def _precision(dtype: DTypeLike | None, model: Model, method: Method) -> np.dtype[Any]:
    if dtype is None:
        dtype = np.float32 if model.hints.one_unit and method.single else np.float64
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(choice("dtype", name, ("float32", "float64")))
