"""Matrices that change with time, and statsmodels on them."""

import numpy as np

from tests import reference


def changing(rng, system, names, frames):
    """Return a stack of new matrices for each name."""
    (p, n), q = system["C"].shape, system["B"].shape[1]
    steps = [reference.random_system(rng, n, p, q) for _ in range(frames)]
    return {name: np.array([step[name] for step in steps]) for name in names}


def textbook(system, changes, ys, us):
    steps = [system | {name: each[k] for name, each in changes.items()} for k in range(len(ys))]
    return reference.statsmodels_filter(steps, ys, us, system["x0"], system["P0"])
