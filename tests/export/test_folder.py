"""The files of an export: what they hold, what they link with, and how they are written."""

import errno
import math
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastttkf
from fastttkf.runtime.export import folder as exporting
from fastttkf.runtime.export.sources import _comment
from fastttkf.runtime.plan import with_findings
from tests import plans
from tests.export.scripts import STRICT, exported, tool
from tests.export.scripts import shell as execute

FILES = ["Makefile", "filter.h", "filter.o", "main.c"]


@pytest.fixture
def plan():
    return plans.small_plan("steady")


@pytest.fixture
def made_once(plan, monkeypatch):
    """Let later exports reuse the first one's files, for the tests of writing them."""
    files = contents(exported(plan))
    monkeypatch.setattr(exporting, "_files", lambda *_: dict(files))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def run_c(folder, source, *objects):
    (folder / "own.c").write_text(source)
    execute(tool("gcc"), *STRICT, "-pthread", "own.c", *objects, "-lm", cwd=folder)
    return execute(folder / "a.out").decode()


@pytest.mark.slow
def test_three_commands_lead_from_a_model_to_a_program(shell, monkeypatch):
    fastttkf.Model(A=[0.9, 0.5], C=[[1, 1]], Q=1, R=1).save("model.npz")
    shell("compile", "model.npz", "--method", "steady")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")  # No compiler is needed.
        assert "wfs.o" in shell("export", "model.ttkf", "-o", "a/b", "--name", "wfs")
    tool("cc")
    lines = execute(tool("make"), "-s", "--no-print-directory", "-C", "a/b", "run").splitlines()
    running = fastttkf.load("model.ttkf").filter()
    for step, line in enumerate(lines):
        wanted = running.step(0.1 * math.sin(0.1 * step))
        assert list(map(float, line.split()[2:])) == pytest.approx(wanted, rel=1e-3)
    assert len(lines) == 10


@pytest.mark.parametrize(
    ("compiler", "standard"),
    [("gcc", "c99"), ("clang", "c99"), ("g++", "c++11"), ("clang++", "c++17")],
)
def test_header_is_clean_and_links(plan, compiler, standard, tmp_path):
    folder = exported(plan)
    source = tmp_path / ("own.cpp" if "+" in standard else "own.c")
    source.write_text(
        '#include "filter.h"\n#include "filter.h"\n'
        "int main(void) { return filter_init(0) != FILTER_BAD_MEMORY; }\n"
    )
    options = [*STRICT, f"-std={standard}", f"-I{folder}", "-o", tmp_path / "own"]
    execute(tool(compiler), *options, source, folder / "filter.o", "-lm")
    assert execute(tmp_path / "own") == b""
    assert "trial" in (folder / "filter.h").read_text()


def test_memory_that_is_misaligned_or_not_initialised_is_refused(plan, tmp_path):
    shutil.copytree(exported(plan), tmp_path, dirs_exist_ok=True)
    source = """
        #include <stdio.h>
        #include "filter.h"
        static _Alignas(64) char room[FILTER_BYTES + 64];
        int main(void) {
            puts(filter_message(filter_init(room + 32)));
            puts(filter_message(filter_step(room, NULL, NULL, NULL)));
            puts(filter_caution(room) ? "some" : "none");
            puts(filter_message(filter_init(room)));
            puts(filter_message(filter_predict(NULL, NULL, NULL)));
            puts(filter_message(-1));
        }
    """
    expected = ["not aligned", "not been through", "none", "success", "is NULL", "not a status"]
    lines = run_c(tmp_path, source, "filter.o").splitlines()
    assert all(words in line for words, line in zip(expected, lines, strict=True))


@pytest.mark.slow
def test_two_exports_and_many_threads_share_one_program(plan, tmp_path):
    plan.export(tmp_path, "one")
    plans.small_plan("dense").export(tmp_path, "two")
    source = """
        #include <pthread.h>
        #include <stdio.h>
        #include "one.h"
        #include "two.h"
        typedef struct { _Alignas(64) char one[ONE_BYTES], two[TWO_BYTES]; double x[2][4]; } Job;
        static void *work(void *given) {
            Job *job = given;
            one_init(job->one), two_init(job->two);
            for (int k = 0; k < 100000; k++) {
                double y[] = {k % 7, k % 3};
                one_step(job->one, y, NULL, job->x[0]), two_step(job->two, y, NULL, job->x[1]);
            }
            return NULL;
        }
        int main(void) {
            static Job jobs[4];
            pthread_t threads[4];
            for (int i = 0; i < 4; i++) pthread_create(threads + i, NULL, work, jobs + i);
            for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
            for (int i = 0; i < 4; i++) printf("%a %a\\n", jobs[i].x[0][0], jobs[i].x[1][0]);
            return one_step(jobs[0].two, NULL, NULL, NULL) != ONE_NOT_INITIALISED;
        }
    """
    (line,) = set(run_c(tmp_path, source, "one.o", "two.o").splitlines())
    for name, found in zip(("steady", "dense"), line.split(), strict=True):
        running = plans.small_plan(name).filter()
        with pytest.warns(fastttkf.Caution):
            means = [running.step([k % 7, k % 3])[0] for k in range(100_000)]
        assert float.fromhex(found) == means[-1]


@pytest.mark.slow
def test_an_export_is_the_same_each_time(plan, tmp_path):
    plan.export(tmp_path)
    assert contents(tmp_path) == contents(exported(plan))


@pytest.mark.slow
def test_a_report_cannot_become_code(plan, tmp_path):
    traps = [
        "*/ #error ended",
        "/* nested",
        "*\\\n/ #error",
        "??/\n",
        "*\u202e/",
        "＊／ #error",
        "$x",
    ]
    with_findings(plan, {trap: trap for trap in traps}).export(tmp_path)
    ours, plain = (
        execute(tool("gcc"), *STRICT, "-std=c99", "-E", "-P", folder / "filter.h")
        for folder in (tmp_path, exported(plan))
    )
    assert ours == plain


@given(st.text("*/?\\\n\r\0 a＊／＼？\u202e"))
def test_no_text_can_end_a_comment(text):
    comment = _comment(text)
    assert not any(mark in comment for mark in ("*/", "/*", "??", "\\"))
    assert all(line.startswith(" * ") and line.isprintable() for line in comment.splitlines())


@pytest.mark.parametrize(
    "name", ["", "2x", "a-b", "../a", "a;b", "é", "a\n", "_a", "a__b", "a_", "x" * 65, None]
)
def test_name_must_be_one_that_c_allows(plan, name, tmp_path):
    with pytest.raises(fastttkf.InputError, match="cannot start the names of C functions"):
        plan.export(tmp_path / "new", name)
    assert not (tmp_path / "new").exists()


@pytest.mark.usefixtures("made_once")
def test_command_line_writes_the_four_files(plan, shell):
    plan.save("plan.ttkf")
    assert "make -C 'a b' run" in shell("export", "plan.ttkf", "-o", "a b")
    assert sorted(os.listdir("a b")) == FILES


def test_bad_requests_are_refused_by_name(plan, shell):
    plan.save("plan.ttkf")
    plan.filter().save("checkpoint.ttkf")
    Path("used/filter.o").mkdir(parents=True)
    for arguments, words in [
        (("plan.ttkf", "-o", "new", "--name", "main"), "is taken"),
        (("plan.ttkf", "-o", "new", "--name", "sem"), "is taken"),
        (("plan.ttkf", "-o", "new", "--target", "arm"), "aarch64"),
        (("plan.ttkf", "-o", "plan.ttkf"), "plan.ttkf: is not a folder"),
        (("plan.ttkf", "-o", "plan.ttkf/new"), "plan.ttkf is not a folder"),
        (("plan.ttkf", "-o", "used"), "filter.o: is not a regular file"),
        (("plan.ttkf", "-o", ""), "must be a path"),
        (("checkpoint.ttkf", "-o", "new"), "is a checkpoint"),
    ]:
        assert words in shell.fails("export", *arguments)
    assert not Path("new").exists()


@pytest.mark.usefixtures("made_once")
def test_users_own_example_and_other_files_are_kept(plan, tmp_path):
    plan.export(tmp_path)
    plan.export(tmp_path)
    mine = (tmp_path / "main.c").read_text().replace("0.1", "0.2")
    (tmp_path / "main.c").write_text(mine)
    (tmp_path / "notes").write_text("mine")
    with pytest.warns(fastttkf.Caution, match="main.c is yours") as caught:
        plan.export(tmp_path)
    assert len(caught) == 1
    assert (tmp_path / "main.c").read_text() == mine
    assert sorted(contents(tmp_path)) == [*FILES, "notes"]


@pytest.mark.usefixtures("made_once")
def test_users_own_header_is_kept_as_a_copy(plan, tmp_path):
    (tmp_path / "filter.h").write_text("mine")
    with pytest.warns(fastttkf.Caution, match="kept as filter.h.1.old"):
        plan.export(tmp_path)
    assert contents(tmp_path) == contents(exported(plan)) | {"filter.h.1.old": b"mine"}


@pytest.mark.usefixtures("made_once")
@pytest.mark.parametrize("written", range(4))
def test_full_disk_leaves_the_folder_as_it_was(plan, written, tmp_path, monkeypatch):
    before = {"filter.h": contents(exported(plan))["filter.h"] + b"old", "filter.o": b"older"}
    for name, data in before.items():
        (tmp_path / name).write_bytes(data)
    for place in (tmp_path, tmp_path / "new/deep"):
        room = iter(range(written))

        def sync(_, room=room):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match="No space"):
            plan.export(place)
        assert contents(tmp_path) == before


@pytest.mark.slow
def test_the_manuals_program_prints_pythons_numbers(tmp_path):
    page = (Path(__file__).parents[2] / "docs/export.md").read_text()
    model = fastttkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0.01, 0.1], R=4.0, P0=100.0)
    plan = fastttkf.compile(model)
    plan.export(tmp_path, "track")
    running = plan.filter()
    position, velocity = [running.step(y) for y in (1.1, 2.0, None, 4.2)][-1]
    printed = run_c(tmp_path, page.partition("```c\n")[2].partition("```")[0], "track.o")
    assert printed == f"next position {position:.2f}, velocity {velocity:.2f}\n"
