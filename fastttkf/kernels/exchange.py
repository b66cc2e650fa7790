"""Entries of the mean on their way out of a filter, and of C on their way in.

Both travel as a pair: some indices into the state, and numbers.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

from fastttkf.kernels.arrays import copy
from fastttkf.kernels.binding import Bound, Call, arguments, bind
from fastttkf.kernels.jit import Floats, Ints, entry

Entries = tuple[Ints, Floats]


def bind_exchange(kernel: Any, *given: Any, dtype: DTypeLike = np.float64) -> Call:
    """Bind a kernel whose last argument is `Entries`."""
    real = numba.from_dtype(np.dtype(dtype))
    return bind(kernel, *given, last=numba.types.Tuple((numba.int64[::1], real[::1])))


@entry(None)
def gather(bound: Bound[Floats], entries: Entries) -> None:
    """Read a mean that is kept whole."""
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
