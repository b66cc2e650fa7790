"""The texts of an export: the header, an example, and its Makefile."""

import hashlib
import re
import string
import textwrap
import unicodedata
from importlib import resources
from typing import NamedTuple

import numpy as np

import fastttkf
from fastttkf.runtime.compiled import Compiled
from fastttkf.runtime.export.interface import STATUSES, Interface
from fastttkf.runtime.export.processors import Processor

_WIDTH = 96
_SEAL = "fastttkf replaces this file until you change it:"
_CROSS = "CC = aarch64-linux-gnu-gcc\nLDFLAGS = -static\nEMULATOR = qemu-aarch64\n"
_SPELT = str.maketrans(
    {"°": " degrees", "×": "x", "²": "^2", "µ": "u", "±": "+-", "−": "-", "\\": "/"}
)


class Build(NamedTuple):
    """What came of translating a plan."""

    target: Processor
    size: int  # of a filter's memory
    lapack: bool


def texts(
    plan: Compiled, report: str, name: str, interface: Interface, build: Build
) -> dict[str, str]:
    """Return the header, main.c and the Makefile by their names."""
    engine = interface.engine
    target, size, lapack = build
    libraries = "-llapack -lm" if lapack else "-lm"
    needs = " ".join(target.features) or "no more than any such processor has"
    fields = {
        "name": name,
        "NAME": name.upper(),
        "version": fastttkf.__version__,
        "report": _comment(report, indent="    "),
        "target": _comment(f"Its code is for {target.triple}, and needs: {needs}."),
        "libraries": libraries,
        "dependence": _comment(_template("lapack.txt" if lapack else "alone.txt")),
        "real": "float" if engine.y.dtype == np.float32 else "double",
        "states": plan.states if plan.states < 2**63 else f"{float(plan.states):.17e}",
        "outputs": plan.outputs,
        "inputs": plan.inputs,
        "vectors": engine.vectors,
        "written": interface.written,
        "bytes": size,
        "shown": min(plan.states, 4),
        "statuses": _statuses(name.upper(), interface),
        "absent": "the filter's own commands" if np.isnan(engine.absent_input) else "zero",
        "mean": _comment(_mean(plan, interface)),
        "set_C": _set_C(name, interface),
        "cross": "" if target.is_x86 or target.native else _CROSS,
    }
    header, example, makefile = (
        string.Template(_template(file)).substitute(fields)
        for file in ("filter.h", "main.c", "Makefile")
    )
    return {
        f"{name}.h": header,
        "main.c": f"{example}/* {_SEAL} {_digest(example)} */\n",
        "Makefile": f"{makefile}# {_SEAL} {_digest(makefile)}\n",
    }


def is_untouched(contents: bytes) -> bool:
    """Tell whether an example or a Makefile is as some export wrote it."""
    text = contents.decode(errors="replace")
    last = text.rstrip("\n").rfind("\n") + 1
    return f"{_SEAL} {_digest(text[:last])}" in text[last:]


def is_header(contents: bytes) -> bool:
    """Tell whether some export wrote this header."""
    return b"a Kalman filter, exported by fastttkf" in contents[:200]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _template(file: str) -> str:
    return (resources.files(__package__) / "templates" / file).read_text("ascii")


def _comment(text: str, indent: str = "") -> str:
    """Return lines for the inside of a comment, which no text can end or turn into code."""
    plain = unicodedata.normalize("NFKD", text.translate(_SPELT))
    plain = re.sub(r"[^\n -~]|\\", "?", plain)
    plain = re.sub(r"(?<=[*/?])(?=[*/?])", " ", plain)  # comment marks, and trigraphs
    first = f" * {indent}"
    later = first + indent
    return "\n".join(
        textwrap.fill(line, _WIDTH, initial_indent=first, subsequent_indent=later)
        for line in plain.splitlines()
        if line.strip()
    )


def _statuses(prefix: str, interface: Interface) -> str:
    words = interface.messages()
    entries = (
        textwrap.fill(f"/* {words[code].split(';')[0]} */", _WIDTH, subsequent_indent="   ")
        + f"\n{prefix}_{name} = {code}"
        for name, code in STATUSES.items()
    )
    return textwrap.indent(",\n".join(entries), "    ")


def _mean(plan: Compiled, interface: Interface) -> str:
    if plan.method == "controller":
        return (
            "This plan is a controller. y is the residual slopes, and mean the next commands. u is "
            "the commands that were on the mirror during y, which were sent `delay` frames "
            "ago. For the least delay call update, send the commands, and then call predict."
        )
    if len(interface.mean.whole):
        return "mean receives the estimate after the call."
    if interface.written:
        return (
            "The estimate is a tensor train, so writing all of it to mean may take longer than "
            "the step. Pass NULL, and read the entries that you need."
        )
    return "The estimate is too long to be written out, so mean must be NULL."


def _set_C(name: str, interface: Interface) -> str:
    intake = interface.intake
    if intake is None:
        return "/* This plan's C is fixed. */"
    given = f"const {name}_real *C"
    if intake.points:
        given = f"const int64_t *states, const {name}_real *weights"
    return (
        f"/* Use a new C from the next call on.\n{_comment(intake.form)} */\n"
        f"#define {name.upper()}_C_SIZE {intake.numbers}\n"
        f"int {name}_set_C(void *memory, {given});"
    )
