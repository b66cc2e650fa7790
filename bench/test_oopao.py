import pytest

from tools import oopao_bench


@pytest.mark.parametrize("case", oopao_bench.CASES)
def test_gain_over_tuned_modal_gains_in_oopao(case, note):
    plan, ours, theirs = oopao_bench.compare(case)
    note(oopao_bench.summary(plan, ours, theirs))
    gain = theirs.error / ours.error
    assert gain >= 1.5
    assert plan.details()["gain_over_integrator"] <= 1.5 * gain
