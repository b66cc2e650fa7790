"""The decorator that every kernel shares, and where its machine code is cached."""

import contextlib
import functools
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[np.int64]
#: A plain 0 or True that is passed to a kernel is a type of its own, and compiles a second copy.
ZERO, YES, NO = cast(tuple[int, bool, bool], (np.int64(0), np.True_, np.False_))
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning: kernels test for them.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_IMPORT = re.compile(r"^from fastttkf\.kernels(?:\.| import )(\w+)", re.MULTILINE)


def _cache_roots() -> Iterator[Path]:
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


def _sources(module: str) -> dict[str, bytes]:
    """Return the source of a module of this package, and of those that it imports from here."""
    found, pending = {}, [module]
    while pending:
        name = pending.pop()
        if name not in found:
            found[name] = Path(__file__).with_name(f"{name}.py").read_bytes()
            pending += _IMPORT.findall(found[name].decode())
    return found


@functools.cache
def _cache_folder(module: str) -> str | None:
    """Return a writable folder named after all the source that the module's kernels depend on.

    Numba notices only changes in a function's own file, not in the kernels that it calls.
    """
    sources = _sources(module)
    digest = hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()
    for root in _cache_roots():
        folder = root / f"{module}-{digest[:12]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _compiled(function: _Function, **options: Any) -> _Function:
    cache = _cache_folder(function.__module__.rpartition(".")[2])
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, cache or config.CACHE_DIR
    try:
        decorate = numba.njit(
            cache=cache is not None,
            nogil=True,
            fastmath=_FAST_MATH,
            error_model="numpy",
            no_cfunc_wrapper=True,
            _nrt=False,
            **options,
        )
        return cast(_Function, decorate(function))
    finally:
        config.CACHE_DIR = usual


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, cached, without the GIL and without an allocator.

    With Numba's runtime switched off, a kernel that would allocate does not compile, and
    slicing an array costs no reference counting.
    """
    return _compiled(function)


def inline(function: _Function) -> _Function:
    """Compile a kernel that is so short that it belongs inside its callers."""
    return _compiled(function, forceinline=True)


def spliced(function: _Function) -> _Function:
    """Copy a thin wrapper into its callers before compiling them. It may return a view.

    Numba optimises all that a kernel calls once more, so each level of calls costs seconds.
    """
    return _compiled(function, inline="always")
