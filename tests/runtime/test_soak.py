"""Long runs on a repeating record. bench/test_soak.py runs the first for a million steps."""

import numpy as np
import pytest

from tests import plans

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", plans.SOAKED)
def test_short_soak_does_not_drift(name):
    assert plans.soak(plans.small_plan(name), 5000) < plans.SOAK_LIMITS[name]


def test_layered_controller_stays_where_it_has_settled():
    assert plans.soak(plans.small_plan("controller-layered"), 100_000, settled=30) < 1e-4


def test_cores_wander_far_less_than_their_variances_allow():
    plan = plans.small_plan("cores")
    record, running = plans.measurements(plan, 1000), plan.filter()
    for _ in range(100):
        for y in record:
            running.step(y)
        deviation = np.sqrt(running.variance(range(plan.states)).sum())
        assert np.linalg.norm(np.array(running.mean)) < deviation / 2
