"""The exact smoother: the filter forward onto a tape, and the adjoints back along it.

A record whose tape would take much memory is filtered twice, the second time piece by piece.
"""

import math

import numba
import numpy as np

from fastttkf.checks import Array
from fastttkf.host import require_memory
from fastttkf.kernels.binding import Call, bind
from fastttkf.methods.dense import adjoint, smoother
from fastttkf.methods.dense.adjoint import Backward, Scores, Tape
from fastttkf.methods.dense.engine import DenseEngine
from fastttkf.model.operators import Dense
from fastttkf.records.pace import Pace
from fastttkf.records.player import Player, frame_cost, keeping
from fastttkf.records.record import Record
from fastttkf.runtime.interfaces import Engine
from fastttkf.runtime.packing import buffer, pack, work_size
from fastttkf.runtime.runner import Runner

_SPAN = numba.types.UniTuple(numba.int64, 3)


class Passes(Player):
    """Both passes over a record. They leave the filter that was given at the record's end."""

    def __init__(self, runner: Runner, record: Record, pace: Pace, scoring: bool) -> None:
        super().__init__(runner, record, pace)
        self._start = runner.snapshot("checkpoint")
        engine = runner.engine
        assert isinstance(engine, DenseEngine)
        (frames, p), n, dtype = record.y.shape, runner.plan.states, engine.y.dtype
        block = p if "R" in record.changes else engine.block
        moves = "A" in record.changes
        slot_bytes = dtype.itemsize * ((1 + moves) * n * n + 2 * p * n + scoring * p * block)
        slots = min(max(smoother.KEPT_BYTES // slot_bytes, math.isqrt(frames)), frames)
        needed = (slots + frames // slots + 6) * slot_bytes + 16 * frames * (n + p)
        require_memory("smoothing", needed, "smooth shorter pieces of the record")
        self._tape = Tape(
            slots=np.empty(frames, np.int64),
            units=np.empty((frames, p), dtype),
            cursor=np.zeros(2, np.int64),
            sizes=np.empty((slots, 2), np.int64),
            P=np.empty((slots, n, n), dtype),
            A=np.empty((slots * moves, n, n), dtype),
            W=np.empty((slots, p, n), dtype),
            E=np.empty((slots, p, n), dtype),
            seen=np.empty((slots * scoring, p), np.int64),
            roots=np.empty((slots * scoring, p * block), dtype),
        )
        back = pack(Dense(np.empty((n, n))) if moves else engine.matrix("A").T, dtype)
        self.state = Backward(
            back,
            means=np.empty((frames * (not scoring), n), dtype),
            variances=np.empty((frames * (not scoring), n), dtype),
            r=np.zeros((2, n), dtype),
            N=np.zeros((2, n, n), dtype),
            P=np.empty((n, n), dtype),
            largest=np.zeros(n, dtype),
            squares=np.empty((2, n, n), dtype),
            vectors=np.zeros((3, max(n, p)), dtype),
            X=np.empty(block * n, dtype),
            Y=np.empty((2, block**2), dtype),
            work=buffer(work_size(back), dtype),
        )
        shapes = (frames, n), (frames, p), (n, n), (p if block == p else 1, p)
        self.scores = Scores(*(np.zeros(shape if scoring else (0, 0), dtype) for shape in shapes))

    def noting(self, engine: Engine) -> Call:
        assert isinstance(engine, DenseEngine)
        return engine.taping(self._tape)

    def run(self) -> None:
        """Fill the means and the variances of `state`, or else the scores."""
        frames, state = len(self.record.y), self.state
        pieces = [(0, self._start)]
        while (end := self._forward(pieces[-1][0])) < frames:
            pieces.append((end, self.runner.snapshot("checkpoint")))
        for first, start in reversed(pieces):
            if end < frames:
                self.runner = Runner.resumed(start)
                self.runner.mute()  # It has seen these frames before.
                self._forward(first)
            done = self._backward(first, end)
            if done > first:
                tables = state.means[: done + 1], state.variances[: done + 1]
                fresh = Runner.resumed(self._start)
                last = smoother.Adjoints(state.r[1], state.N[1], state.P)
                smoother.smooth_start(fresh, self.record.feed, last, *tables)
                return
            end = first

    def _forward(self, first: int) -> int:
        self._tape.cursor[:] = 0
        return self.play(keeping(self.state.r.dtype, filtered=self.state.means), first)

    def _backward(self, first: int, end: int) -> int:
        go_back = bind(adjoint.go_back, self._tape, self.state, self.scores, last=_SPAN)
        lengths = self.pace.lengths(2 * frame_cost(self.runner))
        stop = end
        while stop > first:
            wanted = max(stop - next(lengths), first)
            if (stop := go_back((wanted, stop, end))) > wanted:
                break
            self.pace.show(f"smoothing frame {stop} of {len(self.record.y)}, from the end")
        return stop


def smooth(runner: Runner, record: Record, pace: Pace) -> tuple[Array, Array]:
    """Return the means and the variances given the whole record."""
    passes = Passes(runner, record, pace, scoring=False)
    passes.run()
    means, variances = passes.state.means, passes.state.variances
    return means.astype(np.float64, copy=False), variances.astype(np.float64, copy=False)
