import numpy as np

from tools import random_benches


def test_none_of_200_is_worse_than_its_integrator(note):
    outcomes = [random_benches.run(seed) for seed in range(200)]
    for line in random_benches.summary(outcomes):
        note(line)
    assert np.min([(each.over_own, each.after_turning) for each in outcomes]) >= 1 / 1.05
    assert max(each.reported / each.over_best for each in outcomes) <= 1.5
