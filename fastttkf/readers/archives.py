"""Users' binary files of arrays: .npy, .npz, MATLAB .mat, HDF5 with NetCDF-4, and FITS.

A file is known by its first bytes, not by its name. Every size that a header claims is checked
against the file before memory is taken for it, and nothing is ever unpickled.
"""

import functools
import inspect
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix, is_sparse, real_array, refuse_dense, size_text
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike
from fastttkf.readers import fits, hdf5
from fastttkf.readers.entry import BEST_COMPRESSION, Entry, not_numbers, reading, room_for
from fastttkf.readers.matlab import checked_variable, variables
from fastttkf.readers.text import OCTAVE

UNNAMED = "the array"
_MATLAB = re.compile(rb"MATLAB (\d\.\d MAT-file|.{119}(IM|MI))", re.DOTALL)
_OCTAVE = re.compile(rb"# (Created by Octave|name: )")
_LONGEST_WORD = 256  # bytes
_NPY = b"\x93NUMPY"
#: Formats that are not read, by their first bytes, with the way out.
_FOREIGN: dict[bytes | tuple[bytes, ...], str] = {
    b"PAR1": "a Parquet file; convert it with pandas.read_parquet(name).to_csv(...)",
    (b"ARROW1", b"FEA1"): "a Feather file; convert it with pandas.read_feather(name).to_csv(...)",
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls); save it as CSV",
    (b"CDF\1", b"CDF\2", b"CDF\5"): "a NetCDF-3 file; convert it with 'nccopy -k nc4'",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it with 'zstd -d'",
    b"RIFF": "a WAV, AVI or WebP file; save its samples with numpy.save",
    (b"\x80\4\x95", b"\x80\5\x95"): "a pickle; save the array with numpy.save",
    b"\x89TTKF": "a compiled plan or a checkpoint, not a model or a series",
}


def entries(path: PathLike) -> dict[str, Entry] | None:
    """Return the arrays of a binary file by name, or None if the file is of no such format."""
    with open(path, "rb") as file:
        start = file.read(128)
    suffix = os.path.splitext(path)[1].lower()
    with reading("the file"):
        if start.startswith(_NPY):
            return {UNNAMED: _npy(path)}
        if start.startswith((b"PK\3\4", b"PK\5\6")):
            return _npz(path)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return hdf5.entries(path, transposed=start.startswith(b"MATLAB"))
        if _MATLAB.match(start) or (suffix == ".mat" and b"\0" in start[:20]):
            return _mat(path)
        if start.startswith(b"SIMPLE  ="):
            return fits.entries(path)
    for magic, words in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"is {words}")
    if start.startswith(b"Octave-1-") or (suffix == ".mat" and _OCTAVE.match(start)):
        raise InputError(OCTAVE)
    if suffix in (".npy", ".npz", ".mat", ".fits"):
        raise InputError(f"is damaged, or is not the {suffix} file that its name says")
    return None


def _npy_header(name: str, file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, Any]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    claimed = math.prod(shape) * dtype.itemsize
    held = size - file.tell()
    if not dtype.hasobject and (claimed > held or min(shape, default=0) < 0):
        raise InputError(
            f"{name} is damaged: its header claims {size_text(shape)} numbers, "
            f"but it holds {held} bytes"
        )
    return shape, fortran, dtype


def _finish(file: IO[bytes]) -> None:
    """Read a zip member to its end, which is where its checksum is compared."""
    while isinstance(file, zipfile.ZipExtFile) and file.read(2**20):
        pass


def _npy_entry(name: str, opener: Callable[[], Any], size: int) -> tuple[Entry, Any]:
    with opener() as file:
        shape, fortran, dtype = _npy_header(name, file, size)
        offset = file.tell()
        word = None
        if dtype.kind == "U" and not shape and 0 < dtype.itemsize < _LONGEST_WORD:
            word = file.read(dtype.itemsize).decode("utf-32-le", "replace").rstrip("\0")
            _finish(file)

    def stream(rows: int) -> Iterator[Array]:
        real_array(name, np.empty(0, dtype))
        with opener() as file:
            file.read(offset)  # A seek would turn the checksum of a zip member off.
            for start in range(0, shape[0], rows):
                piece = (min(rows, shape[0] - start), *shape[1:])
                yield np.frombuffer(file.read(math.prod(piece) * dtype.itemsize), dtype).reshape(
                    piece
                )
            _finish(file)

    def load() -> Array | SparseMatrix:
        real_array(name, np.empty(0, dtype))
        room_for(name, shape)
        with opener() as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            _finish(file)
        return array

    layout = {"dtype": dtype, "offset": offset, "shape": shape, "order": "F" if fortran else "C"}
    return Entry(shape, load, None if fortran else stream, word=word), layout


def _npy(path: PathLike) -> Entry:
    entry, layout = _npy_entry(UNNAMED, lambda: open(path, "rb"), os.path.getsize(path))  # noqa: SIM115
    if layout["dtype"].kind in "biuf" and len(parts := _npy_parts(path)) > 1:
        return _appended(path, parts)
    if layout["dtype"].kind not in "biuf" or not math.prod(entry.shape) or not entry.shape:
        return entry
    return entry._replace(map=lambda: np.memmap(os.fspath(path), mode="r", **layout))


class _Part(NamedTuple):
    start: int
    shape: tuple[int, ...]


def _npy_parts(path: PathLike) -> list[_Part]:
    """Return the arrays that were saved one after another to the same open file."""
    parts, start, size = [], 0, os.path.getsize(path)
    with open(path, "rb") as file:
        while file.read(len(_NPY)) == _NPY:
            file.seek(start)
            shape, _, dtype = _npy_header(UNNAMED, file, size)
            parts.append(_Part(start, shape or (1,)))
            start = file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
    if start < size:
        caution(f"{path}: its last {size - start} bytes belong to no array, and were not read")
    return parts


def _appended(path: PathLike, parts: list[_Part]) -> Entry:
    """Return such arrays as one, joined along their first axis."""
    if len({part.shape[1:] for part in parts}) > 1:
        shapes = ", ".join(dict.fromkeys(size_text(part.shape) for part in parts[:50]))
        raise InputError(f"holds {len(parts)} arrays whose rows differ ({shapes}); save each alone")
    shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])

    def stream(_: int) -> Iterator[Array]:
        with open(path, "rb") as file:
            for part in parts:
                room_for(UNNAMED, part.shape)
                file.seek(part.start)
                yield np.lib.format.read_array(file, allow_pickle=False).reshape(part.shape)

    def load() -> Array:
        room_for(UNNAMED, shape)
        return np.concatenate(list(stream(0)))

    vectors = len({part.shape for part in parts}) == 1 == len(shape)
    return Entry(shape, load, stream, appended=parts[0].shape[0] * vectors)


def _npz(path: PathLike) -> dict[str, Entry]:
    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    if not members:
        raise InputError(
            "is a zip file without NumPy arrays; unzip it, or save a spreadsheet as CSV"
        )
    found = {}
    length = os.path.getsize(path)
    for info in members:
        name = info.filename.removesuffix(".npy")
        ratio = 1 if info.compress_type == zipfile.ZIP_STORED else BEST_COMPRESSION
        size = min(info.file_size, ratio * min(info.compress_size, length))
        found[name] = _npy_entry(name, functools.partial(member, info.filename), size)[0]
    is_matrix = found.keys() >= {"format", "shape", "data"} and found["shape"].shape == (2,)
    return {UNNAMED: _saved_sparse(path, found)} if is_matrix else found


def _saved_sparse(path: PathLike, parts: dict[str, Entry]) -> Entry:
    """Return the matrix that `scipy.sparse.save_npz` wrote."""
    shape = tuple(map(int, parts["shape"].read("shape")))

    def load() -> SparseMatrix:
        for name, part in parts.items():
            room_for(name, part.shape)
        refuse_dense("the row index", shape[:1])
        matrix = scipy.sparse.load_npz(os.fspath(path))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return scipy.sparse.csr_array(matrix)

    return Entry(shape, load)


def _mat(path: PathLike) -> dict[str, Entry]:
    import scipy.io

    # SciPy warns unless it is told which kind of sparse matrix to return, once it can be told.
    as_arrays = dict.fromkeys(
        {"spmatrix"} & {*inspect.signature(scipy.io.loadmat).parameters}, False
    )

    def load(position: int, name: str, shape: tuple[int, ...], kind: str) -> Array | SparseMatrix:
        if kind != "sparse":
            if math.prod(shape) > BEST_COMPRESSION * os.path.getsize(path):
                raise InputError(f"{name} is damaged: it claims {size_text(shape)} numbers")
            room_for(name, shape)
        with open(path, "rb") as file:
            variable = checked_variable(file, position)
            value = scipy.io.loadmat(variable, variable_names=[name], **as_arrays)[name]
        if is_sparse(value):
            value = value.tocsc()
            value.check_format()
        return value

    with open(path, "rb") as file:
        found = list(variables(file))
    return {
        name: Entry(shape, functools.partial(load, position, name, shape, kind))
        if kind in ("numeric", "sparse")
        else not_numbers(name, kind)
        for position, (name, shape, kind) in enumerate(found)
        if name  # The one without a name holds the insides of the file's objects.
    }
