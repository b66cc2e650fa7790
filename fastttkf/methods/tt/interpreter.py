"""Running a list of roundings that was fixed offline, on the slots of a pool."""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import all_finite, view
from fastttkf.kernels.jit import Floats, Ints, apart, spliced
from fastttkf.kernels.status import NOT_FINITE, OK
from fastttkf.tt.pool import OFFSET, ROWS, Pool, assign, core_at
from fastttkf.tt.rounding import round_terms
from fastttkf.tt.workspace import Workspace

MOST_TERMS = 3
#: A row of Machine.code: these four, and then three numbers for each term.
OUT, CAP, METHOD, COUNT, TERMS = range(5)
#: A row of Machine.numbers: these two, and then the weight of each term.
TOL, DISCARDED, WEIGHTS = range(3)

#: The first instruction of a routine, and the one after its last.
Routine = tuple[int, int]


class Machine(NamedTuple):
    """Trains, the instructions that combine them, and the space in which they do."""

    pool: Pool
    code: Ints
    numbers: Floats
    work: Workspace


@apart
def execute(machine: Machine, routine: Routine) -> int:
    """Run the instructions, adding up what each discards, until one fails."""
    pool, work = machine.pool, machine.work
    for line in range(routine[0], routine[1]):
        code = machine.code[line]
        numbers = machine.numbers[line]
        terms = view(code, TERMS, (code[COUNT], 3))
        outcome, lost = round_terms(
            pool, terms, numbers[WEIGHTS:], code[CAP], numbers[TOL], code[METHOD], work
        )
        if outcome != OK:
            return outcome
        if not all_finite(view(work.result, 0, (work.dims[-1, OFFSET],))):
            return NOT_FINITE
        numbers[DISCARDED] = math.hypot(numbers[DISCARDED], lost)
        assign(work.dims, work.result, pool, code[OUT])
    return OK


@spliced
def last_core(pool: Pool, slot: int) -> Floats:
    """Return the last core, which carries the norm of a train that has been rounded."""
    rank, rows, columns, _, start = core_at(pool, slot, pool.dims.shape[1] - 2)
    return view(pool.data, start, (rank * rows * columns,))


@apart
def trailing_factor(pool: Pool, slot: int) -> float:
    """Return the product of all cores but the first, where each is a single number."""
    product = 1.0
    for k in range(1, pool.dims.shape[1] - 1):
        product *= pool.data[core_at(pool, slot, k)[4]]
    return product


@apart
def trace(pool: Pool, slot: int) -> float:
    """Return the trace of a small square matrix, whose rows and columns are in its first core."""
    size = pool.dims[slot, 0, ROWS]
    total = 0.0
    for i in range(size):
        total += pool.data[pool.starts[slot] + i * (size + 1)]
    return float(total * trailing_factor(pool, slot))


@apart
def duplicate(pool: Pool, source: int, target: int) -> None:
    """Copy one slot to another."""
    assign(pool.dims[source], pool.data[pool.starts[source] :], pool, target)
