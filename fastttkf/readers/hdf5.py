"""The arrays of an HDF5 file, which may be one of MATLAB v7.3 or of NetCDF-4."""

import functools
import os
import re
from typing import Any

import numpy as np
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix, real_array, size_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike
from fastttkf.host import optional
from fastttkf.readers import netcdf
from fastttkf.readers.entry import BEST_COMPRESSION, Entry, not_numbers, room_for

_NUMERIC_CLASS = re.compile(rb"double|single|logical|u?int\d+")


def entries(path: PathLike, transposed: bool) -> dict[str, Entry]:
    """Return those at the top level, by name."""
    h5py = optional("h5py", "hdf5", "reading a MATLAB v7.3, HDF5 or NetCDF-4 file")

    def values(name: str, dataset: Any) -> Array | SparseMatrix:
        if dataset.size > BEST_COMPRESSION * os.path.getsize(path):
            raise InputError(f"{name} is damaged: it claims {size_text(dataset.shape)} numbers")
        room_for(name, dataset.shape)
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
            return not_numbers(name, kind.decode(errors="replace"))
        if not isinstance(item, h5py.Dataset):
            return not_numbers(name, "struct")
        shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape
        return Entry(
            shape[::-1] if transposed else shape, reader, numeric=not netcdf.is_axis(item.attrs)
        )

    with h5py.File(path, "r") as file:
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        return {name: entry(name, file[name]) for name in own if name[0] != "#"}
