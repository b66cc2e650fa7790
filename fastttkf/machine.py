"""What this installation has: its memory and its optional libraries."""

import importlib
import os
from pathlib import Path
from typing import Any

from fastttkf.checks import bytes_text
from fastttkf.errors import Error, InputError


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


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library from one of the extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise Error(
            f"{purpose} needs {package}, from the extra fastttkf[{extra}]: pip install {package}"
        ) from None
