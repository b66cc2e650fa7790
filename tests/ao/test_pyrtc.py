import pytest


@pytest.mark.slow
def test_learnt_loop_inside_pyrtc_is_no_worse_than_its_integrator():
    pytest.importorskip("pyrtc")
    from tools import pyrtc_loop

    _, ours, theirs = pyrtc_loop.compare()
    assert ours <= 1.05 * theirs
