"""The LLVM code between C's calls and the bound kernels.

A kernel finds its arrays in a table (kernels/binding.py). Here a *thunk* writes that table on the
stack, from the address of the caller's block, and calls the kernel. The block so holds no address
and may be copied. And LLVM sees every size as a constant, and leaves no table at all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fastttkf.checks import Array
from fastttkf.kernels.binding import Call, binding_of, bits, leaves
from fastttkf.kernels.status import OK
from fastttkf.runtime.export import kernels
from fastttkf.runtime.export.interface import Function, Interface
from fastttkf.runtime.export.memory import LINE, Memory
from fastttkf.runtime.export.processors import FLAGS, Processor

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_BYTES = _BYTE.as_pointer()
# Of `cpuid`'s first leaf: whether `xgetbv` exists, which tells the registers that the system saves.
_HAS_XGETBV = 1 << 27
_SAVED_REGISTERS = {"avx": 0x06, "avx512f": 0xE6}


class Glue:
    """A module with the public functions of one export. It declares the kernels that it calls."""

    def __init__(self, name: str, interface: Interface, memory: Memory, target: Processor) -> None:
        self.module = ir.Module(name)
        #: The compiled kernels by the names under which they are declared.
        self.kernels: dict[str, Any] = {}
        self.public: set[str] = set()
        self._name, self._memory, self._stamp = name, memory, _WORD(memory.fingerprint())
        self._thunks: dict[Call, ir.Function] = {}
        self._contents = {
            key: self._constant(piece.contents)
            for key, piece in memory.pieces.items()
            if piece.contents
        }
        self._init(target)
        for suffix, function in interface.functions.items():
            self._function(suffix, function)
        self._caution(interface.cautions())
        self._message(interface.messages())

    def _define(self, suffix: str, result: ir.Type, parameters: Sequence[ir.Type]) -> ir.IRBuilder:
        kind = ir.FunctionType(result, parameters)
        function = ir.Function(self.module, kind, f"{self._name}_{suffix}")
        function.attributes.add("nounwind")
        self.public.add(function.name)
        return ir.IRBuilder(function.append_basic_block())

    def _constant(self, contents: bytes) -> ir.Value:
        kind = ir.ArrayType(_BYTE, len(contents))
        data = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("constant"))
        data.initializer = kind(bytearray(contents))
        data.global_constant, data.align = True, LINE
        return data.bitcast(_BYTES)

    def _row(self, builder: ir.IRBuilder, texts: Sequence[str], index: ir.Value) -> ir.Value:
        """Return one of some strings. They have one width, since pointers would need relocating."""
        width = max(len(text.encode()) for text in texts) + 1
        rows = self._constant(b"".join(text.encode().ljust(width, b"\0") for text in texts))
        return builder.gep(rows, [builder.mul(index, _WORD(width))])

    def _init(self, target: Processor) -> None:
        builder = self._define("init", _INT, [_BYTES])
        (block,) = builder.function.args
        _refuse_misplaced(builder, block, _INT(kernels.BAD_MEMORY))
        if target.is_x86:
            # This function must run on the processors that it refuses.
            set.add(builder.function.attributes, '"target-cpu"="x86-64" "target-features"="+sse2"')
            _refuse_without(builder, target.features)
        cgutils.memset(builder, block, _WORD(self._memory.size), 0)
        for key, (contents, offset) in self._memory.pieces.items():
            if contents and offset is not None:
                place = builder.gep(block, [_WORD(offset)])
                cgutils.raw_memcpy(builder, place, self._contents[key], _WORD(len(contents)), 1)
        builder.store(self._stamp, _head(builder, block, kernels.STAMP))
        builder.ret(_INT(OK))

    def _refuse_foreign(self, builder: ir.IRBuilder, block: ir.Value, answer: ir.Value) -> None:
        stamp = builder.load(_head(builder, block, kernels.STAMP))
        _refuse(builder, builder.icmp_unsigned("!=", stamp, self._stamp), answer)

    def _function(self, suffix: str, function: Function) -> None:
        """Define a public function. C passes its pointers as it passes 64-bit integers."""
        builder = self._define(suffix, _INT, [_BYTES] + [_WORD] * function.arguments.count(None))
        block, *parameters = builder.function.args
        _refuse_misplaced(builder, block, _INT(kernels.BAD_MEMORY))
        self._refuse_foreign(builder, block, _INT(kernels.NOT_INITIALISED))
        thunk = self._thunk(function.call)
        result, trouble = (cgutils.alloca_once(builder, a.type.pointee) for a in thunk.args[:2])
        words = [parameters.pop(0) if word is None else _WORD(word) for word in function.arguments]
        table = builder.bitcast(block, _WORD.as_pointer())
        raised = builder.call(thunk, [result, trouble, table, *words])
        _refuse(builder, builder.icmp_signed("!=", raised, _INT(0)), _INT(kernels.INTERNAL))
        builder.ret(builder.trunc(builder.load(result), _INT))

    def _thunk(self, call: Call) -> ir.Function:
        """Return a function like the kernel, which takes the block in place of its table."""
        if call in self._thunks:
            return self._thunks[call]
        compiled, given, words, _ = binding_of(call)
        signature, number = compiled.signature, len(self._thunks)
        convention = compiled.target_context.call_conv
        kind = convention.get_function_type(signature.return_type, signature.args)
        kernel = ir.Function(self.module, kind, f"kernel.{number}")
        self.kernels[kernel.name] = compiled
        self._thunks[call] = thunk = ir.Function(self.module, kind, f"thunk.{number}")

        builder = ir.IRBuilder(thunk.append_basic_block())
        result, trouble, block, *last = thunk.args
        table = builder.gep(builder.alloca(ir.ArrayType(_WORD, len(words))), [_INT(0), _INT(0)])
        start = builder.bitcast(block, _BYTES)
        entries = (word for leaf in leaves(given) for word in self._words(builder, start, leaf))
        for place, word in enumerate(entries):
            builder.store(word, builder.gep(table, [_WORD(place)]))
        builder.ret(builder.call(kernel, [result, trouble, table, *last]))
        return thunk

    def _words(self, builder: ir.IRBuilder, block: ir.Value, leaf: Any) -> list[ir.Value]:
        if isinstance(leaf, np.ndarray):
            address = builder.ptrtoint(self._address(builder, block, leaf), _WORD)
            return [address, *map(_WORD, leaf.shape)]
        if callable(leaf):
            return [builder.ptrtoint(place, _WORD) for place in (self._thunk(leaf), block)]
        return [_WORD(int(bits(leaf)))]

    def _address(self, builder: ir.IRBuilder, block: ir.Value, array: Array) -> ir.Value:
        if not array.size:
            return block
        key, within = self._memory.place(array)
        offset = self._memory.pieces[key].offset
        start = self._contents[key] if offset is None else block
        return builder.gep(start, [_WORD((offset or 0) + within)], inbounds=True)

    def _caution(self, texts: Sequence[str]) -> None:
        """Define the function that takes the lowest pending doubt."""
        builder = self._define("caution", _BYTES, [_BYTES])
        (block,) = builder.function.args
        _refuse_misplaced(builder, block, _BYTES(None))
        self._refuse_foreign(builder, block, _BYTES(None))
        place = _head(builder, block, kernels.PENDING)
        pending = builder.and_(builder.load(place), _WORD(2 ** len(texts) - 1))
        _refuse(builder, builder.icmp_unsigned("==", pending, _WORD(0)), _BYTES(None))
        builder.store(builder.and_(pending, builder.sub(pending, _WORD(1))), place)
        builder.ret(self._row(builder, texts, builder.cttz(pending, cgutils.true_bit)))

    def _message(self, texts: Sequence[str]) -> None:
        builder = self._define("message", _BYTES, [_INT])
        code, last = builder.zext(builder.function.args[0], _WORD), _WORD(len(texts) - 1)
        index = builder.select(builder.icmp_unsigned("<", code, last), code, last)
        builder.ret(self._row(builder, texts, index))


def _head(builder: ir.IRBuilder, block: ir.Value, word: int) -> ir.Value:
    return builder.gep(builder.bitcast(block, _WORD.as_pointer()), [_WORD(word)])


def _refuse(builder: ir.IRBuilder, wrong: ir.Value, answer: ir.Value) -> None:
    with builder.if_then(wrong, likely=False):
        builder.ret(answer)


def _refuse_misplaced(builder: ir.IRBuilder, block: ir.Value, answer: ir.Value) -> None:
    address = builder.ptrtoint(block, _WORD)
    _refuse(builder, builder.icmp_unsigned("==", address, _WORD(0)), answer)
    beyond = builder.and_(address, _WORD(LINE - 1))
    _refuse(builder, builder.icmp_unsigned("!=", beyond, _WORD(0)), answer)


def _refuse_without(builder: ir.IRBuilder, features: Sequence[str]) -> None:
    """Return from `init` unless the processor has these features, and the system allows them."""
    answer = _INT(kernels.WRONG_PROCESSOR)

    def ask(instruction: str, outputs: str, inputs: dict[str, int], register: int) -> ir.Value:
        kind = ir.FunctionType(ir.LiteralStructType([_INT] * len(outputs)), [_INT] * len(inputs))
        places = [f"={{{name}x}}" for name in outputs] + [f"{{{name}x}}" for name in inputs]
        values = [_INT(value) for value in inputs.values()]
        found = builder.asm(kind, instruction, ",".join(places), values, side_effect=True)
        return builder.extract_value(found, register)

    def cpuid(leaf: int, register: int) -> ir.Value:
        return ask("cpuid", "abcd", {"a": leaf, "c": 0}, register)

    def require(found: ir.Value, mask: int) -> None:
        kept = builder.and_(found, _INT(mask))
        _refuse(builder, builder.icmp_unsigned("!=", kept, _INT(mask)), answer)

    wanted: dict[tuple[int, int], int] = {}
    for leaf, register, bit in (FLAGS[name] for name in features):
        wanted[leaf, register] = wanted.get((leaf, register), 0) | 1 << bit
    for (leaf, register), mask in wanted.items():
        _refuse(builder, builder.icmp_unsigned("<", cpuid(0, 0), _INT(leaf)), answer)
        require(cpuid(leaf, register), mask)
    if saved := max((_SAVED_REGISTERS.get(name, 0) for name in features), default=0):
        require(cpuid(1, 2), _HAS_XGETBV)
        require(ask("xgetbv", "ad", {"c": 0}, 0), saved)
