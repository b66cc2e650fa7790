"""What surrounds the compiling of kernels: the notice, the cache and the refusals."""

import ctypes
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastttkf
from fastttkf.kernels import cache, lapack
from fastttkf.tt.sizes import Needs

STEP = """
import sys, fastttkf
kf = fastttkf.compile(fastttkf.Model(0.5, 1, 1, 0), "dense", dtype=sys.argv[1]).filter()
print(kf.step([3.0])[0])
"""


def started(dtype="float64", **settings):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", STEP, dtype], env=os.environ | settings, **pipes)


@pytest.mark.slow
def test_processes_that_start_together_compile_each_kernel_once_and_say_so(tmp_path):
    def together():
        kinds = ("float32", "float64") * 2
        processes = [started(dtype, NUMBA_CACHE_DIR=str(tmp_path)) for dtype in kinds]
        printed, notices = zip(*(process.communicate() for process in processes), strict=True)
        assert printed == ("1.5\n",) * len(kinds), notices
        return "".join(notices)

    notice = "compiling the kernels of method 'dense' for this processor; this happens once"
    assert together().count(notice) == 2
    assert len(list(tmp_path.rglob("step-*.nbc"))) == 2
    assert "compiling the kernels" not in together()


@pytest.mark.slow
def test_lock_keeps_others_out_until_its_holder_is_killed(tmp_path):
    hold = "with cache.locked(pathlib.Path(sys.argv[1]), print): print(flush=True); input()"
    script = f"import pathlib, sys; from fastttkf.kernels import cache\n{hold}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with cache.locked(tmp_path, on_waiting=holder.kill):
            assert holder.wait(10) < 0


def test_cache_is_named_after_every_kernel_that_a_step_calls():
    found = cache.sources("fastttkf.methods.steady.kernels")
    for name in ("methods.steady.int16", "kernels.sparse", "kernels.product", "kernels.target"):
        module = importlib.import_module(f"fastttkf.{name}")
        assert found[module.__name__] == Path(module.__file__).read_bytes()


@pytest.mark.slow
def test_disabled_jit_is_refused_by_name():
    error = started(NUMBA_DISABLE_JIT="1").communicate()[1].splitlines()[-1]
    assert error.startswith("fastttkf.errors.Error: NUMBA_DISABLE_JIT is set")


def test_lapack_with_64_bit_integers_is_refused(monkeypatch):
    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3)
    def ilaver(major, minor, patch):
        major[0], minor[0], patch[0] = 3, 12, 0

    lapack.require_32_bit_integers()
    monkeypatch.setattr(lapack, "_address", lambda _: ctypes.cast(ilaver, ctypes.c_void_p).value)
    with pytest.raises(fastttkf.Error, match="64-bit BLAS integers"):
        lapack.require_32_bit_integers()


@pytest.mark.parametrize("field", ["scratch", "lapack"])
def test_sizes_that_lapack_cannot_count_are_refused(field):
    assert Needs(**{field: 2**31 - 1}).workspace(2, 0, lambda size, _: size).result == 1
    with pytest.raises(fastttkf.InputError, match="32 bits"):
        Needs(**{field: 2**31}).workspace(2, 0, lambda size, _: size)


ROUND = """
import numpy as np, fastttkf
print(fastttkf.TT([np.ones((1, 2, 2)), np.ones((2, 2, 1))]).round(1).to_dense().sum().round(9))
"""


@pytest.mark.slow
def test_cached_kernel_finds_its_named_kernels_even_if_their_cache_is_lost(tmp_path):
    def run():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", ROUND], env=settings, capture_output=True)
        assert done.stdout.strip() == b"8.0", done.stderr
        return b"compiling the kernels" in done.stderr

    assert [run(), run()] == [True, False]
    (product,) = tmp_path.glob("kernels.product-*")
    shutil.rmtree(product)
    assert [run(), run()] == [True, False]


ENTRY = """
import numpy as np, fastttkf
print(fastttkf.TT([np.full((1, 2, 1), 3.0)]).values([1])[0])
"""


def compiles(folder, before=""):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, "-c", before + ENTRY], env=settings, capture_output=True)
    assert done.stdout.strip() == b"3.0", done.stderr
    return b"compiling the kernels" in done.stderr


@pytest.mark.slow
def test_damaged_cache_and_full_disk_only_cost_compiling_again(tmp_path):
    full = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100))"
    assert [compiles(tmp_path, full), compiles(tmp_path), compiles(tmp_path)] == [True, True, False]
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(b"")
    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]
    assert max(len(str(file.relative_to(tmp_path))) for file in tmp_path.rglob("*")) < 100


@pytest.mark.slow
def test_warm_cache_that_cannot_be_written_is_read(tmp_path):
    assert compiles(tmp_path / "warm")
    for lock in tmp_path.rglob("lock"):  # Not even root can open a folder for writing.
        lock.unlink()
        lock.mkdir()
    spare = f"pathlib.Path({str(tmp_path)!r}, name) for name in ('warm', 'cold')"
    roots = f"import pathlib; from fastttkf.kernels import cache; cache._roots = lambda: ({spare})"
    assert not compiles(tmp_path / "warm", roots)


FORK = """
import multiprocessing, threading, time
import numpy as np, fastttkf
from fastttkf.kernels import jit

job = lambda: fastttkf.TT([np.ones((1, 2, 1))]).values([1])
thread = threading.Thread(target=job)
thread.start()
while not jit._held and thread.is_alive():
    time.sleep(0.001)
child = multiprocessing.get_context("fork").Process(target=job, daemon=True)
child.start()
child.join(120)
assert child.exitcode == 0
"""


@pytest.mark.slow
def test_fork_while_another_thread_compiles(tmp_path):
    assert compiles(tmp_path, FORK)


FORKS = """
import multiprocessing, threading
import numba
from fastttkf.kernels import jit, linking

twice = numba.njit("int64(int64)")(lambda x: 2 * x)
job, done = lambda: linking.address_of(*twice.overloads.values()), threading.Event()
threading.Thread(target=lambda: list(iter(lambda: job() and done.is_set(), True))).start()
try:
    for _ in range(30):
        child = multiprocessing.get_context("fork").Process(target=job, daemon=True)
        child.start()
        child.join(20)
        assert child.exitcode == 0
finally:
    done.set()
"""


@pytest.mark.slow
def test_fork_while_another_thread_asks_for_the_address_of_a_kernel():
    subprocess.run([sys.executable, "-c", FORKS], check=True)
