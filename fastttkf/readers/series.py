"""The one reader of series, masks and single matrices, whatever their format."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastttkf.checks import Array, SparseMatrix, counted, is_sparse, refuse_dense, size_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike, about
from fastttkf.readers import archives
from fastttkf.readers.compressed import unpacked
from fastttkf.readers.entry import Entry
from fastttkf.readers.text import Table

_PIECE = 2**17  # numbers


@dataclass(frozen=True)
class Series:
    """Rows of `width` numbers in a file, which are read a piece at a time."""

    name: str
    width: int
    #: The number of rows, unless the file must be read to know it.
    length: int | None
    source: Callable[[], Iterator[Array]]
    mapped: Callable[[], Array] | None = None
    #: The shape of a row in the file, if it has one.
    frame: tuple[int, ...] = ()
    #: As in `Entry`. Such vectors may be pieces of one column, or rows.
    appended: int = 0

    def rows(self) -> Iterator[Array]:
        """Yield each row."""
        with about(self.name):
            for piece in self.source():
                yield from piece

    def array(self) -> Array:
        """Return all rows, through a memory map where the format allows one."""
        if self.mapped is not None:
            return self.mapped()
        with about(self.name):
            refuse_dense("the series", (self.length or 0, self.width))
            pieces = []
            rows = 0
            for piece in self.source():
                pieces.append(piece)
                rows += len(piece)
                refuse_dense("the series", (rows, self.width))
        return np.concatenate(pieces)


def read_array(
    path: PathLike,
    keys: Sequence[str] = (),
    check: Callable[[tuple[int, ...]], None] = lambda shape: None,
) -> Array | SparseMatrix:
    """Return a file's only array, or the first of these keys that it has, in its own shape.

    `check` may refuse that shape, before the array is read.
    """
    with about(path):
        path = unpacked(path)
        found = archives.entries(path)
        if found is not None:
            key = _choose(found, keys)
            check(found[key].shape)
            return found[key].read(key)
        table = Table(path)
        columns = _default_columns(table)
        check((1, len(columns)))
        return np.array(list(table.rows(columns)))


def open_series(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    keys: Sequence[str] = (),
    transpose: bool = False,
    header: bool | None = None,
) -> Series:
    """Open a file whose rows are time steps.

    `columns` are names, or numbers from 0. In an archive a name is a variable, and `keys` are
    the variables to look for when none is named. Axes past the first are flattened. `header`
    says whether a first row of text that counts 0, 1, 2 is one.
    """
    name = os.fspath(path)
    with about(path):
        path = unpacked(path)
        found = archives.entries(path)
        if found is None:
            return _from_text(name, Table(path, header), columns, transpose)
        if columns and not all(column.isdigit() for column in columns):
            named = [*found.items(), *(part for each in found.values() for part in each.columns)]
            names = [key for key, _ in named]
            if names == [archives.UNNAMED]:
                raise InputError(f"has no names; give the number of column {columns[0]!r}, from 0")
            chosen = [named[_position(column, names)] for column in columns]
            return join([_from_entry(name, *each, transpose) for each in chosen])
        key = _choose(found, keys, "; choose one by name, as with --columns")
        series = _from_entry(name, key, found[key], transpose)
        if not columns:
            return series
        picked = [_position(column, [""] * series.width) for column in columns]
        return Series(
            name, len(picked), series.length, lambda: (b[:, picked] for b in series.source())
        )


def fitted(series: Series, width: int, expected: str) -> Series:
    """Return the series with `width` numbers a row, or say how it differs from `expected`."""
    if series.width == width:
        return series
    with about(series.name):
        length = series.length
        if length is None:
            length = sum(1 for _ in itertools.islice(series.rows(), width + 1))
        # A vector is one measurement, or a series of scalars, whichever way it was written.
        vector = 1 in (series.width, length) and width in (1, series.width * length)
        if vector or series.appended == width:
            whole = series.array().reshape(-1, width)
            return Series(series.name, width, len(whole), lambda: iter([whole]))
        advice = "; --columns chooses among them" if width < series.width <= width + 8 else ""
        if length == width:
            advice = "; time must run down the rows, so add --transpose"
        raise InputError(f"has {counted(series.width, 'value')} a row but {expected}{advice}")


def join(parts: Sequence[Series]) -> Series:
    """Return series of equal length side by side."""
    if len(parts) == 1:
        return parts[0]

    def unequal(lengths: Sequence[int | None]) -> InputError:
        return InputError(
            f"the series have {' and '.join(map(str, lengths))} rows; they must match"
        )

    def source() -> Iterator[Array]:
        for row in itertools.zip_longest(*(part.rows() for part in parts)):
            if any(cells is None for cells in row):
                raise unequal([sum(1 for _ in part.rows()) for part in parts])
            yield np.concatenate(row)[None]

    name = " and ".join(dict.fromkeys(part.name for part in parts))
    lengths = [part.length for part in parts]
    if None not in lengths and len(set(lengths)) > 1:
        with about(name):
            raise unequal(lengths)
    length = None if None in lengths else lengths[0]
    return Series(name, sum(part.width for part in parts), length, source)


def _choose(found: dict[str, Entry], keys: Sequence[str], advice: str = "") -> str:
    for key in keys:
        for name in found:
            if name.lower() == key.lower():
                return key if key in found else name
    numeric = [name for name, entry in found.items() if entry.numeric] or list(found)
    if len(numeric) == 1:
        return numeric[0]
    wanted = f"none is named {' or '.join(keys)}" if keys else "it is not clear which to read"
    raise InputError(f"holds {_listed(list(found)) or 'no array'}, and {wanted}{advice}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def _position(column: str, names: Sequence[str]) -> int:
    """Return where a column stands, given by its name, in any letter case, or by its number."""
    for fold in (str, str.lower):
        matches = [k for k, name in enumerate(names) if fold(name) == fold(column.strip())]
        if len(matches) > 1:
            raise InputError(f"has {len(matches)} columns named {column!r}; give its number")
        if matches:
            return matches[0]
    if column.isdigit() and int(column) < len(names):
        return int(column)
    known = _listed(names) if any(names) else f"only numbers, from 0 to {len(names) - 1}"
    raise InputError(f"has no column {column!r}; it has {known}")


def _default_columns(table: Table) -> Array:
    columns = np.delete(np.arange(table.width), table.clocks)
    if not len(columns):
        raise InputError("holds only times")
    return columns


def _from_text(name: str, table: Table, columns: Sequence[str] | None, transpose: bool) -> Series:
    if columns:
        names = table.names or [""] * table.width
        picked = np.array([_position(column, names) for column in columns])
    else:
        picked = _default_columns(table)
    series = Series(name, len(picked), None, lambda: (row[None] for row in table.rows(picked)))
    if not transpose:
        return series
    whole = series.array()
    return _from_entry(name, "the table", Entry(whole.shape, lambda: whole), transpose)


def _from_entry(name: str, key: str, entry: Entry, transpose: bool) -> Series:
    shape = entry.shape or (1,)
    if not math.prod(shape):
        raise InputError(f"{key} is empty: {size_text(shape)}")
    # MATLAB has no vectors, and writes a series of scalars as one row.
    transpose = (transpose and len(shape) > 1) or (
        entry.stream is None and entry.map is None and len(shape) == 2 and shape[0] == 1
    )
    length = shape[-1] if transpose else shape[0]
    width = math.prod(shape) // length
    refuse_dense(f"one row of {key}", (width,))
    rows = max(1, _PIECE // width)

    def oriented(array: Array | SparseMatrix) -> Array:
        if is_sparse(array):
            refuse_dense(key, array.shape)
            array = array.toarray()
        return np.moveaxis(array, -1, 0) if transpose else np.atleast_1d(array)

    def source() -> Iterator[Array]:
        if entry.stream is not None and entry.shape and not transpose:
            yield from (piece.reshape(-1, width) for piece in entry.pieces(key, rows))
            return
        # A new map for each piece, so that the pages of the last one are given back.
        whole: Any = None if entry.map else oriented(entry.read(key))
        for start in range(0, length, rows):
            part = oriented(entry.map()) if entry.map else whole
            yield np.array(part[start : start + rows]).reshape(-1, width)

    frame = shape[:-1] if transpose else shape[1:]
    series = Series(name, width, length, source, frame=frame, appended=entry.appended)
    if (mapper := entry.map) is None:
        return series
    return replace(series, mapped=lambda: oriented(mapper()).reshape(length, width))
