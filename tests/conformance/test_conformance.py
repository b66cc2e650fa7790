"""Every kind of model, by every method, under every habit: near the reference, or cautioned.

`python -m tests.conformance.test_conformance` prints how many cases ended in each way.
"""

import collections
import contextlib
import copy
import functools
import warnings
from unittest import mock

import numpy as np
import pytest

import fastttkf
from fastttkf.methods import METHODS
from tests.conformance import habits, models

SETTLING = 40  # steps
OUTCOMES = ("exact", "near", "cautioned", "refused", "wrong")

# Size limits, lowered so that a small model takes the way of a large one.
FALLBACK = {"trial.scoring.EXACT_UP_TO": 0, "methods.dense.compiler.FIRST_UP_TO": 0}
LARGE = FALLBACK | {"methods.dense.compiler.FALLBACK_UP_TO": 0}
HUGE = LARGE | {
    "methods.steady.solution.DENSE_UP_TO": 0,
    "methods.steady.solution.RICCATI_UP_TO": 0,
    "methods.steady.compiler.RICCATI_UP_TO": 0,
    "methods.steady.variances._MORE_SAMPLES": 2**14,
    "methods.tt.compiler._EXACT_UP_TO": 0,
}
UNFOLLOWED = {
    "methods.steady.compiler._FEW_OUTPUTS": 0,
    "methods.steady.gap_memory.MOST_OUTPUTS": 0,
}

#: Each has its limits, and the arguments of `compile`.
ROUTES = {
    "auto": ({}, {}),
    "auto, to 5000 states": (FALLBACK, {}),
    "auto, to 12,000 states": (LARGE, {}),
    "auto, above that": (HUGE, {}),
    "dense in float32": ({}, {"method": "dense", "dtype": "float32"}),
    "steady": ({}, {"method": "steady"}),
    "steady, gap_rank=2": ({}, {"method": "steady", "gap_rank": 2}),
    "steady, many outputs": (UNFOLLOWED, {"method": "steady"}),
    "tt": ({}, {"method": "tt"}),
    "tt, rank=2": ({}, {"method": "tt", "rank": 2}),
    "tt, one Kronecker product": ({}, {"method": "tt", "update": "kronecker"}),
    "spectral": ({}, {"method": "spectral"}),
    "dictionary": ({}, {"method": "dictionary"}),
    "dictionary, rank=8": ({}, {"method": "dictionary", "rank": 8}),
    "cores": ({}, {"method": "cores"}),
}


@contextlib.contextmanager
def cautions():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", fastttkf.Caution)
        yield caught


def compiled(model, route):
    limits, arguments = ROUTES[route]
    if route == "cores":
        # Only on one core is its prior the model's, so that the reference applies.
        model = copy.copy(model)
        model.modes = None
    with contextlib.ExitStack() as stack:
        for name, value in limits.items():
            stack.enter_context(mock.patch(f"fastttkf.{name}", value))
        return fastttkf.compile(model, **arguments)


def closeness(twins):
    """Near is at most half as much error again, and variances within a factor of two."""
    distance, claims = np.mean(twins.distances), np.array(twins.claims or [1.0])
    if distance < 1e-8 and abs(claims - 1).max() < 1e-4:
        return "exact"
    return "near" if distance < 0.5 and 0.5 < claims.mean() < 2 else "wrong"


def played(habit, twins, told):
    twins.watched = True
    with cautions() as caught:
        try:
            habit(twins)
        except (fastttkf.InputError, fastttkf.Diverged):
            return "refused"
    return "cautioned" if told or caught else closeness(twins)


@functools.cache
def outcomes(kind, route, seed=0):
    """Return how each habit ended."""
    model, matrices = models.generate(kind, seed)
    with cautions() as caught:
        try:
            plan = compiled(model, route)
            fresh, settled = (habits.Twins(model, matrices, plan.filter(), seed) for _ in range(2))
            settled.run(SETTLING)
        except (fastttkf.InputError, fastttkf.Diverged):
            return dict.fromkeys(habits.HABITS, "refused")
    starts = {habit: copy.deepcopy(settled, {id(model): model}) for habit in habits.HABITS[1:]}
    starts[habits.start_up] = fresh
    return {habit: played(habit, twins, bool(caught)) for habit, twins in starts.items()}


def counts(route, seed=0):
    ends = (outcomes(kind, route, seed).values() for kind in models.KINDS)
    return collections.Counter(end for each in ends for end in each)


QUICK = ("auto", "auto, to 12,000 states", "steady", "tt, rank=2", "spectral", "dictionary")
EACH_ROUTE = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in ROUTES]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))]
MISSES = {
    ("auto, above that", 3): (
        "tt is honest about twice the exact error in gaps, which no large trial can see"
    ),
    ("tt, one Kronecker product", 3): (
        "it is honest about up to twice the exact error after two updates in one step"
    ),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("route", EACH_ROUTE)
def test_no_result_is_wrong_without_a_word(route, seed, request):
    if reason := MISSES.get((route, seed)):
        request.applymarker(pytest.mark.xfail(reason=reason))
    wrong = [
        (kind, habit.__name__)
        for kind in models.KINDS
        for habit, end in outcomes(kind, route, seed).items()
        if end == "wrong"
    ]
    assert not wrong


@pytest.mark.parametrize("seed", SEEDS)
def test_auto_is_exact_for_every_habit_of_a_general_model(seed):
    general = [kind for kind in models.KINDS if kind != "optics"]
    assert {end for kind in general for end in outcomes(kind, "auto", seed).values()} == {"exact"}


@pytest.mark.parametrize("route", EACH_ROUTE)
def test_a_route_does_not_get_by_on_cautions(route):
    found = counts(route)
    assert found["exact"] + found["near"] > found["cautioned"] / 4


def test_every_method_that_has_a_model_is_a_route():
    named = {arguments.get("method") for _, arguments in ROUTES.values()} - {None}
    assert named == {name for name, method in METHODS.items() if method.from_model}


if __name__ == "__main__":
    print("| Route |", " | ".join(OUTCOMES), "|")
    for name in ROUTES:
        print("|", name, "|", " | ".join(str(counts(name)[end]) for end in OUTCOMES), "|")
