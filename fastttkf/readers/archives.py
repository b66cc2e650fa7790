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
from fastttkf.errors import Error, InputError, caution
from fastttkf.files import PathLike
from fastttkf.host import optional, require_memory
from fastttkf.readers import netcdf
from fastttkf.readers.matlab import checked_variable, variables
from fastttkf.readers.text import OCTAVE

UNNAMED = "the array"
_BEST_COMPRESSION = 1100  # of deflate, which .npz and .mat use
_MATLAB = re.compile(rb"MATLAB (\d\.\d MAT-file|.{119}(IM|MI))", re.DOTALL)
_OCTAVE = re.compile(rb"# (Created by Octave|name: )")
_NUMERIC_CLASS = re.compile(rb"double|single|logical|u?int\d+")
_LONGEST_WORD = 256  # bytes
_NPY = b"\x93NUMPY"
#: Formats that are not read, by their first bytes, with the way out.
_FOREIGN: dict[bytes | tuple[bytes, ...], str] = {
    b"PAR1": "a Parquet file; convert it with pandas.read_parquet(name).to_csv(...)",
    (b"ARROW1", b"FEA1"): "a Feather file; convert it with pandas.read_feather(name).to_csv(...)",
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls); save it as CSV",
    (b"CDF\1", b"CDF\2", b"CDF\5"): "a NetCDF-3 file; convert it with 'nccopy -k nc4'",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it with 'zstd -d'",
    b"RIFF": "a WAV or AVI file; save its samples with numpy.save",
    (
        b"\x80\x04\x95",
        b"\x80\x05\x95",
    ): "a pickle, which could run code; save the array with numpy.save",
    b"\x89TTKF": "a compiled plan or a checkpoint, not a model or a series",
}


class Entry(NamedTuple):
    """An array in a file, not read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Array | SparseMatrix]
    #: Yields pieces of this many rows, if the format lets them be read one at a time.
    stream: Callable[[int], Iterator[Array]] | None = None
    #: Returns a memory map, if the format allows one.
    map: Callable[[], Array] | None = None
    #: False for what is read only if it is named: an axis, or an object that `load` refuses.
    numeric: bool = True
    #: The text, if it is one short string.
    word: str | None = None

    def read(self, name: str) -> Array | SparseMatrix:
        """Return the whole array, or sparse matrix."""
        with _reading(name):
            value = self.load()
        return value if is_sparse(value) else real_array(name, value)

    def pieces(self, name: str, rows: int) -> Iterator[Array]:
        """Yield the rows in pieces."""
        assert self.stream is not None
        with _reading(name):
            for piece in self.stream(rows):
                yield real_array(name, piece)


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """Report whatever a library raises on a malformed file as bad input."""
    try:
        yield
    except (Error, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except MemoryError:
        raise InputError(f"{what} does not fit in the memory that this process may have") from None
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{what} is damaged or cannot be read ({cause})") from None


def entries(path: PathLike) -> dict[str, Entry] | None:
    """Return the arrays of a binary file by name, or None if the file is of no such format."""
    with open(path, "rb") as file:
        start = file.read(128)
    suffix = os.path.splitext(path)[1].lower()
    with _reading("the file"):
        if start.startswith(_NPY):
            return {UNNAMED: _npy(path)}
        if start.startswith((b"PK\3\4", b"PK\5\6")):
            return _npz(path)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return _hdf5(path, transposed=start.startswith(b"MATLAB"))
        if _MATLAB.match(start) or (suffix == ".mat" and b"\0" in start[:20]):
            return _mat(path)
        if start.startswith(b"SIMPLE  ="):
            return _fits(path)
    for magic, words in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"is {words}")
    if start.startswith(b"Octave-1-") or (suffix == ".mat" and _OCTAVE.match(start)):
        raise InputError(OCTAVE)
    if suffix in (".npy", ".npz", ".mat", ".fits"):
        raise InputError(f"is damaged, or is not the {suffix} file that its name says")
    return None


def _room_for(name: str, shape: tuple[int, ...]) -> None:
    refuse_dense(name, shape)
    require_memory(name, 16 * math.prod(shape), "use a smaller file")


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
        _room_for(name, shape)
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
                _room_for(UNNAMED, part.shape)
                file.seek(part.start)
                yield np.lib.format.read_array(file, allow_pickle=False).reshape(part.shape)

    def load() -> Array:
        _room_for(UNNAMED, shape)
        return np.concatenate(list(stream(0)))

    return Entry(shape, load, stream)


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
        ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _BEST_COMPRESSION
        size = min(info.file_size, ratio * min(info.compress_size, length))
        found[name] = _npy_entry(name, functools.partial(member, info.filename), size)[0]
    is_matrix = found.keys() >= {"format", "shape", "data"} and found["shape"].shape == (2,)
    return {UNNAMED: _saved_sparse(path, found)} if is_matrix else found


def _saved_sparse(path: PathLike, parts: dict[str, Entry]) -> Entry:
    """Return the matrix that `scipy.sparse.save_npz` wrote."""
    shape = tuple(map(int, parts["shape"].read("shape")))

    def load() -> SparseMatrix:
        for name, part in parts.items():
            _room_for(name, part.shape)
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
            if math.prod(shape) > _BEST_COMPRESSION * os.path.getsize(path):
                raise InputError(f"{name} is damaged: it claims {size_text(shape)} numbers")
            _room_for(name, shape)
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
        else _not_numbers(name, kind)
        for position, (name, shape, kind) in enumerate(found)
        if name  # The one without a name holds the insides of the file's objects.
    }


def _not_numbers(name: str, kind: str) -> Entry:
    def refuse() -> Array:
        raise InputError(f"{name} is a MATLAB {kind}; it must be a matrix of numbers")

    return Entry((), refuse, numeric=False)


def _hdf5(path: PathLike, transposed: bool) -> dict[str, Entry]:
    h5py = optional("h5py", "hdf5", "reading a MATLAB v7.3, HDF5 or NetCDF-4 file")

    def values(name: str, dataset: Any) -> Array | SparseMatrix:
        if dataset.size > _BEST_COMPRESSION * os.path.getsize(path):
            raise InputError(f"{name} is damaged: it claims {size_text(dataset.shape)} numbers")
        _room_for(name, dataset.shape)
        if dataset.dtype.names == ("real", "imag"):
            return np.zeros(1, complex)
        return dataset[()]

    def load(name: str) -> Array | SparseMatrix:
        with h5py.File(path, "r") as file:
            item = file[name]
            if "MATLAB_sparse" in item.attrs:
                data, rows = (
                    real_array(name, values(name, item[key]) if key in item else ())
                    for key in ("data", "ir")
                )
                starts = values(name, item["jc"]).astype(np.int64)
                shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
                matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape)
                matrix.check_format()
                return matrix
            if item.attrs.get("MATLAB_empty"):
                return np.empty((0, 0))
            stored = np.asarray(values(name, item))
            return stored.T if transposed else netcdf.decoded(stored, item.attrs)

    def entry(name: str, item: Any) -> Entry:
        kind = item.attrs.get("MATLAB_class", b"double")
        reader = functools.partial(load, name)
        kind = kind.encode() if isinstance(kind, str) else bytes(kind)
        if "MATLAB_sparse" in item.attrs:
            return Entry((int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), reader)
        # An object is stored as a few integers that point to it.
        if "MATLAB_object_decode" in item.attrs or not _NUMERIC_CLASS.fullmatch(kind):
            return _not_numbers(name, kind.decode(errors="replace"))
        if not isinstance(item, h5py.Dataset):
            return _not_numbers(name, "struct")
        shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape
        return Entry(
            shape[::-1] if transposed else shape, reader, numeric=not netcdf.is_axis(item.attrs)
        )

    with h5py.File(path, "r") as file:
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        return {name: entry(name, file[name]) for name in own if name[0] != "#"}


def _fits(path: PathLike) -> dict[str, Entry]:
    fits = optional("astropy.io.fits", "fits", "reading a FITS file")

    def stream(index: int, rows: int) -> Iterator[Array]:
        with fits.open(os.fspath(path), memmap=False) as units:
            for start in range(0, units[index].shape[0], rows):
                yield units[index].section[start : start + rows]

    def load(index: int, name: str, shape: tuple[int, ...]) -> Array | SparseMatrix:
        _room_for(name, shape)
        return fits.getdata(os.fspath(path), index, memmap=False)

    def table(index: int, name: str, shape: tuple[int, ...]) -> Array:
        _room_for(name, shape)
        with fits.open(os.fspath(path), memmap=False) as units:
            rows, columns = units[index].data, []
            for column in units[index].columns:
                values = real_array(f"column {column.name}", rows[column.name]).astype(np.float64)
                if isinstance(column.null, int):
                    mark = column.null * (column.bscale or 1) + (column.bzero or 0)
                    values[values == mark] = np.nan
                columns.append(values.reshape(len(values), -1))
        return np.hstack(columns)

    found = {}
    with fits.open(os.fspath(path), memmap=False) as units:
        for index, unit in enumerate(units):
            name = unit.name if unit.name and unit.name not in found else f"HDU{index}"
            if not unit.is_image and isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                kinds = [unit.columns.dtype[k] for k in range(len(unit.columns))]
                shape = unit.header["NAXIS2"], sum(math.prod(kind.shape) for kind in kinds)
                found[name] = Entry(shape, functools.partial(table, index, name, shape))
            if not unit.is_image or not unit.shape:
                continue
            plain = not isinstance(unit, fits.CompImageHDU)
            if plain and unit.fileinfo()["datLoc"] + unit.size > os.path.getsize(path):
                raise InputError(f"{name} is damaged: it claims {size_text(unit.shape)} numbers")
            readers = (
                functools.partial(load, index, name, unit.shape),
                functools.partial(stream, index),
            )
            found[name] = Entry(unit.shape, *readers)
    if not found:
        raise InputError("holds no image and no table")
    return found
