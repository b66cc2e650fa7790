"""The proof that a step allocates nothing."""

import tracemalloc

import numba
import numpy as np
from numba.core.runtime import rtsys


@numba.njit
def _allocates():
    return np.ones(3).sum()


def assert_allocates_nothing(step, repeats=50):
    """Count Numba's allocations, and watch Python's and NumPy's heap for any array."""
    step()
    _allocates()
    before = rtsys.get_allocation_stats().alloc
    tracemalloc.start()
    try:
        for _ in range(repeats):
            step()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert rtsys.get_allocation_stats().alloc == before
    assert kept < 512
    assert peak < 2048  # The interpreter's own tuples and views.
    _allocates()
    assert rtsys.get_allocation_stats().alloc > before, "the counter must be switched on"
