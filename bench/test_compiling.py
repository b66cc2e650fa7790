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
    "tt": 30,
    "tt-grids": 30,
    "tt-points": 30,
    "tt-spread": 35,
}


@pytest.mark.parametrize("name", SECONDS)
def test_first_use_compiles_within_a_minute(name, tmp_path, note):
    script = "import sys, fastttkf; fastttkf.load(sys.argv[1]).filter()"
    command, times = [sys.executable, "-c", script, FIXTURES / f"{name}.plan.ttkf"], []
    for _ in range(2):
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
        times.append(time.perf_counter() - start)
    note(f"{times[0]:.1f} s with an empty cache, and then {times[1]:.1f} s")
    assert times[0] < SECONDS[name]
