import copy
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastttkf
from fastttkf.volterra import Volterra

FORMS = [{}, {"method": "tt"}, {"method": "tt", "block": 3}, {"method": "tt", "rank": 1}]
FORMS += [{"method": "cores"}, {"method": "cores", "block": 3}]
pytestmark = pytest.mark.parametrize("form", FORMS, ids=str)


def trained(form, rng, samples=20):
    model = Volterra(memory=3, degree=2, feedback=1, **form)
    model.update(*0.3 * rng.standard_normal((2, samples)))
    return model


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copy_goes_on_alone_and_bit_for_bit(form, copied, rng):
    model, (u, y) = trained(form, rng), 0.3 * rng.standard_normal((2, 9))
    assert_array_equal(copied(model).update(u, y), model.update(u, y))


@pytest.mark.parametrize("samples", [1, 20])
def test_samples_that_raise_leave_the_model_as_it_was(form, samples, rng):
    model, (u, y) = trained(form, rng, samples), 0.3 * rng.standard_normal((2, 9))
    spared = copy.copy(model)
    with pytest.raises(fastttkf.Error):
        model.update(np.append(u, 1e200), np.append(9 * y, 0))
    np.testing.assert_equal(model.__getstate__()[1:], spared.__getstate__()[1:])
    assert_array_equal(model.update(u, y), spared.update(u, y))


@pytest.mark.slow
def test_save_beside_a_running_update_holds_a_whole_call(form, rng, tmp_path):
    model, calls = trained(form, rng), 0.3 * rng.standard_normal((40, 2, 60))
    replay, saved = copy.copy(model), []
    learning = threading.Thread(target=lambda: [model.update(*call) for call in calls])
    learning.start()
    while not saved or (learning.is_alive() and len(saved) < 20):
        model.save(path := tmp_path / f"{len(saved)}.ttkf")
        saved.append(path.read_bytes())
    learning.join()
    between_calls = set()
    for call in [*calls, None]:
        replay.save(path)
        between_calls.add(path.read_bytes())
        if call is not None:
            replay.update(*call)
    assert set(saved) <= between_calls
