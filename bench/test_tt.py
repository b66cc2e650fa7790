import numpy as np
import pytest
import teneva

import fastttkf
from bench.conftest import by_width, duration, seconds
from bench.isolation import isolated
from fastttkf import TT

FRAME = [5, 3, 2, 2, 2, 2, 2, 2, 2, 2, 2, 3, 3, 5]


def train(modes, rank):
    """A random train with decaying weights on its ranks, each as high as the modes allow."""
    rng = np.random.default_rng(0)
    ranks = [min(rank, np.prod(modes[:k]), np.prod(modes[k:])) for k in range(len(modes) + 1)]
    shapes = zip(map(int, ranks), modes, map(int, ranks[1:]), strict=False)
    return TT(rng.standard_normal(s) * 0.05 ** (np.arange(s[2]) / rank) for s in shapes)


@pytest.mark.parametrize(
    ("modes", "high", "low", "method", "at_least"),
    [
        pytest.param(FRAME, 50, 30, "svd", by_width(2, 2, 1.2), id="frame"),
        pytest.param([21] * 7, 15, 14, "svd", by_width(2.5, 2, 2), id="volterra"),
        pytest.param([4] * 10, 8, 4, "svd", 11, id="small"),
        pytest.param(FRAME, 50, 30, "rto", by_width(8, 6, 4), id="frame-rto"),
        pytest.param(FRAME, 50, 30, "otr", by_width(4, 3.5, 2), id="frame-otr"),
        pytest.param(FRAME, 50, 30, "tsr", by_width(4, 3.5, 2.5), id="frame-tsr"),
    ],
)
def test_rounding_against_teneva(modes, high, low, method, at_least, gate, note):
    x = train(modes, high)
    cores = [core.copy() for core in x.cores]
    results = x.round(low, method=method), TT(teneva.truncate(cores, r=low))
    ours, theirs = ((x - rounded).norm() / x.norm() for rounded in results)
    note(f"relative error {ours:.4f}, teneva's {theirs:.4f}")
    if method == "svd":
        assert ours <= 1.02 * theirs  # The two sweep in opposite directions.
    gate(lambda: x.round(low, method=method), lambda: teneva.truncate(cores, r=low), at_least)


def step_time(cores):
    rng = np.random.default_rng(0)
    turns = [np.linalg.qr(rng.standard_normal((2, 2)))[0] for _ in range(cores)]
    rows = [row / np.linalg.norm(row) for row in rng.standard_normal((cores, 1, 2))]
    model = fastttkf.Model(fastttkf.kron(0.95, *turns), fastttkf.kron(*rows), 0.1, 0.5)
    running = fastttkf.compile(model, "tt", rank=4, state_rank=8, tol=0).filter()
    return np.median(seconds(lambda: running.step(rng.standard_normal()), 400)[100:])


def test_time_is_linear_in_the_cores_and_a_billion_states_fit(note):
    times = {cores: step_time(cores) for cores in (14, 22, 30)}
    peak = isolated(step_time, 30)[2]
    steps = ", ".join(f"{duration(time)} with {cores} cores" for cores, time in times.items())
    note(f"{steps}; 2^30 states in {peak / 1e6:.0f} MB")
    assert peak < 500e6
    assert times[30] - times[22] < 1.5 * (times[22] - times[14])
