"""Listing the variables of a MATLAB version 5 to 7 file, and checking one before SciPy reads it.

SciPy cannot list a file that holds a string or a date. And it trusts the type codes inside a
variable, so that a damaged one crashes the process.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_SPARSE = 5
_COMPLEX = 0x800
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_NUMERIC_CLASSES = range(_SPARSE, 16)
_OTHER_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 16: "function"}
_OPAQUE = 17
_DESCRIPTION = 4096  # bytes, within which a variable has given its class, sizes and name


def variables(file: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yield each variable's name, shape and kind: "numeric", "sparse", or MATLAB's word for it."""
    header = file.read(_HEADER)
    if 0 in header[:4]:
        import scipy.io

        file.seek(0)
        for name, shape, kind in scipy.io.whosmat(file):
            yield name, shape, kind if kind in ("sparse", "char") else "numeric"
        return
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("its header is incomplete")
    tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
    while first := file.read(8):
        kind, size = tag.unpack(first)
        start = file.tell()
        body = file.read(min(size, _DESCRIPTION))
        if kind == _COMPRESSED:
            body = zlib.decompressobj().decompress(body, _DESCRIPTION)
            kind = tag.unpack_from(body)[0]
            body = body[8:]
        if kind != _MATRIX or file.seek(0, io.SEEK_END) < start + size:
            raise ValueError("it is cut short, or holds something that is no variable")
        file.seek(start + size)
        yield _described(body, tag)


def _described(body: bytes, tag: struct.Struct) -> tuple[str, tuple[int, ...], str]:
    code = tag.unpack_from(body, 8)[0] & 0xFF
    at = 16
    parts = []
    for _ in range(3 if code == _OPAQUE else 2):
        kind, size = tag.unpack_from(body, at)
        start, size = (at + 4, kind >> 16) if kind >> 16 else (at + 8, size)
        parts.append(body[start : start + size])
        at = start + size + -(start + size) % 8
    if code == _OPAQUE:  # It has no sizes, but the names of a type system and of its class.
        return parts[0].decode("latin-1"), (), parts[2].decode("latin-1")
    shape = struct.unpack(f"{tag.format[0]}{len(parts[0]) // 4}i", parts[0])
    if code in _OTHER_CLASSES:
        kind = _OTHER_CLASSES[code]
    elif code == _SPARSE:
        kind = "sparse"
    elif code in _NUMERIC_CLASSES:
        kind = "numeric"
    else:
        kind = "object"
    return parts[1].decode("latin-1"), shape, kind


def checked_variable(file: IO[bytes], position: int) -> IO[bytes]:
    """Return a file that holds only the variable at this position. Raise ValueError if bad."""
    header = file.read(_HEADER)
    if 0 in header[:4]:  # Version 4, which SciPy reads in Python.
        file.seek(0)
        return file
    tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
    for _ in range(position):
        file.seek(tag.unpack(file.read(8))[1], io.SEEK_CUR)
    kind, size = tag.unpack(file.read(8))
    start = file.tell()
    if file.seek(0, io.SEEK_END) < start + size:
        raise ValueError("it is cut short")
    file.seek(start)
    body = file.read(size)
    if kind == _COMPRESSED:
        inflater = zlib.decompressobj()
        kind, size = tag.unpack(inflater.decompress(body, 8))
        body = inflater.decompress(inflater.unconsumed_tail, size + 8)
        if not inflater.eof:
            raise ValueError("it does not unpack to its stated size")
    if kind != _MATRIX or len(body) < size:
        raise ValueError("it is not a whole matrix")
    _check_parts(body, tag)
    return io.BytesIO(header + tag.pack(_MATRIX, len(body)) + body)


def _check_parts(body: bytes, tag: struct.Struct) -> None:
    flags = tag.unpack_from(body, 8)[0]
    if flags & 0xFF not in _NUMERIC_CLASSES:
        raise ValueError("it is not numeric")
    at = 16
    # Dimensions and name; a sparse matrix's rows and columns; real and imaginary parts.
    for part in range(3 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)):
        kind, size = tag.unpack_from(body, at)
        short = kind >> 16  # Up to four bytes share their tag's eight.
        end = at + 8 + (0 if short else size)
        if (part != 1 and kind & 0xFFFF not in _NUMERIC_TYPES) or end > len(body):
            raise ValueError("one of its parts has an impossible type or size")
        at = end + -end % 8
