"""The decorators of kernels.

All are compiled with Numba's runtime switched off. One that would allocate then does not compile,
and slicing an array costs no reference counting. None may reorder its arithmetic, so a sum that
must be quick is written in the language of simd.py.
"""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import ffi
from numba.core import cgutils, event
from numba.extending import intrinsic
from numpy.typing import NDArray

from fastttkf.errors import Error
from fastttkf.kernels import cache, lapack, linking

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": linking.Pipeline,
}
_LOG = logging.getLogger("fastttkf")
_told: set[tuple[str, str]] = set()
_turn = threading.RLock()
#: The folders of the kernels that are being compiled, outermost first.
_held: list[Path | None] = []

# A child would wait for ever for a lock that another thread held at the fork. LLVM's is also taken
# outside of compiling, as for a kernel's address. The last of these is taken first.
for _lock in (ffi.lib._lock, _turn) if hasattr(os, "register_at_fork") else ():  # noqa: SLF001
    _free = functools.partial(_lock.__exit__, None, None, None)
    os.register_at_fork(before=_lock.__enter__, after_in_parent=_free, after_in_child=_free)


def kernel(function: _Function) -> _Function:
    """Mark a function that only other kernels call."""
    return cast(_Function, _Inner(_cached(function, None, no_cpython_wrapper=True)))


def apart(function: _Function) -> _Function:
    """Mark a kernel that gains nothing inside its callers, so that it is compiled only once."""
    dispatcher = _cached(function, None, no_cpython_wrapper=True)
    return cast(_Function, linking.by_name(function, dispatcher))


def inline(function: _Function) -> _Function:
    """Mark a kernel that is so short that it belongs inside its callers."""
    options = {"forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, _Inner(_cached(function, None, **options)))


def spliced(function: _Function) -> _Function:
    """Copy a kernel's text into its callers before they are compiled. It may return a view.

    Numba optimises all that a kernel calls once more, unless that is marked `apart`.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def by_class(kernels: dict[type, Any]) -> Callable[..., Any]:
    """Return what calls one of these kernels, by the class of its first argument, a named tuple."""

    def call(typing: Any, *kinds: Any) -> Any:
        own = numba.typeof(kernels[kinds[0].instance_class])
        signature = own.get_call_type(typing, kinds, {})

        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            return context.get_function(own, signature)(builder, values)

        return signature.return_type(numba.types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(call)


def entry(purpose: str | None, frees_gil: bool = True) -> Callable[[_Function], _Function]:
    """Mark a kernel that Python calls. It is compiled on first use, and cached.

    The user is told then that the kernels of `purpose` are being compiled, unless that is None.
    """

    return lambda function: _cached(function, purpose, nogil=frees_gil)


def _cached(function: Callable[..., Any], purpose: str | None, **options: bool) -> Any:
    if numba.config.DISABLE_JIT:
        return _Refusal()
    dispatcher = numba.njit(**options, **_OPTIONS)(function)
    dispatcher._cache = cache.Store(function)  # noqa: SLF001
    folder = cache.folders_for(function.__module__).written
    dispatcher.compile = _guarded(purpose, folder)(dispatcher.compile)
    # A plain 0 or True in a call is a type of its own, and would compile a second copy.
    typed = dispatcher.get_call_template
    plain = numba.types.unliteral
    dispatcher.get_call_template = lambda kinds, named: typed(tuple(map(plain, kinds)), named)
    return dispatcher


class _Inner:
    """A kernel that Python cannot call. Numba spends much of its time on the code for that."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        if not numba.config.DISABLE_JIT:
            self._numba_type_ = numba.typeof(dispatcher)


class _Refusal:
    """What an entry is when Numba has been told not to compile."""

    def compile(self, *_: Any) -> None:
        raise Error(
            "NUMBA_DISABLE_JIT is set, but fastttkf's kernels exist only as machine code; unset it"
        )

    __call__ = compile


class _Notice(event.Listener):
    """Tells the user that the cache did not have a kernel."""

    def __init__(self, purpose: str | None, kept: bool) -> None:
        self._purpose = purpose
        self._often = "once" if kept else "each time until NUMBA_CACHE_DIR can be written in"

    def on_start(self, _: Any) -> None:
        self._tell("compiling the kernels of %s for this processor; this happens " + self._often)

    def on_waiting(self) -> None:
        self._tell("waiting for another process that has the kernels of %s; compiling happens once")

    def on_end(self, _: Any) -> None:
        pass

    def _tell(self, message: str) -> None:
        if self._purpose is not None and (message, self._purpose) not in _told:
            _told.add((message, self._purpose))
            _LOG.warning("fastttkf: " + message, self._purpose)


@contextlib.contextmanager
def _guarded(purpose: str | None, folder: Path | None) -> Iterator[None]:
    """Surround the compiling of a kernel, or its loading from the cache."""
    notice = _Notice(purpose, folder is not None)
    with _turn, contextlib.ExitStack() as stack:
        if not _held:
            lapack.require_32_bit_integers()
            stack.enter_context(event.install_listener("numba:compile", notice))
        if folder is not None and folder not in _held:
            stack.enter_context(cache.locked(folder, notice.on_waiting))
        _held.append(folder)
        stack.callback(_held.pop)
        yield
