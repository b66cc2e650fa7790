import itertools
import tracemalloc

import numpy as np
import pytest

from fastttkf import TT
from fastttkf.volterra import Volterra
from tests.systems import MIXER, PUBLISHED_MIXER, mixer, regressors, rmse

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


@pytest.mark.parametrize(("method", "at_least"), [("tt", 5), ("dictionary", 50)])
def test_step_on_the_mixer(method, at_least, gate, note):
    u, clean, y = mixer(17)
    rows, noise = regressors(u, 10), np.var(y - clean)
    ours, theirs = Volterra(**MIXER, method=method, noise_var=noise, prior_var=PRIOR), Paper(noise)
    ours.update(u[:5900], y[:5900])
    for t in range(9, 5900):
        theirs.update(rows[t], y[t])
    plain = rmse(np.array([contracted(theirs.mean, row) for row in rows[-100:]]), clean[-100:])
    note(
        f"RMSE {rmse(ours.simulate(u)[-100:], clean[-100:]):.3f}, the "
        f"baseline's {plain:.3f}; ranks {max(ours.to_tt().ranks)} and {max(TT(theirs.mean).ranks)}"
    )
    samples = itertools.cycle(zip(u[5900:], y[5900:].tolist(), strict=True))
    pairs = itertools.cycle(zip(rows[5900:], y[5900:], strict=True))
    steps = (lambda: ours.update(*next(samples)), lambda: theirs.update(*next(pairs)))
    gate(*steps, at_least, rounds=1000, baseline_rounds=1000)


@pytest.mark.parametrize("snr", PUBLISHED_MIXER)
def test_accuracy_on_the_mixer(snr, note):
    u, clean, y = mixer(snr)
    papers = {"method": "tt", "noise_var": np.var(y - clean), "prior_var": PRIOR}
    default, chosen, given = (
        rmse(Volterra(**MIXER, **options).fit(u[:5900], y[:5900]).simulate(u)[5900:], clean[5900:])
        for options in ({}, {"method": "tt"}, papers)
    )
    note(f"default {default:.4f}; tt {chosen:.4f}, and {given:.4f} with the paper's settings")
    assert default <= PUBLISHED_MIXER[snr] / 5
    assert max(chosen, given) <= 1.2 * PUBLISHED_MIXER[snr]


def test_memory_is_flat_over_a_million_samples(note):
    u, _, y = mixer(17)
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
    assert (model.simulate(u, return_variance=True)[1] > 0).all()
