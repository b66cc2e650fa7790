"""Files of any format inside a .gz."""

import gzip
import os
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path

from fastttkf.checks import bytes_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike


class _Copy(os.PathLike[str]):
    """A temporary file, which goes when nothing refers to it. It prints as the original does."""

    def __init__(self, original: PathLike) -> None:
        self._original = os.fspath(original)
        self.folder = tempfile.mkdtemp(prefix="fastttkf-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def __fspath__(self) -> str:
        name = Path(self._original)
        inner = name.with_suffix("") if name.suffix.lower() == ".gz" else name
        return os.path.join(self.folder, "unpacked" + inner.suffix)

    def __str__(self) -> str:
        return self._original


def unpacked(path: PathLike) -> PathLike:
    """Return the path, or for a gzip file that of an unpacked copy, since readers jump about."""
    with open(path, "rb") as file:
        if file.read(3) != b"\x1f\x8b\x08":
            return path
    copy = _Copy(path)
    room = shutil.disk_usage(copy.folder).free // 2
    try:
        with gzip.open(path) as source, open(copy, "wb") as target:
            while piece := source.read(2**20):
                if target.tell() + len(piece) > room:
                    raise InputError(
                        f"unpacks to more than {bytes_text(room)}, half of what the temporary "
                        "folder has free; unpack it elsewhere, or set TMPDIR"
                    )
                target.write(piece)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file ({error})") from None
    return copy
