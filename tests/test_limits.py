import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from fastttkf import host

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


@pytest.mark.slow
def test_each_limit_is_refused_before_memory_is_taken(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-m", "tests.limits"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    outcomes = json.loads(done.stdout)
    assert len(outcomes) > 20
    for name, outcome in outcomes.items():
        assert outcome.startswith("InputError"), (name, outcome)
        assert any(word in outcome for word in ("limit", "at most", "up to", "memory", "more than"))


@pytest.mark.parametrize(
    ("entry", "limited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/user.slice", "user.slice/memory.max"),
        ("4:cpu,memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/seen/from/outside", "memory.max"),
    ],
)
def test_memory_is_that_of_the_tightest_control_group(tmp_path, monkeypatch, entry, limited):
    files = {"cgroup": entry, "memory.max": "max", "other/memory.max": "1", limited: "123456789"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(host, "_PROCESS", tmp_path)
    monkeypatch.setattr(host, "_GROUPS", tmp_path)
    assert host.memory() == 123456789
