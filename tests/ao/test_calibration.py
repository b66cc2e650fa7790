"""`ao.identify` on the slopes of a sensor that is not ideal."""

import tracemalloc

import numpy as np
import pytest

import fastttkf
from fastttkf import Caution, InputError, ao
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.identification import calibration
from fastttkf.identification import regression
from tests import reference
from tests.ao.marks import slow
from tests.optics import prediction_error, telescope
from tests.telescopes import kapao, keck

MODEL = telescope(10, 20, wind_x=0.4, wind_y=0.2)


@pytest.fixture(scope="module")
def sky():
    """Slopes and phases to learn from, and others to judge on."""
    return *ao.simulate(MODEL, 4000), *ao.simulate(MODEL, 400, seed=1)


def error(sky, sense, known=False, **options):
    plan = ao.identify(sense(sky[0]), MODEL.valid, sky[1] if known else None, **options)
    return prediction_error(MODEL, sky[3], reference.run(plan.filter(), sense(sky[2])))


@pytest.fixture(scope="module", params=[False, True])
def known(request):
    """Whether the true phases are given."""
    return request.param


@pytest.fixture(scope="module")
def ideal_error(sky, known):
    return error(sky, lambda slopes: slopes, known)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "scatter"), [(0.3, 0), (1, 0), (0, 0.2), (5, 0.2)])
def test_offsets_and_unequal_gains_cost_little(sky, rng, offset, scatter, known, ideal_error):
    offsets, gains = rng.standard_normal((2, MODEL.outputs)) * [[offset * sky[0].std()], [scatter]]
    faulty = error(sky, lambda slopes: slopes * (1 + gains) + offsets, known)
    assert faulty < 1.25 * ideal_error


@pytest.mark.parametrize(
    ("scatter", "tilt", "share"), [(0, 0, 0.02), (0.1, 0, 0.15), (0.3, 0, 0.5), (0, 0.3, 1.1)]
)
def test_found_offsets_leave_less_phase_than_the_mean_does(sky, rng, scatter, tilt, share):
    sensor = Sensor(MODEL.valid)
    to_phase = np.linalg.pinv(sensor.slope_matrix().toarray(), 1e-3)[sensor.in_pupil]
    offsets = sky[0].std() * (tilt + scatter * rng.standard_normal(MODEL.outputs))
    left = []
    for slopes in np.split(sky[0] + offsets, 4):
        found = calibration.estimate(regression.Record("slopes", slopes), None, sensor, 1000)
        left.append(
            [(to_phase @ (o - offsets)).var() for o in (found.offsets, slopes.mean(axis=0))]
        )
    ours, by_hand = np.mean(left, axis=0)
    assert ours < share * by_hand


def test_offsets_are_taken_from_a_memory_map_without_a_copy(sky, tmp_path, monkeypatch):
    np.save(tmp_path / "slopes.npy", sky[0] + 5 * sky[0].std())
    mapped = np.load(tmp_path / "slopes.npy", mmap_mode="r")
    monkeypatch.setattr(regression, "_PIECE", 2**13)
    tracemalloc.start()
    record = regression.Record("slopes", mapped)
    ideal = calibration.estimate(record, None, Sensor(MODEL.valid), 4000).removed(record)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 3
    assert abs(ideal.means).max() < 0.3 * sky[0].std()


@pytest.mark.parametrize(
    "settings", [slow({}), {"order": 1, "distance": 1.5, "transition_distance": 1.5}], ids=str
)
def test_the_calibration_is_stored_with_the_plan(sky, settings, tmp_path):
    plan = ao.identify(sky[0] + np.arange(MODEL.outputs), MODEL.valid, **settings)
    plan.save(tmp_path / "plan.ttkf")
    loaded = fastttkf.load(tmp_path / "plan.ttkf")
    np.testing.assert_array_equal(*(each.filter().step(sky[2][0]) for each in (plan, loaded)))


@pytest.mark.parametrize(
    ("sense", "named"),
    [
        (lambda both: both * [[1], [-1]], "have one axis flipped"),
        (lambda both: both[:, ::-1], "have x and y swapped;"),
        (lambda both: both[:, ::-1] * [[-1], [1]], "swapped, and one axis flipped"),
        (lambda both: both.mT, "interleaved;"),
    ],
)
def test_other_axes_are_named(sky, sense, named):
    with pytest.raises(InputError, match=named):
        ao.identify(sense(sky[0].reshape(4000, 2, -1)).reshape(4000, -1), MODEL.valid)


@pytest.mark.slow
def test_losing_to_the_last_frame_is_said(rng):
    wandering = rng.standard_normal((1500, MODEL.outputs)).cumsum(axis=0)
    with pytest.warns(Caution, match="repeating the last frame"):
        ao.identify(wandering, MODEL.valid)


@pytest.mark.slow
@pytest.mark.parametrize(("read", "valid"), [(kapao, ao.pupil(11)), (keck, [[1]])])
def test_real_records_give_plans_that_beat_the_last_frame(data, read, valid, request):
    found = ao.identify(read(data), valid).details()
    assert found["held_out_error"] < found["last_frame_error"]
    reason = "it leaves 0.72: one lenslet says too little of A"
    request.applymarker(pytest.mark.xfail(read is keck, reason=reason))
    assert found["held_out_error"] < 0.7 * found["last_frame_error"]
