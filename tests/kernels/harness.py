"""Calling inner kernels from Python, on arrays that catch one which strays."""

import ctypes
import mmap

import numba
import numpy as np

exposed = numba.njit(_nrt=False)


def fenced(values, side="end"):
    """A copy that ends, or starts, where the readable memory does."""
    page = mmap.PAGESIZE
    inner = -(-values.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for start in (0, inner + page):
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + (inner - values.nbytes) * (side == "end")
    copy = memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy
