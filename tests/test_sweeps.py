from pathlib import Path

import numpy as np
import pytest

import fastttkf
from tests import reference
from tests.optics import WIND, telescope


def test_scores_match_the_exact_error_and_failures_are_kept(rng):
    system = reference.random_system(rng, 6, 3)
    scores = fastttkf.sweep(
        fastttkf.Model(**system), ["dense", "steady", "spectral"], [2], steps=5000
    )
    assert [(score.method, score.rank) for score in scores] == [
        ("dense", None),
        ("steady", 2),
        ("spectral", None),
    ]
    expected = reference.steady_gain(*(system[name] for name in "ACQR"))[1].diagonal().mean()
    assert [score.error for score in scores[:2]] == pytest.approx([expected] * 2, rel=0.1)
    assert "needs an adaptive-optics model" in scores[2].failure


@pytest.mark.slow
def test_local_dask_cluster_gives_the_same_errors():
    from distributed import Client, LocalCluster

    model = telescope(5, **WIND)
    here = fastttkf.sweep(model, ranks=[1, 2], steps=40)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        there = fastttkf.sweep(model, ranks=[1, 2], steps=40, executor=client.get_executor())
    assert [score.error for score in there] == pytest.approx(
        [score.error for score in here], rel=1e-3
    )


def test_command_scores_a_record_and_draws_the_tradeoff(shell, rng):
    np.savez("model.npz", **reference.random_system(rng, 4, 2))
    np.save("y.npy", reference.with_gaps(rng, rng.standard_normal((40, 2))))
    printed = shell(
        "sweep", "model.npz", "--ranks", "1,4", "--measurements", "y.npy", "-o", "sweep.png", "-q"
    )
    rows = [line.split() for line in printed.splitlines()]
    assert rows[1][1] == rows[-2][2]  # tt at full rank has the dense filter's error.
    assert Path("sweep.png").stat().st_size > 1000
    assert "a method is 'best'" in shell.fails("sweep", "model.npz", "--methods", "best")
