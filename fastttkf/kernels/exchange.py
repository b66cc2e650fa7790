"""Entries of the mean on their way out of a filter, and of C on their way in.

Both travel as a pair: some indices into the state, and numbers.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import DTypeLike

from fastttkf.kernels.arrays import copy
from fastttkf.kernels.binding import Bound, Call, arguments, bind, invoke
from fastttkf.kernels.jit import Floats, Ints, entry, inline

Entries = tuple[Ints, Floats]
_ENTRIES = {
    real.bitwidth // 8: numba.types.Tuple((numba.int64[::1], real[::1]))
    for real in (numba.float32, numba.float64)
}
_READ_TOGETHER = 256


class Mean(NamedTuple):
    """The two ways to any filter's mean."""

    whole: Floats  # or empty
    read: Call  # of Entries
    states: int  # or 2⁶³ - 1, if there are more
    vectors: int
    indices: Ints  # space for those that are read together


def bind_exchange(kernel: Any, *given: Any, dtype: DTypeLike = np.float64) -> Call:
    """Bind a kernel whose last argument is `Entries`."""
    return bind(kernel, *given, last=_ENTRIES[np.dtype(dtype).itemsize])


def mean_of(reader: Floats | Call, states: int, vectors: int) -> Mean:
    """Return the ways to the mean that an engine's `reader` gives."""
    if isinstance(reader, np.ndarray):
        read = bind_exchange(_gather, reader, dtype=reader.dtype)
        return Mean(reader, read, states, 1, np.zeros(0, np.int64))
    indices = np.zeros(_READ_TOGETHER, np.int64)
    return Mean(np.zeros(0), reader, min(states, 2**63 - 1), vectors, indices)


@inline
def write_mean(mean: Mean, out: Floats) -> None:
    """Write all of the mean."""
    if len(mean.whole):
        copy(mean.whole, out)
        return
    for first in range(0, mean.states, len(mean.indices)):
        indices = mean.indices[: mean.states - first]
        for i in range(len(indices)):
            indices[i] = first + i
        invoke(mean.read, (indices, out[first * mean.vectors :]))


@entry(None)
def _gather(bound: Bound[Floats], entries: Entries) -> None:
    (mean,) = arguments(bound)
    indices, out = entries
    for i, index in enumerate(indices):
        out[i] = mean[index]


@entry(None)
def _store(bound: Bound[Ints, Floats, Floats], entries: Entries) -> None:
    places, first, second = arguments(bound)
    indices, numbers = entries
    for i, index in enumerate(indices):
        places[i] = index
    copy(numbers[: len(first)], first)
    copy(numbers[len(first) :], second)


def storing(first: Floats, second: Floats | None = None, places: Ints | None = None) -> Call:
    """Return what copies the indices to `places`, and the numbers to one array and then another."""
    places = np.empty(0, np.int64) if places is None else places
    second = first[:0] if second is None else second
    return bind_exchange(_store, places, first.reshape(-1), second.reshape(-1))
