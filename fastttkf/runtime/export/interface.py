"""The C functions of one filter, and the words of their statuses and cautions."""

from typing import NamedTuple

import numba
import numpy as np

from fastttkf.kernels import exchange, status
from fastttkf.kernels.binding import Call, bind
from fastttkf.runtime import monitoring
from fastttkf.runtime.compiled import Compiled, parts_of
from fastttkf.runtime.export import kernels
from fastttkf.runtime.runner import FAILURES

_WRITTEN_UP_TO = 2**24  # entries of a train

#: The statuses by their names in the header.
STATUSES = {
    "OK": status.OK,
    "BAD_INPUT": status.BAD_INPUT,
    "NOT_FINITE": status.NOT_FINITE,
    "NOT_POSITIVE": status.NOT_POSITIVE,
    "NO_SVD": status.NO_SVD,
    "GROWING": status.GROWING,
    "BAD_ARGUMENT": kernels.BAD_ARGUMENT,
    "BAD_MEMORY": kernels.BAD_MEMORY,
    "NOT_INITIALISED": kernels.NOT_INITIALISED,
    "WRONG_PROCESSOR": kernels.WRONG_PROCESSOR,
    "INTERNAL": kernels.INTERNAL,
}
_REFUSALS = {
    status.OK: "success",
    status.BAD_INPUT: "a measurement is infinite, an input or an entry of C is not finite, or one "
    "of them is too large",
    kernels.BAD_ARGUMENT: "an index is outside the state, an array that is needed is NULL, or the "
    "mean is too long to be written out",
    kernels.BAD_MEMORY: "the memory is NULL, or is not aligned to 64 bytes",
    kernels.NOT_INITIALISED: "the memory has not been through this filter's init",
    kernels.WRONG_PROCESSOR: "this processor lacks instructions that the filter was exported for; "
    "export it for another target",
    kernels.INTERNAL: "an internal error in the filter",
}


class Function(NamedTuple):
    """A C function whose first parameter is the filter's memory."""

    call: Call
    #: What the kernel is given. None stands for the function's next parameter.
    arguments: tuple[int | None, ...]


class Interface:
    """A new filter, as C sees it."""

    def __init__(self, plan: Compiled) -> None:
        self.engine = engine = parts_of(plan).layout.engine()
        self.intake = intake = engine.intake()
        engine.run(0)
        assert engine.monitor is not None
        self.head = np.zeros(len(kernels.HEAD), np.int64)
        self.mean = mean = exchange.mean_of(engine.reader(), plan.states, engine.vectors)
        entries = plan.states * engine.vectors
        #: The length of the mean that a step writes, or 0 if it writes none.
        self.written = entries if len(mean.whole) or entries <= _WRITTEN_UP_TO else 0
        buffers = self.head, engine.y, engine.u, engine.absent_input
        ports = kernels.Ports(*buffers, engine.run, engine.monitor.flags, self.written)
        advance = bind(kernels.advance, ports, mean, last=_words(4))
        self.functions = {
            "step": Function(advance, (status.STEP, None, None, None)),
            "update": Function(advance, (status.UPDATE, None, None, None)),
            "predict": Function(advance, (status.PREDICT, 0, None, None)),
            "values": Function(bind(kernels.values, mean, last=_words(3)), (None, None, None)),
        }
        if intake is not None:
            counts = intake.numbers if intake.points else 0, intake.numbers
            take = bind(kernels.set_C, intake.take, mean, *counts, last=_words(2))
            self.functions["set_C"] = Function(take, (None if intake.points else 0, None))

    def messages(self) -> list[str]:
        """Return the words of each status, and last those of any other number."""
        words = _REFUSALS | {code: f"{why}; {self.engine.advice}" for code, why in FAILURES.items()}
        return [*(words[code] for code in range(len(words))), "not a status of this filter"]

    def cautions(self) -> list[str]:
        """Return the words of each doubt, by the place of its bit."""
        return [self.engine.words_of(doubt) for doubt in sorted(monitoring.DOUBTS)]


def _words(count: int) -> object:
    return numba.types.UniTuple(numba.int64, count)
