"""Keeping compiled kernels, and the lock under which processes take turns to compile them.

Numba's own cache misses changes in the kernels that a kernel calls, ignores a folder that is
read-only, and stops at a damaged file or a full disk. This one at worst compiles again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from fastttkf.kernels.target import TARGET

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (fastttkf[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM = 32  # bytes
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


class Folders(NamedTuple):
    """Where the kernels of one module are kept."""

    read: list[Path]
    written: Path | None


@functools.cache
def folders_for(module: str) -> Folders:
    """Return folders named after all that its kernels depend on, up to one that can be written."""
    texts = [text for _, text in sorted(sources(module).items())]
    texts += [f"{numba.__version__} {sys.implementation.cache_tag} {TARGET.name}".encode()]
    digest = hashlib.sha256(b"".join(texts)).hexdigest()
    folders = []
    for root in _roots():
        folders.append(folder := root / f"{module.removeprefix('fastttkf.')}-{digest[:12]}")
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "lock").open("ab").close()
            with tempfile.TemporaryFile(dir=folder) as trial:
                _taken(trial)
            return Folders(folders, folder)
    return Folders(folders, None)


class Store(NullCache):
    """The cache of one kernel: a file for each signature and processor, after its checksum."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._folders = function.__name__, folders_for(function.__module__)

    def _file(self, signature: Any, codegen: Any) -> str:
        kinds = getattr(signature, "args", signature)
        key = f"{tuple(map(str, kinds))} {codegen.magic_tuple()}"
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in self._folders.read:
            try:
                held = (folder / self._file(signature, context.codegen())).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(code := held[_CHECKSUM:]).digest() == held[:_CHECKSUM]:
                return CompileResult._rebuild(context, *pickle.loads(code))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._folders.written is None or compiled.library.has_dynamic_globals:
            return
        code = serialize.dumps(compiled._reduce())  # noqa: SLF001
        file = self._folders.written / self._file(signature, compiled.codegen)
        with contextlib.suppress(OSError):  # A part of a file fails its checksum.
            file.write_bytes(hashlib.sha256(code).digest() + code)


@contextlib.contextmanager
def locked(folder: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """Keep other processes out of a folder. The system frees the lock of one that is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)  # A cache may be deleted at any time.
        lock = (folder / "lock").open("ab")
    except OSError:  # The lock only saves work.
        yield
        return
    with lock as file:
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
