"""Adding records to a trial until its verdict is clear, or its budget is spent."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from fastttkf.checks import Array
from fastttkf.errors import Error
from fastttkf.kernels.monitor import GAP
from fastttkf.model.model import Model
from fastttkf.runtime.compiled import Compiled, parts_of
from fastttkf.runtime.interfaces import Findings
from fastttkf.runtime.monitoring import MOST_SLACK
from fastttkf.runtime.runner import Runner
from fastttkf.trial.draws import Source, source_for
from fastttkf.trial.scoring import COLUMNS, INNOVATIONS, PREDICTED, SENSOR, UPDATED, Score, Scorer

#: The factor by which the error of all states together may differ from their claim.
TOLERANCE = 2.0
# A part of them may claim too much by more, since that misleads less, and one state too little.
_PART_FROM, _ONE_UP_TO = 0.1, 4.0
_SENSOR_UP_TO = 1.1  # times the raw sensor's error
_EXACT_UP_TO = 1.5  # times the exact filter's
_CHANCE = 1e-3  # that an exact filter's ratio is taken for a fault

# In nanoseconds by the plan's own estimate, and not by a clock, so that compiling is repeatable.
_BUDGET = 1e9
_SMALL_CHANGE = 6e7  # which is spent even on a clear verdict
_TOO_LONG = 1e10  # for one step
_OVERHEAD = 8e4  # of a frame

_FEWEST_FRAMES, _MOST_FRAMES = 6, 64
_MOST_RECORDS = 64
_START = 8  # frames
_GRACE = 4  # frames in which a fixed gain may forget a P0 that the user did not give
_GAPS = 12  # frames, of which each loses a share of the outputs, and one all
_LOST_SHARE = 0.2

_COMPLAINTS = (
    "its error after a prediction is {:.3g} times what it claims",
    "its error after an update is {:.3g} times what it claims",
    "its error in the measured states is {:.3g} times what it claims",
    "its innovations have {:.3g} times the variance that it claims",
    "its estimate of the outputs has {:.3g} times the error of the raw sensor",
    "its error is {:.3g} times the exact filter's",
)


class Verdict(NamedTuple):
    """What a trial found."""

    findings: Findings
    settings: dict[str, Any]  # for the plan's monitors
    fault: str | None
    settles: bool  # whether the plan is right once its start is past


class _Check(NamedTuple):
    ratio: float
    failed: bool
    clear: bool  # whether more records are unlikely to change that


def run_trial(model: Model, plan: Compiled) -> Verdict:
    """Filter records of the model with the plan, and compare its errors with its claims."""
    if parts_of(plan).layout.step_cost > _TOO_LONG:
        return _without_figures("it cannot be tried, since one step would take too long")
    with np.errstate(all="ignore"):
        try:
            source = source_for(model)
            if source.longest < 2:
                return _without_figures("it cannot be tried, since no record of it can be drawn")
            return _Trial(model, plan, source).verdict()
        except (Error, np.linalg.LinAlgError) as error:
            return _without_figures(str(error).partition(";")[0])


def _without_figures(fault: str) -> Verdict:
    return Verdict({"trial": f"failed: {fault}"}, {}, fault, False)


class _Trial:
    """Each record has some whole frames, and then some with gaps."""

    def __init__(self, model: Model, plan: Compiled, source: Source) -> None:
        self._model, self._plan, self._source = model, plan, source
        layout = parts_of(plan).layout
        frame = layout.step_cost + source.cost + _OVERHEAD
        affordable = int(np.clip(_BUDGET / 2 / frame, _FEWEST_FRAMES, _MOST_FRAMES))
        self._whole = whole = min(affordable, source.longest)
        # A plan that cautions at its first gap, or keeps its pace at any price, need not meet one.
        spared = layout.vigilance.wary & GAP or model.hints.fixed_pace
        gaps = 0 if spared else min(_GAPS, whole // 2, source.longest - whole)
        self._cost = frame * (whole + gaps) + layout.gap_cost * gaps
        self._lost = np.zeros((whole + gaps, model.outputs), bool)
        self._lost[whole:] = np.random.default_rng(0).random((gaps, model.outputs)) < _LOST_SHARE
        self._lost[whole + gaps // 2 :][:1] = True
        self._scorer = Scorer(model, self._lost, layout.rated_states)

    def verdict(self) -> Verdict:
        most = int(np.clip(_BUDGET / self._cost, 1, _MOST_RECORDS))
        fewest = int(np.clip(_SMALL_CHANGE / self._cost, 2, 16))
        scores: list[Score] = []
        # No seed that a user can pass gives these streams.
        for rng in np.random.default_rng(2**63 + 1).spawn(most):
            runner = Runner(self._plan)
            frames = self._source.frames(len(self._lost), rng, runner.engine)
            scores.append(self._scorer.score(runner, frames))
            if len(scores) >= min(fewest, most):
                length = min(len(score.table) for score in scores)
                tables = np.array([score.table[:length] for score in scores])
                windows = self._windows(length)
                checks = {name: self._checks(tables[:, at]) for name, at in windows.items()}
                if _is_decided(checks):
                    break

        settings = self._slack(tables[:, : self._whole]) if runner.engine.fixed_gain else {}
        if self._model.hints.focus is not None:
            # Only the predictions count, so the rest matters to those who ask for it.
            sensors = [found.pop(SENSOR) for found in checks.values() if SENSOR in found]
            settings["wary_of_updates"] = any(check.failed for check in sensors)
        faults = {name: self._fault(checks[name], scores, at) for name, at in windows.items()}
        fault = faults[""] or (faults["_at_start"] and f"at the start {faults['_at_start']}")
        outcome = f"failed: {fault}" if fault else "passed"
        findings: Findings = {"trial": f"{outcome}, on {len(scores)} × {length} steps"}
        findings |= {f"error_over_variance{name}": _headline(checks[name]) for name in windows}
        if in_gaps := faults.get("_in_gaps"):
            settings["wary_of_gaps"] = True
            findings["gaps"] = f"get a Caution, since in them {in_gaps}"
        return Verdict(findings, settings, fault, not faults[""])

    def _windows(self, length: int) -> dict[str, slice]:
        """Return the frames that are judged together, by the end of their name in the report."""
        whole = min(self._whole, length)
        first = 0 if self._model.hints.start_given else min(_GRACE, whole // 2)
        windows = {
            "": slice(whole // 2, whole),
            "_at_start": slice(first, min(first + _START, whole)),
            "_in_gaps": slice(whole, length),
        }
        return {name: frames for name, frames in windows.items() if frames.start < frames.stop}

    def _checks(self, tables: Array) -> dict[int, _Check]:
        """Judge each column of some frames of all records."""
        # A field's own simulation may be kinder than its model.
        whole, part = (0.0, 0.0) if self._model.hints.simulate else (1 / TOLERANCE, _PART_FROM)
        limits = [(whole, TOLERANCE)] * 2 + [(part, TOLERANCE)] * 2
        limits += [(0.0, _SENSOR_UP_TO), (0.0, _EXACT_UP_TO)]
        checks = {}
        for column in COLUMNS:
            ratios = tables[:, ~np.isnan(tables[..., column]).any(axis=0), column]
            if ratios.size:
                terms = (
                    self._model.outputs if column in (INNOVATIONS, SENSOR) else self._model.states
                )
                checks[column] = _check(ratios, *limits[column], terms)
        return checks

    def _fault(self, checks: dict[int, _Check], scores: list[Score], frames: slice) -> str | None:
        """Return the words for the worst column that failed, or for a state that stands out."""
        failed = [column for column, check in checks.items() if check.failed]
        if failed:
            worst = max(failed, key=lambda column: abs(np.log(checks[column].ratio)))
            return _COMPLAINTS[worst].format(checks[worst].ratio)
        means = np.mean([score.states[frames].mean(axis=0, dtype=float) for score in scores], 0)
        for place in (means.argmax(), means.argmin()) if means.size else ():
            stage, state = np.unravel_index(place, means.shape)
            ratios = np.array([score.states[frames, stage, state] for score in scores], float)
            # A slow state keeps its error all through a record, and few records cannot show that.
            ratios = ratios if len(scores) >= 8 else ratios.mean(axis=1, keepdims=True)
            check = _check(ratios, _PART_FROM, _ONE_UP_TO, 1, means.size)
            if check.failed:
                state = self._scorer.kept[state]
                return f"its error in state {state} is {check.ratio:.3g} times what it claims"
        return None

    def _slack(self, tables: Array) -> dict[str, Any]:
        """Return the settings of a slack that covers the start of a fixed gain."""
        means = tables.mean(axis=0)
        excess = np.fmax(means[:, PREDICTED], means[:, INNOVATIONS]) - 1
        lasting = int(np.argmin(np.append(excess > TOLERANCE - 1, False)))
        if not lasting:
            return {}
        slack = min(2 * excess[:lasting].max(), MOST_SLACK)
        # The slack fades no faster than the excess did, and no slower than the loop forgets.
        fading = np.max((excess[1:lasting] / slack) ** (1 / np.arange(1, lasting)), initial=0.3)
        if lasting == len(excess):
            fading = max(fading, parts_of(self._plan).findings.get("spectral_radius", 1.0) ** 2)
        return {"start_slack": float(slack), "slack_fading": float(min(fading, 1.0))}


def _quantile(freedom: float, chance: float) -> float:
    """Return the value that a mean of this many squared normal numbers passes with this chance."""
    return float(chdtri(freedom, chance) / freedom)


def _check(ratios: Array, lowest: float, highest: float, terms: int, rivals: int = 1) -> _Check:
    """Judge the mean of (records, frames) ratios, each a mean of at most `terms` normal squares.

    It may have been picked from many rivals, as the most extreme.
    """
    chance = _CHANCE / rivals
    mean = float(min(ratios.mean(), MOST_SLACK))
    if not 0 < mean < MOST_SLACK:
        return _Check(mean, not lowest <= mean <= highest, True)
    relative = ratios / mean
    variance = relative.var() / relative.size
    if len(ratios) > 1:
        variance = max(variance, relative.mean(axis=1).var(ddof=1) / len(ratios))
    # Their spread says how many independent squares the mean is worth.
    freedom = float(np.clip(2 / max(variance, 1e-6), len(ratios), ratios.size * terms))
    low, high = _quantile(freedom, 1 - chance), _quantile(freedom, chance)
    failed = mean > max(highest, high) or mean < min(lowest, low)
    if failed:
        return _Check(mean, True, mean / high > highest or mean / low < lowest)
    # A mean that is less than halfway to a limit has passed.
    return _Check(mean, False, math.sqrt(lowest) <= mean <= math.sqrt(highest))


def _is_decided(checks: dict[str, dict[int, _Check]]) -> bool:
    """Tell whether the late frames have clearly failed, or every part is clear."""
    if any(check.failed and check.clear for check in checks[""].values()):
        return True
    return all(
        all(check.clear for check in found.values())
        or any(check.failed and check.clear for check in found.values())
        for found in checks.values()
    )


def _headline(checks: dict[int, _Check]) -> float:
    """Return the ratio of the states, or of the innovations where there is none."""
    found = [checks[column].ratio for column in (PREDICTED, UPDATED) if column in checks]
    return float(np.mean(found or [checks[INNOVATIONS].ratio if INNOVATIONS in checks else 1.0]))
