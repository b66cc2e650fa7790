"""Tables of numbers in text files, as people and spreadsheets write them.

The layout is read from the first lines. Every later line must follow it or is an error, and a line
that is not surely a title, a header or a comment is never passed over without a note.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from fastttkf.checks import Array, counted
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike
from fastttkf.readers import cells, headers
from fastttkf.readers.lines import PIECE, Line, in_pieces, numbered_lines, split, trimmed
from fastttkf.readers.time_columns import Clock, tells_time

OCTAVE = "is in Octave's own format, which is not read; in Octave, save it with -v7"

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 2**19
_JUDGED = 64  # columns, among which clocks are looked for
_SUMMED = 4  # columns
_MEASURED = 8  # very long lines
_COMMENT = re.compile(r"\s*(#|%|//)")
_FIRST_CELL = re.compile(r"\s*([^\s,;|]{0,40})")
_NO_NUMBERS = re.compile(r"[\s,;|\"]*")
_OCTAVE_TYPE = re.compile(r"# type: (.*)")


class Table:
    """A text file's columns: `names` if it has a header, and `clocks`, which only tell time."""

    def __init__(self, path: PathLike, header: bool | None = None) -> None:
        self._path = path
        self._told = set[str]()
        head = self._head()
        plain = [text for _, text in head if not _COMMENT.match(text) or _starts_with_fault(text)]
        if not any(map(str.strip, plain)):
            raise InputError("holds no numbers")
        self._delimiter = headers.delimiter_of([t for t in plain if t.strip("# ")] or plain)
        later = [self._split(text) for text in plain[len(plain) // 2 :]]
        self._several = any(len(row) > 1 for row in later)
        self._labels = headers.labels_of(later)
        body = [(n, t) for n, t in head if not (self._is_comment(t) or self._is_blank(t))]
        rows = [(number, self._split(text)) for number, text in body]
        note = functools.partial(self._note, "numbered")
        # A header that is said to be there may look just like data.
        alike = bool(header) and headers.first_data_row(rows, False, note) == 0
        first = alike + headers.first_data_row(rows[alike:], header and not alike, note)
        start = self._past_rules(rows, first, head)
        self._first_line = rows[start][0]
        data = [row for _, row in rows[start:] if any(row)]
        data = [row for row in data if not cells.summary_word(row)] or data

        above = [(n, self._split(text.lstrip("#%/ "))) for n, text in head if n < self._first_line]
        filled = max(len(trimmed(row)) for row in data)
        written = max(map(len, data))
        if wide := any(len(text) >= PIECE for _, text in head):
            # The head holds only the start of such lines, so their cells cannot be counted there.
            filled = min(filled, 2)
            written = 2**62
        if alike:
            heading = headers.Heading(rows[0][0], [])
        else:
            heading = headers.heading_of(above, filled, written, {number for number, _ in body})
        self.names = None if heading.line is None else dict(above)[heading.line]
        self.names = self.names and trimmed(self.names)
        self.width = len(self.names) if self.names else filled
        if wide:
            self._measure(heading.line)
        self._doubtful, self._heading_line = heading.doubtful, heading.line
        known = min(self.width, max(map(len, data)) if wide else self.width)
        self._sample = [(row + [""] * known)[:known] for row in data]
        self.clocks = [k for k in range(min(known, _JUDGED)) if self._is_clock(k)]

    def _head(self) -> list[Line]:
        """Return the first lines, of which a long one is cut and a long gap shortened."""
        head: list[Line] = []
        size = idle = 0
        for number, text in numbered_lines(self._path):
            if not text.strip(" ") or re.fullmatch(r'"?sep=."?', text):
                continue
            if len(text) > 2 * PIECE:
                text = re.sub(r"[\t;| ,][^\t;| ,]{0,80}$", "", text[: 2 * PIECE])
            idle = idle + 1 if _holds_no_number(text) else 0
            if idle <= _SAMPLE_LINES // 4:
                head.append((number, text))
                size += len(text)
            if len(head) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(head) > 8):
                break
        return head

    def _measure(self, heading_line: int | None) -> None:
        """Count the columns of a table with very long lines, and read their names, if any."""
        self.names = None
        counts = []
        for number, text in numbered_lines(self._path):
            if number == heading_line:
                self.names = trimmed(self._split(text.lstrip("#%/ ")))
            elif number >= self._first_line and not self._is_comment(text):
                counts.append(self._count(text))
                # Empty cells at the end are gaps, unless every line has them.
                if counts[-1][0] == counts[-1][1] or len(counts) == _MEASURED:
                    break
        written, filled = map(max, zip(*counts, strict=True))
        self.names = self.names if self.names and filled <= len(self.names) <= written else None
        self.width = len(self.names) if self.names else filled

    def _count(self, text: str) -> tuple[int, int]:
        """Return a line's cells, and those up to the last that is not empty."""
        written = filled = 0
        for piece in in_pieces(text, self._delimiter):
            filled = written + len(trimmed(piece)) if any(piece) else filled
            written += len(piece)
        return written, filled

    def _split(self, text: str) -> list[str]:
        return split(text, self._delimiter)

    def _is_blank(self, text: str) -> bool:
        return not text.strip(" " if self._delimiter == "\t" else None)

    def _is_comment(self, text: str) -> bool:
        """Tell a comment from a row whose first cell starts as one does."""
        if not (marker := _COMMENT.match(text)):
            return False
        first, *rest = self._split(text[:PIECE])
        if cells.is_missing(first) and first.strip("#"):
            return False
        labels = self._labels if cells.is_fault(first) else ()
        values = (cell for k, cell in enumerate(rest, 1) if k not in labels)
        if self._several and not (rest and all(map(cells.is_data, values))):
            return True
        if cells.is_fault(first):  # #### with data after it is no rule.
            return False
        word = text[marker.end() :][:1]
        return not (self._several and word.isalpha() and not cells.is_data(first.lstrip("#%/")))

    def _past_rules(self, rows: list[headers.Row], start: int, head: list[Line]) -> int:
        """In a single column, #### beside a comment is a rule and no cell."""
        places = {number: k for k, (number, _) in enumerate(head)}
        texts = [t for _, t in head]
        while start + 1 < len(rows) and set("".join(rows[start][1])) == {"#"} and not self._several:
            number = rows[start][0]
            place = places[rows[start][0]]
            if not any(map(self._is_comment, texts[max(place - 1, 0) : place + 2])):
                break
            if not (self._is_comment(texts[place + 1]) or texts[place] in texts[:place]):
                self._note("rule", f"line {number} was taken for a rule, and not for a lost value")
            start += 1
        return start

    def _is_clock(self, column: int) -> bool:
        name = self.names[column] if self.names and self.width > 1 else None
        return tells_time(name, [row[column] for row in self._sample])

    def _note(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            caution(f"{self._path}: {message}")

    def _data_lines(self) -> Iterator[Line]:
        """Yield the lines that are rows, with a note of those that might have been."""
        blank_line, types, begun = 0, 0, False
        lone_word = r"#[^\W\d]\S*" if self.width == 1 else r"#[A-Z/]+"  # perhaps an unknown error
        if self._doubtful:
            self._note("units", f"line {self._doubtful[0]} was taken for a header or for units")
        for number, text in numbered_lines(self._path):
            if octave := _OCTAVE_TYPE.match(text):
                types += 1
                if types > 1 or octave[1].strip() not in ("matrix", "bool matrix", "scalar"):
                    raise InputError(OCTAVE)
            if self._is_blank(text):
                blank_line = number if number > (self._heading_line or self._first_line) else 0
            elif self._is_comment(text):
                if begun and re.fullmatch(lone_word, word := text.strip()):
                    self._note("comment", f"line {number}, {word[:40]}, was taken for a comment")
            elif number < self._first_line:
                begun = True
            else:
                begun = True
                if blank_line and self.width == 1:
                    advice = "write NaN for a missing value"
                    self._note("blank", f"blank line {blank_line} was skipped; {advice}")
                yield number, text

    def rows(self, columns: Array) -> Iterator[Array]:
        """Yield the numbers of these columns, row by row."""
        judged = [k for k in columns[:PIECE].tolist() if k < len(self._sample[0])]
        mark = cells.decimal_mark((row[k] for row in self._sample for k in judged), self._delimiter)
        wanted = np.zeros(self.width, bool)
        wanted[columns] = True
        order = None if (columns[1:] > columns[:-1]).all() else np.cumsum(wanted)[columns] - 1
        left_out = [k for k in self.clocks if not wanted[k]]
        clock = Clock(left_out, self._sample) if left_out else None
        empty = list[int]()
        sums = _Sums()
        for number, text in self._data_lines():
            # Rows of empty cells are lost frames, except the last, which spreadsheets pad with.
            if _NO_NUMBERS.fullmatch(text):
                empty.append(number)
                continue
            for lost in empty:
                if lost == self._first_line and not self.names:
                    self._note("empty", f"line {lost} has only empty cells, and is a missing frame")
                yield np.full(len(columns), np.nan)
            row = self._values(number, text, wanted, mark, clock, len(empty))
            empty.clear()
            sums.add(number, row)
            yield row if order is None else row[order]
        if empty:
            self._note(
                "end",
                f"the empty rows from line {empty[0]} on were left out; write NaN to keep them",
            )
        if line := sums.last_if_total():
            self._note(
                "total", f"line {line} is the sum of the rows above it, but is read as one more"
            )

    def _values(
        self, number: int, text: str, wanted: Array, mark: str, clock: Clock | None, skipped: int
    ) -> Array:
        parts = []
        at, beyond = 0, False
        for piece in in_pieces(text, self._delimiter):
            if not at:
                self._check_start(number, piece, clock, skipped)
            chosen = list(itertools.compress(piece, wanted[at : at + len(piece)].tolist()))
            beyond = beyond or any(piece[max(self.width - at, 0) :])
            at += len(piece)
            if beyond or (at < self.width and len(text) < PIECE):
                break
            try:
                values = {cell: cells.value(cell, mark) for cell in dict.fromkeys(chosen)}
            except ValueError as error:
                raise InputError(f"line {number}: {error}") from None
            if "#" in text[:PIECE] or ":" in text[:PIECE] or len(text) > PIECE:
                for cell in (c for c, value in values.items() if value != value and c != "#N/A"):
                    if cells.is_fault(cell):
                        self._note(
                            "fault", f"line {number} has {cell}; such cells are read as missing"
                        )
            parts.append(np.fromiter(map(values.__getitem__, chosen), np.float64, len(chosen)))
        if beyond or at < self.width:
            found = counted(self._count(text)[1], "cell")
            raise InputError(f"line {number} has {found} but the table has {self.width}")
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _check_start(self, number: int, row: list[str], clock: Clock | None, skipped: int) -> None:
        if word := cells.summary_word(row):
            raise InputError(f"line {number} is a summary ({word}) and no measurement; remove it")
        if (
            clock
            and len(row) >= min(self.width, _JUDGED)
            and (note := clock.note(number, row, skipped))
        ):
            self._note(note, note)


class _Sums:
    """Notices, from its first few columns, a last row that is the total of the others."""

    def __init__(self) -> None:
        self._count, self._line = 0, 0
        self._sums = [0.0] * _SUMMED
        self._last = list[float]()

    def add(self, line: int, row: Array) -> None:
        self._count += 1
        self._line = line
        self._last = row[:_SUMMED].tolist()
        for k, value in enumerate(self._last):
            self._sums[k] += value if value == value else 0.0

    def last_if_total(self) -> int | None:
        pairs = zip(self._sums, self._last, strict=False)
        totals = all(math.isclose(both, 2 * last, rel_tol=1e-6) for both, last in pairs)
        # Small whole numbers, as in a mask, add up by chance.
        telling = self._count > 3 and max(map(abs, self._last)) > 3
        return self._line if totals and telling else None


def _starts_with_fault(text: str) -> bool:
    found = _FIRST_CELL.match(text)
    return found is not None and cells.is_missing(found[1])


def _holds_no_number(text: str) -> bool:
    """Tell whether a line is a missing frame, perhaps with its time."""
    parts = re.split(r'[\t,;|"]+', text[:200])
    return (
        len(parts) > 1
        and all(not p.strip() or cells.is_stamp(p.strip()) for p in parts)
        and len(text) < 200
    )
