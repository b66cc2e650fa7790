"""Compiling the tensor-train filter: every operator as a train, and every rank bounded."""

from typing import Any

import numpy as np

from fastttkf.checks import choice, counted, integer, number
from fastttkf.errors import InputError
from fastttkf.methods.common import basic_settings
from fastttkf.methods.tt.engine import TrainLayout, noise_table
from fastttkf.methods.tt.script import FORMS, MOST_IN_BLOCK, MOST_OUTPUTS
from fastttkf.model.conversion import as_train, selected_entries, vector_as_train
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Sparse, scalar_of
from fastttkf.model.storage import encode_cores
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request
from fastttkf.tt import TTMatrix, sizes
from fastttkf.tt.sizes import UNCAPPED, Shape, in_first_core

_EXACT_UP_TO = 128  # states, for which ranks are uncapped unless they are given
_RANK, _STATE_RANK, _INVERSE_RANK = 4, 16, 16
_FEW_OUTPUTS = 32


def suits(model: Model, request: Request) -> str | None:
    return f"{counted(model.states, 'state')} are too many for a dense covariance"


def build(
    model: Model,
    request: Request,
    *,
    update: str = "auto",
    tol: float = 1e-12,
    rounding: str = "svd",
    seed: int = 0,
    vectors: int = 1,
    block: int = 1,
    column_rank: int | None = None,
    inverse_rank: int | None = None,
    observation_rank: int | None = None,
    update_covariance: bool = True,
) -> tuple[Contents, Findings]:
    """Return the contents of a `tt` plan. docs/methods.md describes the options."""
    if request.dtype != np.float64:
        raise InputError("method 'tt' computes in float64 only")
    p, vectors = model.outputs, integer("vectors", vectors, 1, MOST_IN_BLOCK)
    modes = model.modes or sizes.prime_factors(model.states)
    form = _form(model, modes, choice("update", update, ("auto", *FORMS)), block, vectors)
    small = model.states <= _EXACT_UP_TO
    rank = request.rank or (UNCAPPED if small else _RANK)
    exact = rank >= max(Shape.capped(modes, modes, UNCAPPED).ranks)
    caps = {
        "rank": rank,
        "state_rank": request.state_rank
        or (UNCAPPED if small or exact else max(_STATE_RANK, rank)),
        "column_rank": UNCAPPED if column_rank is None else column_rank,
        "inverse_rank": inverse_rank or (UNCAPPED if exact else max(_INVERSE_RANK, rank)),
        "observation_rank": observation_rank
        or (UNCAPPED if exact else p if form == "matrix" else 1),
    }
    caps = {name: min(integer(name, cap), UNCAPPED) for name, cap in caps.items()}
    settings = (
        basic_settings(model, request.dtype)
        | caps
        | {
            "update": form,
            "tol": number("tol", tol, 0, 1),
            "rounding": choice("rounding", rounding, sizes.METHODS),
            "seed": integer("seed", seed, 0),
            "vectors": vectors,
            "block": min(integer("block", block, 1, MOST_IN_BLOCK), p),
            "update_covariance": int(bool(update_covariance)),
        }
    )
    if vectors > 1:
        settings["output_shape"] = [p, vectors]

    request.progress(f"converting the operators to trains with {len(modes)} cores")
    trains = _trains(model, modes, form, vectors)
    rounded = {"x0": caps["state_rank"], "P0": caps["rank"]}
    arrays = _tables(model, modes, form)
    for name, train in trains.items():
        arrays |= encode_cores(
            name, (train.round(rounded[name]) if name in rounded else train).cores
        )
    contents = Contents(settings, arrays)
    checked = TrainLayout(contents)
    checked.check_memory()
    shapes, slots = checked.script.program.shapes, checked.script.slots
    return contents, {
        "update": form,
        "modes": list(modes),
        "operator_ranks": {name: max(train.ranks) for name, train in trains.items()},
        "ranks": list(shapes[slots.covariance].ranks[1:-1]),
        "state_ranks": list(shapes[slots.mean].ranks[1:-1]),
        "buffer_bytes": checked.nbytes,
        "accuracy": "exact, since no rank is capped"
        if exact and shapes[slots.mean] == Shape.capped(*shapes[slots.mean][:2], UNCAPPED)
        else "depends on what rounding discards; watch Filter.discarded",
    }


def _form(model: Model, modes: tuple[int, ...], update: str, block: int, vectors: int) -> str:
    p, diagonal = model.outputs, isinstance(model.R, Diagonal)
    if p > MOST_OUTPUTS or model.inputs > MOST_IN_BLOCK:
        raise InputError(
            f"method 'tt' takes up to {MOST_OUTPUTS} outputs and {MOST_IN_BLOCK} inputs, "
            f"and the model has {p} and {model.inputs}"
        )
    selects = selected_entries(model.C) is not None
    if update == "auto":
        many = p > _FEW_OUTPUTS and diagonal
        if selects and diagonal and (block != 1 or (many and isinstance(model.C, Sparse))):
            update = "block"
        else:
            update = "spread" if many and vectors == 1 and _output_modes(model, modes) else "matrix"
    if update == "block" and not selects:
        raise InputError("block updates need a sparse or diagonal C with one entry in each row")
    if update == "spread" and not _output_modes(model, modes):
        raise InputError(f"spread outputs need output_modes with {len(modes)} sizes, as modes has")
    if update == "matrix" and p > MOST_IN_BLOCK:
        raise InputError(
            f"{p} outputs are more than the {MOST_IN_BLOCK} that one update can factorise; "
            "give output_modes and a diagonal R, so that they can be spread over the cores"
        )
    return update


def _output_modes(model: Model, modes: tuple[int, ...]) -> tuple[int, ...] | None:
    outputs = model.output_modes or (modes if model.outputs == model.states else ())
    return outputs if len(outputs) == len(modes) else None


def _trains(model: Model, modes: tuple[int, ...], form: str, vectors: int) -> dict[str, TTMatrix]:
    first, *rest = (core[:, :, None] for core in vector_as_train(model.x0, modes).cores)
    trains = {"x0": TTMatrix([np.repeat(first, vectors, axis=2), *rest])}
    needed = {"P0": (modes, modes)}
    if scalar_of(model.A) is None:
        needed["A"] = (modes, modes)
    if scalar_of(model.Q) != 0:
        needed["Q"] = (modes, modes)
    if model.B is not None:
        needed["B"] = (modes, in_first_core(model.inputs, len(modes)))
    if form == "matrix":
        needed["C"] = (in_first_core(model.outputs, len(modes)), modes)
    if form == "spread" and (outputs := _output_modes(model, modes)):
        noise_table(model.R, form)
        needed |= {"C": (outputs, modes), "R": (outputs, outputs)}
    return trains | {name: as_train(name, getattr(model, name), *at) for name, at in needed.items()}


def _tables(model: Model, modes: tuple[int, ...], form: str) -> dict[str, Any]:
    """Return the arrays of the plan that are not trains."""
    entries = selected_entries(model.C) if form == "block" else None
    selected, weights = entries or (np.empty(0, np.int64), np.empty(0))
    arrays = {
        "modes": np.array(modes, np.int64),
        "output_modes": np.array(_output_modes(model, modes) or (), np.int64),
        "noise": noise_table(model.R, form),
        "selected": selected,
        "weights": weights,
        "D": np.empty((model.outputs, 0)) if model.D is None else model.D.to_dense(),
    }
    if (a := scalar_of(model.A)) is not None:
        arrays["A"] = np.array(a)
    return arrays
