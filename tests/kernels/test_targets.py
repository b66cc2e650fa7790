import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from fastttkf.kernels import target

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86")
NARROWER = {"znver3": target.AVX2, "x86-64": target.SSE}


@pytest.mark.parametrize(
    ("processor", "features", "expected"),
    [
        ("skylake-avx512", "", target.AVX512),
        ("znver4", "-avx512f", target.AVX2),
        ("haswell", "", target.AVX2),
        ("generic", "+avx2,+fma", target.AVX2),
        ("haswell", "-avx", target.SSE),
        ("generic", "", target.SSE),
    ],
)
def test_target_follows_name_and_features(processor, features, expected):
    assert target.identify("x86_64-unknown-linux-gnu", processor, features) == expected


@pytest.mark.slow
@pytest.mark.parametrize("processor", NARROWER)
def test_kernels_and_released_files_on_each_narrower_target(processor):
    if NARROWER[processor].vector_bytes >= target.TARGET.vector_bytes:
        pytest.skip("the other tests run on this target, or the machine cannot")
    # Zen 3 has instructions of its own that Intel's processors lack.
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": "-sse4a"}
    check = f"from fastttkf.kernels.target import *; assert TARGET == {NARROWER[processor]}"
    files = [f"tests/kernels/test_{name}.py" for name in ("arrays", "eigen", "gain", "operators")]
    # Spread outputs and gaps take long to compile, and have no vector loops of their own.
    files += ["tests/runtime/test_stored.py", "-k", "not (altered or 32_bits or spread or gaps)"]
    for arguments in (["-c", check], ["-m", "pytest", "-qx", "-p", "no:cacheprovider", *files]):
        root = Path(__file__).parents[2]
        done = subprocess.run(
            [sys.executable, *arguments], cwd=root, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
