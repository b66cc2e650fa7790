"""Where a table's data begin, and what stands above them."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from fastttkf.errors import InputError
from fastttkf.readers import cells
from fastttkf.readers.lines import split, trimmed

Row = tuple[int, list[str]]

_BRACKETED = r"[(\[].*[)\]]"
_PLAIN_NUMBER = r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?"
# In ranges of a column's later numbers: the distance that is refused, and that which is noted.
_APART, _ASIDE = 3.0, 0.25
_SETTLING = "say which with --header yes or --header no, or name the columns"


class Heading(NamedTuple):
    """The line that names the columns, if one does, and those below it that were passed over."""

    line: int | None
    doubtful: list[int]


def delimiter_of(lines: list[str]) -> str:
    """Return the delimiter under which the lines are most like numbers."""
    lines = [line for line in lines if line.strip()]
    tail = lines[len(lines) // 2 :][-20:]

    def score(delimiter: str) -> float:
        parts = [cell for line in tail for cell in split(line, delimiter)[:50]]
        splits = delimiter == " " or any(len(split(line, delimiter)) > 1 for line in tail)
        return sum(map(cells.is_data, parts)) / len(parts) if splits and parts else -1

    for delimiter in ("\t", ";", "|"):
        if score(delimiter) > 0 and score(delimiter) >= min(0.5, score(",")):
            return delimiter
    if score(",") < score(" "):
        return " "
    below = itertools.dropwhile(lambda line: not any(map(cells.is_data, split(line, ","))), tail)
    filled = [line.strip() for line in below if not cells.is_missing(line.strip())]
    if filled and all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in filled):
        # Two columns of whole numbers, or one with decimal commas.
        titles = [line for line in lines if not all(map(cells.is_data, split(line, ",")))]
        if titles:
            return "," if len(split(titles[-1], ",")) > 1 else ";"
        if padded := next((line for line in lines if re.search(r",0\d|^-0,", line)), None):
            raise InputError(
                f"{padded.strip()!r} is ambiguous: one number with a decimal comma, or two; "
                "add a header line, or write decimal points"
            )
    return ","


def _words_in(row: list[str]) -> tuple[int, ...]:
    return tuple(k for k, cell in enumerate(row) if not cells.is_data(cell))


def labels_of(rows: list[list[str]]) -> set[int]:
    """Return the columns that hold words in most of these rows."""
    counts = Counter(_words_in(row) for row in rows if any(row) and not cells.summary_word(row))
    return set(max(counts, key=lambda each: (counts[each], -len(each)), default=()))


def first_data_row(rows: list[Row], numbered: bool | None, note: Callable[[str], None]) -> int:
    """Return the position of the first row that looks as the table's last rows do.

    `numbered` says whether a first row that counts 0, 1, 2 or 1, 2, 3 is a header.
    """
    words = labels_of([row for _, row in rows[len(rows) // 2 :]])
    for position, (number, row) in enumerate(rows):
        values = [cell for k, cell in enumerate(row) if k not in words]
        if not words.issuperset(_words_in(row)) or not any(
            cell and not cells.is_stamp(cell) for cell in values
        ):
            continue
        later = [own for _, own in rows[position + 1 :] if len(own) >= len(row)]
        indexed = later and not words and (later[0][0] == "0" or cells.is_stamp(later[0][0]))
        if indexed and row[0] == "" and _counts(row[1:]):
            continue  # pandas: an index, and numbered columns.
        if numbered and _counts(values) and later:
            numbered = False
            continue
        if numbered is None and later and all(map(str.isdecimal, values)):
            below = [[cell for k, cell in enumerate(own) if k not in words] for own in later]
            _doubt(number, values, below, note)
        return _before_gaps(rows, position, words)
    raise InputError("holds no table of numbers")


def _counts(row: list[str]) -> bool:
    """Tell whether cells are numbered as pandas numbers columns, or if several, from 1."""
    firsts = (0, 1) if len(row) > 1 else (0,)
    return bool(row) and any(row == [str(first + k) for k in range(len(row))] for first in firsts)


def _doubt(line: int, row: list[str], later: list[list[str]], note: Callable[[str], None]) -> None:
    """Refuse a row of whole numbers that is like a header, or note it if it is only a little so."""
    decimal = [bool(re.search(r"\d[.,]\d", cell)) for own in later[:3] for cell in own[: len(row)]]
    words = f"it counts {', '.join(row[:3])} and may be a header or data"
    if _counts(row):
        apart = min(_apart(int(cell), [own[k] for own in later]) for k, cell in enumerate(row))
        if apart > _APART or (any(decimal) and len(row) > 1 and row[0] == "0"):
            raise InputError(f"line {line} is ambiguous: {words}; {_SETTLING}")
        suspect = any(decimal) or apart > _ASIDE
    else:  # as when some of pandas' numbered columns were chosen
        rises = all(float(first) < float(second) for first, second in itertools.pairwise(row))
        suspect = len(row) > 1 and rises and all(decimal)
    if suspect:
        note(f"line {line} was read as data, though {words}; {_SETTLING}")


def _apart(value: int, column: list[str]) -> float:
    """Return how far a value lies outside the numbers of a column, in their ranges."""
    texts = (cell.replace(",", ".") for cell in column)
    numbers = [float(text) for text in texts if re.fullmatch(_PLAIN_NUMBER, text)]
    if len(column) <= 3 or not numbers:
        return 0.0
    low, high = min(numbers), max(numbers)
    return (max(low - value, value - high) - 1) / max(high - low, 1e-300)


def _before_gaps(rows: list[Row], position: int, words: set[int]) -> int:
    """Go back from the first row of numbers over the rows that are missing frames."""
    width = len(trimmed(rows[position][1]))
    while position and len(row := rows[position - 1][1]) >= width:
        if not all(k in words or cells.is_data(cell) for k, cell in enumerate(row)):
            break
        if any(map(cells.is_number, row)):  # pandas' numbered columns
            break
        position -= 1
    return position


def heading_of(above: list[Row], filled: int, written: int, uncommented: set[int]) -> Heading:
    """Find the first of the full rows of words that stand just above the data."""
    line = None
    names = list[str]()
    passed = list[tuple[int, list[str]]]()
    for number, row in reversed([(n, trimmed(row)) for n, row in above if any(row)]):
        if not (filled <= len(row) <= written and all(row[1:])):
            if names:
                break
            words = all(cell and " " not in cell for cell in row)
            if words and number in uncommented and len(row) > written > 1:
                raise InputError(f"line {number} names {len(row)} columns but {filled} follow")
        elif suspect := _like_data(row):
            if not names and number in uncommented:
                raise InputError(
                    f"line {number} is neither names nor numbers: it has {suspect[:40]!r}"
                )
            break
        else:
            units = all(re.fullmatch(rf"{_BRACKETED}|[^ ]{{1,3}}", name) for name in names)
            if not names or (units and len(row) > 1 and not any(" " in cell for cell in row)):
                line, names = number, row
        passed.append((number, row))
    # What lies below the first word that could name a column may be a row that has gone wrong.
    top = min((n for n, row in passed if filled <= len(row) and n in uncommented), default=None)
    below = [(n, row) for n, row in passed if n in uncommented and n > (top or line or n)]
    plain = (n for n, row in below if not any(re.fullmatch(_BRACKETED, cell) for cell in row))
    return Heading(line, sorted(plain))


def _like_data(row: list[str]) -> str | None:
    """Return the cell that spoils a row which is more like data than like names."""
    named = not cells.is_data(row[0]) and not re.match(r"[+-.\d]", row[0]) and _counts(row[1:])
    if _counts(row) or named or (row[0] == "" and all(cell.isdigit() for cell in row[1:])):
        return None  # pandas' numbered columns
    numbers = any(
        cells.is_number(c) or cells.is_stamp(c) or re.match(r"[+-]?\d*\.\d", c) for c in row
    )
    if numbers or not any(re.search(r"[\w%°]", cell) for cell in row):
        return next((cell for cell in row if not cells.is_data(cell)), row[0])
    return None
