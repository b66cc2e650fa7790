import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures" / "v2"
SECONDS = {
    "dense": 60,
    "steady-banded": 60,
    "steady-gaps": 60,
    "steady-block": 60,
    "spectral": 60,
    "dictionary": 60,
    "dictionary-atoms": 60,
    "cores": 60,
    "controller-guarded": 60,
    "controller-layered": 60,
    "tt": 30,
    "tt-grids": 30,
    "tt-points": 30,
    "tt-spread": 35,
}
STARTS = {name: f"load({str(FIXTURES / name)!r} + '.plan.ttkf').filter()" for name in SECONDS} | {
    "volterra": "volterra.Volterra(memory=4, degree=2).update([1.0, 2.0], [1.0, 3.0])",
    "video": "video.Completer(None).step(numpy.ones((48, 64)), numpy.eye(48, 64) > 0)",
}


@pytest.mark.parametrize("name", STARTS)
def test_first_use_compiles_within_a_minute(name, tmp_path, note):
    command, times = [sys.executable, "-c", f"import numpy, fastttkf; fastttkf.{STARTS[name]}"], []
    for _ in range(2):
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
        times.append(time.perf_counter() - start)
    note(f"{times[0]:.1f} s with an empty cache, and then {times[1]:.1f} s")
    assert times[0] < SECONDS.get(name, 60)
