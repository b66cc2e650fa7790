"""The vector unit of the processor that Numba compiles for.

That is the host's, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES name another. A name implies
features and a list can take them away again, so LLVM is asked which registers it would use.

FASTTTKF_VECTORS shapes the loops for another unit, and leaves their instructions the host's. The
results are then those of that unit, which is how a plan is exported for another processor.
"""

import os
from typing import NamedTuple

import llvmlite.binding as llvm
import numba

from fastttkf.checks import choice


class Target(NamedTuple):
    """What the shape of a vector loop depends on."""

    name: str
    vector_bytes: int
    registers: int
    #: Whether a masked store is as quick as a plain one. AVX2 has one too, but on AMD's
    #: processors it takes eight times as long.
    masks: bool
    #: Whether a product and a sum are one instruction, with one rounding.
    fuses: bool = True


AVX512 = Target("AVX-512", 64, 32, masks=True)
AVX2 = Target("AVX2", 32, 16, masks=False)
NEON = Target("128-bit NEON", 16, 32, masks=False)
SSE = Target("128-bit SSE", 16, 16, masks=False, fuses=False)
UNITS = {"avx512": AVX512, "avx2": AVX2, "sse": SSE, "aarch64": NEON}

_PROBE = """
define void @twice(<16 x float>* %place) {
  %x = load <16 x float>, <16 x float>* %place
  %y = fadd <16 x float> %x, %x
  store <16 x float> %y, <16 x float>* %place
  ret void
}
"""


def identify(triple: str, processor: str, features: str) -> Target:
    """Return the vector unit of a processor, as LLVM names it and its features."""
    if not triple.startswith("x86"):
        return NEON
    machine = llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=0)
    assembly = machine.emit_assembly(llvm.parse_assembly(_PROBE))
    return AVX512 if "zmm" in assembly else AVX2 if "ymm" in assembly else SSE


def _numbas() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if chosen := os.environ.get("FASTTTKF_VECTORS"):
        return UNITS[choice("FASTTTKF_VECTORS", chosen, UNITS)]
    processor, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    triple = llvm.get_process_triple()
    if features is None and triple.startswith("x86"):
        features = llvm.get_host_cpu_features().flatten()
        features += "" if numba.config.ENABLE_AVX else ",-avx"
    return identify(triple, llvm.get_host_cpu_name() if processor is None else processor, features)


TARGET = _numbas()
