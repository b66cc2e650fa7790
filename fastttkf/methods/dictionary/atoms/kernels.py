"""A filter that knows the state through m past outputs, without their noise.

Let Π be the covariance that the model has without data. An *atom* is the covariance of the state
with one past output, Aᵃᵍᵉ Π cᵀ. It is a short sum of Kronecker products, and a Kronecker A never
makes it longer. The outputs' own covariance is the Gram matrix of a basis (basis.py), so

    P = (Π - B Bᵀ) + B Uᵀ U Bᵀ

where B holds the atoms in that basis. The first part is a Schur complement of Π and the second a
square, so P is positive. The part of the mean that x0 and the inputs give is kept apart.
"""

import math
from typing import NamedTuple

from fastttkf.kernels.arrays import add, copy, dot, scale, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, kernel, spliced
from fastttkf.kernels.monitor import CROWDED, Monitor, count_seen, is_news, judge
from fastttkf.kernels.product import add_mixture
from fastttkf.kernels.status import BAD_INPUT, DOUBTFUL, NOT_FINITE, OK, PREDICT, UPDATE
from fastttkf.kernels.system import inputs_usable
from fastttkf.methods.dictionary.atoms.products import apply_to_rows, meet, move, move_matrix
from fastttkf.methods.dictionary.basis import (
    CLOCK,
    COORDINATES,
    COUNT,
    WEIGHTS,
    Basis,
    admit,
    condition,
    locate,
    refresh,
    remove,
)

#: Random vectors, by whose products with the atoms their use to the state is measured.
PROBES = 16
#: Atoms.tallies: the running mean of the error that dropping atoms adds to a state in an update,
#: and the number of calls that have changed the filter.
LOSS, CHANGES = range(2)

_LOSS_MEMORY = 32  # updates
_LARGEST = 1e150


class Prior(NamedTuple):
    """The model without data. Π is the start terms, which move, and the terms, with `weights`."""

    modes: Ints
    A: Floats
    start_terms: Floats
    terms: Floats
    weights: Floats
    growth: Floats  # (terms, horizon): what each prediction adds to their weights
    fading: Floats  # the ratio of one such addition to the last, past the horizon
    added: Floats  # the last addition
    tolerated: float  # loss


class Drift(NamedTuple):
    """The mean without data: x0 as it has moved, and the pushes of past inputs, with `weights`."""

    x0: Floats  # a stack of one term
    pushes: Floats  # another
    weights: Floats
    responses: Floats  # (pushes, horizon): the weight that an input gives each, the oldest first
    fading: Floats
    sources: Ints  # the input of each push
    history: Floats  # (inputs, horizon), the oldest first
    older: Floats  # for each push, the faded sum of the inputs before those


class Sensors(NamedTuple):
    """The outputs, and the work space of an update."""

    rows: Floats
    noise: Floats
    D: Floats
    y: Floats
    u: Floats
    innovation: Floats
    targets: Floats  # y less what it would be without data
    fresh: Floats  # a stack: the rows' own atoms
    among: Floats  # (outputs, outputs): the rows' products with those
    inner: Floats  # (outputs, room): and with the kept atoms


class Atoms(NamedTuple):
    """The kept atoms, each scaled for an output of unit variance without data."""

    stack: Floats
    slots: Ints  # the column of the stack that each vector of the basis has, and then the free ones
    basis: Basis
    rank: int
    resolved: float  # the error of the Gram matrix
    tallies: Floats
    probes: Floats  # rows
    uses: Floats  # (room, PROBES): the weights of the atoms that best explain each probe
    work: Floats


@kernel
def _locate(atoms: Atoms, sensors: Sensors, j: int) -> float:
    """Locate an output, scaled to unit variance, and return the share that the atoms miss."""
    basis = atoms.basis
    unit = 1 / math.sqrt(sensors.among[j, j])
    for i in range(basis.counters[COUNT]):
        basis.work[COORDINATES, i] = unit * sensors.inner[j, atoms.slots[i]]
    return locate(basis, 1.0, 1.0)


@spliced
def _compare(prior: Prior, drift: Drift, atoms: Atoms, sensors: Sensors) -> float:
    """Work out the rows' atoms and the innovations, and return their energy. Nothing changes."""
    modes, rows, work, count = prior.modes, sensors.rows, atoms.work, len(sensors.y)
    moving = len(prior.start_terms)
    for t in range(len(prior.weights)):
        matrix = prior.start_terms[t] if t < moving else prior.terms[t - moving]
        apply_to_rows(modes, rows, matrix, work, sensors.fresh[t])
        scale(prior.weights[t], sensors.fresh[t, : modes[0]], sensors.fresh[t])
    meet(modes, rows, sensors.fresh, work, sensors.among)
    meet(modes, rows, atoms.stack, work, sensors.inner)

    for j in range(count):
        sensors.targets[j] = sensors.y[j] - dot(sensors.u, sensors.D[j])
    first = 0
    for stack in (drift.x0, drift.pushes):
        met = view(work, 2 * count * stack.shape[2], (count, stack.shape[2]))
        meet(modes, rows, stack, work, met)
        for j in range(count):
            sensors.targets[j] -= dot(met[j], drift.weights[first:])
        first += stack.shape[2]

    energy = 0.0
    for j in range(count):
        if sensors.y[j] == sensors.y[j]:
            error, variance = sensors.targets[j], sensors.noise[j]
            if sensors.among[j, j] > 0:
                _locate(atoms, sensors, j)
                error -= math.sqrt(sensors.among[j, j]) * atoms.basis.forecast[0]
                variance += sensors.among[j, j] * atoms.basis.forecast[1]
            sensors.innovation[j] = error
            energy += error**2 / variance if variance > 0 else 0.0
            if not (abs(error) < _LARGEST and abs(sensors.among[j, j]) < _LARGEST):
                return math.nan
    return energy


@spliced
def _absorb(atoms: Atoms, sensors: Sensors, j: int, first_mode: int) -> None:
    """Update with one output, whose atom is kept unless the others span it."""
    basis = atoms.basis
    unit = 1 / math.sqrt(sensors.among[j, j])
    outside = _locate(atoms, sensors, j)
    if admit(basis, outside, atoms.resolved, 1.0):
        outside = 0.0
        slot = atoms.slots[basis.counters[COUNT] - 1]
        for t in range(len(atoms.stack)):
            for i in range(atoms.stack.shape[1]):
                atoms.stack[t, i, slot] = sensors.fresh[t, i, j] * (unit if i < first_mode else 1.0)
        for later in range(j + 1, len(sensors.y)):
            sensors.inner[later, slot] = unit * sensors.among[later, j]
    sensors.targets[j] *= unit
    condition(basis, sensors.targets[j:], unit**2 * sensors.noise[j] + outside)


@spliced
def _measure_uses(modes: Ints, atoms: Atoms) -> None:
    """Draw new probes, and regress the state's product with each on the kept outputs."""
    count, gram, uses = atoms.basis.counters[COUNT], atoms.basis.gram_root, atoms.uses
    draw = int(atoms.tallies[CHANGES])
    at = 0
    for n in modes:
        for i in range(at, at + PROBES * n):
            draw = draw * 6364136223846793005 + 1442695040888963407  # Knuth's generator
            atoms.probes[i] = math.copysign(1 / math.sqrt(n), draw)
        at += PROBES * n
    met = view(atoms.work, 2 * uses.size, (PROBES, len(uses)))
    meet(modes, atoms.probes, atoms.stack, atoms.work, met)
    column = atoms.basis.work[WEIGHTS]
    for i in range(count):
        for probe in range(PROBES):
            uses[i, probe] = met[probe, atoms.slots[i]]
        for k in range(i):
            column[k] = gram[k, i]
        add_mixture(column[:i], uses, -1.0, uses[i])
        scale(1 / gram[i, i], uses[i], uses[i])
    for i in range(count - 1, -1, -1):
        add_mixture(gram[i, i + 1 : count], uses[i + 1 :], -1.0, uses[i])
        scale(1 / gram[i, i], uses[i], uses[i])


@kernel
def _prune(modes: Ints, atoms: Atoms) -> float:
    """Drop the atoms that the state misses least, and return the error that a state gains."""
    basis, uses, slots = atoms.basis, atoms.uses, atoms.slots
    _measure_uses(modes, atoms)
    lost = 0.0
    for count in range(basis.counters[COUNT], atoms.rank, -1):
        weakest, least = 0, math.inf
        for i in range(count):
            worth = dot(uses[i], uses[i]) / basis.inverse_diagonal[i]
            if worth < least:
                weakest, least = i, worth
        remove(basis, weakest)
        column, slot = basis.work[WEIGHTS], slots[weakest]
        for i in range(count):
            if i != weakest:
                add(-column[i] / column[weakest], uses[weakest], uses[i])
        copy(uses[weakest + 1 : count], uses[weakest:])
        for i in range(weakest, count - 1):
            slots[i] = slots[i + 1]
        slots[count - 1] = slot
        lost += min(least * basis.mean[0, count - 1] ** 2 / PROBES, _LARGEST)
        refresh(basis, int(atoms.tallies[CHANGES]) * (len(slots) - atoms.rank) + count)
    return lost


@spliced
def _advance(prior: Prior, drift: Drift, atoms: Atoms, u: Floats) -> None:
    modes, work, clock = prior.modes, atoms.work, atoms.basis.counters[CLOCK]
    for stack in (atoms.stack, drift.x0):
        move(modes, prior.A, stack, work)
    for t in range(len(prior.start_terms)):
        move_matrix(modes, prior.A, prior.start_terms[t], work)
    for t in range(len(prior.terms)):
        within = clock < prior.growth.shape[1]
        added = prior.growth[t, clock] if within else prior.fading[t] * prior.added[t]
        prior.added[t] = added if abs(added) > 1e-290 else 0.0
    add(1.0, prior.added, prior.weights[len(prior.start_terms) :])

    history = drift.history
    for t, source in enumerate(drift.sources):
        older = drift.fading[t] * (drift.older[t] + history[source, 0])
        drift.older[t] = older if abs(older) > 1e-290 else 0.0
    for k in range(len(u)):
        copy(history[k, 1:], history[k])
        history[k, -1] = u[k]
    for t, source in enumerate(drift.sources):
        weight = dot(drift.responses[t], history[source]) + drift.responses[t, 0] * drift.older[t]
        drift.weights[drift.x0.shape[2] + t] = weight
    atoms.basis.counters[CLOCK] += 1


@entry("method 'dictionary' for a field")
def step(bound: Bound[Prior, Drift, Atoms, Sensors, Monitor], stages: int) -> int:
    """Update with the present rows of C, predict, or both."""
    prior, drift, atoms, sensors, monitor = arguments(bound)
    y, u, tallies = sensors.y, sensors.u, atoms.tallies
    if not (inputs_usable(y, u) and dot(u, u) < _LARGEST):
        return BAD_INPUT
    energy = 0.0
    if stages & UPDATE:
        if tallies[LOSS] > prior.tolerated and is_news(monitor, CROWDED):
            return DOUBTFUL
        energy = _compare(prior, drift, atoms, sensors)
        if not energy < math.inf:
            return NOT_FINITE
    outcome = judge(monitor, stages, y, sensors.innovation, energy, count_seen(y))
    if outcome != OK or not stages:
        return outcome
    tallies[CHANGES] += 1
    if stages & UPDATE:
        for j in range(len(y)):
            if y[j] == y[j] and sensors.among[j, j] > 0:
                _absorb(atoms, sensors, j, prior.modes[0])
        lost = _prune(prior.modes, atoms) if atoms.basis.counters[COUNT] > atoms.rank else 0.0
        tallies[LOSS] += (lost - tallies[LOSS]) / _LOSS_MEMORY
    if stages & PREDICT:
        _advance(prior, drift, atoms, u)
    return OK
