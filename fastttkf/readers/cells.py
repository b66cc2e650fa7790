"""What one cell of a text table means."""

import math
import re
from collections.abc import Iterable

from fastttkf.errors import InputError

_MISSING = {"", ".", "nan", "na", "n/a", "#n/a", "null", "none"}
_LABELS = 4  # cells at the start of a row, where its label may stand
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*([.,]\d+)?")
_THREE_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = r"(\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9} \d{1,2},? \d{4}|\d{4}-\d\d)"
_TIME = r"\d{1,2}:\d\d(:\d\d)?([.,]\d+)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?"
_STAMP = re.compile(rf"{_DATE}([t ]+{_TIME})?|{_TIME}", re.I)
# As #DIV/0!, #NAME?, #NV and ####, in any language, and as LibreOffice's Err:502.
_FAULT = re.compile(
    r"#[¡¿]?[^\W\d_][^\s!?]{1,20}[!?]|#(NV|\w/\w|BRAK|HIÁNYZIK|YOK|PUUTTUU)|##+|Err:\d+"
)
# Access and people write the English ones in any case. Other such words are comments.
_KNOWN_FAULT = re.compile(r"#(div/0!|(num|ref|value|null|type|size)!|name\?|error!?|n/a n/a)", re.I)
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt\w*|somme|suma|totale|average|avg|mean|mittel\w*|"
    r"moyenne|median|min|max|std|stdev|count):?",
    re.I,
)
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": ""}
)


def tidy(line: str) -> str:
    """Replace typographic minus signs and spaces with plain ones."""
    return line if line.isascii() else line.translate(_TYPOGRAPHY)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_fault(cell)


def is_fault(cell: str) -> bool:
    """Tell whether a cell holds a spreadsheet's error value."""
    if _KNOWN_FAULT.fullmatch(cell):
        return True
    return bool(_FAULT.fullmatch(cell)) and (cell[0] != "#" or cell == cell.upper())


def summary_word(row: list[str]) -> str | None:
    """Return the label of a row that sums up the others."""
    return next(
        (cell for cell in row[:_LABELS] if cell[:1].isalpha() and _SUMMARY.fullmatch(cell)), None
    )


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
    if cell.isascii() and "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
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
