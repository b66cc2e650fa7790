"""Playing a record on a filter, and doing in Python the parts that its kernels cannot."""

import functools

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import Error, caution
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.exchange import mean_of
from fastttkf.kernels.status import OK, PAUSE
from fastttkf.records import kernels
from fastttkf.records.kernels import CHANGING, END, FRAME, PART, Kept
from fastttkf.records.pace import Pace
from fastttkf.records.record import Record, shapes_of
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.interfaces import Engine
from fastttkf.runtime.runner import Runner


class Player:
    """A filter on a record. What it notes after each update is nothing, unless a subclass says."""

    #: Whether the note follows the prediction instead.
    late = False

    def __init__(self, runner: Runner, record: Record, pace: Pace) -> None:
        self.runner, self.record, self.pace = runner, record, pace
        #: For messages, where the record is a piece of a file: its name, the piece's first row,
        #: and the file's rows if they are known.
        self.source: tuple[str, int, int | None] | None = None

    def _place(self, frame: int) -> str:
        return (
            f"{self.source[0]}, row {self.source[1] + frame}" if self.source else f"frame {frame}"
        )

    def noting(self, engine: Engine) -> Call:
        """Return the kernel that follows each update. If that answers PAUSE, `note` is called."""
        return answering(OK)

    def note(self, engine: Engine, frame: int) -> None:
        """Do in Python what follows an update."""

    def play(self, kept: Kept, first: int = 0) -> int:
        """Play from a frame on, and return the frame before which it ended."""
        frames = len(self.record.y)
        cursor = np.array([first, CHANGING, frames], np.int64)
        try:
            self._play(kept, cursor)
        except Error as error:
            raise type(error)(f"{self._place(cursor[FRAME])}: {error}") from None
        self.runner.engine.u.fill(self.runner.engine.absent_input)
        return int(cursor[END])

    def _play(self, kept: Kept, cursor: Array) -> None:
        runner, record = self.runner, self.record
        record.feed(runner, cursor[FRAME])  # Retuning makes room for the matrices that change.
        cursor[PART] += 1
        stacks = record.stacks(shapes_of(runner.plan))
        lengths = self.pace.lengths(frame_cost(runner))
        bound_to = None
        while cursor[FRAME] < cursor[END]:
            engine = runner.engine
            if engine.run is not bound_to:
                loop, bound_to = self._bind(engine, stacks, kept, cursor), engine.run
            outcome = loop(int(cursor[FRAME]) + next(lengths))
            if outcome == PAUSE:
                if cursor[PART] == CHANGING:
                    record.feed(runner, cursor[FRAME])
                else:
                    self.note(engine, cursor[FRAME])
                cursor[PART] += 1
            elif outcome:
                u = None if record.u is None else record.u[cursor[FRAME]]
                caution(runner.doubt(outcome, record.y[cursor[FRAME]], u))
            if cursor[FRAME] < cursor[END] or self.source:
                total = self.source[2] if self.source else len(record.y)
                self.pace.show(self._place(cursor[FRAME]) + (f" of {total}" if total else ""))

    def _bind(
        self, engine: Engine, stacks: dict[str, Array] | None, kept: Kept, cursor: Array
    ) -> Call:
        assert engine.monitor is not None
        record = self.record
        change = answering(PAUSE if record.changes else OK)
        change = (engine.feeding(stacks) if stacks else None) or change
        buffers = engine.y, engine.u.astype(engine.y.dtype, copy=False), engine.monitor.innovation
        ports = kernels.Ports(*buffers, engine.run, change, self.noting(engine), int(self.late))
        mean = mean_of(engine.reader(), self.runner.plan.states, engine.vectors)
        inputs = np.empty((0, 0)) if record.u is None else record.u
        engine.u.fill(engine.absent_input)
        return bind(kernels.play, ports, mean, record.y, inputs, kept, cursor)


@functools.cache
def answering(status: int) -> Call:
    """Return a kernel that only gives this status."""
    return bind(kernels.answer, status)


def frame_cost(runner: Runner) -> float:
    """Return roughly the nanoseconds of the slowest frame."""
    layout = parts_of(runner.plan).layout
    return layout.step_cost + layout.gap_cost


def keeping(dtype: np.dtype[np.floating], **wanted: Array) -> Kept:
    """Return these arrays for results, and empty ones for the rest."""
    return Kept(*(wanted.get(name, np.empty((0, 0), dtype)) for name in Kept._fields))
