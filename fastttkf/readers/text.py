"""Tables of numbers in text files, as people and spreadsheets write them.

The layout is read from the first lines. Every later line must follow it or is an error.
"""

import codecs
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fastttkf.checks import Array, counted
from fastttkf.errors import InputError
from fastttkf.files import PathLike
from fastttkf.readers import cells

Line = tuple[int, str]
Row = tuple[int, list[str]]

_MAX_LINE = 2**26
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 400, 2**19
_COMMENTS = ("#", "%", "//")
_CLOCK = re.compile(
    r"(t|k|time\w*|\w*_time|date\w*|year|index|frame|sample|step|seconds|mjd|utc|unnamed: 0|)"
    r"([ _]*[(\[].*|_[mun]?s)?",
    re.IGNORECASE,
)


class Table:
    """A text file's columns: `names` if it has a header, and `clocks`, which only tell time."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._encoding = path, _encoding(path)
        head = self._head()
        body = [line for line in head if not _is_comment(line[1])]
        if not body:
            raise InputError("holds no numbers")
        self._delimiter = _delimiter([text for _, text in body])
        rows = [(number, self._split(text)) for number, text in body]
        start = _first_data_row(rows)
        self._first_line, data = rows[start][0], [row for _, row in rows[start:] if any(row)]

        above = [(n, self._split(text.lstrip("#%/ "))) for n, text in head if n < self._first_line]
        filled, written = max(len(_trimmed(row)) for row in data), max(map(len, data))
        self.names = _header(above, filled, written, {number for number, _ in body})
        self.width = len(self.names) if self.names else filled
        self._sample = [(row + [""] * self.width)[: self.width] for row in data]
        self.clocks = [k for k in range(self.width) if self._is_clock(k)]

    def _lines(self) -> Iterator[Line]:
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            for number, text in enumerate(iter(lambda: file.readline(_MAX_LINE), ""), 1):
                if len(text) == _MAX_LINE or "\0" in text:
                    raise InputError(f"is not a table of text: line {number} is binary or endless")
                yield number, cells.tidy(text).rstrip("\n\x1a")

    def _head(self) -> list[Line]:
        head, size = [], 0
        for line in self._lines():
            if line[1].strip() and not re.fullmatch(r'"?sep=."?', line[1]):
                head.append(line)
                size += len(line[1])
            if len(head) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(head) > 8):
                break
        return head

    def _split(self, text: str) -> list[str]:
        return _split(text, self._delimiter)

    def _is_clock(self, column: int) -> bool:
        found = [row[column] for row in self._sample if not cells.is_missing(row[column])]
        if found and all(map(cells.is_stamp, found)):
            return True
        if not self.names or not _CLOCK.fullmatch(self.names[column]) or self.width == 1:
            return False
        try:
            times = [float(cell.replace(",", ".")) for cell in found]
        except ValueError:
            return False
        return len(times) > 1 and all(a < b for a, b in itertools.pairwise(times))

    def rows(self, columns: Sequence[int]) -> Iterator[Array]:
        """Yield the numbers of these columns, row by row."""
        sample = (row[k] for row in self._sample for k in columns)
        mark = cells.decimal_mark(sample, self._delimiter)
        empty_rows = blank_line = 0
        warned = self.width > 1
        for number, text in self._lines():
            if number < self._first_line or _is_comment(text):
                continue
            if not text.strip(" " if self._delimiter == "\t" else None):
                blank_line = number
                continue
            row = self._split(text)
            # Rows of empty cells are lost frames, except the last, which spreadsheets pad with.
            if not any(row):
                empty_rows += 1
                continue
            if blank_line and not warned:
                warned = True
                message = f"blank line {blank_line} was skipped; write NaN for a missing value"
                warnings.warn(f"{self._path}: {message}", stacklevel=2)
            for _ in range(empty_rows):
                yield np.full(len(columns), np.nan)
            empty_rows = 0
            if len(row) < self.width or any(row[self.width :]):
                found = counted(len(_trimmed(row)), "cell")
                raise InputError(f"line {number} has {found} but the table has {self.width}")
            try:
                yield np.array([cells.value(row[k], mark) for k in columns])
            except ValueError as error:
                raise InputError(f"line {number}: {error}") from None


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


def _is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(_COMMENTS) and not text.upper().startswith("#N/A")


def _split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        parts = text.split(None if delimiter == " " else delimiter)
    else:
        try:
            parts = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = [text]
    return [part.strip().strip("'") for part in parts]


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter under which the lines are most like numbers."""
    tail = lines[len(lines) // 2 :][-20:]

    def score(delimiter: str) -> float:
        parts = [cell for line in tail for cell in _split(line, delimiter)[:50]]
        splits = delimiter == " " or any(len(_split(line, delimiter)) > 1 for line in tail)
        return sum(map(cells.is_data, parts)) / len(parts) if splits and parts else -1

    for delimiter in ("\t", ";", "|"):
        if score(delimiter) > 0 and score(delimiter) >= min(0.5, score(",")):
            return delimiter
    if score(",") < score(" "):
        return " "
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?|", line.strip()) for line in tail):
        # Two columns of whole numbers, or one with decimal commas.
        titles = [line for line in lines if not all(map(cells.is_data, _split(line, ",")))]
        if titles:
            return "," if len(_split(titles[-1], ",")) > 1 else ";"
        if padded := next((line for line in lines if re.search(r",0\d|^-0,", line)), None):
            raise InputError(
                f"{padded.strip()!r} is ambiguous: one number with a decimal comma, or two; "
                "add a header line, or write decimal points"
            )
    return ","


def _first_data_row(rows: list[Row]) -> int:
    """Return the position of the first row that looks as the table's last rows do."""

    def pattern(row: list[str]) -> tuple[int, ...]:
        return tuple(k for k, cell in enumerate(row) if not cells.is_data(cell))

    usual = Counter(pattern(row) for _, row in rows[len(rows) // 2 :] if any(row)).most_common(1)
    words = set(usual[0][0]) if usual else set()
    for position, (number, row) in enumerate(rows):
        values = [cell for k, cell in enumerate(row) if k not in words]
        if not words.issuperset(pattern(row)) or not any(
            cell and not cells.is_stamp(cell) for cell in values
        ):
            continue
        following = rows[position + 1][1] if position + 1 < len(rows) else []
        counting = [str(k) for k in range(len(row))]
        if len(row) > 1 and row == ["", *counting[:-1]] and following[:1] == ["0"]:
            continue  # pandas: an index column, and numbered columns.
        if len(row) > 1 and row == counting and any("." in cell for cell in following):
            raise InputError(
                f"line {number} is ambiguous: it counts 0, 1, ... and may be a header or data; "
                "name the columns, or write its numbers with decimal points"
            )
        return position
    raise InputError("holds no table of numbers")


def _header(above: list[Row], filled: int, written: int, uncommented: set[int]) -> list[str] | None:
    """Return the names in the first of the full rows of words that stand just above the data."""
    names = None
    for number, row in reversed([(n, _trimmed(row)) for n, row in above if any(row)]):
        if not (filled <= len(row) <= written and all(row[1:])):
            if names is not None:
                break
            words = all(cell and " " not in cell for cell in row)
            if words and number in uncommented and len(row) > written > 1:
                raise InputError(f"line {number} names {len(row)} columns but {filled} follow")
            continue
        numbered = row[0] == "" and all(cell.isdigit() for cell in row[1:])
        if not numbered and any(cells.is_number(c) or re.match(r"[+-]?\d*\.\d", c) for c in row):
            if names is None and number in uncommented:
                word = next((cell for cell in row if not cells.is_data(cell)), row[0])
                raise InputError(
                    f"line {number} is neither names nor numbers: it has {word[:40]!r}"
                )
            break
        units = names is not None and all(re.fullmatch(r"[(\[].*[)\]]|[^ ]{1,3}", n) for n in names)
        if names is None or (units and len(row) > 1 and not any(" " in cell for cell in row)):
            names = row
    return names
