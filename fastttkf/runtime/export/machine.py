"""Linking the glue with the kernels that it calls, and translating both to an object file."""

import re
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from fastttkf.errors import Error
from fastttkf.kernels import lapack, linking
from fastttkf.runtime.export.glue import Glue
from fastttkf.runtime.export.processors import Processor
from fastttkf.runtime.interfaces import Engine

_FROM_LIBM = re.compile(
    r"(a?(sin|cos|tan)|atan2|exp|exp2|expm1|fmod|hypot|log|log1p|log2|pow|sqrt)f?"
)
# What Python would raise. Nothing reads it, and its pointers would have to be relocated.
_EXCEPTION = re.compile(r"^(@\.const\.picklebuf\S* = [\w ]+\{[^}]*\}) \{.*\}", re.MULTILINE)
# The serial number and the argument types in a kernel's symbol, which take kilobytes.
_MANGLED_TAIL = re.compile(r"B\d+v\d+B.*")
_ROUTINE = re.compile(lapack.PREFIX + r"(\w+)")


def object_file(glue: Glue, target: Processor, engine: Engine) -> tuple[bytes, bool]:
    """Return the object file, and whether it calls LAPACK. It shows only the glue's functions."""
    with global_compiler_lock:  # LLVM's state is shared with Numba.
        machine = target.machine()
        module = _linked(glue, machine, engine.avoids_lapack)
        for function in module.functions:
            inner = not (function.is_declaration or function.name in glue.module.globals)
            if function.name in glue.kernels or (inner and engine.tiny):
                function.add_function_attribute("alwaysinline")
        for symbol in (*module.functions, *module.global_variables):
            if not (symbol.is_declaration or symbol.name in glue.public):
                symbol.linkage = "internal"
                symbol.name = _MANGLED_TAIL.sub("Ev", symbol.name)
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return bytes(machine.emit_object(module)), _calls_lapack(module)


def _linked(glue: Glue, machine: llvm.TargetMachine, avoids_lapack: bool) -> llvm.ModuleRef:
    def retargeted(module: llvm.ModuleRef) -> llvm.ModuleRef:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return module

    module = retargeted(llvm.parse_assembly(str(glue.module)))
    while wanted := {
        name: compiled
        for name in _undefined(module)
        if (compiled := glue.kernels.get(name) or linking.definition_of(name))
    }:
        for name, compiled in wanted.items():
            module.link_in(retargeted(_code_of(compiled, name)))
    for name in _undefined(module):
        if found := _ROUTINE.fullmatch(name):
            routine = module.get_function(name)
            if avoids_lapack:
                module.link_in(retargeted(_trap(name, len(list(routine.arguments)))))
            else:
                routine.name = f"{found[1]}_"
    module.verify()
    return module


def _code_of(compiled: Any, name: str) -> llvm.ModuleRef:
    """Return a copy of a kernel's optimised module, which the cache keeps too, under a new name."""
    text = str(compiled.library._get_module_for_linking())  # noqa: SLF001
    module = llvm.parse_assembly(_EXCEPTION.sub(r"\1 zeroinitializer", text))
    module.get_function(compiled.fndesc.llvm_func_name).name = name
    return module


def _trap(name: str, arguments: int) -> llvm.ModuleRef:
    """Return a stand-in for a routine of LAPACK that the plan's sizes never lead to."""
    return llvm.parse_assembly(
        f"declare void @llvm.trap()\n"
        f"define void @{name}({', '.join(['i8*'] * arguments)}) {{\n"
        f"  call void @llvm.trap()\n  unreachable\n}}"
    )


def _undefined(module: llvm.ModuleRef) -> list[str]:
    symbols = (*module.functions, *module.global_variables)
    return [s.name for s in symbols if s.is_declaration and not s.name.startswith("llvm.")]


def _calls_lapack(module: llvm.ModuleRef) -> bool:
    """Tell that, and refuse code that leans on Python before the user's linker does."""
    others = [name for name in _undefined(module) if not _FROM_LIBM.fullmatch(name)]
    if foreign := [name for name in others if not name.endswith("_")]:
        raise Error(f"this version of Numba makes the kernels call {foreign[0]}, which C lacks")
    return bool(others)
