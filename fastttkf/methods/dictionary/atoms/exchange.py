"""Reading entries of a field's mean, and taking new rows, in compiled code."""

import numpy as np

from fastttkf.kernels.arrays import clear, copy, dot, times, view
from fastttkf.kernels.binding import Bound, Call, arguments
from fastttkf.kernels.exchange import Entries, bind_exchange
from fastttkf.kernels.jit import Floats, Ints, entry, kernel
from fastttkf.methods.dictionary.atoms.kernels import Atoms, Drift, Prior
from fastttkf.methods.dictionary.basis import COUNT, write_weights


def reader(prior: Prior, drift: Drift, atoms: Atoms) -> Call:
    """Return the kernel that reads this filter's mean, with work space of its own."""
    work = np.zeros((2, max(len(atoms.slots), len(drift.weights))))
    return bind_exchange(_read_mean, prior.modes, drift, atoms, work)


@kernel
def _mixed_at(modes: Ints, stack: Floats, weights: Floats, index: int, work: Floats) -> float:
    """Return one entry of a mixture of a stack's vectors."""
    product = work[: stack.shape[2]]
    total = 0.0
    for term in range(len(stack)):
        copy(weights[: len(product)], product)
        rest, first = index, stack.shape[1]
        for n in modes[:0:-1]:
            first -= n
            rest, digit = divmod(rest, n)
            times(product, stack[term, first + digit], product)
        total += dot(product, stack[term, rest])
    return total


@entry("a field's entries")
def _read_mean(bound: Bound[Ints, Drift, Atoms, Floats], entries: Entries) -> None:
    modes, drift, atoms, work = arguments(bound)
    indices, out = entries
    weights, spare = work[0], work[1]
    write_weights(atoms.basis, 0, spare)
    clear(weights)
    for i in range(atoms.basis.counters[COUNT]):
        weights[atoms.slots[i]] = spare[i]
    pushed = drift.weights[drift.x0.shape[2] :]
    for at, index in enumerate(indices):
        out[at] = _mixed_at(modes, atoms.stack, weights, index, spare)
        out[at] += _mixed_at(modes, drift.x0, drift.weights, index, spare)
        out[at] += _mixed_at(modes, drift.pushes, pushed, index, spare)


@entry(None)
def take_rows(bound: Bound[Ints, Floats], entries: Entries) -> None:
    """Sort the pieces of one row after another by their modes, as products.py wants them."""
    modes, rows = arguments(bound)
    length = modes.sum()
    count = rows.size // length
    pieces = view(entries[1], 0, (count, length))
    first = 0
    for n in modes:
        for j in range(count):
            copy(pieces[j, first : first + n], rows[count * first + j * n :])
        first += n
