"""A model's operators as the two factors of a Kronecker product."""

import math

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.model.conversion import as_train
from fastttkf.model.operators import Operator
from fastttkf.tt import TTMatrix

Modes = tuple[int, ...]


def partial_traces(covariance: TTMatrix) -> tuple[Array, Array]:
    """Return the Kronecker product with the same partial traces as a covariance on two cores."""
    first, second = covariance.cores[0][0], covariance.cores[1][..., 0]
    down, across = first @ np.einsum("ajj->a", second), np.einsum("iia,ajk->jk", first, second)
    total = np.trace(down)
    share = 1 / math.sqrt(total) if total > 0 else 0.0
    return share * down, share * across


def product_of(name: str, operator: Operator, rows: Modes, columns: Modes) -> tuple[Array, Array]:
    """Return the factors of an operator that is exactly one Kronecker product."""
    train = as_train(name, operator, rows, columns)
    if train.ranks[1] > 1:
        train = train.round(tol=1e-12)
    if train.ranks[1] > 1:
        raise InputError(f"update 'kronecker' needs {name} to be one Kronecker product")
    return train.cores[0][0, :, :, 0], train.cores[1][0, :, :, 0]
