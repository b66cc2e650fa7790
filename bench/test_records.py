"""Whole records, against statsmodels and against the usual ways to fill a cloudy sea."""

import time
import warnings

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import fastttkf
from tests import reference
from tools import sea_temperatures

#: The states, outputs and frames, and the gate for filtering and smoothing.
SIZES = [(4, 2, 5000, 2), (10, 3, 5000, 2), (20, 5, 2000, 2), (50, 10, 1000, 2), (200, 20, 200, 1)]


def both(states, outputs, frames, share):
    warnings.simplefilter("ignore", fastttkf.Caution)
    rng = np.random.default_rng(0)
    system = reference.random_system(rng, states, outputs)
    y = reference.with_gaps(rng, rng.standard_normal((frames, outputs)), share)
    theirs = KalmanSmoother(outputs, states)
    theirs.bind(y.copy())
    for ours, name in zip("ACQR", ("transition", "design", "state_cov", "obs_cov"), strict=True):
        theirs[name] = system[ours]
    theirs["selection"] = np.eye(states)
    theirs.initialize_known(system["x0"], system["P0"])
    # Only what ours gives too.
    theirs.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return fastttkf.Model(**system), y, theirs


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize(("states", "outputs", "frames", "least"), SIZES)
class TestAgainstStatsmodels:
    def test_run(self, gate, states, outputs, frames, least, share):
        model, y, theirs = both(states, outputs, frames, share)
        assert abs(fastttkf.run(model, y).filtered - theirs.filter().filtered_state.T).max() < 1e-7
        gate(lambda: fastttkf.run(model, y), theirs.filter, least, rounds=7)

    def test_likelihood(self, gate, states, outputs, frames, least, share):
        model, y, theirs = both(states, outputs, frames, share)
        assert fastttkf.run(model, y).log_likelihood == pytest.approx(theirs.loglike(), rel=1e-8)
        gate(lambda: fastttkf.run(model, y).log_likelihood, theirs.loglike, 1, rounds=7)

    def test_smooth(self, gate, states, outputs, frames, least, share):
        model, y, theirs = both(states, outputs, frames, share)
        assert abs(fastttkf.smooth(model, y)[0] - theirs.smooth().smoothed_state.T).max() < 1e-7
        gate(lambda: fastttkf.smooth(model, y), theirs.smooth, least, rounds=7)


def test_sea_temperatures_under_clouds(note):
    start = time.perf_counter()
    example = sea_temperatures.from_the_manual()
    seconds = time.perf_counter() - start
    errors, covered = sea_temperatures.scores(example)
    figures = ", ".join(f"{name} {error:.3f} K" for name, error in errors.items())
    note(f"{figures}; {covered:.1%} within two deviations; {seconds:.0f} s")
    assert min(errors, key=errors.get) == "fastttkf"
    assert 0.85 <= covered <= 0.99
