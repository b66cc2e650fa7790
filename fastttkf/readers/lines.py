"""The lines of a text file, and the cells of a line."""

import codecs
import csv
from collections.abc import Iterator

from fastttkf.errors import InputError
from fastttkf.files import PathLike
from fastttkf.readers import cells

Line = tuple[int, str]

LONGEST_LINE = 2**26
#: The characters of a line that are split at a time.
PIECE = 2**16


def numbered_lines(path: PathLike) -> Iterator[Line]:
    """Yield each line with its number, from 1."""
    with open(path, encoding=_encoding(path), errors="replace") as file:
        for number, text in enumerate(iter(lambda: file.readline(LONGEST_LINE + 1), ""), 1):
            if "\0" in text:
                raise InputError(f"is not a table of text: line {number} is binary")
            if len(text) - text.endswith("\n") > LONGEST_LINE:
                raise InputError(f"line {number} is above the limit of {LONGEST_LINE} characters")
            yield number, cells.tidy(text).rstrip("\n\x1a")


def _encoding(path: PathLike) -> str:
    with open(path, "rb") as file:
        start = file.read(2**16)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, half in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if half.count(0) > 0.9 * len(half):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # A code page can change only the names, since numbers are ASCII.
    return "utf-8-sig"


def split(text: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes."""
    if '"' not in text:
        parts = text.split(None if delimiter == " " else delimiter)
    else:
        try:
            parts = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = [text]
    return [part.strip().strip("'") for part in parts]


def trimmed(row: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def in_pieces(text: str, delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of a line a few thousand at a time, since millions would take gigabytes."""
    start = 0
    while (stop := text.find(delimiter, start + PIECE)) >= 0:
        if text.count('"', start, stop) % 2:  # That delimiter lies between quotes.
            stop = text.find(delimiter, max(text.find('"', stop), stop))
            if stop < 0:
                break
        yield split(text[start:stop], delimiter)
        start = stop + 1
    yield split(text[start:], delimiter)
