"""A wavefront predictor from recorded telemetry, with its settings chosen on held-out frames."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.identification import calibration
from fastttkf.ao.identification.calibration import Calibration
from fastttkf.ao.identification.estimation import (
    ADVICE,
    HORIZON,
    PRECISION,
    Learnt,
    Orders,
    Telemetry,
)
from fastttkf.checks import choice, integer, number
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.identification import markov
from fastttkf.identification.general import as_record, compressed
from fastttkf.identification.regression import Record
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.interfaces import Progress, silent
from fastttkf.runtime.plan import Plan, with_findings

_LADDERS: dict[str, tuple[Any, ...]] = {
    "transition_distance": (1.5, 2.3, 3.2, 4.3),
    "order": (1, 2, 3, 4, 5, 6, 9, 13, 20),
    "distance": (1.5, 2.3, 3.2, 4.3),
}
_PATCH = 16  # lenslets across; the settings are local, so a patch is enough to choose them
_MOST_CELLS = 24  # across the default coarse grid
_SMOOTHING = 1e-3  # the weight of the gain's roughness in its fit


def identify(
    slopes: ArrayLike,
    valid: ArrayLike,
    phases: ArrayLike | None = None,
    *,
    method: str = "two-stage",
    gain: str | None = None,
    order: int | None = None,
    distance: float | None = None,
    transition_distance: float | None = None,
    gain_distance: int | None = None,
    cells: int | None = None,
    lag: int = 1,
    progress: Callable[[str], None] | None = None,
) -> Plan:
    """Learn a stable predictor from open-loop slopes. No Q, R or wind is needed.

    The predictor is a Kalman filter with a fixed gain K::

        phase[k+1] = A (phase[k] + K (slopes[k] - C phase[k]))

    C follows from the mask, and a sparse A is fitted to the phases. Each slope is regressed on its
    neighbours' past. That gives the Markov parameters C A K and C A² K, which are solved for K.

    The last 15% of the record is held out. It chooses the order and the distances that are not
    given, and the plan's report has the error on it. Static offsets and unequal gains are found,
    and the plan takes them out of the slopes that it is given.

    Parameters
    ----------
    slopes
        (frames, 2 × lit lenslets) in radians per lenslet, perhaps a memory map.
        NaN marks any gap.
    valid
        The mask of lit lenslets, as for `model`.
    phases
        (frames, (L+1)²): the true phase of each frame, in radians.
        Without it, A is fitted to reconstructed phases and refined.
    method
        "two-stage": a sparse gain on the lenslets plus a dense one on a coarse grid, whose cost is
        linear in the slopes. "juang" or "mark": one gain, by that estimator.
    gain
        For "juang" and "mark": "full" (default), "sparse", "two-stage" or "compressed".
    order, distance
        The lags of the slopes' autoregression, and how many lenslets the first of them reaches.
    transition_distance, gain_distance
        In lenslets: how far a row of A reaches, and how far past its own corners a lenslet's sparse
        gain does.
    cells
        The coarse grid's cells across. They need not divide the lenslets.
    lag
        Fit A over this many frames, for a wind that takes that long to cross one lenslet. The state
        is then the next `lag` phases, and the prediction is the first of them.
    progress
        Called with one line of text for each stage of the work.

    Returns
    -------
    Plan
        Of method `steady`. Its filter takes a frame's slopes and returns the next frame's phase.

    References
    ----------
    P. Cerqueira, "Data-Driven Filtering for Large-Scale Adaptive Optics", MSc thesis, TU Delft,
    2020.

    Examples
    --------
    >>> from fastttkf import ao
    >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3, wind_x=0.5)
    >>> slopes, phases = ao.simulate(model, 1000)
    >>> plan = ao.identify(slopes, model.valid, order=2, distance=1.5, transition_distance=1.5)
    >>> found = plan.details()
    >>> found["held_out_error"] < found["last_frame_error"]
    True
    """
    sensor = Sensor(valid)
    progress = progress or silent
    record = as_record("slopes", slopes, 2 * sensor.lit, sensor.slopes_text)
    truth = None
    if np.shape(slopes)[1:] == (sensor.lit, 2) != (2, sensor.lit):
        raise InputError(
            f"slopes must be (frames, 2, {sensor.lit}): all x slopes, then all y slopes"
        )
    if phases is not None:
        truth = as_record(
            "phases", phases, sensor.width**2, f"the grid has {sensor.width**2} points"
        )
        if len(truth.values) != len(record.values):
            raise InputError(
                f"slopes has {len(record.values)} frames and phases {len(truth.values)}"
            )

    two_stage = choice("method", method, ("two-stage", *markov.METHODS)) == "two-stage"
    kinds = ("two-stage",) if two_stage else ("full", "sparse", "two-stage", "compressed")
    gain = choice("gain", gain or kinds[0], kinds)
    lenslets = sensor.width - 1
    cells = min(math.ceil(lenslets / 4), _MOST_CELLS) if cells is None else cells
    cell = lenslets / integer("cells", cells, 1, min(lenslets, 64))
    given: dict[str, Any] = {} if order is None else {"order": integer("order", order, 1, 32)}
    for name, reach in (("distance", distance), ("transition_distance", transition_distance)):
        if reach is not None:
            given[name] = number(name, reach, 1, 2 * lenslets)
    gain_distance = 2 + (cell > 6) if gain_distance is None else gain_distance
    settings = Orders(
        method="auto" if two_stage else method,
        gain="full" if gain == "compressed" else gain,
        gain_distance=integer("gain_distance", gain_distance, 0, 16),
        cell=cell,
        smoothing=_SMOOTHING,
        lag=integer("lag", lag, 1, 32),
        **({name: ladder[0] for name, ladder in _LADDERS.items()} | given),
    )
    if (needed := _frames_needed(record, settings)) > len(record.values):
        raise markov.too_short(record, needed)
    calibration.check_axes(record, sensor)
    faults = calibration.estimate(record, truth, sensor, markov.training_frames(record))
    record = faults.removed(record)
    if free := [name for name in _LADDERS if name not in given]:
        settings = _choose(_patch(sensor, record, truth), settings, free, progress)

    telemetry = Telemetry(sensor, record, truth, progress)
    if truth is None:
        telemetry.refine(telemetry.learn(_first_pass(settings)).plan)
    return _finished(telemetry, telemetry.learn(settings), settings, gain, faults, progress)


def _first_pass(settings: Orders) -> Orders:
    return settings._replace(
        gain="two-stage", lag=1, transition_distance=max(settings.distance, 1.5)
    )


def _frames_needed(record: Record, settings: Orders) -> int:
    def within(radius: float) -> int:
        offsets = np.arange(-int(radius), int(radius) + 1)
        return min(
            int(np.sum(np.hypot(offsets, offsets[:, None]) <= radius)), len(record.alive) // 2
        )

    unknowns = max(2 * sum(map(within, settings.radii)), within(settings.transition_distance))
    span = settings.order + (HORIZON - 1) * (settings.estimator == "mark")
    return markov.frames_needed(record, unknowns, span, settings.lag)


def _patch(sensor: Sensor, slopes: Record, phases: Record | None) -> Telemetry:
    """Return the telemetry of the square of lenslets that is most alive."""
    size = min(_PATCH, sensor.width - 1)
    alive = np.zeros(sensor.valid.shape)
    alive[sensor.rows, sensor.columns] = slopes.alive[: sensor.lit]
    light = np.lib.stride_tricks.sliding_window_view(alive, (size, size)).sum(axis=(2, 3))
    i, j = np.unravel_index(np.argmax(light), light.shape)
    index_map = sensor.index_map[i : i + size, j : j + size]
    columns = index_map[index_map >= 0]
    points = np.add.outer((i + np.arange(size + 1)) * sensor.width, j + np.arange(size + 1)).ravel()
    part = slopes.columns(np.r_[columns, columns + sensor.lit])
    return Telemetry(Sensor(index_map >= 0), part, phases and phases.columns(points), silent)


def _choose(patch: Telemetry, settings: Orders, free: list[str], progress: Progress) -> Orders:
    """Climb each free setting's ladder for as long as the held-out error falls."""

    def affordable(candidate: Orders) -> bool:
        return _frames_needed(patch.slopes, candidate) <= len(patch.slopes.values)

    @functools.cache
    def error(candidate: Orders) -> float:
        if not affordable(candidate):
            return math.inf
        try:
            plan = patch.learn(candidate._replace(gain="two-stage", cell=4.0), 200).plan
        except Diverged:
            return math.inf
        measured = patch.phase_error(plan) or markov.held_out_errors(plan, patch.C, patch.slopes)[0]
        tried = ", ".join(
            f"{name.replace('_', ' ')} {getattr(candidate, name)}" for name in _LADDERS
        )
        progress(f"{tried}: held-out error {measured:.4g}")
        return measured

    def climb(best: Orders, name: str) -> Orders:
        for value in _LADDERS[name][_LADDERS[name].index(getattr(best, name)) + 1 :]:
            candidate = best._replace(**{name: value})
            if math.isfinite(error(best)) and not error(candidate) < 0.995 * error(best):
                break
            best = candidate if math.isfinite(error(candidate)) else best
        return best

    if not patch.measured_phases:
        with contextlib.suppress(Diverged):
            orders = range(3, 0, -1) if "order" in free else [settings.order]
            longest = (settings._replace(order=order) for order in orders)
            patch.refine(
                patch.learn(_first_pass(next(filter(affordable, longest), settings)), 200).plan
            )
    return functools.reduce(climb, 2 * free, settings)


def _finished(
    telemetry: Telemetry,
    learnt: Learnt,
    settings: Orders,
    gain: str,
    faults: Calibration,
    progress: Progress,
) -> Plan:
    plan = learnt.plan
    found = {"gain": gain, "spectral_radius": learnt.radius}
    if gain == "compressed" and learnt.gain is not None:
        request = replace(PRECISION, progress=progress)
        plan = compressed(plan, learnt.model, learnt.gain, telemetry.slopes, request)
        found |= parts_of(plan).findings
    elif gain != "full":
        found["gain_distance"] = settings.gain_distance
    if gain == "two-stage":
        found["cells"] = round((telemetry.sensor.width - 1) / settings.cell)

    progress("scoring the held-out frames")
    errors = markov.held_out_errors(plan, telemetry.C, telemetry.slopes)
    source = "slopes and phases" if telemetry.measured_phases else "slopes alone"
    found = {"why": f"identified from {source}, by method {settings.estimator!r}"} | found
    found |= {name: getattr(settings, name) for name in (*_LADDERS, "lag")}
    found |= {
        "dead_slopes": int(np.count_nonzero(~telemetry.slopes.alive)),
        "dropped_frames": int(np.count_nonzero(~telemetry.slopes.present)),
        "slope_offsets": float(np.sqrt(np.mean(faults.offsets**2))),
        "gain_scatter": float(faults.gains.std()),
        "held_out_error": errors[0],
        "last_frame_error": errors[1],
    }
    if telemetry.measured_phases:
        found["held_out_phase_error"] = telemetry.phase_error(plan)
    if errors[0] > errors[1]:
        caution(
            f"on the held-out frames this predictor has {errors[0] / errors[1]:.2f} times the "
            f"error of repeating the last frame; {ADVICE}"
        )
    return faults.restored(with_findings(plan, found))
