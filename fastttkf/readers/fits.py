"""The images and tables of a FITS file."""

import functools
import math
import os
from collections.abc import Iterator

import numpy as np

from fastttkf.checks import Array, SparseMatrix, real_array, size_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike
from fastttkf.host import optional
from fastttkf.readers.entry import Entry, room_for


def entries(path: PathLike) -> dict[str, Entry]:
    """Return them by name."""
    fits = optional("astropy.io.fits", "fits", "reading a FITS file")

    def stream(index: int, rows: int) -> Iterator[Array]:
        with fits.open(os.fspath(path), memmap=False) as units:
            for start in range(0, units[index].shape[0], rows):
                yield units[index].section[start : start + rows]

    def load(index: int, name: str, shape: tuple[int, ...]) -> Array | SparseMatrix:
        room_for(name, shape)
        return fits.getdata(os.fspath(path), index, memmap=False)

    def table(index: int, name: str, shape: tuple[int, ...], chosen: slice) -> Array:
        room_for(name, shape)
        with fits.open(os.fspath(path), memmap=False) as units:
            rows, columns = units[index].data, []
            for column in list(units[index].columns)[chosen]:
                values = real_array(f"column {column.name}", rows[column.name]).astype(np.float64)
                if isinstance(column.null, int):
                    mark = column.null * (column.bscale or 1) + (column.bzero or 0)
                    values[values == mark] = np.nan
                columns.append(values.reshape(len(values), -1))
        return np.hstack(columns)

    def columns_of(index: int, name: str, shape: tuple[int, ...], chosen: slice) -> Entry:
        return Entry(shape, functools.partial(table, index, name, shape, chosen))

    found = {}
    with fits.open(os.fspath(path), memmap=False) as units:
        for index, unit in enumerate(units):
            name = unit.name if unit.name and unit.name not in found else f"HDU{index}"
            if not unit.is_image and isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                length, names = unit.header["NAXIS2"], unit.columns.names
                widths = [math.prod(unit.columns.dtype[own].shape) for own in range(len(names))]
                parts = tuple(
                    (own, columns_of(index, own, (length, widths[k]), slice(k, k + 1)))
                    for k, own in enumerate(names)
                )
                whole = columns_of(index, name, (length, sum(widths)), slice(None))
                found[name] = whole._replace(columns=parts)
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
