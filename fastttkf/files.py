"""Opening and replacing files so that a failure names the file and loses nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastttkf.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put the file's name before any InputError, and report an unreadable file as one."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise InputError(f"{name}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{error.filename or name}: {str(error.strerror).lower()}") from None


def check_writable(path: PathLike) -> Path:
    """Return the file that writing to path would replace, or say why there can be none."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{os.fspath(path)}: is not a regular file; name a file to write")
    if not target.parent.is_dir():
        raise InputError(f"{os.fspath(path)}: the folder {Path(path).parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{os.fspath(path)}: no permission to write in {target.parent}")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only if the block finishes."""
    target = check_writable(path)
    draft = target.with_name(f".{target.stem[:64]}.{secrets.token_hex(4)}.part{Path(path).suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)
