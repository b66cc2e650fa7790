"""Giving a running exact filter new matrices, in about a microsecond."""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import all_finite, copy, fill_from
from fastttkf.kernels.binding import Bound, Call, arguments, invoke
from fastttkf.kernels.exchange import Entries
from fastttkf.kernels.jit import Floats, entry, inline
from fastttkf.kernels.monitor import LAST, Monitor
from fastttkf.kernels.packed import DENSE, Packed
from fastttkf.kernels.status import OK, PAUSE, UPDATE
from fastttkf.kernels.system import System
from fastttkf.methods.dense.kernels import unsettle
from fastttkf.methods.dense.root_form import take_root
from fastttkf.methods.dense.workspace import (
    B_BIT,
    C_BIT,
    CHANGES,
    D_BIT,
    READY,
    SETTLED,
    STALE,
    Exact,
    Noise,
    State,
)


class Drafts(NamedTuple):
    """The new matrices. Bit k of `accept`'s argument says that field k holds one."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    Q: Floats
    R: Floats


@inline
def _is_symmetric(a: Floats) -> bool:
    noise = 8 * len(a) * np.finfo(a.dtype).eps
    symmetric = True
    for i in range(len(a)):
        for j in range(i):
            symmetric &= (a[i, j] - a[j, i]) ** 2 <= noise**2 * a[i, i] * a[j, j]
    return symmetric


@inline
def _set_root(draft: Floats, noise: Noise) -> None:
    n = len(draft)
    beside = 0
    for i in range(n):
        for j in range(i + 1, n):
            beside += draft[i, j] != 0
    noise.full[0] = beside > 0
    if beside:
        copy(draft, noise.root)
    else:
        for i in range(n):
            noise.root[i] = draft[i, i]


@inline
def _note_change(exact: Exact, monitor: Monitor, state: State, changed: int) -> None:
    """Take P up where it stands, since these matrices have changed."""
    unsettle(exact, monitor, state)
    state.mode[CHANGES] = 2
    exact.flags[STALE] |= changed


@entry("method 'dense'", frees_gil=False)
def accept(bound: Bound[Drafts, System, Exact, Monitor, State], given: int) -> bool:
    """Put all the given drafts in place, or none if one, or the filter, needs a closer look."""
    drafts, system, exact, monitor, state = arguments(bound)
    if state.mode[SETTLED] and monitor.flags[LAST] == UPDATE and not exact.flags[READY]:
        return False
    for k in range(6):
        if given >> k & 1:
            if not all_finite(drafts[k]):
                return False
            if k >= 4 and not (_is_symmetric(drafts[k]) and take_root(drafts[k], exact.work)):
                return False
    matrices = system.A, system.B, system.C, system.D
    noises = exact.process, exact.noise
    for k in range(6):
        if given >> k & 1:
            if k < 4:
                copy(drafts[k], matrices[k].values)
            else:
                _set_root(drafts[k], noises[k - 4])
    if given & ~(B_BIT | D_BIT):
        _note_change(exact, monitor, state, given)
    return True


@entry(None)
def take_C(bound: Bound[Packed, Exact, Monitor, State], entries: Entries) -> None:
    """Replace a C of any kind by a dense one, for which it has room."""
    C, exact, monitor, state = arguments(bound)
    if C.table[0] != DENSE:
        C.table[0] = DENSE
    copy(entries[1], C.values)
    copy(entries[1], exact.C)
    _note_change(exact, monitor, state, C_BIT)


@entry("matrices that change")
def feed(bound: Bound[Drafts, Drafts, Call], frame: int) -> int:
    """Hand `accept` one frame's matrices, from stacks that have a flat one in each row or none."""
    stacks, drafts, take = arguments(bound)
    given = 0
    for k in range(len(stacks)):
        if len(stacks[k]):
            fill_from(drafts[k], stacks[k][frame])
            given |= 1 << k
    return OK if invoke(take, given) else PAUSE
