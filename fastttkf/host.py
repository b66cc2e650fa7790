"""What this installation has: its memory, its threads and its optional libraries."""

import contextlib
import importlib
import importlib.util
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fastttkf.checks import bytes_text
from fastttkf.errors import Error, InputError

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def memory() -> int:
    """Return the bytes that this process may have: the machine's, unless a limit is lower."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 64 * 10**9  # Windows has no sysconf, and none of the limits below.
    return min([physical, *_group_limits(), *_address_room()])


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in both versions."""
    entries = [line.split(":", 2) for line in _text(_PROCESS / "cgroup").splitlines()]
    for _, controllers, group in [["", "", "/"], ["", "memory", "/"], *entries]:
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (
            (_GROUPS / "memory", "memory.limit_in_bytes")
            if controllers
            else (_GROUPS, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (limit := _text(top / folder / name).strip()).isdigit():
                yield int(limit)


def _address_room() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave. Libraries alone map hundreds of megabytes."""
    import resource

    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = re.search(rf"{field}:\s*(\d+) kB", _text(_PROCESS / "status"))
            yield max(limit - (1024 * int(used[1]) if used else 0), 0)


def require_memory(what: str, needed: float, advice: str) -> None:
    """Refuse, before any of it is taken, work that cannot fit in memory."""
    if needed > 2**24 and needed > memory():
        raise InputError(
            f"{what} needs {bytes_text(needed)} of memory and this process may have "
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
