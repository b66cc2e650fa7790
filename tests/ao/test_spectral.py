import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import ao
from tests import optics, reference
from tests.allocation import assert_allocates_nothing
from tests.ao.marks import slow
from tests.optics import AIR, THESIS_AIR, THESIS_NOISE, WIND, InformationFilter, telescope

PUPILS = {"square": np.ones((19, 19)), "round": ao.pupil(22, 0.28)}


def spectral(model, **options):
    return fastttkf.compile(model, method="spectral", **options).filter()


def errors_over_dense(model, record):
    ours = optics.filtered_and_predicted(model, spectral(model), *record)
    return ours / optics.filtered_and_predicted(model, InformationFilter(model, 30), *record)


@pytest.mark.slow
@pytest.mark.parametrize("pupil", PUPILS)
@pytest.mark.parametrize(
    ("noise", "limit"),
    [({"snr": 10}, 1.10), ({"snr": 20}, 1.10), ({"noise_std": THESIS_NOISE}, 1.25)],
    ids=["10dB", "20dB", "thesis"],
)
def test_spectral_is_near_the_dense_filter(pupil, noise, limit):
    model = telescope(PUPILS[pupil], air=THESIS_AIR, **noise)
    assert errors_over_dense(model, ao.simulate(model, 200, layers=[(1, 0)])).max() <= limit


@pytest.mark.parametrize("pupil", ["square", slow("round")])
@pytest.mark.parametrize(("x", "y"), [(0.5, 0.25), slow(-0.1, 0.15), slow(0.6, -1.3)])
def test_spectral_is_near_the_dense_filter_with_wind(pupil, x, y):
    model = telescope(PUPILS[pupil], wind_x=x, wind_y=y)
    assert errors_over_dense(model, ao.simulate(model, 200)).max() <= 1.25


@pytest.mark.slow
@pytest.mark.parametrize("pupil", PUPILS)
def test_whole_lenslets_of_wind_are_predicted_near_the_dense_filter(pupil):
    model = telescope(PUPILS[pupil], wind_x=1)
    assert errors_over_dense(model, ao.simulate(model, 200))[1] <= 1.25


@pytest.mark.slow
@pytest.mark.parametrize("wind", [{}, WIND], ids=["still", "windy"])
def test_retuned_filter_follows_a_dense_filter_that_is_told_the_same(rng, wind):
    noise, valid = ao.slope_noise(20, **AIR), ao.pupil(18, 0.28)
    change = {"r0": AIR["r0"] / 2, "noise_std": 3 * noise}
    models = telescope(valid, noise_std=noise, **wind), telescope(valid, **change, **wind)
    ours, theirs = spectral(models[0]), InformationFilter(models[0])
    for half, model in enumerate(models):
        slopes, phases = (
            part[100 * half :][:100] for part in ao.simulate(model, 200, layers=[(0.5, 0.25)])
        )
        slopes[np.tile(rng.random((100, valid.sum())) < 0.05, 2)] = np.nan
        errors = [optics.filtered_and_predicted(model, f, slopes, phases) for f in (ours, theirs)]
        assert (errors[0] / errors[1]).max() <= 1.15
        ours.retune(**change)
        theirs.tell(models[1])


def test_retune_equals_compiling_with_the_new_numbers_and_keeps_the_state(rng, tmp_path):
    fastttkf.compile(telescope(8), method="spectral").save(tmp_path / "plan.ttkf")
    ours, y = (
        fastttkf.load(tmp_path / "plan.ttkf").filter(),
        rng.standard_normal(telescope(8).outputs),
    )
    ours.retune(L0=10, decay=0.95, **WIND)
    ours.retune(noise_std=0.01)
    theirs = spectral(telescope(8))
    theirs.swap(
        fastttkf.compile(telescope(8, L0=10, decay=0.95, noise_std=0.01, **WIND), "spectral")
    )
    assert_array_equal(ours.step(y), theirs.step(y))
    for bad, message in (
        ({"r0": -1}, "r0 is -1"),
        ({"seeing": 1}, "not seeing"),
        ({"decay2": -0.1}, "AR-2"),
    ):
        with pytest.raises(fastttkf.InputError, match=message):
            ours.retune(**bad)
    assert_array_equal(ours.step(y), theirs.step(y))


def test_variance_errs_on_the_high_side_and_grows_without_light():
    model = telescope(PUPILS["square"])
    ours, theirs, y = spectral(model), InformationFilter(model), np.zeros(model.outputs)
    for _ in range(20):
        ours.step(y)
        theirs.step(y)
    lit = ours.variance(range(400))
    # A diagonal cannot say what the slopes tell of the piston, which is most of this variance.
    assert (theirs.P.diagonal() <= lit).all()
    assert (lit <= 2 * theirs.P.diagonal()).all()
    assert_array_equal(ours.step(y * np.nan), 0)
    assert (ours.variance(range(400)) > lit).all()


@pytest.mark.slow
@pytest.mark.parametrize("wind", [{}, WIND], ids=["still", "windy"])
def test_second_order_model_is_stationary_and_all_methods_agree(wind):
    model = telescope(12, decay=1.4, decay2=-0.42, **wind)
    A, Q, P0 = (matrix.to_dense() for matrix in (model.A, model.Q, model.P0))
    assert np.linalg.eigvalsh(Q).min() > -1e-9
    if not wind:
        assert_allclose(A, np.kron([[1.4, -0.42], [1, 0]], np.eye(169)))
        assert_allclose(A @ P0 @ A.T + Q, P0, atol=1e-8)
    slopes, phases = ao.simulate(model, 200, layers=[(0.5, 0.25)])
    dense, steady, ours = (
        optics.prediction_error(
            model, phases, reference.run(fastttkf.compile(model, method).filter(), slopes)
        )
        for method in ("dense", "steady", "spectral")
    )
    assert steady <= 1.05 * dense
    assert ours <= 1.25 * dense


def test_second_order_model_is_predicted_near_the_dense_filter():
    model = telescope(8, decay=1.4, decay2=-0.42, **WIND)
    slopes, phases = ao.simulate(model, 200)
    ours, dense = (
        optics.prediction_error(model, phases, reference.run(running, slopes))
        for running in (spectral(model), InformationFilter(model, 30))
    )
    assert ours <= 1.25 * dense


def test_spectral_step_allocates_nothing(rng):
    model = telescope(30, **WIND)
    running, y = spectral(model), reference.with_gaps(rng, rng.standard_normal(model.outputs))
    assert_allocates_nothing(lambda: running.step(y))


def test_only_adaptive_optics_has_a_spectrum_and_the_largest_gets_it_unasked():
    with pytest.raises(fastttkf.InputError, match="needs an adaptive-optics model"):
        spectral(fastttkf.Model(1, 1, 1, 1))
    assert fastttkf.compile(telescope(120)).method == "spectral"
