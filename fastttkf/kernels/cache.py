"""Where compiled kernels are kept, and the lock under which processes take turns there."""

import contextlib
import functools
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numba

from fastttkf.kernels.target import TARGET

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (fastttkf[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_POLL, _PATIENCE = 0.02, 1.0  # seconds; loading from the cache takes less than the second


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parent / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "fastttkf"
    with contextlib.suppress(OSError, AttributeError):  # Windows has no getuid.
        last = Path(tempfile.gettempdir(), f"fastttkf-{os.getuid()}")
        last.mkdir(0o700, exist_ok=True)
        # The cache holds code, so a folder that anyone else can write in will not do.
        facts = last.lstat()
        if facts.st_uid == os.getuid() and facts.st_mode == stat.S_IFDIR | 0o700:
            yield last


def sources(module: str) -> dict[str, bytes]:
    """Return the source of a module, and of those in this package that it imports, by name."""
    found = {}
    pending = [module]
    while pending:
        name = pending.pop()
        path = _PACKAGE.joinpath(*name.split(".")[1:]).with_suffix(".py")
        if name not in found and path.is_file():
            found[name] = path.read_bytes()
            for home, names in _IMPORT.findall(found[name].decode()):
                pending += [home, *(f"{home}.{each}" for each in re.findall(r"\w+", names))]
    return found


@functools.cache
def folder_for(module: str) -> Path | None:
    """Return a usable folder that is named after all that the module's kernels depend on.

    Numba notices only changes in a function's own file, not in the kernels that it calls.
    """
    texts = [text for _, text in sorted(sources(module).items())]
    texts += [numba.__version__.encode(), TARGET.name.encode()]
    digest = hashlib.sha256(b"".join(texts)).hexdigest()
    for root in _roots():
        folder = root / f"{module.removeprefix('fastttkf.')}-{digest[:12]}"
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "lock").open("ab").close()
            with tempfile.TemporaryFile(dir=folder) as trial:
                _taken(trial)
            return folder
    return None


@contextlib.contextmanager
def locked(folder: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """Keep other processes out of a folder. The system frees the lock of one that is killed.

    Numba numbers a kernel's files by the index that it finds. Two processes that save different
    signatures at once take the same number, and one's entry then names the other's code.
    """
    folder.mkdir(parents=True, exist_ok=True)  # A cache may be deleted at any time.
    with (folder / "lock").open("ab") as file:
        start = time.monotonic()
        while not _taken(file):
            time.sleep(_POLL)
            if time.monotonic() > start + _PATIENCE:
                on_waiting()
        try:
            yield
        finally:
            _release(file)


if sys.platform == "win32":
    import msvcrt

    def _taken(file: IO[bytes]) -> bool:
        with contextlib.suppress(PermissionError):
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            return True
        return False

    def _release(file: IO[bytes]) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _taken(file: IO[bytes]) -> bool:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    def _release(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)  # Closing would not, if a forked child has the file too.
