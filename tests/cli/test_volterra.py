import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io


def printed_error(text):
    return float(re.findall(r"RMSE ([\d.e-]+)", text)[-1])


@pytest.mark.slow
def test_silverbox_beats_the_best_published_free_run(shell, data):
    record = [data / "SNLS80mV.csv", "-u", "V1", "-y", "V2", "--rows"]
    structure = ["--memory", 8, "--degree", 3, "--feedback", 8, "--rank", 256]
    shell("volterra", "fit", *record, "40650:105712", *structure, "-o", "box.ttkf")
    # The multisine, and the part of the arrow that stays within the training record's range.
    for rows, published in (("105712:127400", 0.301e-3), ("100:32100", 0.259e-3)):
        printed = shell("volterra", "simulate", "box.ttkf", *record, rows, "--initial", 50)
        assert printed_error(printed) <= published


@pytest.mark.slow
def test_cascaded_tanks_without_feedback(shell, data):
    path, structure = data / "dataBenchmark.csv", ["--memory", 100, "--degree", 3, "--rank", 256]
    shell("volterra", "fit", path, "-u", "uEst", "-y", "yEst", *structure, "-o", "tanks.ttkf")
    test = [path, "-u", "uVal", "-y", "yVal", "--initial", 100]
    assert printed_error(shell("volterra", "simulate", "tanks.ttkf", *test)) <= 0.60


@pytest.fixture
def record(shell, rng):
    u = rng.standard_normal(200)
    y = u**2 + np.append(0, u[:-1])
    np.savetxt("data.csv", np.c_[u, y], delimiter=",", header="in,out", comments="")
    scipy.io.savemat("data.mat", {"in": u, "out": y})
    np.save("data.npy", np.c_[u, y])
    np.save("u.npy", u)
    np.savetxt("y.txt", y)
    return y


@pytest.mark.parametrize(
    "source",
    ["data.csv -u in -y out", "data.mat -u IN -y out", "data.npy -u 0 -y 1", "u.npy y.txt"],
)
def test_every_kind_of_file_gives_the_same_model(shell, record, source):
    shell("volterra", "fit", *source.split(), "--memory", 2, "-o", "m.ttkf", "--plot", "fit.png")
    shell("volterra", "simulate", "m.ttkf", "u.npy", "-o", "simulated.csv")
    np.testing.assert_allclose(np.loadtxt("simulated.csv"), record, atol=1e-4)
    assert Path("fit.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("data.csv", "name its input columns with -u"),
        ("data.csv -u in -y volts", "has no column 'volts'; it has in, out"),
        ("data.csv -u in -y out --rows 0:300", "some of its 200 rows"),
        ("u.npy short.txt", "have 200 and 199 rows"),
    ],
)
def test_slips_get_a_precise_message(shell, record, source, message):
    np.savetxt("short.txt", record[1:])
    assert message in shell.fails("volterra", "fit", *source.split())


def test_row_of_nan_separates_two_records(shell, rng):
    u = rng.standard_normal(300)
    table = np.column_stack([u, u + np.roll(u, 1) ** 2])
    np.savetxt("both.csv", [*table[:100], [np.nan] * 2, *table[200:]], delimiter=",")
    options = "both.csv", "-u", 0, "-y", 1
    shell("volterra", "fit", *options, "--memory", 2, "--degree", 2, "-o", "m.ttkf")
    assert printed_error(shell("volterra", "simulate", "m.ttkf", *options)) < 1e-5


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_one_pipe_gives_the_inputs_and_the_outputs(shell, rng):
    os.mkfifo("pipe")
    words = "volterra", "fit", "pipe", "-u", "u", "-y", "y", "--memory", 1, "--degree", 2
    assert "name the output with -o" in shell.fails(*words)
    text = "u,y\n" + "".join(f"{u},{u * u}\n" for u in rng.standard_normal(200))
    threading.Thread(target=Path("pipe").write_text, args=[text]).start()
    assert printed_error(shell(*words, "-o", "model.ttkf")) < 1e-4
