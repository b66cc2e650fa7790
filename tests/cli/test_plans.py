import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import reference


@pytest.fixture
def system(shell, rng):
    system = reference.random_system(rng, 4, 2, inputs=1)
    np.savez("model.npz", **system)
    assert "wrote model.ttkf" in shell("compile", "model.npz")
    return system


def test_run_writes_the_prediction_of_each_next_state(shell, system, rng):
    y, u = reference.with_gaps(rng, rng.standard_normal((30, 2))), rng.standard_normal((30, 1))
    np.save("y.npy", y)
    np.save("u.npy", u)
    shell("run", "model.ttkf", "y.npy", "--inputs", "u.npy", "-o", "x.npy")
    theirs = reference.Kalman(**system)
    assert_allclose(np.load("x.npy"), [theirs.step(*pair) for pair in zip(y, u, strict=True)])
    assert json.loads(shell("inspect", "model.ttkf", "--json"))["method"] == "dense"
    assert "why" in shell("inspect", "model.ttkf")


def test_failed_run_leaves_the_old_output_and_no_litter(shell, system):
    np.save("y.npy", [[1, 2], [3, np.inf]])
    Path("x.npy").write_text("precious")
    line = shell.fails("run", "model.ttkf", "y.npy", "-o", "x.npy")
    assert "y.npy, row 1: the measurement holds infinity" in line
    assert Path("x.npy").read_text() == "precious"
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compile absent.npz", "absent.npz: no such file"),
        ("compile model.npz --Q=-1", "model.npz: Q has the negative variance"),
        ("compile model.npz --method best", "method is 'best'"),
        ("compile model.npz --rank 0", "rank is 0"),
        ("compile model.npz -o model.npz", "already uses that file"),
        ("compile model.npz -o absent/x.ttkf", "does not exist"),
        ("compile model.ttkf", "is a compiled plan"),
        ("inspect model.npz", "compile a model first"),
        ("run model.ttkf", "required"),
        ("ao simulate model.npz", "only an adaptive-optics model"),
        ("ao model", "either --valid"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(shell, system, arguments, message):
    assert message in shell.fails(*arguments.split())


def test_unsolvable_model_is_exit_code_1(shell):
    np.savez("model.npz", A=[2.0, 2.0], C=[[1.0, 0.0]], Q=1, R=1)
    assert "does not converge" in shell.fails("compile", "model.npz", "--method", "steady", code=1)


def test_adaptive_optics_from_model_to_predictions(shell):
    shell("ao", "model", "--lenslets", 6, "--wind-x", -0.5, "--snr", 20)
    shell("ao", "simulate", "model.npz", "--steps", 60, "--phases", "phases.npy")
    shell("compile", "model.npz", "--dtype", "float32")
    shell("run", "model.ttkf", "slopes.npy", "-o", "predictions.npy")
    phases, predictions = np.load("phases.npy")[11:], np.load("predictions.npy")[10:-1]
    assert (phases - predictions).var(axis=1).mean() < 0.1 * phases.var(axis=1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("plotting", [True, False])
def test_demo_compares_with_the_dense_gain(shell, monkeypatch, plotting):
    if not plotting:
        monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    printed = shell("demo", "--lenslets", 8)
    assert "dense gain" in printed
    assert Path("fastttkf-demo/wavefront.png").exists() == plotting
    assert ("pip install matplotlib" in printed) != plotting


def test_help_imports_neither_numba_nor_scipy():
    command = [sys.executable, "-X", "importtime", "-m", "fastttkf", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compile" in result.stdout
    assert "numba" not in result.stderr
    assert "scipy" not in result.stderr
