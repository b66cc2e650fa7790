"""What one core can do at best, to hold a step against."""

import numba
import numpy as np

from bench.conftest import seconds
from fastttkf.kernels.simd import cover_in_groups, loop, vectorised
from fastttkf.kernels.values import Index, Lanes, Reals, Sum
from fastttkf.runtime.packing import buffer

_CHAINS = 12


@vectorised
def _multiply_adds(x: Reals, count: Index) -> None:
    factor, sums = x.vector(0), [Sum(x.vector(k)) for k in range(_CHAINS)]
    for _ in loop(0, count):
        for total in sums:
            total.become(total * factor + factor)
    for k, total in enumerate(sums):
        x[Lanes(Index(k), x.lanes)] = total


@vectorised
def _read(x: Reals, count: Index) -> None:
    sums = [Sum(x.zeros()) for _ in range(8)]
    for _ in loop(0, count):
        for group in cover_in_groups(x, x.size, len(sums)):
            for k, lanes in enumerate(group):
                sums[k] += x[lanes]
    x[0] = sum(sums[1:], sums[0]).total()


def _per_second(kernel, size, count):
    run, x = numba.njit(lambda x, count: kernel(x, count)), buffer(size, np.float32)
    return count / np.median(seconds(lambda: run(x, count), 50))


def multiply_adds_per_second(lanes):
    return _CHAINS * lanes * _per_second(_multiply_adds, 64, 10**6)


def bytes_per_second(size):
    """The rate at which one core reads this many bytes again and again."""
    return size * _per_second(_read, size // 4, 200)
