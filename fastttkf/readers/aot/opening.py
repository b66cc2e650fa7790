"""Opening an AOT file, and taking arrays from its images."""

import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf.checks import Array, counted, refuse_dense
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike
from fastttkf.host import optional
from fastttkf.readers.compressed import unpacked

_LINK = re.compile(r"(FILE|URL)REF<(.+)>\d*")


def is_aot(path: PathLike) -> bool:
    """Tell whether a file is FITS, perhaps gzipped, with the standard's version in its header."""
    try:
        with open(path, "rb") as file:
            start = file.peek(2)[:2]
            head = (gzip.open(file) if start == b"\x1f\x8b" else file).read(2**16)  # noqa: SIM115
    except (OSError, EOFError, zlib.error):
        return False  # The reader of series says what is wrong with it.
    return head.startswith(b"SIMPLE  =") and b"AOT-VERS=" in head


def system_of(path: PathLike) -> Any:
    """Return the file as aotpy reads it."""
    aotpy = optional("aotpy", "aot", "reading an AOT file")
    fits = optional("astropy.io.fits", "aot", "reading an AOT file")
    folder = Path(path).resolve().parent
    plain = unpacked(path)
    try:
        # Left to itself, aotpy downloads a linked image, or opens a window to ask for it.
        with fits.open(os.fspath(plain)) as units:
            tables = [unit.data for unit in units if isinstance(unit, fits.BinTableHDU)]
            cells = [cell for table in tables for row in table for cell in row]
        links = [m for cell in cells if isinstance(cell, str) and (m := _LINK.fullmatch(cell))]
        absent = [m[2] for m in links if m[1] == "URL" or not (folder / m[2]).is_file()]
        if absent:
            caution(f"no linked image is read, since {listed(absent)} is not beside the file")
        externals = {"externals": "ignore" if absent else "enforce", "externals_directory": folder}
        return aotpy.AOSystem.read_from_file(os.fspath(plain), "fits", **externals)
    except MemoryError:
        raise
    except Exception as error:  # Neither library keeps to a class of its own.
        raise InputError(f"is damaged, or breaks the AOT standard: {error}") from None


def listed(names: list[str]) -> str:
    """Return these names for a message."""
    return ", ".join(map(repr, names))


def width_of(loop: Any) -> int:
    """Return the number of a loop's actuators."""
    return int(loop.commanded_corrector.n_valid_actuators)


def data_of(image: Any) -> Array | None:
    """Return an image's numbers, or None if it has none."""
    if image is None or image.data is None or not image.data.size:
        return None
    refuse_dense(image.name, image.data.shape)
    return np.array(image.data, np.result_type(image.data.dtype.newbyteorder("="), np.float32))


def by_slope(array: Array, sensor: Any, what: str, advice: str) -> Array:
    """Flatten the last axes, (dimensions, subapertures), or the reverse if only that fits."""
    shape = (int(sensor.dimensions), int(sensor.n_valid_subapertures))
    if array.shape[1:] != shape and array.shape[1:] == shape[::-1]:
        array = array.swapaxes(1, 2)
    if array.shape[1:] != shape and (shape[0] > 1 or array.shape[1:] != shape[1:]):
        raise InputError(
            f"the shape of {what} does not fit the sensor {sensor.uid!r}, with "
            f"{counted(shape[1], 'subaperture')} and {counted(shape[0], 'dimension')}; {advice}"
        )
    return array.reshape(len(array), -1)
