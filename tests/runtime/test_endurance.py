import copy
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal

import fastttkf
from tests import plans, reference
from tests.allocation import assert_allocates_nothing

pytestmark = pytest.mark.parametrize("name", plans.NAMES)


def test_checkpoint_continues_bit_for_bit(name, tmp_path):
    running = plans.small_plan(name).filter()
    y = plans.measurements(running.plan, 30)
    reference.run(running, y[:14])
    if name == "spectral":
        running.retune(r0=0.1, wind_x=-0.3)
    running.update(y[14])
    running.save(tmp_path / "checkpoint.ttkf")
    restored = fastttkf.restore(tmp_path / "checkpoint.ttkf")
    assert_array_equal(restored.predict(), running.predict())
    assert_array_equal(reference.run(restored, y[15:]), reference.run(running, y[15:]))
    with pytest.raises(fastttkf.InputError, match="open it with fastttkf.restore"):
        fastttkf.load(tmp_path / "checkpoint.ttkf")


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copy_of_a_filter_goes_on_alone(name, copied):
    running = plans.small_plan(name).filter()
    y = plans.measurements(running.plan, 10)
    reference.run(running, y[:5])
    assert_array_equal(reference.run(copied(running), y[5:]), reference.run(running, y[5:]))


def test_step_allocates_nothing(name):
    running = plans.small_plan(name).filter()
    frames = itertools.cycle(list(plans.measurements(running.plan, 10)))
    assert_allocates_nothing(lambda: running.step(next(frames)))


def test_filters_of_one_plan_run_in_threads_without_touching_each_other(name):
    plan = plans.small_plan(name)

    def run(seed):
        return reference.run(plan.filter(), plans.measurements(plan, 100, seed))

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(4))), list(map(run, range(4))))
