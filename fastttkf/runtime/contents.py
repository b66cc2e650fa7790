"""A plan's settings and arrays, handed out only after they have been checked.

Kernels check no bounds. A plan therefore stores plain matrices, and every offset that a kernel
follows is derived from them here, when the plan is opened.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastttkf.checks import MAX_DENSE, Array, choice, integer, number, size_text
from fastttkf.errors import InputError
from fastttkf.model import operators, storage
from fastttkf.model.operators import Diagonal, Operator

Dimensions = tuple[int | None, ...]


@dataclass
class Contents:
    """What a method needs in order to run: JSON settings, and named arrays."""

    settings: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the filter's arithmetic."""
        return np.dtype(self.choice("dtype", ("float32", "float64")))

    def frozen(self) -> "Contents":
        """Return the same contents in tables of their own, with arrays that cannot be written."""
        arrays = {name: np.asarray(array).view() for name, array in self.arrays.items()}
        for array in arrays.values():
            array.flags.writeable = False
        return Contents(copy.deepcopy(self.settings), arrays)

    def sizes(self, limit: int = MAX_DENSE) -> tuple[int, int, int]:
        """Return the number of states, outputs and inputs."""
        states, outputs = (self.integer(name, 1, limit) for name in ("states", "outputs"))
        return states, outputs, self.integer("inputs", 0, MAX_DENSE)

    def _setting(self, name: str) -> Any:
        if name not in self.settings:
            raise InputError(f"the setting {name} is missing")
        return self.settings[name]

    def integer(self, name: str, low: int, high: int) -> int:
        return integer(name, self._setting(name), low, high)

    def number(self, name: str, low: float, high: float) -> float:
        return number(name, self._setting(name), low, high)

    def choice(self, name: str, options: tuple[str, ...]) -> str:
        return choice(name, self._setting(name), options)

    def array(self, name: str, shape: Dimensions, dtype: DTypeLike | None = None) -> Array:
        """Return a finite array of this shape, in which None stands for any size."""
        return checked_array(self.arrays, name, shape, self.dtype if dtype is None else dtype)

    def indices(self, name: str, shape: Dimensions, size: int) -> Array:
        """Return an array of positions among `size` entries."""
        array = self.array(name, shape, np.int64)
        if array.size and (array.min() < 0 or array.max() >= size):
            raise InputError(f"{name} must lie from 0 to {size - 1}")
        return array

    def optional_operator(self, name: str, rows: int | None, columns: int) -> Operator | None:
        """Return the rows × columns matrix that is stored under a name, if there is one."""
        value = storage.decode(name, self.arrays)
        if value is None:
            return None
        if isinstance(value, np.ndarray):
            shape = ((), (columns,), (rows, columns))[min(value.ndim, 2)]
            value = self.array(name, shape)
            value = operators.Dense(value) if value.ndim == 2 else Diagonal(value, columns)
        operator = operators.parse(name, value)
        expected = (operator.shape[0] if rows is None else rows, columns)
        if operator.shape != expected or not operator.shape[0]:
            raise InputError(f"{name} is {size_text(operator.shape)}, not {size_text(expected)}")
        assert isinstance(operator, Operator)
        return operator

    def operator(self, name: str, rows: int, columns: int) -> Operator:
        """Return the rows × columns matrix that is stored under a name."""
        operator = self.optional_operator(name, rows, columns)
        if operator is None:
            raise InputError(f"the matrix {name} is missing")
        return operator


def checked_array(
    arrays: Mapping[str, Array], name: str, shape: Dimensions, dtype: DTypeLike, finite: bool = True
) -> Array:
    """Return arrays[name] if it is of this type and shape, and finite unless told otherwise."""
    if name not in arrays:
        raise InputError(f"the array {name} is missing")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype != dtype:
        raise InputError(f"{name} has an unexpected size or type: {array.shape}, {array.dtype}")
    if finite and array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise InputError(f"{name} holds NaN or infinity, or is too large for {array.dtype}")
    return np.asarray(array, order="C")
