import gc
import os
from pathlib import Path

os.environ["NUMBA_NRT_STATS"] = "1"

import numpy as np
import pytest
from hypothesis import settings

from fastttkf.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Compiling makes millions of objects that stay, and the usual threshold scans them all the time.
gc.set_threshold(100_000)

# Cases whose plan takes long to learn, or needs a kernel that no other case does.
SLOW_CASES = (
    "spread",
    "stencils",
    "layered",
    "two-stage",
    "controller-guarded",
    "controller-modes",
)
SLOW_CASES += ("tt-grids", "tt-points", "one Kronecker")
SLOW_CASES += ("tt, rank=2", "auto, to 12,000", "auto, above", "dictionary, rank")
# These files go first, so that the workers compile different kernels instead of waiting for one.
FIRST_FILES = ("test_tt.py", "test_dense.py", "test_gaps.py", "test_multiscale.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(case in item.name.partition("[")[2] for case in SLOW_CASES):
            item.add_marker("slow")
    places = {name: place for place, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    if "FASTTTKF_DATA" not in os.environ:
        pytest.skip("FASTTTKF_DATA does not name the folder of public data (docs/benchmarks.md)")
    return Path(os.environ["FASTTTKF_DATA"])


class Shell:
    """The command line, run in this process and in an empty folder."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        code = main([str(argument) for argument in arguments])
        output, self.notes = self._capsys.readouterr()
        assert code == 0, self.notes
        return output

    def fails(self, *arguments, code=2):
        assert main([str(argument) for argument in arguments]) == code
        (line,) = self._capsys.readouterr().err.splitlines()
        assert "internal error" not in line
        return line


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)
