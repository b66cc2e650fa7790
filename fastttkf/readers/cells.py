"""What one cell of a text table means."""

import math
import re
from collections.abc import Iterable

from fastttkf.errors import InputError

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*([.,]\d+)?")
_THREE_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = r"(\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9} \d{1,2},? \d{4}|\d{4}-\d\d)"
_TIME = r"\d{1,2}:\d\d(:\d\d)?([.,]\d+)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?"
_STAMP = re.compile(rf"{_DATE}([t ]+{_TIME})?|{_TIME}", re.I)
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": ""}
)


def tidy(line: str) -> str:
    """Replace typographic minus signs and spaces with plain ones."""
    return line if line.isascii() else line.translate(_TYPOGRAPHY)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return cell.lower() in _TRUTHS or bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def is_data(cell: str) -> bool:
    return is_missing(cell) or is_number(cell) or is_stamp(cell)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Return the decimal mark of these numbers, and refuse one that may group thousands."""
    numbers = [cell for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    clear = [cell for cell in marked if not _THREE_DECIMALS.fullmatch(cell)]
    if clear:
        return "," if clear[0].rfind(",") > clear[0].rfind(".") else "."
    if not marked:
        return "," if delimiter == ";" else "."
    mark = "," if "," in marked[0] else "."
    # Each mark has three digits after it. The delimiter's own convention settles only some cases.
    whole = len(marked) < len(numbers)
    if (mark == "," and delimiter != ";") or (mark == "." and delimiter == ";" and whole):
        raise InputError(
            f"{marked[0]!r} is ambiguous: {mark!r} may be a decimal mark or may group thousands; "
            "save the file with decimal points and no grouping"
        )
    return mark


def value(cell: str, mark: str) -> float:
    """Return the number in a cell, or NaN if it is missing. Raise ValueError for anything else."""
    if mark == "." and cell.isascii() and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass  # Only the rest needs the patterns, which are several times slower.
    if ("." if mark == "," else ",") not in cell and _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
    if is_missing(cell):
        return math.nan
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    if is_number(cell):
        raise ValueError(f"{cell!r} groups digits or mixes decimal marks; write plain numbers")
    raise ValueError(
        f"{cell[:40]!r} is not a number; write NaN for a gap, or choose columns by name"
    )
