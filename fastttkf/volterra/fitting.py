"""Learning a Volterra model from a whole record."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array, counted
from fastttkf.errors import InputError, caution
from fastttkf.host import require_memory
from fastttkf.methods.dictionary.compiler import DEFAULT_RANK
from fastttkf.runtime.runner import Runner
from fastttkf.volterra import diagnosis, validation
from fastttkf.volterra.bank import FilterBank, Part, untrained
from fastttkf.volterra.free_run import Identified
from fastttkf.volterra.kernels import SCALE
from fastttkf.volterra.settings import (
    MOST_CHOSEN,
    Settings,
    online_prior,
    plan_for,
    rounds_covariance,
)
from fastttkf.volterra.structure import Scaling, Structure
from fastttkf.volterra.validation import Choice, Search

_PIECE = 1000  # samples of a free run, of which many go side by side
_COPIES = 3  # of the regressors among which rows are chosen
_TRACKED = 8192  # samples
_STRESS = 1.2  # times the record's inputs, under which a free run should hold too
_POOR = 0.5  # a free run's error, over the output's deviation, from which other priors are tried
# Ever more cautious priors: how far the fed-back outputs' emphasis falls, and the prior with it.
_RETREATS = [*itertools.product((0, 3, 6, 10, 16), (1, 1e-2, 1e-4)), (60, 1)][1:]


class _Candidate(NamedTuple):
    bank: FilterBank
    one_step: float  # errors, over the outputs' deviation
    free: float
    bears_stress: bool
    left: Array  # each output's mean square error in the free run, if that did not blow up


class Fitting:
    """One call of `fit`. NaN marks what is missing in u and y."""

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        u: Array,
        y: Array,
        progress: Callable[[str], None],
    ) -> None:
        self._structure, self._settings, self._progress = structure, settings, progress
        rows = min(len(y), validation.MOST_CANDIDATES)
        require_memory("fit", _COPIES * 8 * rows * structure.width, "lower memory, or use update")
        if settings.prior_var is None:
            u, y = diagnosis.without_wild(structure, u, y)
        self._u, self._y = u, y
        self._times = [self._usable_times(output) for output in range(structure.outputs)]
        given = settings.prior_var is not None
        self._scaling = Scaling.none(structure) if given else Scaling.standard(structure, u, y)
        self._targets = self._scaling.targets(y)

    def _usable_times(self, output: int) -> Array:
        structure = self._structure
        fewest = 2 * validation.FOLDS
        times = structure.usable_times(self._u, self._y, output)
        if len(times) < fewest:
            whose = f" for output {output}" if structure.outputs > 1 else ""
            raise InputError(
                f"the record has {counted(len(times), 'usable sample')} of {len(self._y)}{whose}; "
                f"fit needs {fewest} after the {structure.warm_up} that fill the memory"
            )
        return times

    def best(self) -> FilterBank:
        """Return the model that predicts best among those whose free run is stable."""
        searches = [self._search(output) for output in range(self._structure.outputs)]
        choices = list(map(self._choose, searches))
        errors = np.array([choice.error for choice in choices])
        if self._structure.feedback:
            # An output's own past explains much of it, even if the inputs explain nothing.
            best = self._stable(searches, choices)
            bank, errors = best.bank, np.fmax(errors, best.left)
        else:
            bank = self._learnt(choices)
        for output, times in enumerate(self._times):
            if spread := self._targets[times, output].var():
                left = errors[output] / spread
                diagnosis.remark_on(self._structure, self._u, self._y, output, left)
        return bank

    def _stable(self, searches: list[Search], choices: list[Choice]) -> _Candidate:
        first = self._candidate(choices)
        if self._settings.prior_var or (first.bears_stress and first.free < _POOR):
            return first
        self._progress("the free run is poor or unstable; trying more cautious priors")
        best = _steadiest([first, *map(self._candidate, _retreats(searches, choices))])
        if (price := best.one_step / (first.one_step or 1e-16)) > 2:
            caution(
                f"for a stable free run, the error one step ahead is {price:.2g} "
                "times what it could be; give prior_var if you only predict one step"
            )
        return best

    def _search(self, output: int) -> Search:
        settings = self._settings
        sample = validation.thinned(self._times[output])
        noise = settings.noise_var and settings.noise_var / self._scaling.levels[SCALE, output] ** 2
        rows = self._structure.regressors(self._u, self._y, sample)
        known = noise, settings.prior_var
        targets = self._targets[sample, output]
        return Search(self._structure, self._scaling, rows, targets, known, settings.drift > 0)

    def _choose(self, search: Search) -> Choice:
        cap = self._settings.rank if self._settings.method == "dictionary" else None
        choice = search.tune(min(cap or DEFAULT_RANK, DEFAULT_RANK), self._progress)
        if self._settings.method != "dictionary":
            return choice
        while higher := search.higher(choice.rank, min(cap or MOST_CHOSEN, MOST_CHOSEN)):
            search.emphasis, choice = higher
            self._progress(f"rank {choice.rank} predicts better")
            choice = search.tune(choice.rank, self._progress)
        if cap and cap > choice.rank:
            choice = search.at(search.emphasis, cap)
        if cap and (higher := search.higher(cap, MOST_CHOSEN)):
            ratio = math.sqrt(choice.error / max(higher[1].error, 1e-300))
            caution(
                f"rank {cap} leaves {ratio:.2g} times the error of rank {higher[1].rank}; "
                "raise it, or leave it to fit"
            )
        elif not cap and choice.rank == MOST_CHOSEN:
            caution(f"fit chooses no rank above {MOST_CHOSEN}; a higher one may predict better")
        return choice

    @functools.cached_property
    def _tracked_noise(self) -> Array:
        """The scaled noise that `update` finds. A held-out error would hold the drift too."""
        pilot = untrained(self._structure, self._settings)
        u, y = self._u[-_TRACKED:], self._y[-_TRACKED:]
        pilot.take_all(u, y, np.empty_like(y))
        return pilot.noise_variances() / self._scaling.levels[SCALE] ** 2

    def _part(self, output: int, choice: Choice) -> Part:
        structure, settings, times = self._structure, self._settings, self._times[output]
        tracks = len(times) > 4 * DEFAULT_RANK and settings.drift and not settings.noise_var
        if tracks:
            choice = choice._replace(noise=min(choice.noise, self._tracked_noise[output]))
        prior = choice.prior
        rows = choice.scaling.rows(
            structure.regressors(self._u, self._y, validation.thinned(times))
        )
        if settings.method == "tt" and not settings.prior_var:
            # A covariance of low rank hardly shrinks, so its prior is a step size that stays.
            # One of full rank loses as many digits as the prior stands above the noise.
            most = 1.0 if rounds_covariance(structure, settings) else 1e9
            prior = min(
                prior, most * choice.noise / ((rows**2).sum(axis=1) ** structure.degree).mean()
            )
        scaling = choice.scaling.copy()
        if settings.method == "cores" and not settings.prior_var:
            # Its cores start near the identity, so only the proportions of the emphasis carry over.
            weights, prior, _ = online_prior(structure)
            scaling.gains[1:] *= math.sqrt(
                weights[1:] @ weights[1:] / (rows[:, 1:] ** 2).sum(1).mean()
            )
        plan = plan_for(structure, settings, choice.noise, prior, choice.rank, choice.linear)
        return Part(Runner(plan), scaling, choice.noise, choice.linear)

    def _learnt(self, choices: list[Choice]) -> FilterBank:
        structure, u, y = self._structure, self._u, self._y
        shown = time.monotonic()
        parts = list(itertools.starmap(self._part, enumerate(choices)))
        bank = FilterBank(structure, self._settings, parts, online=self._settings.drift > 0)
        for learner, times in zip(bank.learners, self._times, strict=True):

            def rows(at: Array, scaling: Scaling = learner.scaling) -> Array:
                return scaling.rows(structure.regressors(u, y, at))

            for done in learner.learn_record(rows, self._targets[:, learner.outputs], times):
                if time.monotonic() - shown > 1 or done == len(times):
                    self._progress(f"learnt from {done} of {len(times)} samples")
                    shown = time.monotonic()
            learner.expect_noise(learner.noise, min(len(times), _TRACKED))
        bank.go_on_from(u, y)
        return bank

    def _pieces(self) -> tuple[Array, Array]:
        """Return where pieces of the record start and stop. Each starts from measured outputs."""
        breaks = np.append(np.flatnonzero(np.isnan(self._u).any(axis=1)), len(self._u))
        times = self._times[0]
        starts = []
        stops = []
        while len(times):
            starts.append(times[0])
            stops.append(min(times[0] + _PIECE, breaks[np.searchsorted(breaks, times[0])]))
            # The next piece's first regressor must not be overwritten.
            times = times[np.searchsorted(times, stops[-1] + self._structure.feedback) :]
        return np.array(starts), np.array(stops)

    def _candidate(self, choices: list[Choice]) -> _Candidate:
        bank = self._learnt(choices)
        u = self._u
        pieces = self._pieces()
        model = Identified(bank)
        y = self._y.copy()
        centre = np.nanmean(u, axis=0)
        one_step = math.sqrt(np.mean([choice.error for choice in choices]))
        if model.run(u, y, *pieces, model.peak) is not None:
            return _Candidate(bank, one_step, math.inf, False, np.zeros(len(choices)))
        squares = (self._scaling.targets(y) - self._targets) ** 2
        free, left = math.sqrt(np.nanmean(squares)), np.nanmean(squares, axis=0)
        stressed = model.run(centre + _STRESS * (u - centre), y, *pieces, model.peak)
        return _Candidate(bank, one_step, free, stressed is None, left)


def _retreats(searches: list[Search], first: list[Choice]) -> Iterator[list[Choice]]:
    for drop, share in _RETREATS:
        choices = []
        for search, choice in zip(searches, first, strict=True):
            assert search.emphasis is not None
            emphasis = search.emphasis._replace(outputs=search.emphasis.outputs - drop)
            choices.append(search.at(emphasis, choice.rank, share))
        yield choices


def _steadiest(candidates: list[_Candidate]) -> _Candidate:
    """Among the best free runs, prefer those that bear stress, and then the best single step."""
    least = min(each.free for each in candidates)
    pool = [
        each for each in candidates if each.bears_stress and each.free <= 2 * least
    ] or candidates
    least = min(each.free for each in pool)
    return min((each for each in pool if each.free <= 1.1 * least), key=lambda each: each.one_step)
