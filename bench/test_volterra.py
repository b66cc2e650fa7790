import copy
import itertools
import tracemalloc

import numpy as np
import pytest

from bench.conftest import by_width
from fastttkf.volterra import Volterra
from tests.systems import MIXER, PUBLISHED_MIXER, aperiodic_mixer, mixer, regressors, rmse

PRIOR, TOL = 1000.0, 0.1


def rounded(cores):
    cores = list(cores)
    for k in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k - 1 : k + 1] = cores[k - 1] @ r.T, q.T.reshape(-1, *cores[k].shape[1:])
    allowed = TOL**2 * np.sum(cores[0] ** 2) / (len(cores) - 1)
    for k in range(len(cores) - 1):
        u, s, vt = np.linalg.svd(cores[k].reshape(-1, cores[k].shape[2]), full_matrices=False)
        rank = max(1, np.sum(np.cumsum(s[::-1] ** 2) > allowed))
        cores[k] = u[:, :rank].reshape(len(cores[k]), -1, rank)
        cores[k + 1] = np.tensordot(s[:rank, None] * vt[:rank], cores[k + 1], 1)
    return cores


def added(first, weight, second):
    cores = []
    for a, b in zip(first, second, strict=True):
        core = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]))
        core[: len(a), :, : a.shape[2]], core[len(a) :, :, a.shape[2] :] = a, b
        cores.append(core)
    return [np.tensordot([[1, weight]], cores[0], 1), *cores[1:-1], cores[-1].sum(2, keepdims=True)]


def contracted(cores, row):
    result = np.ones(1)
    for core in cores:
        result = result @ (row @ core)
    return result[0]


class Paper:
    """The filter of Batselier, Chen and Wong (2017), written plainly in NumPy."""

    def __init__(self, noise, width=21, degree=7):
        self.noise, self.mean = noise, [np.zeros((1, width, 1))] * degree
        self.P = [np.eye(width).reshape(1, -1, 1) * PRIOR ** (1 / degree)] * degree

    def update(self, row, y):
        gain = [row @ core.reshape(len(core), len(row), len(row), -1) for core in self.P]
        s = contracted(gain, row) + self.noise
        self.mean = rounded(added(self.mean, (y - contracted(self.mean, row)) / s, gain))
        outer = [
            np.einsum("aib,cjd->acijbd", k, k).reshape(len(k) ** 2, -1, k.shape[2] ** 2)
            for k in gain
        ]
        self.P = rounded(added(self.P, -1 / s, outer))


def least_squares(rows, y, fresh):
    """The predictions of the best simple model, which is told that the true degree is 2."""
    pairs = np.triu_indices(rows.shape[1])
    known, asked = (r[:, pairs[0]] * r[:, pairs[1]] for r in (rows, fresh))
    return asked @ np.linalg.lstsq(known, y)[0]


@pytest.fixture(scope="module")
def aperiodic():
    """A record, and the paper's filter after its first 6000 samples."""
    u, clean, y = aperiodic_mixer(17)
    rows, theirs = regressors(u, 10), Paper(np.var(y - clean))
    for t in range(9, 6000):
        theirs.update(rows[t], y[t])
    return u, clean, y, rows, theirs


@pytest.mark.parametrize(
    ("method", "at_least"), [("tt", by_width(5, 5, 3)), ("dictionary", by_width(60, 60, 45))]
)
def test_step_on_aperiodic_input(aperiodic, method, at_least, gate, note):
    u, clean, y, rows, theirs = aperiodic
    papers = {"noise_var": theirs.noise, "prior_var": PRIOR} if method == "tt" else {}
    ours, theirs = (
        Volterra(**MIXER, method=method, **papers).fit(u[:6000], y[:6000]),
        copy.deepcopy(theirs),
    )
    predictions = {
        "ours": ours.simulate(u)[6000:],
        "the paper's filter": np.array([contracted(theirs.mean, row) for row in rows[6000:]]),
        "least squares of degree 2": least_squares(rows[9:6000], y[9:6000], rows[6000:]),
        "zero": 0.0,
    }
    errors = {name: rmse(each, clean[6000:]) for name, each in predictions.items()}
    note("RMSE: " + ", ".join(f"{name} {error:.3f}" for name, error in errors.items()))
    assert errors["ours"] <= 1.2 * errors["the paper's filter"]
    if method == "dictionary":
        assert max(ours.to_tt().ranks) >= 256
    samples = itertools.cycle(zip(u[6000:], y[6000:].tolist(), strict=True))
    pairs = itertools.cycle(zip(rows[6000:], y[6000:], strict=True))
    steps = (lambda: ours.update(*next(samples)), lambda: theirs.update(*next(pairs)))
    gate(*steps, at_least, rounds=1000, baseline_rounds=1000)


@pytest.mark.parametrize("snr", PUBLISHED_MIXER)
def test_accuracy_on_the_periodic_mixer(snr, note):
    u, clean, y = mixer(snr)
    papers = {"method": "tt", "noise_var": np.var(y - clean), "prior_var": PRIOR}
    default, chosen, given = (
        rmse(Volterra(**MIXER, **options).fit(u[:5900], y[:5900]).simulate(u)[5900:], clean[5900:])
        for options in ({}, {"method": "tt"}, papers)
    )
    mean = rmse(y[:5900].reshape(-1, 50).mean(axis=0), clean[:50])
    note(
        f"default {default:.4f}; tt {chosen:.4f}, and {given:.4f} with the paper's settings; "
        f"the mean over periods {mean:.4f}"
    )
    assert default <= min(PUBLISHED_MIXER[snr] / 5, 1.1 * mean)
    assert max(chosen, given) <= 1.2 * PUBLISHED_MIXER[snr]


def test_memory_is_flat_over_a_million_samples(note):
    u, clean, y = mixer(17)
    model, samples = Volterra(**MIXER), itertools.cycle(list(zip(u, y.tolist(), strict=True)))
    for sample in itertools.islice(samples, 6000):
        model.update(*sample)
    tracemalloc.start()
    for sample in itertools.islice(samples, 10**6):
        model.update(*sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    note(f"the heap grew by at most {peak} bytes")
    assert peak < 10_000
    assert rmse(model.simulate(u)[50:], clean[50:]) < PUBLISHED_MIXER[17]
