"""Checking what an export is asked for, making its files, and writing all of them or none."""

import contextlib
import itertools
import logging
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import fastttkf
from fastttkf.checks import bytes_text
from fastttkf.errors import Error, InputError, caution
from fastttkf.files import PathLike, about, check_writable, replacing
from fastttkf.kernels.target import TARGET, UNITS
from fastttkf.runtime.compiled import Compiled
from fastttkf.runtime.export import machine, sources
from fastttkf.runtime.export.glue import Glue
from fastttkf.runtime.export.interface import Interface
from fastttkf.runtime.export.memory import Memory
from fastttkf.runtime.export.processors import Processor, processor

_NAME = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,63}")
# With these, a file or a function of the export would stand in for one of C or of the example.
_TAKEN = re.compile(
    r"main|assert|ctype|errno|features|float|limits|math|signal|std(arg|bool|def|int|io|lib)|string"
    r"|time|unistd|aio|cnd|mtx|res|sem|(posix|pthread)(_\w+)?",
    re.IGNORECASE,
)
_MOST_STORED = 2**30  # bytes; code reaches its constants by 32-bit distances
_EXAMPLES = ("main.c", "Makefile")


def export(plan: Compiled, report: str, folder: PathLike, name: str, target: str) -> None:
    """Do the work of `Plan.export`."""
    _check_name(name)
    chosen = processor(target)
    if not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise InputError(f"the folder must be a path, not {folder!r}")
    place = Path(folder)
    with about(folder):
        _check_folder(place, [f"{name}.h", f"{name}.o"])
    make = _files if UNITS[chosen.unit] == TARGET else _files_from_another_process
    files = make(plan, report, name, chosen)
    with about(folder):
        _write(place, _sparing_the_users(place, name, files))


def _sparing_the_users(folder: Path, name: str, files: dict[str, bytes]) -> dict[str, bytes]:
    """Return the files to write so that nothing of the user's own is lost."""
    if own := [file for file in _EXAMPLES if _is_the_users(folder / file)]:
        files = {file: contents for file, contents in files.items() if file not in _EXAMPLES}
        caution(
            f"{folder / own[0]} is yours, so the example was left out; {name}.h says how to link"
        )
    header = folder / f"{name}.h"
    if header.exists() and not sources.is_header(earlier := header.read_bytes()):
        copies = (f"{name}.h.{k}.old" for k in itertools.count(1))
        copy = next(file for file in copies if not (folder / file).exists())
        files = files | {copy: earlier}
        caution(f"{header} was not an export's, so it is kept as {copy}")
    return files


def _check_name(name: object) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"the name {name!r} cannot start the names of C functions; use a letter and then up to "
            "63 letters and digits, with single underscores between them"
        )
    if _TAKEN.fullmatch(name):
        raise InputError(f"the name {name!r} is taken by C's library or the example; use another")


def _check_folder(folder: Path, files: list[str]) -> None:
    """Refuse a folder now, and not when the slow part is done."""
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError("is not a folder" if nearest == folder else f"{nearest} is not a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"no permission to write in {nearest}")
    for file in files if nearest == folder else []:
        check_writable(folder / file)


def _is_the_users(file: Path) -> bool:
    return file.exists() and not (file.is_file() and sources.is_untouched(file.read_bytes()))


def _files(plan: Compiled, report: str, name: str, target: Processor) -> dict[str, bytes]:
    interface = Interface(plan)
    memory = Memory(interface, Interface(plan))
    if memory.stored_bytes > _MOST_STORED:
        raise InputError(
            f"the plan's constants take {bytes_text(memory.stored_bytes)}, and an export holds at "
            f"most {bytes_text(_MOST_STORED)}"
        )
    glue = Glue(name, interface, memory, target)
    code, lapack = machine.object_file(glue, target, interface.engine)
    texts = sources.texts(plan, report, name, interface, sources.Build(target, memory.size, lapack))
    return {f"{name}.o": code} | {file: text.encode() for file, text in texts.items()}


def _files_from_another_process(
    plan: Compiled, report: str, name: str, target: Processor
) -> dict[str, bytes]:
    """Do the same where the kernels are shaped for the target. This process has its own."""
    logging.getLogger("fastttkf").warning(
        "fastttkf: making the kernels for %s; the first time takes about a minute", target.unit
    )
    search = os.pathsep.join([str(Path(fastttkf.__file__).parents[1]), *filter(None, sys.path)])
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((plan, report, name, target)),
        env=os.environ | {"FASTTTKF_VECTORS": target.unit, "PYTHONPATH": search},
        capture_output=True,
    )
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise Error(f"the export for {target.unit} failed: {last or f'status {done.returncode}'}")
    answer = pickle.loads(done.stdout)
    if isinstance(answer, Error):
        raise answer
    return answer


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Put the files in place once all are written. A failure leaves no new folder either."""
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as drafts:
            for name, contents in files.items():
                with drafts.enter_context(replacing(folder / name)).open("wb") as file:
                    file.write(contents)
                    file.flush()
                    os.fsync(file.fileno())  # A full disk may show only now.
    except BaseException:
        for place in made:
            with contextlib.suppress(OSError):
                place.rmdir()
        raise


if __name__ == "__main__":
    result: dict[str, bytes] | Error
    try:
        result = _files(*pickle.load(sys.stdin.buffer))
    except Error as error:
        result = error
    pickle.dump(result, sys.stdout.buffer)
