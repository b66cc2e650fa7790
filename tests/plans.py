"""One small plan of each method and layout."""

import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fastttkf
from fastttkf import ao
from fastttkf.ao.simulation.scene import Scene
from tests import reference
from tests.optics import WIND, telescope
from tests.scenes import triangle
from tests.telescopes import Night, as_if_large


def _general(method, states=4, outputs=2, **options):
    system = reference.random_system(np.random.default_rng(0), states, outputs, inputs=1)
    system |= {"P0": None} if method == "steady" else {}
    return fastttkf.compile(fastttkf.Model(**system), method, **options)


def _selecting(**options):
    model = fastttkf.Model(0.9, 1, fastttkf.kron(triangle(2, 1), triangle(3, 1)), 0.5)
    return fastttkf.compile(model, "tt", **options)


def _sampled():
    C = scipy.sparse.eye_array(42, format="csr")[::4]
    return fastttkf.compile(
        fastttkf.Model(0.9, C, fastttkf.kron(triangle(6, 2), triangle(7, 2)), 0), "steady"
    )


def _two_stage():
    model = telescope(5, **WIND)
    return ao.identify(
        ao.simulate(model, 400)[0], model.valid, order=1, distance=1, transition_distance=1.5
    )


def _dictionary():
    row = fastttkf.kron([[1.0, 2.0]], [[0.5, -1.0, 0.25]])
    return fastttkf.compile(fastttkf.Model(1, row, 0.1, 0.5), "dictionary", rank=3)


def _atoms():
    rng = np.random.default_rng(0)
    A = fastttkf.kron(*(reference.stable(rng, n, 0.7) for n in (2, 3)))
    C = fastttkf.kron(rng.standard_normal((1, 2)), rng.standard_normal((2, 3)))
    model = fastttkf.Model(A, C, 0.5, [0.5, 1], B=np.ones((6, 1)), x0=1)
    return fastttkf.compile(model, "dictionary", rank=9)


def _cores():
    C = fastttkf.kron([[1.0, 0.5]], [[1.0, -1.0, 0.25], [1.0, 0.5, 0.5]], [[1.0, -0.5]])
    return fastttkf.compile(fastttkf.Model(1, C, 0.01, 1), "cores", rank=2)


def _controller(masks):
    return Night(Scene(4), frames=1500, fresh=50).learn(masks, limit=1e3)


def _layered():
    with as_if_large():
        plan = Night(Scene(12), frames=2000, fresh=50).learn(limit=1e3)
    assert plan.details()["map"].startswith("a layered")
    return plan


def _stencils():
    """A layout that is no longer learnt."""
    return fastttkf.load(Path(__file__).parent / "fixtures/v1/controller-stencils.plan.ttkf")


_MAKERS = {
    "dense": lambda: _general("dense"),
    "dense-covariance": lambda: _general("dense", states=12),
    "steady": lambda: _general("steady"),
    "steady-gaps": lambda: _general("steady", gap_rank=3),
    "steady-compressed": lambda: fastttkf.compile(telescope(9, **WIND)),
    "steady-banded": lambda: fastttkf.compile(telescope(16, **WIND)),
    "steady-block": _sampled,
    "steady-two-stage": _two_stage,
    "tt": lambda: _general("tt", rounding="rto"),
    "tt-block": lambda: _selecting(block=2),
    "tt-rows": lambda: _selecting(update="rows", rank=2),
    "tt-spread": lambda: _selecting(update="spread"),
    "tt-grids": lambda: fastttkf.compile(telescope(4, **WIND), "tt", rank=1),
    "tt-points": lambda: _selecting(update="kronecker", block=2),
    "spectral": lambda: fastttkf.compile(telescope(4, **WIND), "spectral"),
    "dictionary": _dictionary,
    "dictionary-atoms": _atoms,
    "cores": _cores,
    "controller": lambda: _controller(("valid", "actuators")),
    "controller-stencils": _stencils,
    "controller-guarded": lambda: _controller(("actuators",)),
    "controller-layered": _layered,
    "controller-modes": lambda: _controller(()),
}
NAMES = list(_MAKERS)
# A truncated conjugate-gradient solve in float32 repeats to about a thousandth, and never closer.
SOAK_LIMITS = dict.fromkeys(NAMES, 1e-3) | {"spectral": 1e-2}
# The plans that miss their limit, and why. tests/runtime/test_soak.py shows what does hold.
_SOAK_MISSES = {
    "cores": "with Q above 0 and rows that stay, its mean wanders where no row looks",
    "controller-layered": "it moves by 0.002 after the third repetition, and settles by the tenth",
}
SOAKED = [
    pytest.param(
        name, marks=pytest.mark.xfail(name in _SOAK_MISSES, reason=_SOAK_MISSES.get(name, ""))
    )
    for name in NAMES
]


@functools.cache
def small_plan(name):
    return _MAKERS[name]()


def measurements(plan, steps, seed=0):
    rng = np.random.default_rng(seed)
    return reference.with_gaps(rng, rng.standard_normal((steps, plan.outputs)), 0.3 / plan.outputs)


def soak(plan, steps, settled=3):
    """Run a repeating record, and return how far its last estimate moved after it had `settled`.

    A filter that neither drifts nor decays answers each repetition as it did the one before.
    """
    record, running, ends = measurements(plan, 1000), plan.filter(), []
    flat = np.zeros(plan.inputs) if plan.inputs else None
    for repetition in range(steps // 1000):
        for y in record:
            running.step(y, flat)
        if repetition in (settled - 1, steps // 1000 - 1):
            ends.append(np.array(running.mean, float))
    return np.linalg.norm(ends[1] - ends[0]) / np.linalg.norm(ends[0])
