"""Method tt with one Kronecker product for its covariance."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from fastttkf import ao, kron
from fastttkf.methods.compiling import compile_untried
from fastttkf.video import Completer
from tests import optics, reference
from tests.scenes import mean_error, moving_blob
from tools.thesis_filters import RankOne

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fastttkf.Caution")]
MODES = (3, 5)


def filter_of(system, **options):
    model = fastttkf.Model(**system, modes=MODES)
    return compile_untried(model, "tt", update="kronecker", **options).filter()


def twin_of(system):
    model = fastttkf.Model(**system, modes=MODES)
    matrices = {name: getattr(model, name).to_dense() for name in system.keys() - {"x0"}}
    return reference.Kalman(**matrices, x0=model.x0)


def system_of(rng, C, R):
    system = {"A": kron(*(reference.stable(rng, n) for n in MODES)), "C": C, "R": R}
    system |= {name: kron(*(reference.covariance(rng, n) for n in MODES)) for name in ("Q", "P0")}
    inputs = {"B": rng.standard_normal((15, 2)), "D": rng.standard_normal((C.shape[0], 2))}
    return system | inputs | {"x0": rng.standard_normal(15)}


def traces(P, modes):
    blocks = P.reshape(*modes, *modes)
    return np.einsum("ijkj->ik", blocks), np.einsum("ijil->jl", blocks)


def on_a_grid(rng):
    return system_of(rng, kron(rng.standard_normal((2, 3)), rng.standard_normal((3, 5))), 0)


def at_points(rng):
    C = scipy.sparse.eye_array(15, format="csr")[[7, 1, 14, 3, 8, 0]] * rng.normal(size=(6, 1))
    return system_of(rng, C, rng.uniform(0.1, 1, 6))


@pytest.mark.parametrize("lost", [[], [1], [0, 4, 5]])
@pytest.mark.parametrize("sensor", [on_a_grid, at_points])
def test_the_first_mean_is_exact_where_the_innovations_are_a_product(rng, sensor, lost):
    system = sensor(rng)
    ours, theirs = filter_of(system, block=6), twin_of(system)
    y, u = rng.standard_normal(6), rng.standard_normal(2)
    y[lost] = np.nan
    innovation = y - theirs.C @ theirs.x - theirs.D @ u
    assert_allclose(ours.step(y, u), theirs.step(y, u), atol=2e-3 if lost else 1e-6)
    assert_allclose(ours.innovation, innovation)


@pytest.mark.parametrize("sensor", [on_a_grid, at_points])
def test_an_update_keeps_the_partial_traces_of_the_whitened_covariance(rng, sensor):
    system = sensor(rng)
    ours, theirs = filter_of(system, block=6), twin_of(system)
    white = np.linalg.inv(np.linalg.cholesky(theirs.P))
    ours.update(np.zeros(6)), theirs.update(np.zeros(6))
    found, exact = (
        traces(white @ P @ white.T, MODES) for P in (ours.covariance.to_dense(), theirs.P)
    )
    for a, b in zip(found, exact, strict=True):
        assert_allclose(a, b, atol=1e-7)


def test_a_prediction_keeps_the_partial_traces(rng):
    system = on_a_grid(rng)
    ours, theirs = filter_of(system), twin_of(system)
    ours.predict(), theirs.predict()
    for a, b in zip(
        traces(ours.covariance.to_dense(), MODES), traces(theirs.P, MODES), strict=True
    ):
        assert_allclose(a, b)


@pytest.mark.parametrize("sensor", [on_a_grid, at_points])
def test_a_retuned_sensor_acts_as_one_that_was_compiled(rng, sensor):
    first, second = sensor(rng), sensor(rng) | {"R": 0.3}
    moved, direct = filter_of(first), filter_of(first | {"C": second["C"], "R": 0.3})
    moved.retune(C=second["C"], R=0.3)
    for y in rng.standard_normal((3, 6)):
        assert_allclose(moved.step(y), np.array(direct.step(y)))


@pytest.mark.parametrize("scale", [1e-40, 1e40])
@pytest.mark.parametrize("sensor", [on_a_grid, at_points])
def test_the_unit_does_not_matter(rng, sensor, scale):
    system = sensor(rng) | {"R": 0.2}
    scaled = system | {name: system[name] * scale**2 for name in ("Q", "R", "P0")}
    plain, other = filter_of(system), filter_of(scaled | {"x0": system["x0"] * scale})
    for y in reference.with_gaps(rng, rng.standard_normal((20, 6))):
        assert_allclose(np.array(other.step(y * scale)) / scale, plain.step(y), atol=1e-3)


@pytest.mark.parametrize("sensor", [on_a_grid, at_points])
def test_a_state_that_is_known_ignores_its_measurements(rng, sensor):
    system = sensor(rng) | {"A": 1, "Q": 0, "P0": 0, "R": 0}
    assert_allclose(filter_of(system).step(np.ones(6)), system["x0"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.random.default_rng(0).normal(size=(15, 15))}, "A to be one Kronecker"),
        ({"C": np.ones((6, 15))}, "kron\\(C1, C2\\)"),
        ({"R": np.arange(1, 7)}, "scalar R"),
    ],
)
def test_other_models_are_refused(rng, change, words):
    with pytest.raises(fastttkf.InputError, match=words):
        filter_of(on_a_grid(rng) | change)


@pytest.mark.parametrize(
    "conditions", [{}, optics.WIND, {"decay": 1.4, "decay2": -0.5, "wind_x": -1.3, "wind_y": 0.2}]
)
def test_a_telescope_has_the_factors_of_its_matrices(rng, conditions):
    order = np.where(ao.pupil(4), 0, -1)
    order[order == 0] = rng.permutation(12)
    model = optics.telescope(order, **conditions)
    factors = model.hints.factors()
    assert_allclose(np.kron(*factors.A), model.A.to_dense(), atol=1e-12)
    C = np.vstack(list(itertools.starmap(np.kron, zip(*factors.C, strict=True))))
    assert_allclose(C[factors.places], model.C.to_dense())
    for name in ("Q", "P0"):
        whole = (np.kron(*getattr(factors, name)), getattr(model, name).to_dense())
        for ours, true in zip(*(traces(P, model.modes) for P in whole), strict=True):
            assert_allclose(ours, true, atol=1e-8 * abs(true).max())


@pytest.mark.parametrize("noise", [{"noise_std": optics.THESIS_NOISE}, {"snr": 10}], ids=str)
@pytest.mark.parametrize("lenslets", [7, 16, pytest.param(33, marks=pytest.mark.slow)])
def test_rank_one_is_no_worse_than_the_thesis(lenslets, noise):
    model = optics.telescope(np.ones((lenslets,) * 2), air=optics.THESIS_AIR, **noise)
    record = ao.simulate(model, 60, layers=[(1, 0)])
    ours, theirs = (
        optics.filtered_and_predicted(model, running, *record)[0]
        for running in (fastttkf.compile(model, "tt", rank=1).filter(), RankOne(model))
    )
    assert ours < 1.1 * theirs


@pytest.mark.parametrize(("wind", "limit"), [({}, 2), (optics.WIND, 4)])
@pytest.mark.parametrize("snr", [0, 20, 60])
def test_a_round_pupil_with_gaps_keeps_to_the_limit_in_the_manual(rng, snr, wind, limit):
    model = optics.telescope(12, snr, **wind)
    slopes, phases = ao.simulate(model, 200)
    slopes = reference.with_gaps(rng, slopes, 0.05)
    ours, exact = (
        optics.filtered_and_predicted(
            model, fastttkf.compile(model, **how).filter(), slopes, phases
        )
        for how in ({"method": "tt", "rank": 1}, {"method": "dense"})
    )
    assert ours[1] < limit * exact[1]


def test_a_telescope_of_the_thesis_size_compiles_from_the_command_line(shell, tmp_path):
    optics.telescope(np.ones((70, 70))).save(tmp_path / "model.npz")
    shell("compile", tmp_path / "model.npz", "--method", "tt", "--rank", 1, "-o", tmp_path / "p")
    assert fastttkf.load(tmp_path / "p").details()["update"] == "kronecker"


def test_the_variances_of_a_telescope_come_with_a_word():
    running = fastttkf.compile(optics.telescope(4), "tt", rank=1).filter()
    with pytest.warns(fastttkf.Caution, match="such as the piston"):
        running.variance([0])


def test_an_option_of_the_rounded_forms_gets_a_word():
    with pytest.warns(fastttkf.Caution, match="uses no state_rank"):
        fastttkf.compile(optics.telescope(4), "tt", rank=1, state_rank=2)


@pytest.mark.parametrize("block", [1, 8])
def test_video_is_as_good_as_with_the_rounded_trains(rng, block):
    background, frames = moving_blob(rng, (24, 32), 12)
    mask = rng.random((24, 32)) < 0.1
    on_trains = functools.partial(Completer, background, 6, method="tt")
    whole, rounded = (
        mean_error([completer.step(frame, mask) for frame in frames], frames)
        for completer in (on_trains(block=block), on_trains(state_rank=30))
    )
    assert whole < 1.05 * rounded
