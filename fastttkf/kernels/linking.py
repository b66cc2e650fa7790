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


def address_of(compiled: Any) -> int:
    """Return where a compiled kernel's machine code lies."""
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def call_compiled(context: Any, builder: Any, function: Any, signature: Any, values: Any) -> Any:
    """Write the code that calls a kernel, and that passes on its failure."""
    convention = context.call_conv
    result, kinds = signature.return_type, signature.args
    status, value = convention.call_function(builder, function, result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value


def definition_of(symbol: str) -> Any:
    """Return the compiled kernel that goes by this symbol, or None."""
    return _definitions[symbol]()[1] if symbol in _definitions else None


def _define(name: str, kinds: tuple[Any, ...]) -> tuple[str, Any]:
    """Compile or load a kernel for these types, and return its symbol and itself."""
    dispatcher = _kernels[name]
    dispatcher.compile(kinds)
    compiled = dispatcher.overloads[kinds]
    # Numba's own symbol holds a serial number, which differs from one process to the next.
    symbol = f"{name}.{hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]}"
    if symbol not in _definitions:
        llvmlite.binding.add_symbol(symbol, address_of(compiled))
        _definitions[symbol] = functools.partial(_define, name, kinds)
    return symbol, compiled


def by_name(source: Callable[..., Any], dispatcher: Any) -> Any:
    """Return what other kernels call in place of this one."""
    name = f"{source.__module__}.{source.__qualname__}"
    _kernels[name] = dispatcher

    def call(_: Any, *given: Any) -> Any:
        symbol, compiled = _define(name, tuple(map(types.unliteral, given)))
        result, kinds = compiled.signature.return_type, compiled.signature.args

        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            declared = context.call_conv.get_function_type(result, kinds)
            function = cgutils.get_or_insert_function(builder.module, declared, symbol)
            values = cgutils.unpack_tuple(builder, arguments[0])
            return call_compiled(context, builder, function, compiled.signature, values)

        return result(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(call)


class Pipeline(Compiler):
    """Numba's compiler, which also notes for the cache the named kernels that a kernel calls."""

    def compile_extra(self, function: Any) -> Any:
        compiled = super().compile_extra(function)
        code = compiled.library.get_llvm_str() if _definitions else ""
        compiled.reload_init.extend(how for symbol, how in _definitions.items() if symbol in code)
        return compiled
