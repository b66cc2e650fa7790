"""Checking a variable of a MATLAB version 5 to 7 file before SciPy reads it.

SciPy trusts the type codes inside a variable, and a damaged one crashes the process.
"""

import io
import struct
import zlib
from typing import IO

_HEADER = 128
_MATRIX, _COMPRESSED, _SPARSE, _COMPLEX = 14, 15, 5, 0x800
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_NUMERIC_CLASSES = range(_SPARSE, 16)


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
