"""What this installation has: its memory, its threads and its optional libraries."""

import contextlib
import importlib
import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fastttkf.checks import bytes_text
from fastttkf.errors import Error, InputError

_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def memory() -> int:
    """Return the bytes of physical memory, or the container's limit if that is lower."""
    try:
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        limit = 64 * 10**9  # Windows has no sysconf.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(what: str, needed: float, advice: str) -> None:
    """Refuse, before any of it is taken, work that cannot fit in memory."""
    if needed > 2**24 and needed > memory():
        raise InputError(
            f"{what} needs {bytes_text(needed)} of memory and this machine has "
            f"{bytes_text(memory())}; {advice}"
        )


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, in new processes, and with threadpoolctl in this one too."""
    usual = {name: os.environ.get(name) for name in _THREAD_SETTINGS}
    os.environ.update(dict.fromkeys(usual, "1"))
    try:
        if importlib.util.find_spec("threadpoolctl"):
            with importlib.import_module("threadpoolctl").threadpool_limits(1):
                yield
        else:
            yield
    finally:
        for name, value in usual.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library from one of the extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise Error(
            f"{purpose} needs {package}, from the extra fastttkf[{extra}]: pip install {package}"
        ) from None
