import resource
import signal
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastttkf import ao


@pytest.fixture
def ready(shell, rng):
    np.savez("model.npz", A=np.full(8, 0.9), C=1, Q=1, R=1)
    shell("compile", "model.npz", "--method", "steady")
    np.save("y.npy", rng.standard_normal((50, 8)))
    shell("run", "model.ttkf", "y.npy", "-o", "x.npy", "--checkpoint", "state.ttkf")


@contextmanager
def disk_full_after(size):
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    "command",
    [
        "compile model.npz --method steady",
        "run state.ttkf y.npy -o x.npy --checkpoint state.ttkf",
        "ao model --lenslets 9 -o model.npz",
    ],
)
def test_full_disk_leaves_every_old_file_whole(shell, ready, command):
    before = files()
    with disk_full_after(400):
        assert "file too large" in shell.fails(*command.split(), code=1)
    assert files() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_stopped_run_leaves_the_old_output_whole(ready, stop):
    np.save("long.npy", np.zeros((2_000_000, 8), np.int8))
    before = files()
    command = [
        sys.executable,
        "-m",
        "fastttkf",
        "run",
        "model.ttkf",
        "long.npy",
        "-o",
        "x.npy",
        "-q",
    ]
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **usual) as process:
        while process.poll() is None and not any(
            path.stat().st_size for path in Path().glob(".x.*")
        ):
            time.sleep(0.02)
        process.send_signal(stop)
        printed = process.communicate()[1]
    assert Path("x.npy").read_bytes() == before["x.npy"]
    if stop != signal.SIGKILL:
        assert (process.returncode, files()) == (128 + stop, before)
        assert printed == ("fastttkf: interrupted\n" if stop == signal.SIGINT else "")


def test_run_continues_from_its_checkpoint(shell, ready):
    np.save("twice.npy", np.tile(np.load("y.npy"), (2, 1)))
    shell("run", "model.ttkf", "twice.npy", "-o", "whole.npy")
    shell("run", "state.ttkf", "y.npy", "-o", "rest.npy")
    assert_array_equal(np.load("rest.npy"), np.load("whole.npy")[50:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "save", [np.save, np.savez_compressed, np.savetxt], ids=["npy", "npz", "txt"]
)
def test_ten_times_the_frames_take_no_more_memory(shell, ready, monkeypatch, save):
    monkeypatch.setattr("fastttkf.readers.series._PIECE", 800)
    peaks = []
    for frames in (500, 5000):
        with open("long", "wb") as file:
            save(file, np.ones((frames, 8)))
        tracemalloc.start()
        shell("run", "model.ttkf", "long", "-o", "x.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.25 * 4500 * 8 * 8


def test_slips_in_a_series_get_the_right_result_or_a_precise_message(shell, ready):
    y, run = np.load("y.npy"), ["run", "model.ttkf", "slip.npy", "-o", "out.npy"]
    np.save("slip.npy", y.T)
    assert "add --transpose" in shell.fails(*run)
    shell(*run, "--transpose")
    assert_array_equal(np.load("out.npy"), np.load("x.npy"))
    np.save("slip.npy", y[0])
    shell(*run)
    assert_array_equal(np.load("out.npy"), np.load("x.npy")[:1])


def test_slopes_that_do_not_fit_the_mask_are_named(shell):
    np.savetxt(
        "mask.txt", np.where(valid := ao.pupil(4), np.cumsum(valid).reshape(4, 4) - 1, -1), "%d"
    )
    shell("ao", "model", "--valid", "mask.txt")
    shell("compile", "model.npz")
    for shape, message in (
        ((9, 32), "32 values a row but the model has 24"),
        ((9, 12, 2), "flat, or 2x12"),
    ):
        np.save("slopes.npy", np.ones(shape))
        assert message in shell.fails("run", "model.ttkf", "slopes.npy", "-o", "x.npy")


@pytest.mark.parametrize(
    ("start", "module"), [(b"SIMPLE  =", "astropy.io.fits"), (b"MATLAB 7.3", "h5py")]
)
def test_missing_extra_names_its_install_command(shell, ready, monkeypatch, start, module):
    Path("y.data").write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    line = shell.fails("run", "model.ttkf", "y.data", "-o", "x.npy", code=1)
    assert line.endswith(f"pip install {module.split('.')[0]}")
