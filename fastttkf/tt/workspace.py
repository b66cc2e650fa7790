"""The memory in which trains are rounded. sizes.py works out how much each part needs."""

from typing import NamedTuple

from fastttkf.kernels.jit import Floats, Ints

# The rows of Workspace.scratch, which are equally long.
SPARE = 0  # a core with its axes exchanged, or random numbers; nothing stays here for long
HALF = 1  # a product with one of a term's two factors, and then the span of a new core
PRODUCT = 2  # the product with both
UNFOLDING = 3  # the core of the whole sum, times what stands for the cores on one side
BASIS = 4  # the new core, by rows
CARRIED = 5  # what the new cores so far hand on to the next
OVERLAP = 6  # of the two sketches of method TSR
SCRATCH = 7


class Workspace(NamedTuple):
    """The scratch space of roundings, and the result of the last one."""

    condensed: Floats
    scratch: Floats
    lapack: Floats
    result: Floats
    dims: Ints  # of the result
    cuts: Ints  # (d + 1, 2): where each condensed matrix starts, and its columns
    draws: Ints  # (1,): the position in the stream of random numbers
