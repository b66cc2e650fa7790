"""One list of calls, played on a filter in Python and on its export in C."""

import functools
import io
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

import fastttkf
from fastttkf.model.operators import Train
from fastttkf.model.rows import pieces_of
from tests import plans

STEP, UPDATE, PREDICT, VALUES, SET_C, MOVE = range(6)
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
_FOLDERS = tempfile.TemporaryDirectory()


class Call(NamedTuple):
    what: int
    first: object = None
    second: object = None
    C: object = None  # what `retune` takes for the same two arrays


class Result(NamedTuple):
    failed: bool
    cautions: list
    numbers: bytes


def tool(name):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return name


def shell(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@functools.cache
def exported(plan, target="native"):
    folder = Path(tempfile.mkdtemp(dir=_FOLDERS.name))
    plan.export(folder, target=target)
    return folder


def libraries(folder, compiler="cc"):
    if "-llapack" not in (folder / "Makefile").read_text():
        return ["-lm"]
    if b"/" not in shell(compiler, "-print-file-name=liblapack.so"):
        pytest.skip(f"LAPACK is not installed for {compiler}")
    return ["-llapack", "-lm"]


def driver(folder, compiler="gcc", flags=()):
    program = Path(tempfile.mkdtemp(dir=_FOLDERS.name)) / "driver"
    points = ["-DPOINTS"] * ("*weights" in (folder / "filter.h").read_text())
    sources = Path(__file__).with_name("driver.c"), folder / "filter.o"
    options = [*STRICT, "-std=c99", "-O1", f"-I{folder}", *points, *flags]
    shell(tool(compiler), *options, "-o", program, *sources, *libraries(folder, compiler))
    return program


def in_c(command, plan, script):
    dtype = np.dtype(plan.details()["dtype"])

    def packed(call):
        indexed = call.what in (VALUES, SET_C)
        kinds = np.int64 if indexed else dtype, dtype
        arrays = [
            b"" if part is None else np.asarray(part, kind).tobytes()
            for part, kind in zip(call[1:3], kinds, strict=True)
        ]
        return np.array([call.what, *map(len, arrays)], np.int64).tobytes() + b"".join(arrays)

    output = io.BytesIO(shell(*command, input=b"".join(map(packed, script))))
    results = []
    for _ in script:
        status, length, count = np.frombuffer(output.read(24), np.int64)
        lines = output.read(length).decode().split("\n")
        numbers = output.read(count * dtype.itemsize)
        results.append(Result(status != 0, sorted(lines[:-1]), b"" if status else numbers))
    return results


def in_python(plan, script):
    running, dtype = plan.filter(), plan.details()["dtype"]

    def play(call):
        if call.what == VALUES:
            return running.values(call.first)
        if call.what == SET_C:
            running.retune(C=call.C)
        if call.what > PREDICT:
            return []
        y, u = (None if part is None else np.asarray(part, dtype) for part in call[1:3])
        if call.what == PREDICT:
            running.predict(u)
        else:
            (running.step, running.update)[call.what](y, u)
        return running.values(range(plan.states)) if plan.states <= 2**24 else []

    results = []
    for call in script:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fastttkf.Caution)
            try:
                failed, numbers = False, np.asarray(play(call), dtype).tobytes()
            except fastttkf.Error:
                failed, numbers = True, b""
        results.append(Result(failed, sorted(str(each.message) for each in caught), numbers))
    return results


def ordinary_use(plan, steps=60):
    """Return whole steps, halves, gaps, lost frames, bad input, wild data, and a moved block."""
    rng = np.random.default_rng(1)
    y = plans.measurements(plan, steps)
    u = rng.standard_normal((steps, plan.inputs)) if plan.inputs else [None] * steps
    script = [Call(STEP, y[k], u[k] if k % 3 else None) for k in range(steps)]
    infinite = np.append(np.inf, y[0, 1:])
    script[10:10] = [Call(UPDATE, y[0], u[0]), Call(MOVE), Call(PREDICT, None, u[1])]
    script[20:20] = [Call(STEP), Call(PREDICT), Call(UPDATE, y[1]), Call(UPDATE, y[2])]
    script[30:30] = [Call(STEP, infinite), Call(PREDICT), Call(VALUES, [plan.states - 1, 0, 1])]
    return script + [Call(STEP, 1e3 * each) for each in y[:8]]


def new_C(plan, rng, modes=None):
    """Return a call that gives the plan a random C, in the form that its header asks for."""
    header = (exported(plan) / "filter.h").read_text()
    p, n = plan.outputs, plan.states
    if "*weights" in header:
        states, weights = rng.permutation(n)[:p], rng.uniform(0.5, 2, p)
        C = scipy.sparse.csr_array((weights, (range(p), states)), (p, n))
        return Call(SET_C, states, weights, C)
    if "pieces" in header:
        C = fastttkf.TTMatrix.from_row_kronecker([rng.standard_normal((p, size)) for size in modes])
        # Python shares out each row's scale in its own way, which shows in the last bits.
        return Call(SET_C, None, np.hstack(pieces_of(Train(C), tuple(modes))), C)
    if "Kronecker product of a" in header or "TT-matrix" in header:
        factors = [rng.standard_normal((size, size)) for size in modes]
        numbers = np.concatenate([factor.ravel() for factor in factors])
        return Call(SET_C, None, numbers, fastttkf.kron(*factors))
    C = rng.standard_normal((p, n))
    return Call(SET_C, None, C, C)
