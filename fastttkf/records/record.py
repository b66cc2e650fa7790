"""A record as the user gave it: its measurements, its inputs, and the matrices that change."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, finite_array, is_nothing, is_sparse, size_text
from fastttkf.errors import InputError
from fastttkf.methods.dense.engine import DenseEngine
from fastttkf.model.model import Model, replacement
from fastttkf.model.operators import Dense, Operator
from fastttkf.records.labels import Labels, labels_of
from fastttkf.runtime.compiled import Compiled
from fastttkf.runtime.runner import Runner
from fastttkf.tt import TTMatrix

_STACKED_UP_TO = 2**25  # numbers, of matrices that are written out for all frames


class Record(NamedTuple):
    """A frame in each row."""

    y: Array
    u: Array | None = None
    #: For each matrix that changes, a sequence with one for every frame, in any of its forms.
    changes: Mapping[str, Any] = {}
    labels: Labels | None = None

    def feed(self, runner: Runner, frame: int) -> tuple[Array, Array | None]:
        """Retune a filter for a frame, and return that frame's measurement and input."""
        if self.changes:
            runner.retune({name: each[frame] for name, each in self.changes.items()})
        if not frame and "C" in self.changes and isinstance(runner.engine, DenseEngine):
            runner.engine.widen_for(lambda: self._typical_C(shapes_of(runner.plan)["C"]))
        return self.y[frame], None if self.u is None else self.u[frame]

    def _typical_C(self, shape: tuple[int, int]) -> Operator:
        """Return the root mean square of each entry."""
        stack = self.changes["C"]
        if isinstance(stack, np.ndarray) and stack.shape[1:] == shape:
            return Dense(np.sqrt(np.mean(stack**2, axis=0)))
        squares = sum(replacement("C", each, shape).to_dense() ** 2 for each in stack)
        return Dense(np.sqrt(np.divide(squares, len(stack))))

    def stacks(self, shapes: Mapping[str, tuple[int, int]]) -> dict[str, Array] | None:
        """Return each sequence as one array of whole matrices, if all are plain and small."""
        stacks = {}
        for name, each in self.changes.items():
            shape = (len(each), *shapes[name])
            if not isinstance(each, np.ndarray):
                return None
            if each.shape != shape:
                diagonals = each.shape[1:] in ((), shape[1:2]) and shape[1] == shape[2]
                if not diagonals or np.prod(shape) > _STACKED_UP_TO:
                    return None
                each = each.reshape(len(each), -1, 1) * np.eye(shape[1])
            stacks[name] = np.ascontiguousarray(each, np.float64)
        return stacks


def shapes_of(sizes: Model | Compiled) -> dict[str, tuple[int, int]]:
    """Return the shape of each matrix."""
    n, p, q = sizes.states, sizes.outputs, sizes.inputs
    return {"A": (n, n), "B": (n, q), "C": (p, n), "D": (p, q), "Q": (n, n), "R": (p, p)}


def checked(
    sizes: Model | Compiled,
    measurements: ArrayLike,
    inputs: ArrayLike | None,
    changes: Mapping[str, Any] | None = None,
) -> Record:
    """Return a record that fits a model or a plan."""
    labels = labels_of(measurements, {"the inputs": inputs, **(changes or {})})
    if isinstance(measurements, list | tuple) and sizes.outputs > 1:
        frames = (row for row in measurements if not is_nothing(row))
        lost = np.full(np.shape(next(frames, range(sizes.outputs))), np.nan)
        measurements = [lost if is_nothing(row) else row for row in measurements]
    y = rows("the measurements", measurements, sizes.outputs, "output", missing=True)
    u = None if inputs is None else rows("the inputs", inputs, sizes.inputs, "input")
    if u is not None and len(u) != len(y):
        raise InputError(f"there are {len(y)} frames of measurements but {len(u)} of inputs")
    given = {name: each for name, each in (changes or {}).items() if each is not None}
    if given.keys() & {"B", "D"} and not sizes.inputs:
        raise InputError("B or D changes, but the model has no inputs; give it a B or a D too")
    return Record(y, u, {name: _sequence(name, given[name], len(y)) for name in given}, labels)


def rows(name: str, value: ArrayLike, width: int, noun: str, missing: bool = False) -> Array:
    """Return an array with `width` numbers in each row."""
    if not width:
        raise InputError(f"{name} were given, but the model has no B and no D")
    array = finite_array(f"the record of {noun}s", value, missing=missing)
    if array.ndim and not len(array):
        raise InputError(f"{name} are empty")
    if not (array.ndim and array.size and array.size == len(array) * width):
        raise InputError(
            f"{name} are {size_text(array.shape)} but the model has {counted(width, noun)}; "
            "give one row for each frame"
        )
    return array.reshape(len(array), width)


def _sequence(name: str, value: Any, frames: int) -> Any:
    """Return the matrices of all frames: as one array if they are arrays of one shape."""
    single = is_sparse(value) or isinstance(value, TTMatrix | Operator) or np.isscalar(value)
    if isinstance(value, list | tuple):
        plain = all(isinstance(m, np.ndarray | list | tuple | float | int) for m in value)
        if plain and len({np.shape(m) for m in value}) == 1:
            value = finite_array(name, value)
    elif not single:
        value = finite_array(name, value)
        single = not value.ndim
    if single or len(value) != frames:
        found = "is one matrix" if single else f"has the length {len(value)}"
        raise InputError(
            f"{name} {found}; give one for each of the {frames} "
            "frames, or put a matrix that does not change in the model"
        )
    return value
