"""Cutting long compiled work into short calls, so that Ctrl-C and progress get their turn."""

import contextlib
import logging
import time
from collections.abc import Iterator

from fastttkf.runtime.interfaces import Progress

_TURN = 0.05  # seconds in compiled code
_BETWEEN_LINES = 2.0
_BETWEEN_NOTICES = 10.0  # for a user who has not asked for progress


class Pace:
    """The progress of one call. Without a function for that, a long call logs it."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress or _log
        self._interval = _BETWEEN_NOTICES if progress is None else _BETWEEN_LINES
        self._last = time.monotonic()
        self._heading: str | None = None

    def show(self, line: str) -> None:
        """Pass on a line, unless the last one is recent."""
        if time.monotonic() - self._last > self._interval:
            self._progress(self._heading or line)
            self._last = time.monotonic()

    @contextlib.contextmanager
    def within(self, heading: str) -> Iterator[None]:
        """Show this in place of the lines of the block's own work."""
        self._heading = heading
        self.show(heading)
        try:
            yield
        finally:
            self._heading = None

    def lengths(self, frame_cost: float) -> Iterator[int]:
        """Yield how many frames to do next. The cost is a bound, in nanoseconds."""
        most = max(int(10e9 * _TURN / frame_cost), 1)
        length = max(most // 10, 1)
        while True:
            start = time.monotonic()
            yield length
            spent = max(time.monotonic() - start, _TURN / 4)
            length = min(max(int(length * _TURN / spent), 1), most)


def _log(line: str) -> None:
    logging.getLogger("fastttkf").warning("fastttkf: %s", line)
