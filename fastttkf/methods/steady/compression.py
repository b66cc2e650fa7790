"""The search for the cheapest compressed gain that keeps the error near the dense gain's."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.steady import band_forms
from fastttkf.methods.steady.closed_loop import Loop, Losses, Statistics, spectral_radius
from fastttkf.methods.steady.fit import Compressed, Fit
from fastttkf.methods.steady.low_rank import GROUP
from fastttkf.methods.steady.riccati import back_projection
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Operator
from fastttkf.runtime.interfaces import Findings, Request
from fastttkf.runtime.packing import train_cost
from fastttkf.tt.sizes import Shape, split_size

_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_TERMS = 160
_MOST_UNKNOWNS = 2048
# The low-rank term stays thin: a fat one would mean that the train is too small.
_TERMS_PER_RANK = 56
# The train is fitted beside fewer terms, since each takes away one of its samples.
_TERMS_WHILE_FITTING = 32
# Once a whole gain costs less than this many times its train, a larger train cannot save much.
_BALANCED = 3.5
# The search gives up if a rank leaves this share of the last one's excess, this far from the goal.
_STALLED, _FAR = 0.8, 4

# Times, in multiply-adds of a matrix product that runs from the cache. Matrices that are applied
# to one vector are bound by memory instead.
_DENSE_ENTRY, _THIN_ENTRY = 8, 3


class Candidate(NamedTuple):
    """A compressed gain, and what was measured of it."""

    gain: Compressed
    cost: float
    losses: Losses
    on_trial: float | None
    radius: float

    @property
    def excess(self) -> float:
        return max(self.losses.predicted, self.losses.updated, self.on_trial or 0.0)

    def findings(self) -> Findings:
        findings = {"expected_excess_error": self.losses.predicted}
        if self.losses.updated:
            findings["update_excess_error"] = self.losses.updated
        if self.on_trial is not None:
            findings["trial_excess_error"] = self.on_trial
        return findings | {"spectral_radius": self.radius}


class _Form(NamedTuple):
    """The modes of the train, and the sparse matrix that is applied before it."""

    front: Operator
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def term_cost(self) -> int:
        return _THIN_ENTRY * (math.prod(self.rows) + math.prod(self.columns))

    def cores(self, rank: int) -> list[tuple[int, int, int, int]]:
        return Shape.capped(self.rows, self.columns, rank).cores

    def least_cost(self, rank: int) -> float:
        """Return what a train of this rank costs at best."""
        shape = Shape.capped(self.rows, self.columns, rank)
        banded = (form.cost(shape) for form in band_forms.choices(shape))
        return min([train_cost(shape.cores), *banded])

    def cost(self, gain: Compressed) -> float:
        shape = Shape(self.rows, self.columns, (1, *gain.ranks, 1))
        train = (
            train_cost(shape.cores)
            if not gain.banded
            else band_forms.Bands(*gain.banded[0].sizes).cost(shape)
        )
        return train + self.term_cost * len(gain.left)


def _form(model: Model) -> _Form:
    """Factor the gain as P Cᵀ R⁻¹ where Cᵀ R⁻¹ is sparse.

    P has one copy of the grid on each side, where the gain of a sensor with two slopes a lenslet
    has two, and unlit lenslets leave no holes in it.
    """
    rows = model.modes or split_size(model.states, 2)
    outputs = model.output_modes
    front = back_projection(model)
    if outputs and len(outputs) == len(rows) and (front is None or model.outputs <= model.states):
        columns = outputs
    elif front is not None:
        return _Form(front, rows, rows)
    else:
        columns = rows if model.outputs == model.states else split_size(model.outputs, len(rows))
    return _Form(Diagonal(np.ones(1), model.outputs), rows, columns)


def compress(
    model: Model, gain: Array, statistics: Callable[[], Statistics], request: Request, excess: float
) -> tuple[Candidate | None, str]:
    """Return the cheapest candidate within the excess, or None for the dense gain, and why."""
    form = _form(model)
    budget = _DENSE_ENTRY * gain.size / 2
    if excess == 0:
        return None, "dense, since no excess error was allowed"
    if (
        train_cost(form.cores(1)) + GROUP * form.term_cost > budget
        or len(form.rows) < 2
        or not gain.any()
    ):
        return None, "dense, since at this size compression does not pay"
    with np.errstate(all="ignore"):
        loop = Loop(model, gain, statistics())
        best, closest = _search(loop, form, request, excess, budget)
    goal = f"the {loop.focus.label} within {excess:.1%} of the dense gain's"
    if best is not None:
        return best, f"a TT-matrix and a low-rank term, the cheapest found that keep {goal}"
    if request.rank is not None and closest is not None:
        return closest, f"a TT-matrix at the rank cap, which DOES NOT keep {goal}"
    return None, f"dense, since no cheaper form kept {goal}"


def _search(
    loop: Loop, form: _Form, request: Request, excess: float, budget: float
) -> tuple[Candidate | None, Candidate | None]:
    """Return the cheapest candidate within the excess, and the most accurate stable one."""
    fit = Fit(loop, *form)
    ranks = _RANKS if request.rank is None else sorted({min(r, request.rank) for r in _RANKS})
    best = closest = None
    last = math.inf
    for rank in ranks:
        spare = (budget - form.least_cost(rank)) // form.term_cost
        unknowns = max(core[0] * core[2] * core[3] for core in form.cores(rank))
        if spare < 0 or unknowns > _MOST_UNKNOWNS:
            break
        thin = _TERMS_PER_RANK * rank if rank < ranks[-1] else _MOST_TERMS
        terms = int(min(spare, thin, _MOST_TERMS, loop.model.states // 4)) // GROUP * GROUP
        fit.improve(rank, min(terms, _TERMS_WHILE_FITTING))
        found = _fewest_terms(
            loop, form, fit.banded(min(terms, _TERMS_WHILE_FITTING)).gain(terms), excess
        )
        request.progress(
            f"TT rank {rank} and {len(found.gain.left)} low-rank terms: "
            + (f"{found.excess:.2%} more error" if found.radius < 1 else "unstable")
        )
        if found.radius < 1 and (closest is None or found.excess < closest.excess):
            closest = found
        if found.radius < 1 and found.excess <= excess and found.cost <= budget:
            best = found
            budget = found.cost
            if found.cost < _BALANCED * form.cost(found.gain.with_terms(0)):
                break
        elif best is not None or (rank >= 4 and found.excess > max(_STALLED * last, _FAR * excess)):
            break
        last = found.excess
    return best, closest


def _fewest_terms(loop: Loop, form: _Form, gain: Compressed, excess: float) -> Candidate:
    """Return the gain with as few of its low-rank terms as the excess allows."""

    @functools.cache
    def measured(terms: int) -> Candidate:
        cut = gain.with_terms(terms)
        on_trial = loop.trial_excess(cut)
        return Candidate(cut, form.cost(cut), loop.losses(cut), on_trial, 0)

    def enough(terms: int) -> bool:
        return measured(terms).excess <= excess

    counts = range(0, len(gain.left) + 1, GROUP)
    terms = counts[-1]
    if enough(terms):
        terms = counts[bisect.bisect_left(counts, True, key=enough)]
    found = measured(terms)
    steps = 1000 if found.excess <= excess else 200
    return found._replace(radius=spectral_radius(loop.model, found.gain, steps))
