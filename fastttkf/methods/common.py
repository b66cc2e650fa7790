"""What the compilers of all methods share."""

from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.model.model import Model
from fastttkf.model.storage import encode
from fastttkf.runtime.contents import Contents


def basic_settings(model: Model, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the settings that every plan has."""
    shape = model.hints.measurement_shape
    return {
        "states": model.states,
        "outputs": model.outputs,
        "inputs": model.inputs,
        "output_shape": None if shape is None else list(shape),
        "dtype": dtype.name,
    }


def dense_start(model: Model, dtype: np.dtype[Any]) -> Array:
    """Return x0 as a new dense vector."""
    return np.array(np.zeros(model.states) if model.x0 is None else model.x0, dtype)


def system(model: Model, dtype: np.dtype[Any]) -> Contents:
    """Return the start of a plan whose mean is a dense vector."""
    arrays = {"x0": dense_start(model, dtype)}
    for name in "ABCD":
        arrays |= encode(name, getattr(model, name), dtype)
    return Contents(basic_settings(model, dtype), arrays)
