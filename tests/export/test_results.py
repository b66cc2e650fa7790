"""An export against the filter in Python."""

import functools
import os
import pickle
import platform
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastttkf
from fastttkf.kernels.target import AVX512, TARGET
from tests import plans, reference
from tests.export.scripts import (
    PREDICT,
    SET_C,
    STEP,
    UPDATE,
    VALUES,
    Call,
    driver,
    exported,
    in_c,
    in_python,
    new_C,
    ordinary_use,
    shell,
    tool,
)

pytestmark = pytest.mark.slow
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86")


def assert_same(plan, folder, ours, theirs):
    """Compare bit for bit, unless the two may call different LAPACKs."""
    assert [each[:2] for each in ours] == [each[:2] for each in theirs]
    found, wanted = (b"".join(each.numbers for each in side) for side in (ours, theirs))
    assert len(wanted) > 0
    if "-llapack" in (folder / "Makefile").read_text():
        found, wanted = (np.frombuffer(side, plan.details()["dtype"]) for side in (found, wanted))
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9 * abs(wanted).max())
    else:
        assert found == wanted


def compare(plan, script, compiler="gcc"):
    tool(compiler)
    folder = exported(plan)
    ours = in_c([driver(folder, compiler)], plan, script)
    assert_same(plan, folder, ours, in_python(plan, script))
    return ours


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("name", plans.NAMES)
def test_export_gives_pythons_numbers_errors_and_cautions(name, compiler):
    plan = plans.small_plan(name)
    results = compare(plan, ordinary_use(plan), compiler)
    assert any(result.failed for result in results)


@pytest.mark.parametrize("name", plans.NAMES)
def test_object_has_no_variables_and_leans_only_on_libc_and_libm(name):
    folder = exported(plans.small_plan(name))
    lines = shell(tool("nm"), folder / "filter.o").decode().splitlines()
    symbols = [line.split()[-2:] for line in lines]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(symbol.startswith("filter_") for kind, symbol in symbols if kind == "T")
    needed = {symbol for kind, symbol in symbols if kind == "U"}
    needed -= {"memset", "memcpy", "memmove", "log", "logf", "exp", "exp2", "pow", "hypot"}
    factorises = name in ("tt", "tt-block", "tt-rows", "tt-spread")
    assert needed <= (
        {"dgeqrf_", "dorgqr_", "dgesdd_", "dgesvd_", "dsyevd_"} if factorises else set()
    )


@pytest.mark.parametrize("name", plans.NAMES)
def test_valgrind_finds_no_access_outside_the_block(name):
    if TARGET == AVX512 and name not in ("dense", "steady"):
        pytest.skip("Valgrind lacks AVX-512, and the guard pages of the other tests stand in")
    plan = plans.small_plan(name)
    folder = exported(plan, "avx2" if TARGET == AVX512 else "native")
    program = driver(folder, flags=["-DON_THE_HEAP"])
    command = [tool("valgrind"), "-q", "--error-exitcode=9", "--redzone-size=1024", program]
    assert in_c(command, plan, ordinary_use(plan, 30))[0].numbers


@functools.cache
def _sparse_dense():
    C = scipy.sparse.random_array((9, 40), density=0.2, rng=np.random.default_rng(0))
    return fastttkf.compile(fastttkf.Model(0.5, C, 1, 1), "dense")


@functools.cache
def _movable_grid():
    C = fastttkf.kron(np.eye(2) + 0.1, np.eye(3) + 0.1)
    return fastttkf.compile(fastttkf.Model(0.9, C, 1, 1), "tt", update="kronecker")


MOVING = {name: (2, 3) for name in plans.NAMES if name.startswith(("tt-", "dictionary"))}
MOVING |= {"dense": None, "dense-covariance": None, "cores": (2, 3, 2)}
MOVING |= {"sparse dense": None, "grid": (2, 3)}
del MOVING["tt-grids"]


@pytest.mark.parametrize("name", MOVING)
def test_new_C_is_pythons_retune(name, rng):
    own = {"sparse dense": _sparse_dense, "grid": _movable_grid}
    plan = own[name]() if name in own else plans.small_plan(name)
    y = rng.standard_normal((300, plan.outputs))
    settling = 280 if plan.method == "dense" else 3
    script = [Call(STEP, each) for each in y[:settling]]
    for each in y[-6:]:
        script += [Call(UPDATE, each), new_C(plan, rng, MOVING[name]), Call(PREDICT)]
        script += [Call(STEP, -each), new_C(plan, rng, MOVING[name])]
    assert not any(result.failed for result in compare(plan, script))


@pytest.mark.parametrize("name", ["dense", "tt-points"])
def test_bad_C_and_bad_indices_change_nothing(name, rng):
    plan = plans.small_plan(name)
    good, last = new_C(plan, rng), Call(STEP, np.ones(plan.outputs))
    bad = [good._replace(second=np.nan * good.second), Call(SET_C, good.first)]
    bad += [Call(VALUES, [0, index]) for index in (-1, plan.states)]
    bad += [good._replace(first=good.first + 1)] if name == "tt-points" else []
    *refused, after = in_c([driver(exported(plan))], plan, [*bad, last])
    assert all(result.failed for result in refused)
    assert [after] == in_python(plan, [last])


def test_diverging_step_fails_and_leaves_the_state():
    plan = fastttkf.compile(fastttkf.Model(1e100, 1, 1, 1, x0=1e150), "dense")
    results = compare(plan, [Call(PREDICT), Call(PREDICT), Call(VALUES, [0])])
    assert [result.failed for result in results] == [False, True, False]


@pytest.mark.parametrize(
    ("method", "states", "options", "lapack"),
    [
        ("steady", 90, {"gap_rank": 35}, False),
        ("steady", 90, {"gap_rank": 36}, True),
        ("dense", 199, {}, False),
        ("dense", 200, {}, True),
    ],
)
def test_plans_on_both_sides_of_lapacks_limit_run_through_gaps(
    method, states, options, lapack, rng
):
    system = reference.random_system(rng, states, 40)
    system |= {"P0": None} if method == "steady" else {"P0": 1e12}
    plan = fastttkf.compile(fastttkf.Model(**system), method, **options)
    y = reference.with_gaps(rng, rng.standard_normal((8, 40)), 0.3)
    y[0] = 0
    compare(plan, [*(Call(STEP, each) for each in y), *[Call(STEP)] * 3])
    assert ("needs LAPACK" in (exported(plan) / "filter.h").read_text()) == lapack


def test_a_mean_of_ten_billion_states_is_read_by_entries(rng):
    row = fastttkf.kron(*rng.standard_normal((10, 1, 10)))
    plan = fastttkf.compile(fastttkf.Model(1, row, 0, 0.5), "dictionary", rank=4)
    script = [call for y in range(6) for call in (new_C(plan, rng, [10] * 10), Call(STEP, [y]))]
    *_, last = compare(plan, [*script, Call(VALUES, [0, 12345, 10**10 - 1])])
    assert np.frombuffer(last.numbers).all()


def in_python_with(unit, plan, script):
    """Play the script in a process whose kernels are shaped for another vector unit."""
    code = (
        "import pickle, sys; from tests.export.scripts import in_python;"
        "pickle.dump(in_python(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    options = {"env": os.environ | {"FASTTTKF_VECTORS": unit}, "cwd": Path(__file__).parents[2]}
    return pickle.loads(
        shell(sys.executable, "-c", code, input=pickle.dumps((plan, script)), **options)
    )


@on_x86
@pytest.mark.parametrize("name", ["dense-covariance", "steady-banded", "controller-layered"])
def test_arm_under_qemu_gives_the_numbers_of_its_vectors(name):
    compiler, emulator = tool("aarch64-linux-gnu-gcc"), tool("qemu-aarch64")
    plan = plans.small_plan(name)
    folder, script = exported(plan, "aarch64"), ordinary_use(plan)
    ours = in_c([emulator, driver(folder, compiler, ["-static"])], plan, script)
    assert_same(plan, folder, ours, in_python_with("aarch64", plan, script))
    found, native = (
        np.frombuffer(side[9].numbers, plan.details()["dtype"])
        for side in (ours, in_python(plan, script))
    )
    assert_allclose(found, native, atol=1e-3 * abs(native).max())


@on_x86
@pytest.mark.parametrize(
    ("target", "runs_on", "refused_by"),
    [("sse", "qemu64", None), ("avx2", "Haswell", "Nehalem"), ("avx512", None, "Haswell")],
)
def test_x86_targets_run_where_they_can_and_refuse_elsewhere(target, runs_on, refused_by):
    plan, emulator = plans.small_plan("steady"), tool("qemu-x86_64")
    folder, script = exported(plan, target), ordinary_use(plan)
    program = driver(folder)
    if runs_on or TARGET == AVX512:
        ours = in_c([emulator, "-cpu", runs_on, program] if runs_on else [program], plan, script)
        assert_same(plan, folder, ours, in_python_with(target, plan, script))
    if refused_by:
        with pytest.raises(AssertionError, match="this processor lacks instructions"):
            in_c([emulator, "-cpu", refused_by, program], plan, script)
