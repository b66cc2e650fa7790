"""Compiling the dictionary filter, which keeps past rows of C, or atoms if the state moves."""

import math

import numpy as np

from fastttkf.checks import Array, integer
from fastttkf.errors import InputError
from fastttkf.methods.dictionary.atoms import compiler as atoms
from fastttkf.methods.dictionary.engine import MOST_VECTORS, row_factors
from fastttkf.methods.dictionary.span import MOST_ROWS
from fastttkf.model.model import Model
from fastttkf.model.operators import Train, scalar_of
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

DEFAULT_RANK = 256
_FEW_OUTPUTS = 64  # of which the default rank holds a few steps
_WIDEST = 1e12  # times R: the variance of an output up to which its rounding is small beside R


def suits(model: Model, request: Request) -> str | None:
    moves_whole = isinstance(model.A, Train) or scalar_of(model.A) is not None
    # A rank that is given with no method is one of a train.
    if not moves_whole or model.outputs > _FEW_OUTPUTS or request.rank or request.state_rank:
        return None
    return "A is a Kronecker product and the outputs are few, so past outputs can stand for P"


def remedy(model: Model, settles: bool) -> str:
    return "raise rank, or give a P0 that is not so much wider than R"


def build(model: Model, request: Request, *, vectors: int = 1) -> tuple[Contents, Findings]:
    """Return the contents of a `dictionary` plan."""
    if model.hints.start == "diffuse":
        raise InputError("method 'dictionary' cannot start from P0='diffuse'; give a number")
    if request.dtype != np.float64:
        raise InputError("method 'dictionary' computes in float64 only")
    a, drift, prior = map(scalar_of, (model.A, model.Q, model.P0))
    plain = a == 1 and model.outputs == 1 and model.x0 is None and not model.inputs
    if not plain or drift is None or prior is None:
        if vectors != 1:
            raise InputError(
                "with several vectors, method 'dictionary' needs A = 1, one output, a scalar Q "
                "and P0, x0 = 0 and no inputs"
            )
        return atoms.build(model, request, _checked(request.rank))
    modes = model.modes or (model.states,)
    row = row_factors(model.C, modes)
    variances = (model.R.to_dense().item(), prior, drift)
    length = math.prod(piece @ piece for piece in np.split(row, np.cumsum(modes)[:-1]))
    if prior * length > _WIDEST * variances[0] > 0:
        request.caution(
            f"P0 gives an output more than {_WIDEST:.0e} times the variance R, so rounding will "
            "count as noise, and the variances may be far too high; lower P0, or use method 'dense'"
        )
    return laid_out(row, modes, 1, variances, request.rank, vectors)


def _checked(rank: int | None) -> int:
    return integer("rank", DEFAULT_RANK if rank is None else rank, 1, MOST_ROWS)


def laid_out(
    row: Array,
    pieces: tuple[int, ...],
    power: int,
    variances: tuple[float, float, float],
    rank: int | None,
    vectors: int,
) -> tuple[Contents, Findings]:
    """Return the plan for rows whose pieces repeat `power` times, and (R, P0, Q)."""
    rank = _checked(rank)
    settings = {"dtype": "float64", "power": power, "rank": rank}
    settings["vectors"] = integer("vectors", vectors, 1, MOST_VECTORS)
    arrays = {
        "pieces": np.array(pieces, np.int64),
        "row": row,
        "variances": np.array(variances, float),
    }
    return Contents(settings, arrays), {
        "covariance": "the prior minus a term built from past rows of C",
        "modes": list(pieces * power),
        "ranks": [rank],
        "buffer_bytes": 8 * (rank + 1) * (2 * rank + len(row) + vectors + 8),
    }
