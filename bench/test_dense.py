import numpy as np
from filterpy.kalman import KalmanFilter

import fastttkf
from tests import reference


def test_dense_against_filterpy(gate, note):
    rng = np.random.default_rng(0)
    system, y = reference.random_system(rng, 10, 4), rng.standard_normal(4)
    ours, theirs = fastttkf.compile(fastttkf.Model(**system)).filter(), KalmanFilter(10, 4)
    for name, key in zip(("F", "H", "Q", "R", "x", "P"), (*"ACQR", "x0", "P0"), strict=True):
        setattr(theirs, name, system[key].copy())

    def baseline():
        theirs.update(y)
        theirs.predict()

    for _ in range(100):
        baseline()
        ours.step(y)
    note(f"means differ by {abs(ours.mean - theirs.x).max():.1e}")
    np.testing.assert_allclose(ours.mean, theirs.x, atol=1e-10)
    gate(lambda: ours.step(y), baseline, 5, rounds=20_000, baseline_rounds=4000)
