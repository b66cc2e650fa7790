"""The compiler's entry point: choose a method, build its plan, and record why."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastttkf.checks import choice, integer
from fastttkf.errors import InputError
from fastttkf.methods import METHODS, Method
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
    asked = choice("method", method, CHOICES) != "auto"
    chosen, why = (METHODS[method], "it was asked for") if asked else _choose(model)
    request = Request(
        _precision(dtype, model, chosen),
        None if rank is None else integer("rank", rank),
        None if state_rank is None else integer("state_rank", state_rank),
        progress or silent,
    )
    build = chosen.part("compiler").build
    if unknown := sorted(options.keys() - (build.__kwdefaults__ or {})):
        raise InputError(f"method {chosen.name!r} has no option {', '.join(unknown)}")
    with np.errstate(over="ignore"):  # Plan names any array that the precision cannot hold.
        contents, findings = build(model, request, **options)
    return Plan(chosen.name, contents, {"why": why} | findings)


def candidates(model: Model) -> list[Method]:
    """Return the methods that are tried for a model when none is named."""
    named = [METHODS[name] for name in model.hints.methods]
    return named or [method for method in METHODS.values() if method.general]


def _choose(model: Model) -> tuple[Method, str]:
    reasons = ((method, method.part("compiler").suits(model)) for method in candidates(model))
    return next((method, why) for method, why in reasons if why)


def _precision(dtype: DTypeLike | None, model: Model, method: Method) -> np.dtype[Any]:
    if dtype is None:
        dtype = np.float32 if model.hints.one_unit and method.single else np.float64
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(choice("dtype", name, ("float32", "float64")))
