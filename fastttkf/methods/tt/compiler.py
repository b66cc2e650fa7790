"""Compiling the tensor-train filter: every operator as a train, and every rank bounded."""

import math
from typing import Any

import numpy as np

from fastttkf.checks import choice, counted, integer, number
from fastttkf.errors import InputError
from fastttkf.methods.common import basic_settings
from fastttkf.methods.tt.engine import TrainLayout, noise_table, row_rank
from fastttkf.methods.tt.kronecker import compiler as kronecker
from fastttkf.methods.tt.script import FORMS, MOST_IN_BLOCK, MOST_OUTPUTS, checked_modes
from fastttkf.model.conversion import as_train, identity, selected_entries, vector_as_train
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Sparse, scalar_of
from fastttkf.model.storage import encode_cores
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request
from fastttkf.tt import TTMatrix, sizes
from fastttkf.tt.sizes import UNCAPPED, Shape, in_first_core

_EXACT_UP_TO = 128  # states, for which ranks are uncapped unless they are given
_WHOLE_MEAN_BYTES = 2**30  # of a filter, up to which its mean is not rounded unless that is asked
_RANK, _STATE_RANK, _INVERSE_RANK = 4, 16, 16
_FEW_OUTPUTS = 32
# The rank from which a small telescope's rounded covariance is the better at every noise.
_BEATS_RANK_ONE = 8
# One update's memory grows with the square, or a higher power, of the rank of P Cᵀ.
_TOGETHER_UP_TO, _COLUMN_RANK = 16, 32
# Less lets quiet sensors diverge, and more is slower to believe them.
_NOISE_SHARE = 0.05
# Less lets the errors of many roundings add up, and more wastes what a higher rank could hold.
_SHRINKAGE = 0.35
# The loss that matters, as a share of the deviation of x0 or of the norm of P0.
_HARMLESS = 0.1


def suits(model: Model, request: Request) -> str | None:
    return f"{counted(model.states, 'state')} are too many for a dense covariance"


def remedy(model: Model, settles: bool) -> str:
    return "give up speed with another rank or state_rank, or with method 'dense' or 'steady'"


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
    noise_share: float = _NOISE_SHARE,
    shrinkage: float = _SHRINKAGE,
) -> tuple[Contents, Findings]:
    """Return the contents of a `tt` plan. docs/methods.md describes the options."""
    if request.dtype != np.float64:
        raise InputError("method 'tt' computes in float64 only")
    if model.hints.start == "diffuse":
        raise InputError("method 'tt' cannot start from P0='diffuse'; give a number or a matrix")
    p = model.outputs
    vectors = integer("vectors", vectors, 1, MOST_IN_BLOCK)
    integer("for method 'tt', the number of states", model.states)
    modes = checked_modes("modes", model.modes or sizes.prime_factors(model.states))
    choice("update", update, ("auto", *FORMS, "kronecker"))
    small = model.states <= _EXACT_UP_TO
    rank = request.rank or (UNCAPPED if small else _RANK)
    exact = rank >= max(Shape.capped(modes, modes, UNCAPPED).ranks)
    rounds_well = exact or (small and rank >= _BEATS_RANK_ONE)
    if update == "auto" and model.hints.factors and vectors == 1 and not rounds_well:
        update = "kronecker"
    if update == "kronecker":
        if vectors > 1:
            raise InputError("update 'kronecker' takes one state vector")
        unused = {"column_rank": column_rank, "inverse_rank": inverse_rank}
        unused |= {"state_rank": request.state_rank, "observation_rank": observation_rank}
        if given := [name for name, value in unused.items() if value is not None]:
            request.caution(f"update 'kronecker' rounds nothing, so it uses no {', '.join(given)}")
        block = integer("block", block, 1, MOST_IN_BLOCK)
        return kronecker.build(model, block, bool(update_covariance))
    form = _form(model, modes, update, block, vectors)
    columns = Shape.capped(modes, in_first_core(p, len(modes)), p * rank)
    if (update, form) == ("auto", "matrix") and p > 1 and not exact:
        if max(columns.ranks) > _TOGETHER_UP_TO and isinstance(model.R, Diagonal):
            form = "rows"
        elif column_rank is None:
            column_rank = max(_COLUMN_RANK, rank)
    caps = {
        "rank": rank,
        "state_rank": request.state_rank or UNCAPPED,
        "column_rank": UNCAPPED if column_rank is None else column_rank,
        "inverse_rank": inverse_rank or (UNCAPPED if exact else max(_INVERSE_RANK, rank)),
        "observation_rank": observation_rank
        or (UNCAPPED if exact else p if form in ("matrix", "rows") else 1),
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
    share = number("noise_share", noise_share, 0, 100)
    shrinkage = number("shrinkage", shrinkage, 0, 1)
    if not exact:
        settings |= {"noise_share": share, "shrinkage": shrinkage}
    if vectors > 1:
        settings["output_shape"] = [p, vectors]

    request.progress(f"converting the operators to trains with {len(modes)} cores")
    trains = _trains(model, modes, form, vectors)
    if form == "rows":
        settings["row_rank"] = max(row_rank(trains["C"]), observation_rank or 1)
    arrays = _tables(model, modes, form)
    start, contents = _laid_out(settings, arrays, trains)
    checked = TrainLayout(contents)
    if not (request.state_rank or exact) and checked.nbytes > _WHOLE_MEAN_BYTES:
        settings["state_rank"] = max(_STATE_RANK, caps["rank"])
        start, contents = _laid_out(settings, arrays, trains)
        checked = TrainLayout(contents)
    checked.check_memory()
    shapes, slots = checked.script.program.shapes, checked.script.slots
    return contents, {
        "update": form,
        "modes": list(modes),
        "operator_ranks": {name: max(train.ranks) for name, train in trains.items()},
        "ranks": list(shapes[slots.covariance].ranks[1:-1]),
        "state_ranks": list(shapes[slots.mean].ranks[1:-1]),
        **_losses(trains, start, request),
        "buffer_bytes": checked.nbytes,
        "accuracy": "exact, since no rank is capped"
        if exact and shapes[slots.mean] == Shape.capped(*shapes[slots.mean][:2], UNCAPPED)
        else "depends on what rounding discards; watch Filter.discarded",
    }


def _laid_out(
    settings: dict[str, Any], tables: dict[str, Any], trains: dict[str, TTMatrix]
) -> tuple[dict[str, TTMatrix], Contents]:
    """Return the rounded x0 and P0, and the plan's contents."""
    start = {
        "x0": trains["x0"].round(settings["state_rank"]),
        "P0": trains["P0"].round(settings["rank"]),
    }
    arrays = dict(tables)
    for name, train in (trains | start).items():
        arrays |= encode_cores(name, train.cores)
    return start, Contents(settings, arrays)


def _losses(given: dict[str, TTMatrix], rounded: dict[str, TTMatrix], request: Request) -> Findings:
    """Return the relative errors of the rounded x0 and P0, and caution where they matter."""
    P0 = given["P0"]
    findings = {}
    deviation = math.sqrt(abs(P0.dot(identity(P0.row_modes))) * given["x0"].shape[1])
    scales = {"x0": (deviation, "state_rank"), "P0": (P0.norm(), "rank")}
    for name, (scale, option) in scales.items():
        size = given[name].norm()
        lost = (given[name] - rounded[name]).norm()
        findings[f"{name}_rounding_error"] = share = lost / size if lost > 1e-12 * size else 0.0
        if share and lost > _HARMLESS * scale:
            request.caution(
                f"rounding {name} to TT rank {max(rounded[name].ranks)} loses {share:.2%} of it"
                + (", which is not small beside P0" if name == "x0" else "")
                + f"; raise {option}, up to {max(given[name].round().ranks)}"
            )
    return findings


def _form(model: Model, modes: tuple[int, ...], update: str, block: int, vectors: int) -> str:
    p = model.outputs
    diagonal = isinstance(model.R, Diagonal)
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
    if update in ("matrix", "rows") and p > MOST_IN_BLOCK:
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
    if form in ("matrix", "rows"):
        needed["C"] = (in_first_core(model.outputs, len(modes)), modes)
    if form == "spread" and (outputs := _output_modes(model, modes)):
        noise_table(model.R, form)
        checked_modes("output_modes", outputs)
        needed |= {"C": (outputs, modes), "R": (outputs, outputs)}
    return trains | {name: as_train(name, getattr(model, name), *at) for name, at in needed.items()}


def _tables(model: Model, modes: tuple[int, ...], form: str) -> dict[str, Any]:
    """Return the arrays of the plan that are not trains."""
    entries = selected_entries(model.C) if form == "block" else None
    if form == "rows":
        entries = np.arange(model.outputs, dtype=np.int64), np.ones(model.outputs)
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
