"""The processors that a plan can be exported for, and how a program recognises its own."""

from typing import NamedTuple

import llvmlite.binding as llvm

from fastttkf.checks import choice
from fastttkf.errors import InputError
from fastttkf.kernels.target import TARGET, UNITS

TARGETS = ("native", "avx512", "avx2", "sse", "aarch64")


class Flag(NamedTuple):
    """Where x86's instruction `cpuid` tells of a feature."""

    leaf: int
    register: int  # 1 for ebx, 2 for ecx
    bit: int


_BY_UNIT = {
    "sse": {
        "sse3": Flag(1, 2, 0),
        "ssse3": Flag(1, 2, 9),
        "sse4.1": Flag(1, 2, 19),
        "sse4.2": Flag(1, 2, 20),
        "popcnt": Flag(1, 2, 23),
    },
    "avx2": {
        "fma": Flag(1, 2, 12),
        "avx": Flag(1, 2, 28),
        "f16c": Flag(1, 2, 29),
        "bmi": Flag(7, 1, 3),
        "avx2": Flag(7, 1, 5),
        "bmi2": Flag(7, 1, 8),
    },
    "avx512": {
        "avx512f": Flag(7, 1, 16),
        "avx512dq": Flag(7, 1, 17),
        "avx512cd": Flag(7, 1, 28),
        "avx512bw": Flag(7, 1, 30),
        "avx512vl": Flag(7, 1, 31),
    },
}
_ONLY_NATIVE = {"avx512vnni": Flag(7, 2, 11)}
#: The features beyond those of every x86-64 processor that the code may use, by LLVM's names.
FLAGS = {name: flag for own in (*_BY_UNIT.values(), _ONLY_NATIVE) for name, flag in own.items()}
_OF_EVERY_X86 = ("64bit", "cmov", "cx8", "fxsr", "mmx", "sse", "sse2")
_TUNED_FOR = {"avx512": "x86-64-v4", "avx2": "x86-64-v3", "sse": "x86-64"}


class Processor(NamedTuple):
    """A target, as LLVM is told of it."""

    unit: str  # a key of `UNITS`
    triple: str
    name: str  # by which instructions are chosen and ordered
    features: tuple[str, ...]
    native: bool = False  # whether it is this machine's

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86")

    def machine(self) -> llvm.TargetMachine:
        """Return LLVM's translator, for code that may be loaded at any address."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        llvm.initialize_native_asmparser()
        settings = []
        if self.is_x86:
            # The name implies features too, and `init` must know of all that are used.
            wanted = (*_OF_EVERY_X86, *self.features)
            settings = [f"-{name}" for name in llvm.get_host_cpu_features() if name not in wanted]
            settings += [f"+{name}" for name in wanted]
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.name, ",".join(settings), opt=3, reloc="pic", codemodel="small"
        )


def processor(target: str) -> Processor:
    """Return the processor that a target's name stands for."""
    host = llvm.get_process_triple()
    native = choice("the target", target, TARGETS) == "native"
    unit = next(name for name in UNITS if UNITS[name] == TARGET) if native else target
    if unit == "aarch64":
        own = native and not host.startswith("x86")
        return Processor(unit, host if own else "aarch64-unknown-linux-gnu", "generic", (), own)
    if not host.startswith("x86"):
        raise InputError(f"the target {unit!r} can be exported only on an x86 machine")
    units = list(_BY_UNIT)
    features = [name for each in units[: units.index(unit) + 1] for name in _BY_UNIT[each]]
    if not native:
        return Processor(unit, host, _TUNED_FOR[unit], () if unit == "sse" else tuple(features))
    present = llvm.get_host_cpu_features()
    features += list(_ONLY_NATIVE) if unit == "avx512" else []
    usable = tuple(filter(present.get, features))
    return Processor(unit, host, llvm.get_host_cpu_name(), usable, native=True)
