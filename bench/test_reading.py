"""Ten times the usual size must take about ten times as long."""

import time

import numpy as np
import pytest
import scipy.io

from bench.conftest import duration
from bench.isolation import isolated
from fastttkf.readers.series import open_series

SHAPES = {"rows": lambda k: (20_000 * k, 4), "columns": lambda k: (4, 100_000 * k)}
WRITERS = {
    "y.csv": lambda path, y: np.savetxt(path, y, "%.6g", ","),
    "y.csv.gz": lambda path, y: np.savetxt(path, y, "%.6g", ","),
    "y.npz": lambda path, y: np.savez_compressed(path, y=y),
    "y.mat": lambda path, y: scipy.io.savemat(path, {"y": y}, do_compression=True),
}


def seconds_to_read(path):
    start = time.perf_counter()
    open_series(path).array()
    return time.perf_counter() - start


@pytest.mark.parametrize("longer", SHAPES)
@pytest.mark.parametrize("name", WRITERS)
def test_reading_is_linear(tmp_path, name, longer, note):
    times = []
    for k in (1, 10):
        WRITERS[name](tmp_path / name, np.random.default_rng(0).standard_normal(SHAPES[longer](k)))
        times.append(min(seconds_to_read(tmp_path / name) for _ in range(2)))
    note(f"{duration(times[0])}, and ten times as much {duration(times[1])}")
    assert times[1] < 15 * times[0]


@pytest.mark.parametrize("cell", ["1,", "-12.5 ", "3,25;", "1.5,,"])
def test_longest_line_is_read(tmp_path, cell, note):
    (tmp_path / "y.txt").write_text(cell * ((2**26 - 1) // len(cell)) + "1")
    seconds, _, peak = isolated(seconds_to_read, tmp_path / "y.txt")
    note(f"{duration(seconds)} and {peak / 1e6:.0f} MB")
    assert seconds < 20
