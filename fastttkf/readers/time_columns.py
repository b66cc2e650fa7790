"""Columns that tell the time. A filter takes even steps, so they are checked before they go."""

import datetime
import functools
import itertools
import math
import re
import statistics
from collections.abc import Callable, Sequence

from fastttkf.errors import InputError
from fastttkf.readers import cells

_UNIT = r"([ _]*[(\[].*|_[mun]?s)?"
_SURE = re.compile(
    rf"(time\w*|\w*_time|date\w*|year|frame|seconds|mjd|utc|unnamed: 0|){_UNIT}", re.I
)
_MAYBE = re.compile(rf"(t|k|index|sample|step){_UNIT}", re.I)  # or a temperature, or a measurement
_TIME = re.compile(
    r"(?<!\d)(\d{1,2}):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)? ?(?:z|utc|([+-])(\d\d):?(\d\d))?$",
    re.I,
)
_MONTHS = "ja fe mar|mrz ap|av may|mai jun|juin jul|juil au|ao se oc|ok no de"
_DAY = 86400.0
_UNEVEN = 1.5  # A step this many times the usual one, or as many times shorter, is worth a note.


def tells_time(name: str | None, sample: Sequence[str]) -> bool:
    """Tell whether a column is a clock, from its name and its first cells."""
    found = [cell for cell in sample if not cells.is_missing(cell)]
    if found and 2 * sum(map(cells.is_stamp, found)) > len(found):
        return True
    sure = name is not None and _SURE.fullmatch(name[:80])
    if not (sure or (name and _MAYBE.fullmatch(name[:80]))):
        return False
    times = [time for cell in found if (time := _number(cell)) is not None]
    steps = [b - a for a, b in itertools.pairwise(times)]
    if not any(steps) or 2 * len(times) <= len(found):
        return False
    usual = statistics.median_low(step for step in steps if step)
    even = sum(math.isclose(step, usual, rel_tol=0.01) for step in steps)
    ordered = (
        min(steps) >= 0 or max(steps) <= 0 or sum(step > 0 for step in steps) >= 0.6 * len(steps)
    )
    return min(steps) > 0 or bool(sure and ordered) or (even > 1 and 2 * even >= len(steps))


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _seconds(text: str, order: str) -> float | None:
    """Return a time in seconds, with the parts of its date in this order, or None if it is none."""
    seconds = 0.0
    if clock := _TIME.search(text):
        hours, minutes, whole, fraction, half, sign, *zone = clock.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        part = float("0." + fraction[1:]) if fraction else 0.0
        # With a fraction but no third number, these are minutes and seconds.
        scale = 1 if fraction and not whole else 60
        seconds = (60 * hour + int(minutes)) * scale + int(whole or 0) + part
        seconds -= int(f"{sign}1") * (3600 * int(zone[0]) + 60 * int(zone[1])) if sign else 0
        text = text[: clock.start()].rstrip("Tt ")
    if not text:
        return seconds
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if parts and len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    try:
        year, month, day = ([*parts, "1"][order.index(letter)] for letter in "ymd")
        if not month.isdigit():
            names = (re.match(pattern, month, re.I) for pattern in _MONTHS.split())
            month = str(1 + [bool(name) for name in names].index(True))
        date = datetime.date(int(year) + 2000 * (len(year) < 3), int(month), int(day))
    except (ValueError, IndexError):
        return None
    return date.toordinal() * _DAY + seconds


class _Reading:
    """The steps between times, under one way to read them."""

    def __init__(
        self, parse: Callable[[str], float | None], sample: list[str], wraps: bool
    ) -> None:
        self._parse, self._wraps = parse, wraps
        self._last: float | None = None
        self.steps = [step for text in sample if (step := self.step(text)) is not None]
        moving = [abs(step) for step in self.steps if step and step == step]
        self._usual = statistics.median_low(moving or [math.nan])
        self._last = None

    def step(self, text: str) -> float | None:
        """Return the time since the last call: None at first, and NaN for what is no time."""
        time = self._parse(text)
        last = self._last
        if time is None:
            return math.nan
        self._last = time
        if last is None:
            return None
        return time - last + _DAY * (self._wraps and time - last < -_DAY / 2)

    def fault(self, text: str, rows: int) -> str | None:
        """Return what is wrong with the time that comes this many rows after the last."""
        step = self.step(text)
        step = step and step / rows
        if step is None or self._usual / _UNEVEN <= step <= self._usual * _UNEVEN:
            return None
        if step != step:
            return "cannot be read"
        if step <= 0:
            return "goes back" if step else "repeats"
        return f"jumps by {step / self._usual:.3g} usual steps" if self._usual > 0 else None


class Clock:
    """Follows a table's times from row to row."""

    def __init__(self, columns: Sequence[int], sample: list[list[str]]) -> None:
        def distinct(k: int) -> int:
            return len({row[k] for row in sample})

        stamps = [k for k in columns if any(cells.is_stamp(row[k]) for row in sample)]
        hours = [k for k in stamps if any(_TIME.fullmatch(row[k]) for row in sample)]
        dates = [k for k in stamps if not any(":" in row[k] for row in sample)]
        self._columns = [dates[0], hours[0]] if dates and hours else [max(columns, key=distinct)]
        texts = [text for row in sample if (text := self._text(row))]
        compact = all(
            re.fullmatch(r"(19|20)\d{6}", text) and _seconds(text, "ymd") for text in texts
        )
        # 01/02/2024 has two readings. One is enough under which the steps are even.
        parsers: list[Callable[[str], float | None]] = [_number]
        if self._columns[0] in stamps or compact:
            parsers = [functools.partial(_seconds, order=order) for order in ("dmy", "mdy", "ymd")]
        readings = [_Reading(parse, texts, bool(hours and not dates)) for parse in parsers]
        self._readings = sorted(readings, key=lambda each: _irregularity(each.steps))
        steps = self._readings[0].steps
        self._backward = sum(step < 0 for step in steps) > sum(step > 0 for step in steps)
        self._told: set[str] = set()
        self._rows = 0  # since the last time

    def _text(self, row: list[str]) -> str | None:
        parts = [row[k] for k in self._columns]
        return None if any(map(cells.is_missing, parts)) else " ".join(parts)

    def note(self, line: int, row: list[str], skipped: int) -> str | None:
        """Return what is wrong with a row's time, once for each kind. `skipped` rows were empty."""
        self._rows += 1 + skipped
        for cell in (row[k] for k in self._columns):
            if not cells.is_data(cell):
                raise InputError(
                    f"line {line} has {cell[:40]!r} for its time; it is no measurement"
                )
        fault: str | None = "is missing"
        text = self._text(row)
        if text is not None:
            faults = [each.fault(text, self._rows) for each in self._readings]
            fault = None if None in faults else faults[0]
            self._readings = [r for r, f in zip(self._readings, faults, strict=True) if f == fault]
            self._rows = 0
        if fault == "goes back" and self._backward:
            raise InputError(
                f"line {line}: the times are in newest-first order; sort them oldest first"
            )
        if fault is None or fault[:4] in self._told:
            return None
        self._told.add(fault[:4])
        advice = "rows are taken as even steps, so write a row of NaN for each that was lost"
        return f"the time {fault} at line {line}, and perhaps later; {advice}"


def _irregularity(steps: list[float]) -> tuple[int, float]:
    """Return how many steps cannot be read or are unlike the usual one, and how long that is."""
    usual = statistics.median_low([step for step in steps if step == step] or [0.0])
    return sum(not abs(step - usual) <= 0.2 * abs(usual) for step in steps), abs(usual)
