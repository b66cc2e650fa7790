"""The compiler's entry point: build a plan, put it on trial, and go on to the next if it fails."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fastttkf.checks import choice, integer
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.methods import METHODS, Method
from fastttkf.methods.dense import compiler as dense
from fastttkf.model.model import Model
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Progress, Request, silent
from fastttkf.runtime.plan import Plan
from fastttkf.trial.verdict import run_trial

CHOICES = ("auto", *(name for name, method in METHODS.items() if method.from_model))


class _Attempt(NamedTuple):
    plan: Plan
    #: What its compiler and its trial found wrong with it, each with a way out.
    faults: list[str]
    #: Whether it is right once its start is past.
    settles: bool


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
    request = _request(rank, state_rank, progress)
    if choice("method", method, CHOICES) == "auto":
        attempt = _cheapest(model, request, dtype, options)
    else:
        attempt = _attempt(model, METHODS[method], "it was asked for", request, dtype, options)
    for fault in attempt.faults:
        caution(fault)
    return attempt.plan


def compile_untried(
    model: Model,
    method: str,
    *,
    rank: int | None = None,
    state_rank: int | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Plan:
    """Compile with no trial and no Caution, for a field whose model only sets a gain."""
    request = _request(rank, state_rank, None)
    return _built(model, METHODS[method], "it was asked for", request, dtype, options)[0]


def _request(rank: int | None, state_rank: int | None, progress: Progress | None) -> Request:
    return Request(
        np.dtype(np.float64),
        None if rank is None else integer("rank", rank),
        None if state_rank is None else integer("state_rank", state_rank),
        progress or silent,
    )


def _built(
    model: Model,
    method: Method,
    why: str,
    request: Request,
    dtype: DTypeLike | None,
    options: dict[str, Any],
) -> tuple[Plan, list[str]]:
    """Return a plan, and its compiler's cautions."""
    if unknown := sorted(options.keys() - _options(method)):
        raise InputError(f"method {method.name!r} has no option {', '.join(unknown)}")
    cautions: list[str] = []
    own = dataclasses.replace(
        request, dtype=_precision(dtype, model, method), caution=cautions.append
    )
    with np.errstate(over="ignore"):  # Plan names any array that the precision cannot hold.
        contents, findings = method.part("compiler").build(model, own, **options)
    return Plan(method.name, contents, {"why": why} | findings), cautions


def _attempt(
    model: Model,
    method: Method,
    why: str,
    request: Request,
    dtype: DTypeLike | None,
    options: dict[str, Any],
) -> _Attempt:
    try:
        plan, faults = _built(model, method, why, request, dtype, options)
        if method.exact or not method.linear:
            return _Attempt(plan, faults, True)
        request.progress(f"trying the plan of method {method.name!r} on its own model")
        verdict = run_trial(model, plan)
    except MemoryError:
        raise InputError(
            f"method {method.name!r} needs more memory for this model than the process may have"
        ) from None
    if verdict.fault:
        remedy = method.part("compiler").remedy(model, verdict.settles)
        faults.append(
            f"this plan of method {method.name!r} fails on data drawn from its own model: "
            f"{verdict.fault}; {remedy}"
        )
    _, contents, findings, *_ = parts_of(plan)
    contents = Contents(contents.settings | verdict.settings, contents.arrays)
    return _Attempt(
        Plan(method.name, contents, findings | verdict.findings), faults, verdict.settles
    )


def _cheapest(
    model: Model, request: Request, dtype: DTypeLike | None, options: dict[str, Any]
) -> _Attempt:
    """Return the first attempt without a fault, or else the first, or raise all the refusals."""
    first: _Attempt | None = None
    reasons: list[str] = []
    refusals: list[Diverged | InputError] = []
    for method, why, own in choices(model, request, options):
        follows_start = method.exact or (method.faithful and model.hints.start_given)
        if first is not None and first.settles and not follows_start:
            break  # A rough start is a smaller price than an approximation at every step.
        try:
            attempt = _attempt(model, method, "; ".join([*reasons, why]), request, dtype, own)
        except (Diverged, InputError) as error:
            refusals.append(error)
            reasons.append(f"{method.name!r} was refused: {str(error).partition(';')[0]}")
            continue
        if not attempt.faults:
            return attempt
        first = first or attempt
        reasons.append(f"{method.name!r} was passed over: {_gist(attempt)}")
    if first is not None:
        others = [reason for reason in reasons if not reason.startswith(repr(first.plan.method))]
        return first._replace(faults=["; ".join([first.faults[0], *others]), *first.faults[1:]])
    if len(refusals) == 1:
        raise refusals[0]
    raise type(refusals[0])("no method takes this model: " + "; ".join(map(str, refusals)))


def _gist(attempt: _Attempt) -> str:
    return attempt.faults[-1].partition(";")[0].rpartition("its own model: ")[2]


def candidates(model: Model) -> list[Method]:
    """Return the methods that are tried for a model when none is named."""
    named = [METHODS[name] for name in model.hints.methods]
    return named or [method for method in METHODS.values() if method.general]


def choices(
    model: Model, request: Request, options: dict[str, Any]
) -> Iterator[tuple[Method, str, dict[str, Any]]]:
    """Yield the methods that `auto` can afford, the cheapest first, with why and their options."""
    exact = METHODS["dense"]
    # The exact filter has no excess, so it meets that one wish of another method.
    may_be_exact = exact in candidates(model) and options in ({}, {"excess": 0})
    if may_be_exact and (why := dense.suits(model, request)):
        yield exact, why, {}
        return
    others = [method for method in candidates(model) if method is not exact]
    able = [method for method in others if _options(method) >= set(options)]
    reasons = {method: method.part("compiler").suits(model, request) for method in able or others}
    suited = {method: why for method, why in reasons.items() if why}
    if not suited:
        suited = {able[0]: f"{', '.join(options)} is an option of this method"}
    for method, why in suited.items():
        yield method, why, options
        if model.hints.methods or request.rank:
            return
        if may_be_exact and (why := dense.serves_as_fallback(model)):
            yield exact, why, {}
            return


def _options(method: Method) -> set[str]:
    return set(method.part("compiler").build.__kwdefaults__ or ())


def _precision(dtype: DTypeLike | None, model: Model, method: Method) -> np.dtype[Any]:
    if dtype is None:
        dtype = np.float32 if model.hints.one_unit and method.single else np.float64
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(choice("dtype", name, ("float32", "float64")))
