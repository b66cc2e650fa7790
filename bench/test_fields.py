"""A large general model: a field on a grid, read by a few probes."""

import itertools
import time

import numpy as np
import pytest

import fastttkf
from bench import checking
from bench.conftest import duration
from bench.isolation import isolated
from fastttkf.methods.compiling import compile_untried
from tests import reference
from tests.fields import Field

PROBES, MEMBERS = 40, 40
# Of the noise's correlation, in cells: about the distance between the probes at 256×256.
LENGTH = 40.0
REACHES, INFLATIONS = (30, 45, 70), (1.0, 1.01)


class Ensemble:
    """The deterministic ensemble filter of Sakov and Oke, with a Gaussian taper."""

    def __init__(self, field, reach, inflation):
        self.field = field
        self.inflation = inflation
        self.rng = np.random.default_rng(1)
        # Smooth noise has few modes, and drawing only those saves most of a step's time.
        variances, modes = np.linalg.eigh(field.W)
        kept = variances > 1e-5 * variances.max()
        self.root = modes[:, kept] * np.sqrt(variances[kept])
        self.members = self.noise()
        grid = np.indices((field.size, field.size)).reshape(2, -1, 1)
        self.taper = np.exp(-0.5 * ((grid - grid[:, None, field.places, 0]) ** 2).sum(0) / reach**2)

    def noise(self):
        """One draw for each member, in columns, with a mean of zero."""
        modes = self.root.shape[1]
        white = self.rng.standard_normal((modes, modes, MEMBERS))
        white -= white.mean(axis=2, keepdims=True)
        return (self.root @ np.tensordot(self.root, white, 1)).reshape(-1, MEMBERS)

    def step(self, y):
        field, mean = self.field, self.members.mean(axis=1)
        spread = self.members - mean[:, None]
        if self.inflation != 1:
            spread *= self.inflation
            self.members = spread + mean[:, None]
        seen = spread[field.places]
        cross = self.taper * (spread @ (seen.T / (MEMBERS - 1)))
        S = cross[field.places] + field.R * np.eye(PROBES)
        self.members += cross @ np.linalg.solve(S, (y - mean[field.places])[:, None] - seen / 2)
        self.members = field.A @ self.members
        predicted = self.members.mean(axis=1)
        self.members += self.noise()
        return predicted


def error(running, states, ys):
    return np.mean((reference.run(running, ys)[50:-1] - states[51:]) ** 2)


def large_field(size):
    return Field(size, PROBES, length=LENGTH * size / 256)


def compiled(size):
    fastttkf.compile(Field(46, 2, decay=0.1).model(), "steady", excess=0)  # Loads the kernels.
    return checking.compiled_with_times(large_field(size).model())


@pytest.fixture(scope="module")
def results():
    return {size: isolated(compiled, size) for size in (128, 256)}


def test_compiling_a_field(results, note):
    seconds = {}
    for size, ((plan, building, trial), _, peak) in results.items():
        seconds[size] = building + trial
        note(
            f"{size}x{size} in {duration(seconds[size])} and {peak / 1e6:.0f} MB; the trial adds "
            f"{trial / building:.1%}, and {plan.details()['trial']}"
        )
    assert seconds[256] < min(120, 7 * seconds[128])
    assert trial <= building / 3
    assert results[256][2] < 2e9


def test_field_against_the_same_gain_in_numpy(results, gate):
    field, plan = large_field(256), results[256][0][0]
    running, K, y, x = plan.filter(), plan.gain.to_dense(), np.ones(PROBES), np.zeros(256**2)
    gate(lambda: running.step(y), lambda: field.A @ (x + K @ (y - x[field.places])), 1)


def test_field_against_a_localised_ensemble(results, gate, note):
    field, running = large_field(256), results[256][0][0].filter()
    training, record = field.record(110), field.record(250)
    reach, inflation = min(
        itertools.product(REACHES, INFLATIONS),
        key=lambda settings: error(Ensemble(field, *settings), *training),
    )
    ensemble = Ensemble(field, reach, inflation)
    ours = error(running, *record)
    theirs = error(ensemble, *record)
    blind = np.mean(record[0][51:] ** 2)
    note(
        f"error {ours:.4f}, the ensemble's {theirs:.4f} (reach {reach}, inflation {inflation}), "
        f"with no filter {blind:.4f}"
    )
    assert REACHES[0] < reach < REACHES[-1]
    assert ours <= blind / 2
    assert ours < theirs
    y = record[1][-1]
    gate(lambda: running.step(y), lambda: ensemble.step(y), 30, baseline_rounds=20)


@pytest.mark.parametrize("kind", ["dead", "bursts"])
def test_field_with_lost_probes(kind, note):
    field = Field(32, 24)
    (states, ys), plan = field.record(400), fastttkf.compile(field.model(), "steady")
    ys = field.knocked_out(kind, ys)
    A, C, Q, R = field.matrices()
    exact, running, start = reference.Kalman(A, C, Q, R, P0=Q), plan.filter(), time.perf_counter()
    ours, seconds = error(running, states, ys), (time.perf_counter() - start) / len(ys)
    best, plain = error(exact, states, ys), reference.run_gain(A, C, plan.gain.to_dense(), ys)
    claimed = running.variance(range(1024)) / exact.P.diagonal()
    note(
        f"{ours / best:.4f} of the exact filter's error, and with no innovation "
        f"{np.mean((plain[50:-1] - states[51:]) ** 2) / best:.2f}; variances {claimed.min():.3f} "
        f"to {claimed.max():.3f} of its; {duration(seconds)} a step"
    )
    assert ours < 1.04 * best


@pytest.mark.parametrize(("rank", "limit"), [(4, 1.5), (16, 1.15)])
def test_field_on_trains(rank, limit, note):
    field = Field(32)
    start = {"P0": fastttkf.kron(10 * field.W, field.W)}
    record = field.record(100, first=10**0.5 * field.noise(1)[0])
    exact = reference.Kalman(*field.matrices(), P0=start["P0"].to_dense())
    running = fastttkf.compile(field.model(**start), "tt", rank=rank).filter()
    ratio = error(running, *record) / error(exact, *record)
    large = compile_untried(Field(160).model(), "tt", rank=rank).details()["buffer_bytes"]
    note(f"{ratio:.2f} of the exact filter's error; 160x160 takes {large / 1e6:.0f} MB")
    assert ratio < limit
