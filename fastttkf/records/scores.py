"""The gradient of a record's likelihood in the scales of its noises.

Let Σ be the covariance of the measurements, Σⱼ the part of it that one scale multiplies, and
e = Σ⁻¹ (y - E y). The gradient in that scale's logarithm is half the difference of

    observed = eᵀ Σⱼ e    and its mean under the model,    expected = tr(Σ⁻¹ Σⱼ)

The second is the number of measurements that this noise accounts for, and neither has a unit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.methods.batches import covariance_product
from fastttkf.methods.compiling import compile_model
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense
from fastttkf.model.start import stationary
from fastttkf.records.exact import Passes
from fastttkf.records.guides import guides
from fastttkf.records.kriging import Kriging, Posterior, Preconditioner
from fastttkf.records.pace import Pace
from fastttkf.records.record import Record
from fastttkf.runtime.runner import Runner

_TOLERANCE = 5e-4  # of the iterations
# So many measurements are drawn, in up to so many records, for the expected values.
_DRAWN, _MOST_RECORDS = 100_000, 16
_STALE = math.log(5)  # a change in the ratio of two scales, after which a preconditioner is remade


class Score(NamedTuple):
    """One entry for each scale."""

    observed: Array
    expected: Array
    log_likelihood: float = math.nan  # where it is known, as is the next
    #: By how many variances the record pulls the first state from x0, where it does so most.
    pull: float = 0.0

    @property
    def gradient(self) -> Array:
        return (self.observed - self.expected) / 2


def _shares(model: Model, free: Sequence[str], Q: Array, R: Array) -> Array:
    """Return the share of each scale, from those of each state's Q and each output's R."""
    parts = {"Q": Q, "R": R}
    by_entry = model.hints.vectors
    return np.hstack([parts[name] if name in by_entry else parts[name].sum() for name in free])


def exact_score(model: Model, free: Sequence[str], record: Record, pace: Pace) -> Score:
    """Return the score from the exact smoother."""
    runner = Runner(compile_model(model, "dense"))
    runner.mute()  # A guess is expected not to fit.
    passes = Passes(runner, record, pace, scoring=True)
    passes.run()
    r, e, N, D = passes.scores
    Q = model.Q.to_dense()
    R = model.R.to_dense() if len(D) > 1 else model.R.to_sparse().diagonal()[None]
    of_states = [r[1:].T @ r[1:], N]
    if model.hints.start == "stationary":  # P0 is the sum of all earlier steps' Q.
        back = Dense(model.A.to_dense().T)
        for total, first in zip(of_states, (np.outer(r[0], r[0]), passes.state.N[0]), strict=True):
            total += stationary(back, Dense(first)).to_dense()
    of_outputs = [e.T @ e if len(D) > 1 else np.square(e).sum(axis=0), D]
    observed, expected = (
        _shares(model, free, (Q * states).sum(axis=0), (R * outputs).sum(axis=0))
        for states, outputs in zip(of_states, of_outputs, strict=True)
    )
    pulls = r[0] ** 2 / passes.state.N[0].diagonal().clip(1e-300)
    pull = 0.0 if model.hints.start == "diffuse" else float(pulls.max())
    return Score(observed, expected, float(runner.engine.state["log_likelihood"][0]), pull)


class SampledScore:
    """The score of a large model. Its expected values are those observed in drawn records.

    The random numbers are the same each time, so the score is smooth in the scales.
    """

    def __init__(self, model: Model, free: Sequence[str], record: Record, pace: Pace) -> None:
        if not Kriging(model, record, pace).keeps_its_digits():
            raise InputError(
                "fit takes so large a model only with a P0 that is not diffuse, and an A that does "
                "not grow much over the record"
            )
        self._free, self._record, self._pace = free, record, pace
        self._guides = guides(model, record, pace.show)
        self._guide: tuple[float, Preconditioner] | None = None
        count = min(math.ceil(_DRAWN / np.count_nonzero(~np.isnan(record.y))), _MOST_RECORDS)
        self._weights: list[Array | None] = [None] * (1 + count)

    def __call__(self, model: Model, balance: float) -> Score:
        """Return the score. balance is the logarithm of Q's scale over R's."""
        if self._guide is None or abs(balance - self._guide[0]) > _STALE:
            self._guide = balance, self._guides(model)
        kriging = Kriging(model, self._record, self._pace)
        rng, shares = np.random.default_rng(0), []
        for k, last in enumerate(self._weights):
            surprises = kriging.draw(rng)[1] if k else kriging.surprises
            self._weights[k] = weights = kriging.solve(surprises, self._guide[1], _TOLERANCE, last)
            shares.append(self._observed(model, kriging.posterior(weights)))
        return Score(shares[0], np.mean(shares[1:], axis=0))

    def _observed(self, model: Model, posterior: Posterior) -> Array:
        _, r, e = posterior
        Q = (r[1:] * covariance_product(model.Q)(r[1:])).sum(axis=0) if len(r) > 1 else 0 * r[0]
        # For a vector this term is left out of both sides, which costs only a little precision.
        if model.hints.start == "stationary" and "Q" not in model.hints.vectors:
            Q += r[0] * (model.P0 @ r[0])
        return _shares(model, self._free, Q, (e * (model.R @ e.T).T).sum(axis=0))
