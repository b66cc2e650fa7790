import re
from pathlib import Path

import pytest

from tests import plans


def resident_bytes():
    return 1024 * int(re.search(r"VmRSS:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


@pytest.mark.parametrize("name", plans.SOAKED)
def test_million_steps_with_gaps(name, note):
    plan = plans.small_plan(name)
    plans.soak(plan, 4000)
    before = resident_bytes()
    drift = plans.soak(plan, 10**6)
    growth = resident_bytes() - before
    note(f"drift {drift:.1e}, memory grew by {growth} bytes")
    assert drift < plans.SOAK_LIMITS[name]
    assert growth < 1e6
