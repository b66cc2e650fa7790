"""Progress, and files of results."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.files import check_writable, replacing

_Item = TypeVar("_Item")


def progress(arguments: Namespace) -> Callable[[str], None]:
    """Return a function that prints a line of progress with the time so far, unless --quiet."""
    start = time.monotonic()

    def show(line: str) -> None:
        if not arguments.quiet:
            print(f"[{time.monotonic() - start:5.1f} s] {line}", flush=True)

    return show


def counting(arguments: Namespace, items: Iterable[_Item], total: int | None) -> Iterator[_Item]:
    """Yield the items, and show every two seconds how many there have been."""
    show = progress(arguments)
    last = time.monotonic()
    for count, item in enumerate(items):
        if time.monotonic() - last > 2:
            show(f"step {count}" + (f" of {total}" if total else ""))
            last = time.monotonic()
        yield item


def plan_path(arguments: Namespace, source: str) -> str:
    """Return the output that was named, or else the source's name with the ending of a plan."""
    if not arguments.output and Path(source).exists() and not Path(source).is_file():
        raise InputError(f"{source}: is no plain file, so name the output with -o")
    return arguments.output or str(Path(source).with_suffix(".ttkf"))


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace a file in use."""
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        target = check_writable(path)
        if any(target == other or _same_file(target, other) for other in taken):
            raise InputError(f"{path}: this command already uses that file; name another output")
        taken.append(target)


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and os.path.samefile(first, second)


@contextmanager
def series_file(path: str, width: int, dtype: DTypeLike) -> Iterator[Callable[[Array], None]]:
    """Yield a function that appends a row. The file appears when the block has finished."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".csv"):
        raise InputError(f"{path}: a series is written as .npy or .csv")
    rows = 0

    def append(row: Array) -> None:
        nonlocal rows
        values = np.ascontiguousarray(row, dtype).ravel()
        file.write(values.data if suffix == ".npy" else f"{','.join(map(str, values))}\n".encode())
        rows += 1

    with replacing(path) as draft, draft.open("wb") as file:
        if suffix == ".npy":
            _npy_header(file, 0, width, dtype)
        yield append
        if suffix == ".npy":
            file.seek(0)
            _npy_header(file, rows, width, dtype)


def _npy_header(file: IO[bytes], rows: int, width: int, dtype: DTypeLike) -> None:
    """Write the header. NumPy pads it so that its length does not depend on the rows."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (rows, width)}
    np.lib.format.write_array_header_1_0(file, header)
