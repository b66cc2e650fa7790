"""The proof that a step allocates nothing."""

import contextlib
import ctypes
import tracemalloc

import numba
import numpy as np
from numba.core.runtime import rtsys

_ADDRESS, _SIZE = ctypes.c_void_p, ctypes.c_size_t
_SET_HANDLER, _GET_HANDLER = 304, 305  # in NumPy's table of C functions
_MALLOC = ctypes.PYFUNCTYPE(_ADDRESS, _ADDRESS, _SIZE)
_CALLOC = ctypes.PYFUNCTYPE(_ADDRESS, _ADDRESS, _SIZE, _SIZE)
_NAME = b"mem_handler"
_ALIVE = []  # An array names its handler for as long as it lives.


class _Handler(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char * 128),
        ("context", _ADDRESS),
        ("malloc", _MALLOC),
        ("calloc", _CALLOC),
        ("realloc", _ADDRESS),
        ("free", _ADDRESS),
    )


def _python(name, result, *arguments):
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


@contextlib.contextmanager
def array_allocations():
    """Yield a list that gets the size of every array for which NumPy takes memory."""
    opened = _python("PyCapsule_GetPointer", _ADDRESS, ctypes.py_object, ctypes.c_char_p)
    table = ctypes.cast(
        opened(np._core._multiarray_umath._ARRAY_API, None), ctypes.POINTER(_ADDRESS)
    )
    install = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(table[_SET_HANDLER])
    usual = ctypes.PYFUNCTYPE(ctypes.py_object)(table[_GET_HANDLER])()
    theirs, sizes = _Handler.from_address(opened(usual, _NAME)), []
    ours = _Handler.from_buffer_copy(theirs)
    ours.malloc = _MALLOC(lambda context, size: sizes.append(size) or theirs.malloc(context, size))
    ours.calloc = _CALLOC(
        lambda context, n, size: sizes.append(n * size) or theirs.calloc(context, n, size)
    )
    _ALIVE.append(ours)
    capsule = _python("PyCapsule_New", ctypes.py_object, _ADDRESS, ctypes.c_char_p, _ADDRESS)
    install(capsule(ctypes.addressof(ours), _NAME, None))
    try:
        yield sizes
    finally:
        install(usual)


@numba.njit
def _allocates():
    return np.ones(3).sum()


def _heap(step, repeats, tries=3):
    """Return the bytes kept and their peak. A message for this worker, in its thread, voids it."""
    tracemalloc.start()
    try:
        for _ in range(repeats):
            step()
        sizes, traces = tracemalloc.get_traced_memory(), tracemalloc.take_snapshot().traces
    finally:
        tracemalloc.stop()
    disturbed = any("execnet" in trace.traceback[0].filename for trace in traces)
    return _heap(step, repeats, tries - 1) if disturbed and tries > 1 else sizes


def assert_allocates_nothing(step, repeats=50):
    """Count Numba's allocations and NumPy's, and watch Python's heap."""
    step()
    _allocates()
    before = rtsys.get_allocation_stats().alloc
    with array_allocations() as sizes:
        step()
    assert not sizes
    kept, peak = _heap(step, repeats)
    assert rtsys.get_allocation_stats().alloc == before
    assert kept < 512
    assert peak < 1024  # The interpreter's own tuples and views.
    _allocates()
    assert rtsys.get_allocation_stats().alloc > before, "the counter must be switched on"
