"""Calling a kernel's machine code by a name, so that it is generated once for all its callers.

Numba copies all that a kernel calls into that kernel, and optimises and translates it again. A
named kernel is left out. Its callers, even those from the cache, load it before themselves.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.extending import intrinsic

_kernels: dict[str, Any] = {}
#: For each symbol that this process knows, what defines it in another process.
_definitions: dict[str, Callable[[], Any]] = {}


def _define(name: str, kinds: tuple[Any, ...]) -> tuple[str, Any]:
    """Compile or load a kernel for these types, and return its symbol and its signature."""
    dispatcher = _kernels[name]
    dispatcher.compile(kinds)
    compiled = dispatcher.overloads[kinds]
    # Numba's own symbol holds a serial number, which differs from one process to the next.
    symbol = f"{name}.{hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]}"
    if symbol not in _definitions:
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)
        _definitions[symbol] = functools.partial(_define, name, kinds)
    return symbol, compiled.signature


def by_name(source: Callable[..., Any], dispatcher: Any) -> Any:
    """Return what other kernels call in place of this one."""
    name = f"{source.__module__}.{source.__qualname__}"
    _kernels[name] = dispatcher

    def call(_: Any, *given: Any) -> Any:
        symbol, signature = _define(name, tuple(map(types.unliteral, given)))
        result, kinds = signature.return_type, signature.args

        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            convention = context.call_conv
            declared = convention.get_function_type(result, kinds)
            function = cgutils.get_or_insert_function(builder.module, declared, symbol)
            values = cgutils.unpack_tuple(builder, arguments[0])
            status, value = convention.call_function(builder, function, result, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(call)


class Pipeline(Compiler):
    """Numba's compiler, which also notes for the cache the named kernels that a kernel calls."""

    def compile_extra(self, function: Any) -> Any:
        compiled = super().compile_extra(function)
        code = compiled.library.get_llvm_str() if _definitions else ""
        compiled.reload_init.extend(how for symbol, how in _definitions.items() if symbol in code)
        return compiled
