"""Compiling the filter whose covariance is one Kronecker product."""

from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.methods.common import basic_settings, dense_start
from fastttkf.methods.tt.kronecker.engine import grid_noise
from fastttkf.methods.tt.kronecker.factors import partial_traces, product_of
from fastttkf.model.conversion import as_train, selected_entries
from fastttkf.model.covariance import variances_of
from fastttkf.model.hints import Factors
from fastttkf.model.model import Model
from fastttkf.model.operators import Train, scalar_of
from fastttkf.model.storage import encode
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings

# Of the conjugate gradients. With fewer, quiet sensors behind a round pupil lose accuracy.
_TOLERANCE, _ITERATIONS = 1e-4, 100
_STRIDE = 0.381966  # The golden section spreads the blocks most evenly.


def build(model: Model, block: int, update_covariance: bool) -> tuple[Contents, Findings]:
    """Return the contents of a `tt` plan in the form "kronecker"."""
    modes = model.modes or ()
    if len(modes) != 2:
        raise InputError("update 'kronecker' needs a model whose modes are two sizes")
    factors = model.hints.factors() if model.hints.factors else _factors(model, modes)
    decay = scalar_of(model.A)
    settings: dict[str, Any] = basic_settings(model, np.dtype(np.float64)) | {
        "update": "kronecker",
        "decay": 1.0 if decay is None else decay,
        "update_covariance": int(update_covariance),
        # The trial rates no states where only a part of their error counts.
        "wary_of_variances": model.hints.focus is not None,
    }
    arrays = {"x0": dense_start(model, np.dtype(np.float64)).reshape(modes)}
    arrays |= encode("B", model.B) | encode("D", model.D)
    pairs = {"Q": factors.Q, "P0": factors.P0} | ({"A": factors.A} if decay is None else {})
    if factors.C is None:
        settings |= {"block": min(block, model.outputs), "stride": _STRIDE}
        arrays |= _points(model)
    else:
        settings |= {"tolerance": _TOLERANCE, "iterations": _ITERATIONS}
        arrays |= {"places": factors.places, "noise": grid_noise(model.R)}
        pairs["C"] = factors.C
    for name, (down, across) in pairs.items():
        arrays |= {f"{name}_down": np.array(down), f"{name}_across": np.array(across)}
    return Contents(settings, arrays), {
        "update": "kronecker",
        "modes": list(modes),
        "ranks": [1],
        "state_ranks": [modes[1]],
        "accuracy": "the mean is whole, and the covariance is one Kronecker product",
    }


def _factors(model: Model, modes: tuple[int, ...]) -> Factors:
    A = product_of("A", model.A, modes, modes)
    Q, P0 = (partial_traces(as_train(n, getattr(model, n), modes, modes)) for n in ("Q", "P0"))
    if not (isinstance(model.C, Train) and model.C.train.column_modes == modes):
        return Factors(A, Q, P0, None, np.empty(0, np.int64))
    down, across = product_of("C", model.C, model.C.train.row_modes, modes)
    return Factors(A, Q, P0, (down[None], across[None]), np.arange(model.outputs, dtype=np.int64))


def _points(model: Model) -> dict[str, Array]:
    if (entries := selected_entries(model.C)) is None:
        raise InputError(
            "update 'kronecker' needs a C that is kron(C1, C2), or a sparse one with one entry in "
            "each row"
        )
    noise = variances_of(model.R, "update 'kronecker'")
    return {"selected": entries[0], "weights": entries[1], "noise": noise}
