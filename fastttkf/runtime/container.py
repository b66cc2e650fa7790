"""The file that holds a plan or a checkpoint: a JSON header, raw arrays and a checksum."""

import hashlib
import json
import math
import os
import struct
from typing import Any

import numpy as np

from fastttkf.checks import Array, bytes_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike, replacing
from fastttkf.host import require_memory

#: In version 2 a checkpoint holds its monitor, and that of `dense` may hold P instead of its root.
#: Each engine's `resume` fills in what version 1 lacks.
FORMAT_VERSION = 2

_MAGIC = b"\x89TTKF\r\n\x1a"
_PREAMBLE = struct.Struct("<8sIIQ")  # magic, version, bytes of header, bytes of arrays
_CHECKSUM_BYTES = 32
_MAX_HEADER = 2**24
_TYPES = ("<f8", "<f4", "<i8", "<i4", "<i2", "|i1", "|b1")


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the file atomically."""
    stored = {
        name: np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        for name, array in arrays.items()
    }
    index = [[name, array.dtype.str, array.shape] for name, array in stored.items()]
    text = json.dumps(header | {"arrays": index}).encode()
    size = sum(array.nbytes for array in stored.values())
    checksum = hashlib.sha256()
    with replacing(path) as draft, draft.open("wb") as file:
        preamble = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text), size)
        parts: list[Any] = [preamble, text, *map(_raw, stored.values())]
        for part in parts:
            checksum.update(part)
            file.write(part)
        file.write(checksum.digest())


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a file that is whole."""
    with open(path, "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if not preamble.startswith(_MAGIC):
            hint = "; compile a model first" if preamble[:2] in (b"PK", b"MA") else ""
            raise InputError(f"is not a fastttkf plan or checkpoint, or is damaged{hint}")
        if len(preamble) < _PREAMBLE.size:
            raise damaged("it is cut short")
        _, version, header_bytes, array_bytes = _PREAMBLE.unpack(preamble)
        if not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"has format version {version} and this release reads up to {FORMAT_VERSION}; "
                "it is damaged, or needs a newer fastttkf"
            )
        claimed = _PREAMBLE.size + header_bytes + array_bytes + _CHECKSUM_BYTES
        held = os.fstat(file.fileno()).st_size
        if claimed != held:
            raise damaged(f"it holds {held} bytes and its header says {claimed}")
        if header_bytes > _MAX_HEADER:
            raise damaged(f"its header is longer than {bytes_text(_MAX_HEADER)}")
        require_memory("reading it", array_bytes, "use a larger machine")

        text = file.read(header_bytes)
        header, index = _parse_header(text, array_bytes)
        checksum = hashlib.sha256(preamble + text)
        arrays = {}
        for name, kind, shape in index:
            array = np.empty(shape, kind)
            file.readinto(_raw(array))
            checksum.update(_raw(array))
            arrays[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        if checksum.digest() != file.read():
            raise damaged("its checksum does not match")
    return header, arrays


def damaged(how: str) -> InputError:
    """Return the error for a file that is not what was written."""
    return InputError(f"is damaged: {how}")


def _raw(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _parse_header(text: bytes, array_bytes: int) -> tuple[dict[str, Any], list[Any]]:
    try:
        header = json.loads(text)
        index = header.pop("arrays")
        for name, kind, shape in index:
            sizes = all(type(size) is int and 0 <= size < 2**40 for size in shape)
            if not (isinstance(name, str) and kind in _TYPES and sizes and len(shape) <= 4):
                raise ValueError
            np.broadcast_to(np.empty((), kind), shape)
        if sum(math.prod(shape) * int(kind[2]) for _, kind, shape in index) != array_bytes:
            raise ValueError
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise damaged("its header does not describe its arrays") from None
    return header, index
