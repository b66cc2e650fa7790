"""Running a function in a new process, to measure its time and memory alone."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _measured(function, arguments):
    start = time.perf_counter()
    result = function(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return result, time.perf_counter() - start, 1024 * int(peak[1])


def isolated(function, *arguments):
    """Return the result, the seconds that it took, and the process's peak bytes (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()
