"""The preconditioner that suits a large model, and its steady gain."""

from collections.abc import Callable

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import Diverged, InputError
from fastttkf.methods.common import dense_start
from fastttkf.methods.steady import compiler as steady
from fastttkf.methods.steady import solution
from fastttkf.methods.steady.smoother import Fixed, Smoother
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense, Formula, Operator
from fastttkf.model.start import output_noise
from fastttkf.records import neighbours
from fastttkf.records.kriging import Preconditioner
from fastttkf.records.record import Record
from fastttkf.runtime.interfaces import Progress, Request


def guides(model: Model, record: Record, progress: Progress) -> Callable[[Model], Preconditioner]:
    """Return what makes a preconditioner for this model, or for one with other scales of noise."""
    seen = ~np.isnan(record.y)
    if "C" in record.changes or not seen.any():
        return lambda own: _by_noise(own, seen)
    if neighbours.is_grid(model):
        return neighbours.Neighbours(model, seen).preconditioner
    return lambda own: _by_steady_gain(own, seen, progress)


def fixed(model: Model, gain: Operator, precision: Array) -> Fixed:
    """Return a model under a steady gain."""
    Q = Dense(model.Q.to_dense()) if isinstance(model.Q, Formula) else model.Q
    start = dense_start(model, np.dtype(np.float64))
    return Fixed(model.A, model.B, model.C, model.D, Q, model.R, gain, precision, start)


def _by_steady_gain(model: Model, seen: Array, progress: Progress) -> Preconditioner:
    """Return the inverse for a record that has no gaps and starts from the steady state."""
    request = Request(np.dtype(np.float64), progress=progress, caution=lambda _: None)
    if not steady.suits(model, request):
        return _by_noise(model, seen)
    try:
        found = solution.solve(model, request)
    except (Diverged, InputError):
        return _by_noise(model, seen)
    smoother = Smoother(fixed(model, Dense(found.gain), solution.precision(found.innovations())))

    def guide(residual: Array) -> Array:
        whole = np.zeros(seen.shape)
        whole[seen] = residual
        return smoother.whole_precision(whole)[seen]

    return guide


def _by_noise(model: Model, seen: Array) -> Preconditioner:
    """Return the division by each output's own scale."""
    return np.broadcast_to(1 / output_noise(model.C, model.Q, model.R), seen.shape)[seen].__mul__
