"""The jobs at which tensor trains are best, each against the filter that it would otherwise get."""

import itertools
import time

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.spatial
from threadpoolctl import threadpool_limits

import fastttkf
from bench.conftest import duration
from bench.isolation import isolated
from fastttkf import ao
from fastttkf.video import Completer
from fastttkf.volterra import Volterra
from tests import optics, regression
from tests.conftest import data  # noqa: F401
from tests.moving_sensors import along_modes, cube, slow_field
from tests.scenes import mean_error, moving_blob
from tests.systems import powers, regressors, rmse, wiener
from tools.thesis_filters import RankOne


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")  # The thesis's model lacks its wind.
@pytest.mark.parametrize("lenslets", [16, 32, 70])
def test_rank_one_against_the_thesis(lenslets, gate, note):
    air = {"air": optics.THESIS_AIR, "noise_std": optics.THESIS_NOISE}
    model = optics.telescope(np.ones((lenslets, lenslets)), **air)
    slopes, phases = ao.simulate(model, 60, layers=[(1, 0)])
    ours, theirs = fastttkf.compile(model, "tt", rank=1).filter(), RankOne(model)
    spectral = fastttkf.compile(model, "spectral").filter()
    errors = [
        optics.filtered_and_predicted(model, running, slopes, phases)[0]
        / optics.observable_error(model, phases, 0)
        for running in (ours, theirs, spectral)
    ]
    note("relative error {:.2g}, the thesis's {:.2g}, spectral's {:.2g}".format(*errors))
    assert errors[0] <= 1.1 * errors[1]
    y = slopes[-1]
    gate(lambda: ours.step(y), lambda: (theirs.update(y), theirs.predict()), 3, rounds=100)


def completing(shape, seen, frames, **options):
    """A step of van Koppen's filter that has taken some frames, and its error on those."""
    rng = np.random.default_rng(0)
    background, truths = moving_blob(rng, shape, frames)
    mask, completer = rng.random(shape) < seen, Completer(background, 20, method="tt", **options)
    error = mean_error([completer.step(frame, mask) for frame in truths], truths)
    following = itertools.cycle(truths)
    return lambda: completer.step(next(following), mask), error


def test_van_koppen_against_rounded_trains(gate, note):
    (ours, own), (theirs, other) = (
        completing((480, 720), 0.01, 3, **how) for how in ({}, {"state_rank": 30})
    )
    note(f"error {own:.4f}, with rounded trains {other:.4f}")
    assert own <= 1.05 * other
    gate(ours, theirs, 5, rounds=20, baseline_rounds=1)


def test_blocks_against_single_pixels(gate, note):
    (ours, own), (theirs, other) = (
        completing((128, 128), 0.05, 10, block=block) for block in (8, 1)
    )
    note(f"error {own:.4f}, one pixel at a time {other:.4f}")
    gate(ours, theirs, 1, rounds=40)


class Ensemble:
    """The deterministic ensemble filter of Sakov and Oke, with a Gaussian taper and inflation."""

    def __init__(self, field, members, radius, inflation):
        self.field, self.inflation, self.rng = field, inflation, np.random.default_rng(1)
        self.members = field.draws(self.rng, members, field.start)
        self.tapers = [
            scipy.linalg.toeplitz(np.exp(-0.5 * (np.arange(n) / radius) ** 2)) for n in field.modes
        ]
        self.members -= self.members.mean(axis=0)
        self.mean = np.zeros(self.members.shape[1])

    def update(self, places, y):
        field, count = self.field, len(self.members)
        columns = np.ravel_multi_index(places.T, field.modes)
        seen = self.members[:, columns]
        cross = (seen.T / (count - 1) @ self.members).reshape(-1, *field.modes)
        down, across, deep = (
            taper[index] for taper, index in zip(self.tapers, places.T, strict=True)
        )
        cross *= down[:, :, None, None]
        cross *= (across[:, :, None] * deep[:, None])[:, None]
        cross = cross.reshape(len(y), -1)
        S = cross[:, columns] + field.noise * np.eye(len(y))
        self.mean += np.linalg.solve(S, y - self.mean[columns]) @ cross
        turn = np.linalg.solve(S, seen.T)
        scipy.linalg.blas.dgemm(
            -0.5, cross.T, turn, self.inflation, self.members.T, overwrite_c=True
        )
        return self.mean

    def predict(self):
        field = self.field
        white = self.rng.standard_normal(
            (len(self.members), *(root.shape[1] for root in field.roots))
        )
        self.members = along_modes(field.A, self.members)
        self.members += along_modes(field.roots, np.sqrt(field.kick) * (white - white.mean(axis=0)))
        self.mean = along_modes(field.A, self.mean[None])[0]


def ensemble_error(field, seed, *settings, steps=80):
    rng, ensemble, errors = np.random.default_rng(seed), Ensemble(field, *settings), []
    paths = field.paths(rng, steps)
    for places, (_, y, state) in zip(paths, field.frames(rng, paths), strict=True):
        errors.append(np.mean((ensemble.update(places, y) - state) ** 2))
        ensemble.predict()
    return np.mean(errors[steps // 2 :]), ensemble


def test_moving_sensors_against_a_localised_ensemble(gate, note):
    field, steps = cube(48), 160
    grid = itertools.product([40], (10, 15, 22, 33), (1, 1.02))
    settings = min(grid, key=lambda each: ensemble_error(field, 1, *each, steps=50)[0])
    theirs, ensemble = ensemble_error(field, 0, *settings, steps=steps)

    rng = np.random.default_rng(0)
    paths = field.paths(rng, steps)
    running, errors = fastttkf.compile(field.model(paths[0]), "dictionary").filter(), []
    for C, y, state in field.frames(rng, paths):
        running.retune(C=C)
        errors.append([np.mean((running.update(y).to_dense() - state) ** 2), np.mean(state**2)])
        running.predict()
    ours, unfiltered = np.mean(errors[steps // 2 :], axis=0)
    note(f"error {ours:.4f}, unfiltered {unfiltered:.4f}; ensemble {theirs:.4f} with {settings}")
    assert ours < min(theirs, unfiltered / 2)
    gate(
        lambda: (running.retune(C=C), running.step(y)),
        lambda: (ensemble.update(paths[-1], y), ensemble.predict()),
        10,
        baseline_rounds=20,
    )


def against_batch(field, steps):
    error, variances, _ = field.against_batch(np.random.default_rng(0), steps, method="dictionary")
    return error, variances


@pytest.mark.parametrize("field", [lambda: cube(48), slow_field], ids=["48x48x48", "slow"])
def test_atoms_against_the_batch_solution(field, note):
    error, variances = against_batch(field(), 160)
    low, high = np.percentile(variances, [1, 99])
    note(f"{error:.3f} of the exact error; variances {variances.mean():.3f}, {low:.2f}-{high:.2f}")
    assert error <= 1.05
    assert variances.mean() == pytest.approx(1, abs=0.15)


def in_a_billion_cells():
    return against_batch(cube(1000), 40)


def test_a_billion_cells_fit_in_a_gigabyte(note):
    (error, variances), taken, peak = isolated(in_a_billion_cells)
    note(
        f"{error:.4f} times the exact error, variances {variances.min():.3f} to "
        f"{variances.max():.3f}; {peak / 1e6:.0f} MB and {duration(taken)} in all"
    )
    assert error <= 1.05
    assert abs(variances - 1).max() < 0.15
    assert peak < 1e9


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")  # One block is taken again and again.
@pytest.mark.parametrize("block", [1, 50])
def test_cores_against_numpy(block, gate):
    rng = np.random.default_rng(0)
    pieces, y = regression.legendre(rng.uniform(-1, 1, (block, 8))), rng.standard_normal(block)
    model = fastttkf.Model(1, regression.rows_of(pieces, 0, block), 0, 1e-3)
    ours = fastttkf.compile(model, "cores").filter()
    theirs = regression.NumPyCores(ours.mean.cores, 1e-3)
    gate(lambda: ours.step(y), lambda: theirs.step(pieces, y), 1.5, rounds=60)


class GaussianProcess:
    """A squared-exponential kernel with a length for each input, fitted to 2000 training rows."""

    def __init__(self, X, y):
        start = np.log([*[1.0] * X.shape[1], 1.0, 0.01])
        fit = scipy.optimize.minimize(self._cost, start, (X[:2000], y[:2000]), "L-BFGS-B", jac=True)
        *self.lengths, self.signal, self.noise = np.exp(fit.x)

    def _cost(self, logs, X, y):
        *self.lengths, self.signal, noise = np.exp(logs)
        K = self.kernel(X, X)
        root = scipy.linalg.cho_factor(K + noise * np.eye(len(y)))
        weights = scipy.linalg.cho_solve(root, y)
        slope = scipy.linalg.cho_solve(root, np.eye(len(y))) - np.outer(weights, weights)
        gradient = [np.vdot(slope * K, np.subtract.outer(z, z) ** 2) for z in (X / self.lengths).T]
        gradient += [np.vdot(slope, K), noise * np.trace(slope)]
        return y @ weights / 2 + np.log(root[0].diagonal()).sum(), np.array(gradient) / 2

    def kernel(self, X, Z):
        K = scipy.spatial.distance.cdist(X / self.lengths, Z / self.lengths, "sqeuclidean")
        K *= -0.5
        return np.multiply(np.exp(K, out=K), self.signal, out=K)

    def exact(self, X, y, tests):
        K = self.kernel(X, X)
        K.flat[:: len(K) + 1] += self.noise
        root = scipy.linalg.cho_factor(K.T, overwrite_a=True, check_finite=False)
        return self.kernel(tests, X) @ scipy.linalg.cho_solve(root, y, check_finite=False)

    def sparse(self, X, y, tests, count):
        """The subset of regressors, with the first rows as its inducing points."""
        cross = self.kernel(X, X[:count])
        gram = cross.T @ cross + self.noise * (cross[:count] + 1e-6 * np.eye(count))
        return self.kernel(tests, X[:count]) @ np.linalg.solve(gram, y @ cross)


def timed(function):
    start = time.perf_counter()
    return function(), duration(time.perf_counter() - start)


def test_kin40k_against_gaussian_processes(data, note):  # noqa: F811
    (X, y), (tests, truths) = regression.kin40k(data)
    process = GaussianProcess(X, y)
    with threadpool_limits(1):
        running, taken = timed(lambda: regression.learnt(regression.legendre(X), y, 50, 1e-4))
        others = {
            "exact, 12,000 rows": timed(lambda: process.exact(X[:12_000], y[:12_000], tests)),
            "exact, 24,000 rows": timed(lambda: process.exact(X[:24_000], y[:24_000], tests)),
            "sparse, 2550 points": timed(lambda: process.sparse(X, y, tests, 2550)),
        }
    means, variances = regression.forecasts(running, regression.legendre(tests))
    covered = np.mean((means - truths) ** 2 < 4 * variances)
    note(f"RMSE {rmse(means, truths):.4f} in {taken}, {covered:.1%} within two deviations")
    for name, (guesses, spent) in others.items():
        note(f"Gaussian process, {name}: RMSE {rmse(guesses, truths):.4f} in {spent}")
    assert rmse(means, truths) <= 0.07
    assert 0.9 <= covered <= 0.99


@pytest.mark.filterwarnings("ignore::fastttkf.Caution")
@pytest.mark.parametrize("system", ["wiener", "full rank"])
def test_volterra_cores_against_the_dictionary(system, note):
    rng = np.random.default_rng(0)
    u, clean = wiener(rng, 12_000, 20)
    memory, degree = (20, 5) if system == "wiener" else (8, 3)
    if system != "wiener":
        clean = powers(regressors(u, memory), degree) @ rng.standard_normal((memory + 1) ** degree)
        clean /= clean.std()
    y, errors = clean + 0.02 * rng.standard_normal(len(u)), {}
    for method in ("cores", "dictionary"):
        model = Volterra(memory=memory, degree=degree, method=method)
        with threadpool_limits(1):
            _, taken = timed(lambda model=model: model.fit(u[:10_000], y[:10_000]))
        errors[method] = rmse(model.simulate(u[9980:])[20:], clean[10_000:])
        note(f"{method}: RMSE {errors[method]:.4f}, fitted in {taken}")
    assert min(errors, key=errors.get) == ("cores" if system == "wiener" else "dictionary")
