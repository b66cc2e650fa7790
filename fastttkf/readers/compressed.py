"""Files of any format that come packed, or through a pipe. Readers jump about, so get a copy."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import shutil
import stat
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from fastttkf.checks import bytes_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike

_PACKERS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
}


class _Copy(os.PathLike[str]):
    """A temporary file, which goes when nothing refers to it. It prints as the original does."""

    def __init__(self, original: PathLike, source: IO[bytes], verb: str) -> None:
        self._original = str(original)
        self._folder = tempfile.mkdtemp(prefix="fastttkf-")
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        room = shutil.disk_usage(self._folder).free // 2
        with open(self, "wb") as target:
            while piece := source.read(2**20):
                if target.tell() + len(piece) > room:
                    raise InputError(
                        f"{verb} more than {bytes_text(room)}, half of what the temporary folder "
                        "has free; make it a plain file elsewhere, or set TMPDIR"
                    )
                target.write(piece)

    def __fspath__(self) -> str:
        name = Path(self._original)
        inner = name.with_suffix("") if name.suffix.lower() in (".gz", ".bz2", ".xz") else name
        return os.path.join(self._folder, "copy" + inner.suffix)

    def __str__(self) -> str:
        return self._original


_PIPES: ContextVar[dict[str, PathLike]] = ContextVar("_PIPES")


@contextlib.contextmanager
def pipes_kept() -> Iterator[None]:
    """Let a pipe be named more than once, as for the inputs and for the outputs."""
    token = _PIPES.set({})
    try:
        yield
    finally:
        _PIPES.reset(token)


def unpacked(path: PathLike) -> PathLike:
    """Return the path of a plain file with these contents, which may be the one given."""
    if (key := os.fspath(path)) in (kept := _PIPES.get({})):
        return kept[key]
    with open(path, "rb") as file:
        if stat.S_ISFIFO(os.fstat(file.fileno()).st_mode) or not file.seekable():
            return kept.setdefault(key, unpacked(_Copy(path, file, "holds")))
        start = file.read(16)
    for name, (magic, packer) in _PACKERS.items():
        if re.match(magic, start):
            try:
                with packer.open(path) as source:
                    return _Copy(path, source, "unpacks to")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                if getattr(error, "errno", None):
                    raise
                raise InputError(f"is a damaged {name} file ({error})") from None
    return path
