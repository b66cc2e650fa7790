"""All that a Volterra model holds: a filter for each output, and the lags that feed them."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array, integer, positive
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.runtime.compiled import Stored, parts_of
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import read_only
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import Runner, Undo
from fastttkf.volterra import kernels, normalisation, screening
from fastttkf.volterra.kernels import BLIND, PEAK, RUNS, SCALE, Lags
from fastttkf.volterra.learners import LEARNERS
from fastttkf.volterra.settings import (
    Settings,
    is_short,
    online_prior,
    online_rank,
    plan_for,
    rounds_covariance,
)
from fastttkf.volterra.structure import Scaling, Structure

KIND = "Volterra model"
_RAW_NOISE = 1e-2  # the first guess, for signals that are not scaled
# Arrays that older files do not have.
_OPTIONAL = (
    "tracker",
    "doubts",
    "ranges",
    "counters",
    "notices",
    "watch",
    "shortfall",
    "recent",
    "curve",
    "survey_reach",
    "survey_granted",
    "survey_pulses",
    "survey_shifted",
    "survey_floors",
)


class Part(NamedTuple):
    """What one filter is made from."""

    runner: Runner
    scaling: Scaling
    noise: float
    linear: bool = False  # whether it is new, and has room to keep the linear terms


class FilterBank:
    """An `online` one learns the noise and the scales that were not given, as samples come."""

    def __init__(
        self, structure: Structure, settings: Settings, parts: Sequence[Part], online: bool
    ) -> None:
        self.structure, self.settings, self._online = structure, settings, online
        #: Held by whoever reads or changes the state.
        self.lock = threading.RLock()  # The handler of a Caution may read the model.
        outputs = structure.outputs
        self.lags = lags = Lags(
            parts[0].scaling.rest.copy(),
            structure.first_output,
            u=np.zeros(structure.inputs),
            y=np.zeros(outputs),
            predicted=np.zeros(outputs),
            doubts=np.zeros((structure.feedback + 1, outputs)),
            peaks=parts[0].scaling.levels[PEAK],
            ranges=np.outer([kernels.LARGEST, -kernels.LARGEST], np.ones(outputs)),
            counters=np.zeros(RUNS + outputs, np.int64),
            notices=np.array([0, kernels.UPSET * (settings.drift > 0)]),
        )
        self.predicted = read_only(lags.predicted)
        self._remember = bind(kernels.remember, lags)
        kind = LEARNERS[settings.method]
        each = outputs // len(parts)
        guess = _first_guess(settings) if online and settings.noise_var is None else 0.0
        self.learners = [
            kind(
                structure,
                settings,
                lags,
                runner,
                scaling,
                slice(k * each, (k + 1) * each),
                noise,
                guess,
            )
            for k, (runner, scaling, noise, _) in enumerate(parts)
        ]
        for learner, part in zip(self.learners, parts, strict=True):
            if part.linear:
                learner.keep_linear_terms()
        stored = ("history", "doubts", "ranges", "counters", "notices")
        self._shared = {name: getattr(lags, name) for name in stored}
        self._normaliser = None if settings.prior_var else normalisation.normaliser_for(structure)
        if self._normaliser is not None:
            self._attach(self._normaliser)

    def _attach(self, own: normalisation.Normaliser) -> None:
        lags = self.lags
        weights = online_prior(self.structure)[0]
        self._shared |= {f"survey_{name}": getattr(own, name) for name in normalisation.STATE}
        self._review, self._shun, self._keep, self._rewind, self._recall = (
            bind(step, own, lags)
            for step in (
                normalisation.review,
                screening.shun,
                screening.keep,
                normalisation.rewind,
                normalisation.recall,
            )
        )
        self._restarts = [
            (
                each,
                bind(normalisation.rescale, own, lags, each.units, weights, each.scaling.rest),
                each.forgetting(),
            )
            for each in self.learners
        ]

    def go_on_from(self, u: Array, y: Array) -> None:
        """Set all but the filters as at the end of the record that they have learnt."""
        structure, lags = self.structure, self.lags
        recent = y[: -structure.feedback - 1 : -1]
        last = structure.by_entry(1.0, u[: -structure.memory - 1 : -1], recent)
        lags.history[:] = np.where(np.isnan(last), self.learners[0].scaling.centres, last)
        lags.counters[BLIND] = structure.warm_up * np.isnan(last).any()
        lags.peaks[:] = np.nanmax(abs(y), axis=0)
        lags.ranges[:] = (np.nanmin(y, 0), np.nanmax(y, 0))
        lags.notices[1] |= kernels.LOW_RANK  # It has been judged.
        for learner in self.learners:
            learner.units.watch[kernels.JUDGED :][:1] = len(y)
        if self._normaliser is not None:
            normalisation.fill(self._normaliser, np.hstack([u, y]))

    def noise_variances(self) -> Array:
        """Return each output's, in its own units."""
        parts = [e.noise * e.scaling.levels[SCALE, e.outputs] ** 2 for e in self.learners]
        return np.concatenate(parts)

    def take(self) -> int:
        """Take the sample in the lags. Return the notices that are new.

        A sample that cannot be used raises InputError before it changes anything.
        """
        if self._normaliser is None:
            return self._advance()
        if (cause := self._review(0)) == normalisation.UNUSABLE:
            raise _too_large()
        news = self._rescale(cause) if cause and self._online else 0
        self._shun(0)
        news |= self._advance()
        self._keep(0)
        return news

    def _advance(self) -> int:
        for learner in self.learners:
            if learner.stage(0):
                raise _too_large()
        for learner in self.learners:
            learner.learn()
        return int(self._remember(0))

    def _rescale(self, cause: int) -> int:
        count = self._rewind(cause)
        given = self.settings.noise_var
        for learner, rescale, forget in self._restarts:
            rescale(cause)
            forget()
            if given:
                learner.expect_noise(
                    given / learner.scaling.levels[SCALE, learner.outputs.start] ** 2
                )
            elif cause == normalisation.OUTGROWN:
                learner.expect_noise(learner.units.first_guess)
        news = 0
        for back in range(count, 0, -1):
            self._recall(back)
            self._shun(back)
            news |= self._advance()
        self._recall(0)
        return news & ~kernels.GUESSED

    def take_all(self, u: Array, y: Array, predicted: Array) -> int:
        """Take samples in order, or none of them, and write what was predicted of each."""
        lags = self.lags
        news = 0
        try:
            with self._undo:
                for t in range(len(u)):
                    lags.u[...] = u[t]
                    lags.y[...] = y[t]
                    news |= self.take()
                    predicted[t] = lags.predicted
                for learner in self.learners:
                    learner.flush()
        finally:
            for learner in self.learners:
                learner.drop_waiting()
        return news

    @functools.cached_property
    def _undo(self) -> Undo:
        """Only a caller that has many samples pays for this memory."""
        return Undo([*self._state().values(), self.lags.predicted])

    def _state(self) -> dict[str, Array]:
        """Return the live arrays, under their names in a file."""
        state = {f"volterra/{name}": array for name, array in self._shared.items()}
        for k, learner in enumerate(self.learners):
            own = {f"volterra/{name}": array for name, array in learner.state.items()}
            state |= {
                _prefix(k) + name: a for name, a in (learner.runner.engine.state | own).items()
            }
        return state

    def snapshot(self) -> Stored:
        """Return a copy of all the state, from which `resumed` goes on."""
        with self.lock:
            state = {name: array.copy() for name, array in self._state().items()}
        others = []
        for k, learner in enumerate(self.learners[1:], 1):
            contents = parts_of(learner.runner.plan).contents
            state |= {f"{_prefix(k)}plan/{name}": array for name, array in contents.arrays.items()}
            others.append(contents.settings)
        header = {
            "kind": KIND,
            "keywords": asdict(self.structure) | asdict(self.settings),
            "noise": float(state["volterra/tracker"][kernels.VARIANCE]),
            "waiting": int(state["volterra/counters"][BLIND]),
            "online": self._online,
            "other_plans": others,
        }
        return Stored(self.learners[0].runner.plan, header, state)

    def _may_lack(self, name: str) -> bool:
        name = name.rpartition("/")[2]
        return name in _OPTIONAL or (name.startswith("survey_") and not self._online)

    def resume(self, stored: Stored) -> None:
        """Take over the arrays of a snapshot, all of which are checked."""
        for name, live in self._state().items():
            if "volterra/" in name and (name in stored.state or not self._may_lack(name)):
                live[...] = checked_array(
                    stored.state, name, live.shape, live.dtype, finite="ring" not in name
                )
        if "volterra/ranges" not in stored.state:
            self.lags.ranges[:] = -self.lags.peaks, self.lags.peaks
        self.lags.counters[BLIND] = integer("waiting", stored.header.get("waiting"), 0)
        for learner in self.learners:
            positive("the noise", learner.noise)
        if self._normaliser is not None:
            integer("the number of samples", self._normaliser.counters[normalisation.TOTAL], 0)


def _too_large() -> InputError:
    return InputError("a sample is so large that its powers overflow; scale the signals down")


def _prefix(k: int) -> str:
    return f"output{k}/" if k else ""


def _first_guess(settings: Settings) -> float:
    """Return the scaled noise before any sample: all of the output, unless it is not scaled."""
    return settings.noise_var or (_RAW_NOISE if settings.prior_var else 1.0)


def untrained(structure: Structure, settings: Settings) -> FilterBank:
    """Return a bank that knows nothing yet."""
    rounded = rounds_covariance(structure, settings)
    noise = _first_guess(settings)
    rank = online_rank(structure, settings)
    linear = is_short(structure, rank)
    if settings.prior_var:
        plan = plan_for(structure, settings, noise, settings.prior_var, rank, linear)
    else:
        # A covariance of low rank hardly shrinks, so its prior is a step size that stays.
        _, prior, length = online_prior(structure)
        plan = plan_for(
            structure, settings, prior * length if rounded else 1.0, prior, rank, linear
        )
    parts = [
        Part(Runner(plan), Scaling.none(structure), noise, linear) for _ in range(structure.outputs)
    ]
    bank = FilterBank(structure, settings, parts, online=True)
    if rounded or not settings.prior_var:
        # Scaled signals need not start from rest. And a regressor that is still mostly zeros gets
        # huge coefficients, beside which rounding would discard all later updates.
        bank.lags.counters[BLIND] = structure.warm_up
    return bank


def resumed(stored: Stored) -> FilterBank:
    """Return the bank that goes on from a `snapshot`."""
    try:
        keywords = stored.header["keywords"].copy()
        structure = Structure(*(keywords.pop(field.name) for field in fields(Structure)))
        settings = Settings(**keywords)
        others = list(map(dict, stored.header.get("other_plans", [])))
    except (KeyError, TypeError, AttributeError, ValueError):
        raise InputError("its header is incomplete") from None
    if len(others) not in (0, structure.outputs - 1):
        raise InputError("it does not have a filter for each output")

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): a for k, a in stored.state.items() if k.startswith(prefix)}

    runners = [Runner.resumed(stored)]
    for k, own in enumerate(others, 1):
        plan = Plan(stored.plan.method, Contents(own, under(f"{_prefix(k)}plan/")), {})
        runners.append(Runner.resumed(Stored(plan, {}, under(_prefix(k)))))
    online = stored.header.get("online") is True
    noise = positive("noise", stored.header.get("noise"))
    bank = FilterBank(
        structure, settings, [Part(r, Scaling.none(structure), noise) for r in runners], online
    )
    bank.resume(stored)
    return bank
