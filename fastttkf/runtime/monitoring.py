"""A filter's monitor as Python sees it: its memory, its place in a checkpoint, and its words."""

import math
from collections.abc import Mapping

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels import monitor as slots
from fastttkf.kernels.monitor import Monitor
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.packing import buffer

#: The slack above which variances are too low to be given without a word.
ROUGH_FROM = 1.0
MOST_SLACK = 1e100

DOUBTS = {
    slots.MISFIT: (
        "the measurements are further from their forecasts than the model allows, so the estimate "
        "may be much worse than its variances say; check x0, P0, Q, R and the units, and watch "
        "innovation_ratio"
    ),
    slots.GAP: (
        "measurements are missing, and this plan does not follow what that costs: its variances "
        "will be wrong, and its estimate not the best; method 'dense' is exact"
    ),
    slots.REPEAT: (
        "a fixed gain takes one update in each step, so it weighs this second one wrongly; give "
        "all of a step's measurements at once, or use method 'dense'"
    ),
    slots.OUTRUN: (
        "more is missing than this plan can follow, so its estimate and variances are now rough; "
        "compile with a higher gap_rank, or with method 'dense'"
    ),
    slots.DIGITS: (
        "the estimate is now known to more digits than this precision holds, so its error will "
        "exceed its variance; compile with dtype float64, or subtract an offset from the state"
    ),
    slots.INDEFINITE: (
        "rounding has left the covariance indefinite, so it starts again from a multiple of the "
        "identity, now and whenever that happens; raise rank for a better estimate and variances"
    ),
    slots.LONE: (
        "this plan is made for its predictions, and its estimate after an update alone fits the "
        "outputs worse than the raw sensor does; if you need that one, use method 'steady' with "
        "excess=0, or 'spectral' with more iterations"
    ),
    slots.ROUGH: (
        "these are the variances of a settled filter, and this one has not settled since its "
        "start, its last gap or its swap, so they are too low; method 'dense' is exact"
    ),
    slots.UNRATED: (
        "a covariance of rank 1 loses what the sensors cannot see, such as the piston, so these "
        "variances may be far too low; methods 'steady' and 'dense' give true ones"
    ),
    slots.CROWDED: (
        "the dictionary is too small for all that the measurements show, so the estimate is worse "
        "than the exact filter's, though its variances allow for that; compile with a higher rank"
    ),
    slots.UNEXPLAINED: (
        "the forecasts still miss more than half of the signal, so the weights may have no low "
        "rank; raise rank, check R and P0, or use method 'dictionary'"
    ),
    slots.FALLBACK: (
        "the residual or the commands have grown far past those of the record, or the commands sit "
        "at their limits, so the loop has fallen back to an integrator; check the bench, learn "
        "again from new telemetry, and swap"
    ),
    slots.WILD: (
        "one frame's slopes were far larger than those before and after it, so it was taken as "
        "lost; the same will be done with later ones, without a word"
    ),
    slots.SWAMPED: (
        "a measurement narrows a variance by more digits than this precision holds, so the "
        "estimate and its variances may be wrong from here on; shorten the gap in which an "
        "unstable state grew, give a narrower P0, or write R = 0 for a sensor without noise"
    ),
    slots.LOST: (
        "many slopes that the record had have stayed missing, so the loop may now do worse than an "
        "integrator; learn again from telemetry that lacks them too, and swap"
    ),
}


class Vigilance:
    """The checked settings of a plan's monitors. `wary` has the doubts that its method always has.

    A `blind` plan takes no account of gaps in its claims.
    """

    def __init__(self, contents: Contents, wary: int = 0, blind: bool = False) -> None:
        settings = Contents({"start_slack": 0.0, "slack_fading": 0.9} | contents.settings, {})
        if contents.settings.get("wary_of_gaps") is True:
            wary |= slots.GAP
        if contents.settings.get("wary_of_updates") is True:
            wary |= slots.LONE
        if contents.settings.get("wary_of_variances") is True:
            wary |= slots.UNRATED
        self.wary = wary
        self._slack = settings.number("start_slack", 0, MOST_SLACK)
        self._traits = [wary, settings.number("slack_fading", 0, 1), blind, 0]

    def monitor(self, y: Array) -> Monitor:
        """Take the memory for watching the measurements that arrive in this buffer."""
        innovation = buffer(y.size, y.dtype)
        innovation.fill(math.nan)
        levels = np.zeros(slots.SLACK + 1)
        levels[slots.SLACK] = self._slack
        flags = np.zeros(slots.DOUBT + 1, np.int64)
        return Monitor(innovation, levels, flags, np.array(self._traits, np.float64))


def state_of(monitor: Monitor | None) -> dict[str, Array]:
    """Return the live arrays that a checkpoint holds, by name."""
    names = () if monitor is None else ("innovation", "levels", "flags")
    return {f"monitor/{name}": getattr(monitor, name) for name in names}


def resume(monitor: Monitor, state: Mapping[str, Array], last_stage: int) -> None:
    """Go on from a checkpoint. One that holds no monitor gives only its last stage."""
    if "monitor/flags" not in state:
        monitor.flags[slots.LAST] = last_stage
        return
    for name, live in state_of(monitor).items():
        finite = live is not monitor.innovation
        live[...] = checked_array(state, name, live.shape, live.dtype, finite)
    if monitor.levels.min() < 0:
        raise InputError("monitor/levels holds a negative number")


def hand_over(old: Monitor, new: Monitor, slack: float) -> None:
    """Let a new plan's monitor go on from the old one's, with this much slack."""
    with np.errstate(over="ignore"):
        new.innovation[:] = old.innovation
    new.flags[:] = old.flags
    new.levels[:] = old.levels
    new.levels[slots.SLACK] = slack


def doubt_of_variances(monitor: Monitor) -> str | None:
    """Return the Caution for a user who reads variances now, unless it has been given."""
    told = monitor.flags[slots.TOLD]
    if int(monitor.traits[slots.WARY]) & slots.UNRATED:
        doubt, covered = slots.UNRATED, slots.UNRATED
    elif monitor.levels[slots.SLACK] > ROUGH_FROM:
        doubt, covered = slots.ROUGH, slots.ROUGH | slots.GAP
    else:
        return None
    monitor.flags[slots.TOLD] |= doubt
    return None if told & covered else DOUBTS[doubt]


def running_ratio(monitor: Monitor) -> float:
    """Return the running mean of innovation² over its claimed variance, or 1 before any."""
    total, weight = monitor.levels[[slots.TOTAL, slots.WEIGHT]]
    return float(total / weight) if weight else 1.0
