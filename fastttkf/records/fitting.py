"""Finding the most likely scales of Q and R.

Multiplying each scale by observed / expected (scores.py) climbs the likelihood from any distance.
That ratio also tells whether a noise that has become negligible wants to come back, where the
gradient itself is zero. A quasi-Newton method then finds the top.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from fastttkf.checks import Array, choice
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.model import start
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.hints import Hints
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense, Diagonal, Operator, Sparse, Train
from fastttkf.records.pace import Pace
from fastttkf.records.record import Record, checked
from fastttkf.records.scores import SampledScore, Score, exact_score
from fastttkf.records.smoothing import EXACT_UP_TO
from fastttkf.runtime.interfaces import Progress

_Scoring = Callable[[Array], Score]

_CHEAP_STATES, _CHEAP_WORK = 200, 3e10  # up to either of these, the exact likelihood is used
_LONGEST_STEP, _BOLDER = math.log(1e3), 3.0  # The second is the growth from one step to the next.
_FINEST = 0.01  # of a step that is still worth taking
_REACH = math.log(1e60)  # of a scale from its guess
_RESOLVED = 1e-12  # a deviation, over the size of the measurements
_MOST_STEPS = 60
_NEGLIGIBLE = 1e-3  # measurements that a noise accounts for
_CLOSE = 0.1  # standard errors, within which a sampled score has found the top
_FAR = 20.0  # variances
_VAGUE = math.log(100)  # a standard error of a scale's logarithm
_EXAMINED_UP_TO = 64  # scales, whose curvature is worked out


class _Scales:
    """The models that differ from a guess by scales of Q and R, given as their logarithms."""

    def __init__(self, model: Model, free: Sequence[str], y: Array) -> None:
        self._model, self.free = model, free
        variances = {name: diagonal_of(getattr(model, name)) for name in free}
        if zero := [name for name in free if not variances[name].any()]:
            raise InputError(
                f"{zero[0]} is zero, which no factor changes; guess any positive value, or leave "
                "it out of free"
            )
        parts = {n: variances[n] if n in model.hints.vectors else np.ones(1) for n in free}
        self._cuts = np.cumsum([len(part) for part in parts.values()])[:-1]
        #: Whether each factor has anything to scale. An entry that is zero stays so.
        self.live = np.concatenate(list(parts.values())) > 0
        names = [
            f"{name}[{i}]" if name in model.hints.vectors else name
            for name, part in parts.items()
            for i in range(len(part))
        ]
        self.names = np.array(names)[self.live]
        floors = (
            np.broadcast_to(_floor(model, name, y), part.shape) for name, part in parts.items()
        )
        #: The least logarithms, at which a noise is lost in the rounding of the measurements.
        self.floors = np.concatenate(list(floors))[self.live]

    def _by_name(self, logs: Array) -> dict[str, Array]:
        every = np.zeros(len(self.live))
        every[self.live] = logs
        return dict(zip(self.free, np.split(every, self._cuts), strict=True))

    def balance(self, logs: Array) -> float:
        """Return the logarithm of Q's usual scale over R's."""
        means = {name: own.mean() for name, own in self._by_name(logs).items()}
        return float(means.get("Q", 0) - means.get("R", 0))

    def model(self, logs: Array, diffuse: Operator | None = None) -> Model:
        """Return the model at these scales. A diffuse start follows them, unless one is given."""
        old = self._model
        new = Model.__new__(Model)
        vars(new).update(vars(old))
        kept = ("measurement_shape", "start_given", "start", "vectors")
        new.hints = Hints(**{name: getattr(old.hints, name) for name in kept})
        for name, own in self._by_name(logs).items():
            setattr(new, name, _scaled(getattr(old, name), np.exp(own)))
        if old.hints.start == "stationary":
            new.P0 = start.stationary(new.A, new.Q)
        elif old.hints.start == "diffuse":
            new.P0 = diffuse or start.diffuse(new.A, new.C, new.Q, new.R)
        return new

    def of(self, score: Score) -> Score:
        """Return the live entries of a score."""
        return score._replace(
            observed=score.observed[self.live], expected=score.expected[self.live]
        )


def _floor(model: Model, name: str, y: Array) -> Array:
    none = Diagonal(np.zeros(1), model.outputs)
    own = diagonal_of(model.R) if name == "R" else start.output_noise(model.C, model.Q, none)
    sizes = np.nan_to_num(abs(y)).max(axis=0)
    with np.errstate(all="ignore"):
        floors = np.log((_RESOLVED * sizes) ** 2 / own)
    usable = np.isfinite(floors)
    if name == "R" and name in model.hints.vectors:
        return np.where(usable, floors, -_REACH)
    return floors[usable].min() if usable.any() else np.array(-_REACH)


def _scaled(covariance: Operator, factors: Array) -> Operator:
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.values * factors, covariance.shape[0])
    if isinstance(covariance, Train):
        return Train(covariance.train * factors.item())
    if isinstance(covariance, Sparse):
        return Sparse(covariance.matrix * factors.item())
    return Dense(covariance.to_dense() * factors.item())


def fit(
    model: Model,
    measurements: ArrayLike,
    inputs: ArrayLike | None,
    free: str | Sequence[str],
    progress: Progress | None,
) -> Model:
    """Do the work of `fastttkf.fit`."""
    record, pace = checked(model, measurements, inputs), Pace(progress)
    free = free.split(",") if isinstance(free, str) else free
    wanted = free if isinstance(free, Sequence | set) else [free]
    names = sorted({choice("each name in free", name, ("Q", "R")) for name in wanted})
    if not names:
        raise InputError("free is empty; name Q, R or both")
    if np.isnan(record.y).all():
        raise InputError("the record holds no measurement")
    scales = _Scales(model, names, record.y)
    n, frames = model.states, len(record.y)
    cheap = n <= _CHEAP_STATES or frames * n * n * (n + model.outputs) <= _CHEAP_WORK
    if not cheap:
        try:
            return _fit_sampled(scales, SampledScore(model, names, record, pace), pace)
        except InputError:
            if n > EXACT_UP_TO:
                raise
    return _fit_exactly(scales, record, pace)


def _fit_sampled(scales: _Scales, sampled: SampledScore, pace: Pace) -> Model:
    def scoring(logs: Array) -> Score:
        return scales.of(sampled(scales.model(logs), scales.balance(logs)))

    logs, score, arrived = _climb(scoring, scales.floors, _CLOSE, pace)
    _review(scales, logs, score, arrived, None)
    return scales.model(logs)


def _fit_exactly(scales: _Scales, record: Record, pace: Pace) -> Model:
    def scoring_near(anchor: Array | None) -> _Scoring:
        # A direction that is never measured adds to the likelihood by the start's width.
        width = None if anchor is None else scales.model(anchor).P0
        return lambda logs: scales.of(
            exact_score(scales.model(logs, width), scales.free, record, pace)
        )

    logs = _climb(scoring_near(None), scales.floors, 1.0, pace)[0]
    scoring = scoring_near(logs)
    logs, score = _polish(scoring, logs, scales.floors, pace)
    # A noise that has died out may be in a lower top, or only slow to return. Give it a share.
    for _ in range(3):
        if not (faint := score.expected < 1).any():
            break
        share = max(score.expected.sum() / len(logs), 1.0)
        lift = np.log(share / score.expected.clip(1e-100))
        again = _polish(scoring, np.minimum(logs + faint * lift, _REACH), scales.floors, pace)
        if not again[1].log_likelihood > score.log_likelihood + 1e-6:
            break
        logs, score = again
    arrived = bool((abs(score.gradient) <= 0.01 * np.sqrt(score.expected.clip(1))).all())
    _review(scales, logs, score, arrived, scoring)
    return scales.model(logs)


def _climb(scoring: _Scoring, floors: Array, close: float, pace: Pace) -> tuple[Array, Score, bool]:
    """Go where observed equals expected, by Broyden's method from the plain step.

    Return the scales, their score, and whether they are within `close` standard errors of it.
    """
    logs = np.maximum(floors, 0)
    inverse = np.eye(len(logs))  # of the Jacobian of log(expected / observed)
    gains, last = np.ones(len(logs)), None
    for steps in range(_MOST_STEPS):
        with pace.within(f"fitting, step {steps + 1}"):
            score = scoring(logs)
        tiny = 1e-12 * np.maximum(score.observed, score.expected) + 1e-300
        wish = np.log(np.maximum(score.observed, tiny) / np.maximum(score.expected, tiny))
        resting = ((score.expected < _NEGLIGIBLE) | (logs <= floors)) & (wish <= 0)
        resting |= logs + wish > _REACH
        wish[resting] = 0
        if last is not None:
            moved, earlier = last
            gains = np.where(wish * earlier > 0, 2 * gains, np.maximum(gains / 4, 1))
            image = inverse @ (earlier - wish)
            if abs(moved @ image) > 1e-12 * (moved @ moved):
                inverse += np.outer(moved - image, moved @ inverse) / (moved @ image)
        step = np.where(resting, 0.0, inverse @ wish)
        if abs(wish).max() > 1 or not step @ score.gradient > 0:
            inverse = np.diag(gains)
            step = np.where(abs(wish) > 1, 1.0, gains) * wish
        near = np.maximum(close * np.sqrt(2 / score.expected.clip(2)), _FINEST)
        returning = (score.expected < 1) & (wish > 0)
        if steps and (np.maximum(abs(step), abs(wish)) <= near).all() and not returning.any():
            return logs, score, True
        trusted = 0.0 if last is None else min(_BOLDER * abs(last[0]).max(), _LONGEST_STEP)
        step /= max(abs(step).max() / max(trusted, abs(wish).max(), 1e-300), 1)
        moved = np.maximum(logs + step, floors) - logs
        logs, last = np.maximum(logs + step, floors), (moved, wish)
    return logs, score, False


def _polish(scoring: _Scoring, logs: Array, floors: Array, pace: Pace) -> tuple[Array, Score]:
    """Return the nearest top of the exact likelihood."""
    best = [(logs, scoring(logs))]
    units = np.sqrt(2 / best[0][1].expected.clip(2))  # roughly the standard errors

    def loss(change: Array) -> tuple[float, Array]:
        own = logs + units * change
        with pace.within(f"fitting, at a log-likelihood of {best[0][1].log_likelihood:.6g}"):
            score = scoring(own)
        if not np.isfinite([score.log_likelihood, *score.gradient]).all():
            return 1e100, np.zeros(len(logs))
        if score.log_likelihood > best[0][1].log_likelihood:
            best[0] = own, score
        return -score.log_likelihood, -units * score.gradient

    if not math.isfinite(best[0][1].log_likelihood):
        raise Diverged("the model rules out these measurements, whatever the scales of its noise")
    low, high = np.maximum(-30, floors - logs) / units, np.minimum(30, _REACH - logs) / units
    options = {"ftol": 1e-14, "gtol": 1e-5, "maxfun": 400 + 10 * len(logs), "maxcor": 30}
    bounds = scipy.optimize.Bounds(np.minimum(low, 0), np.maximum(high, 0))
    scipy.optimize.minimize(
        loss, 0 * logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best[0]


def _review(
    scales: _Scales, logs: Array, score: Score, arrived: bool, scoring: _Scoring | None
) -> None:
    """Caution of scales that the record does not pin down, or that have gone to an extreme."""

    def listed(which: Array) -> str:
        names = scales.names[which].tolist()
        return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")

    if score.pull > _FAR:
        caution(
            "the record starts far from x0, by the measure of P0, and the fit has taken that for "
            "noise; give the model P0='diffuse', or an x0 and a P0 that are true"
        )
    runaway = (score.expected > 0.1) & (logs < scales.floors + 1)
    if runaway.any():
        caution(
            f"the likelihood grows without end as {listed(runaway)} goes to zero, since the model "
            "can follow some measurements exactly; look for outputs that are constant or repeated, "
            "and subtract any offset that dwarfs their changes"
        )
    elif not arrived:
        caution("the fit has not converged; give better guesses, or fewer free entries")
    vanished = score.expected < 10 * _NEGLIGIBLE
    if vanished.any():
        caution(
            f"{listed(vanished)} came out too small to matter: either zero is the most likely "
            "value, or the record says nothing of it; a filter will then be too sure of itself if "
            "that noise exists"
        )
    rest = np.flatnonzero(~vanished)
    if scoring is not None and not runaway.any() and 0 < len(rest) <= _EXAMINED_UP_TO:
        nudges = 1e-4 * np.eye(len(logs))[rest]
        slopes = np.array([score.gradient - scoring(logs + h).gradient for h in nudges])[:, rest]
        curvatures, directions = np.linalg.eigh((slopes + slopes.T) / 2e-4)
        errors = np.sqrt(directions**2 @ (1 / curvatures.clip(1e-12)))
        if (errors > _VAGUE).any():
            caution(
                f"the record hardly determines {listed(rest[errors > _VAGUE])}: values a hundred "
                "times as large or small can be about as likely; fix one by leaving it out of free"
            )
