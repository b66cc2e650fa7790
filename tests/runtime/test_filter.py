import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.runtime.compiled import parts_of
from tests import plans, reference
from tests.allocation import assert_allocates_nothing
from tests.optics import telescope


@pytest.fixture(params=["dense", "steady", "tt"])
def plan(request, rng):
    model = fastttkf.Model(**reference.random_system(rng, 6, 4, inputs=1))
    return fastttkf.compile(model, method=request.param)


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (np.ones(5), None, "has 5 values but the model has 4 outputs"),
        (1.0, None, "has 1 value but"),
        (np.ones((2, 2)), None, "has 2x2 but"),
        ([1, 2, np.inf, 4], None, "infinity at index 2"),
        (np.ones(4) * 1j, None, "complex"),
        (object(), None, "Python objects"),
        (np.ones(4), [np.nan], "input u holds NaN"),
        (np.ones(4), [1, 2], "has 2 values but the model has 1 input"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(plan, y, u, message):
    running, untouched = plan.filter(), plan.filter()
    with pytest.raises(fastttkf.InputError, match=message):
        running.step(y, u)
    assert_array_equal(running.predict(), untouched.predict())
    assert_array_equal(running.step(np.ones(4)), untouched.step(np.ones(4)))


def test_mean_is_a_read_only_view_that_the_next_call_overwrites(plan):
    running = plan.filter()
    first = running.step(np.ones(4))
    assert_array_equal(first, running.step(np.zeros(4)))
    assert_allclose(running.values([0, -1]), np.asarray(running.mean)[[0, -1]])
    with pytest.raises(ValueError, match="read-only"):
        (first.cores[0] if plan.method == "tt" else first)[0] = 1
    with pytest.raises(fastttkf.InputError, match="index 6 is outside"):
        running.variance([6])


def test_masked_entries_are_missing(plan):
    masked = np.ma.masked_array([1.0, 2, 3, 4], [0, 1, 0, 0])
    assert_array_equal(plan.filter().step(masked), plan.filter().step([1, np.nan, 3, 4]))


@pytest.mark.parametrize("method", ["dense", "steady", "tt"])
def test_overflow_raises_diverged_and_keeps_the_last_state(method):
    running = fastttkf.compile(fastttkf.Model(1e3, 1, 1, 1, x0=1), method=method).filter()
    with pytest.raises(fastttkf.Diverged, match="finite"):
        reference.run(running, np.full(200, np.nan))
    assert np.isfinite(np.asarray(running.mean)).all()


def test_plan_survives_a_file_and_a_pickle(plan, tmp_path):
    plan.save(tmp_path / "plan.ttkf")
    for copy in (fastttkf.load(tmp_path / "plan.ttkf"), pickle.loads(pickle.dumps(plan))):
        assert copy.report() == plan.report()
        assert_array_equal(copy.filter().step(np.ones(4)), plan.filter().step(np.ones(4)))


def test_any_changed_or_lost_byte_of_a_plan_is_noticed(plan, tmp_path):
    path = tmp_path / "plan.ttkf"
    plan.save(path)
    whole = path.read_bytes()
    for place in [*range(40), *range(40, len(whole), 37)]:
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            with pytest.raises(fastttkf.InputError, match=r"plan\.ttkf: .*damaged"):
                fastttkf.load(path)


def test_swap_from_another_thread_keeps_the_estimate(rng):
    model = fastttkf.Model(**reference.random_system(rng, 6, 4))
    plans = [fastttkf.compile(model, method="steady") for _ in range(2)]
    measurements, running = rng.standard_normal((20_000, 4)), plans[0].filter()
    swapper = threading.Thread(target=lambda: [running.swap(plans[k % 2]) for k in range(40)])
    swapper.start()
    swapped = reference.run(running, measurements)
    swapper.join()
    assert running.plan is plans[1]
    assert_array_equal(swapped, reference.run(plans[0].filter(), measurements))


def test_swap_changes_the_gain_and_refuses_another_size(rng):
    system = reference.random_system(rng, 6, 4)
    running = fastttkf.compile(fastttkf.Model(**system), method="dense").filter()
    before = running.step(np.ones(4)).copy()
    system["R"] = 9 * system["R"]
    running.swap(fastttkf.compile(fastttkf.Model(**system), method="steady"))
    gain = reference.steady_gain(*(system[name] for name in "ACQR"))[0]
    assert_allclose(running.update(np.zeros(4)), before - gain @ system["C"] @ before)
    with pytest.raises(fastttkf.InputError, match="1 states but the filter has 6"):
        running.swap(fastttkf.compile(fastttkf.Model(1, 1, 1, 1)))


def test_nothing_changes_a_plan(plan):
    with pytest.raises(AttributeError):
        plan.states = 7
    plan.details()["why"] = None
    assert plan.details()["why"]
    assert not any(array.flags.writeable for array in parts_of(plan).contents.arrays.values())


def test_threads_that_retune_together_lose_no_change():
    changes = {"r0": 0.1, "noise_std": 0.3, "wind_x": -0.2, "decay": 0.95}
    running, gate = fastttkf.compile(telescope(6), "spectral").filter(), threading.Barrier(4)

    def retune(name):
        gate.wait()
        running.retune(**{name: changes[name]})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(retune, changes))
    arrays = parts_of(running.plan).contents.arrays
    assert {name: arrays[f"model/{name}"] for name in changes} == changes


@pytest.mark.parametrize("make", [np.ones(1).copy, lambda: np.zeros(200), lambda: [0.0] * 200])
def test_allocation_check_can_fail(make):
    with pytest.raises(AssertionError):
        assert_allocates_nothing(make)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (None, [np.nan, np.nan]),
        (np.nan, [np.nan, np.nan]),
        (np.float32("nan"), [np.nan, np.nan]),
        (pd.NA, [np.nan, np.nan]),
        (np.ma.masked, [np.nan, np.nan]),
        ([None, 2], [np.nan, 2]),
        ([1, np.ma.masked], [1, np.nan]),
        (pd.DataFrame({"a": [1], "b": [None]}).convert_dtypes().iloc[0], [1, np.nan]),
        (pd.Series([pd.NA, 2.5], dtype="Float64"), [np.nan, 2.5]),
    ],
)
def test_every_usual_way_to_write_a_gap_is_a_gap(given, meant):
    ours, twin = (plans.small_plan("dense").filter() for _ in range(2))
    np.testing.assert_array_equal(ours.step(given), twin.step(meant))
