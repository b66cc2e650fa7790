import hcipy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastttkf
from fastttkf import ao
from fastttkf.runtime import container
from tests import reference
from tests.allocation import assert_allocates_nothing
from tests.optics import AIR, WIND, drift, fried_slopes, prediction_error, telescope


def error_over_dense(model, plan, slopes, phases):
    A, C = model.A.to_sparse(), model.C.to_sparse()
    gain = reference.iterated_gain(
        A, C, model.Q.to_dense(), model.R.values, model.P0.to_dense(), 25
    )
    dense = prediction_error(model, phases, reference.run_gain(A, C, gain, slopes))
    return prediction_error(model, phases, reference.run(plan.filter(), slopes)) / dense


@pytest.fixture(scope="module")
def compiled():
    model = telescope(20, **WIND)
    return model, fastttkf.compile(model)


@pytest.mark.slow
def test_compressed_gain_is_within_five_percent_of_the_dense_gain(compiled):
    model, plan = compiled
    assert plan.method == "steady"
    assert plan.nbytes < plan.details()["dense_gain_bytes"] / 5
    assert error_over_dense(model, plan, *ao.simulate(model, 600)) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dropped", "tolerance"), [("gain_band0", 1e-5), ("one_unit", 1e-4)], ids=["bands", "rounding"]
)
def test_quick_forms_of_the_gain_give_what_the_plain_ones_do(
    compiled, dropped, tolerance, tmp_path
):
    model, plan = compiled
    plan.save(path := tmp_path / "plan.ttkf")
    header, arrays = container.read(path)
    del (arrays if dropped in arrays else header["settings"])[dropped]
    container.write(path, header, arrays)
    slopes = ao.simulate(model, 50)[0]
    quick, plain = (reference.run(each.filter(), slopes) for each in (plan, fastttkf.load(path)))
    assert 0 < abs(quick - plain).max() < tolerance * abs(plain).max()


@pytest.mark.slow
def test_missing_slopes_are_left_out_and_the_rest_used(compiled, rng):
    model, plan = compiled
    slopes, phases = ao.simulate(model, 400)
    assert error_over_dense(model, plan, reference.with_gaps(rng, slopes, 0.05), phases) < 1.05


@pytest.mark.slow
def test_slopes_may_come_as_two_rows_but_not_two_columns(compiled, rng):
    plan = compiled[1]
    y = rng.standard_normal((2, plan.outputs // 2))
    assert_array_equal(plan.filter().step(y), plan.filter().step(y.ravel()))
    with pytest.raises(fastttkf.InputError, match=r"or the shape \(2, "):
        plan.filter().step(y.T)


@pytest.mark.slow
def test_steady_step_allocates_nothing(compiled, rng):
    running, y = compiled[1].filter(), rng.standard_normal(compiled[1].outputs)
    assert_allocates_nothing(lambda: running.step(y))


@pytest.mark.slow
def test_keck_pupil_with_turbulence_from_hcipy(data, rng):
    valid = np.loadtxt(data / "keckValidSubapMap.txt") > 0
    # HCIPy's screen is twice as fine as the lenslets, and moves by whole points of its own.
    grid = hcipy.make_pupil_grid(41, 41 * AIR["pitch"] / 2)
    strength = hcipy.Cn_squared_from_fried_parameter(AIR["r0"], 1.0)
    layer = hcipy.InfiniteAtmosphericLayer(
        grid, strength, AIR["L0"], np.array([-0.25, 0.25]), seed=1
    )
    frames = []
    for step in range(400):
        layer.t = step
        frames.append(np.array(layer.phase_for(1.0).shaped[::2, ::2]))
    phases = np.array(frames)
    down, across = drift(phases[0], phases[2], 1)
    model = telescope(valid, snr=20, wind_x=across / 2, wind_y=down / 2)
    slopes = fried_slopes(phases, valid) + rng.normal(0, ao.slope_noise(20, **AIR), (400, 608))
    plan = fastttkf.compile(model)
    assert error_over_dense(model, plan, slopes, phases) < 1.05
    ours = prediction_error(model, phases, reference.run(plan.filter(), slopes))
    assert ours < prediction_error(model, phases, phases) / 2  # A perfect sensor, one frame late.


def test_gain_of_a_small_pupil_is_within_five_percent_of_the_dense_gain():
    model = telescope(8, **WIND)
    plan = fastttkf.compile(model, "steady")
    assert error_over_dense(model, plan, *ao.simulate(model, 300)) < 1.05
