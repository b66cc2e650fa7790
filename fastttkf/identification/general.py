"""A fixed gain for a general model, learnt from its measurements."""

import itertools

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from fastttkf.checks import (
    Array,
    SparseMatrix,
    choice,
    counted,
    finite_array,
    integer,
    positive,
    real_array,
    refuse_dense,
    size_text,
)
from fastttkf.errors import Diverged, InputError
from fastttkf.identification import markov
from fastttkf.identification.regression import Record
from fastttkf.methods.steady.closed_loop import Statistics
from fastttkf.methods.steady.compiler import fixed_gain
from fastttkf.methods.steady.compression import compress
from fastttkf.model.model import Model
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.interfaces import Progress, Request
from fastttkf.runtime.plan import Plan

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_RECENT = 2000  # frames, whose innovations weigh a compression


def as_record(name: str, values: ArrayLike, width: int, expected: str) -> Record:
    """Return frames of `width` numbers, which are left where they are, in memory or in a file."""
    array = real_array(name, values)
    frames = array.reshape(len(array), -1) if array.ndim and array.size else np.empty((0, 0))
    if frames.shape[1] != width:
        turned = "; time must run along axis 0" if len(frames) == width else ""
        raise InputError(f"{name} is {size_text(array.shape)} but {expected}{turned}")
    return Record(name, frames)


def identify(
    model: Model,
    measurements: ArrayLike,
    method: str,
    order: int | None,
    horizon: int | None,
    positions: ArrayLike | None,
    distance: float | None,
    progress: Progress,
) -> Plan:
    """Return a `steady` plan. `fastttkf.identify` documents the arguments."""
    method = choice("method", method, markov.METHODS)
    p = model.outputs
    if model.inputs:
        raise InputError("a gain can be identified only for a model without inputs")
    refuse_dense("the gain", (model.states, p), limit=2**27)
    record = as_record("measurements", measurements, p, f"the model has {counted(p, 'output')}")
    spots, radius, neighbours = _locality(positions, distance, p)
    A = model.A.to_sparse()
    C = model.C.to_sparse()
    horizon = (
        _horizon(A, C, record.alive) if horizon is None else integer("horizon", horizon, 1, 256)
    )
    inverse = np.linalg.pinv(markov.observability(A, C, record.alive, horizon).toarray(), 1e-10)

    def needed(order: int) -> int:
        return markov.frames_needed(
            record, order * neighbours, order + (horizon - 1) * (method == "mark")
        )

    wanted = _ORDERS if order is None else [integer("order", order, 1, 1024)]
    if not (orders := [s for s in wanted if needed(s) <= len(record.values)]):
        raise markov.too_short(record, needed(wanted[0]))
    results = []
    for s in orders:
        stop = markov.training_frames(record)
        parameters = markov.markov_parameters(record, stop, method, spots, [radius] * s, horizon)
        contents, findings = fixed_gain(
            model, Request(np.dtype(float)), inverse @ parameters, None, "dense"
        )
        if not findings["spectral_radius"] < 1:
            progress(f"order {s}: unstable")
            continue
        del findings["expected_excess_error"]
        errors = markov.held_out_errors(Plan("steady", contents, {}), C, record)
        progress(f"order {s}: held-out error {errors[0]:.4g}")
        results.append((errors, s, contents, findings))
        if len(results) > 3 and min(result[0] for result in results[:-3]) < min(
            r[0] for r in results[-3:]
        ):
            break
    if not results:
        raise Diverged("every identified gain is unstable; check A and C, or record more frames")
    errors, s, contents, findings = min(results, key=lambda result: result[0])
    found = {"why": f"identified by method {method!r}", "order": s, "horizon": horizon}
    found |= {"held_out_error": errors[0], "last_frame_error": errors[1]}
    return Plan("steady", contents, found | findings)


def _locality(
    positions: ArrayLike | None, distance: float | None, outputs: int
) -> tuple[Array | None, float, int]:
    """Return the outputs' positions, their reach, and the most outputs within it of any one."""
    if positions is None and distance is None:
        return None, 0.0, outputs
    if positions is None or distance is None:
        raise InputError("positions and distance go together")
    spots = finite_array("positions", positions)
    radius = positive("distance", distance)
    if spots.shape[:1] != (outputs,) or spots.ndim > 2 or not spots.size:
        raise InputError(f"positions is {size_text(spots.shape)}; it needs a row for each output")
    spots = spots.reshape(outputs, -1)
    counts = scipy.spatial.KDTree(spots).query_ball_point(spots, radius, return_length=True)
    return spots, radius, int(counts.max())


def _horizon(A: SparseMatrix, C: SparseMatrix, alive: Array) -> int:
    """Return the number of steps after which the outputs show nothing more of the state."""
    steps = range(1, 257)
    ranks = (np.linalg.matrix_rank(markov.observability(A, C, alive, h).toarray()) for h in steps)
    settled = (h for h, (now, then) in enumerate(itertools.pairwise(ranks), 1) if then <= now)
    return max(next(settled, 256), 2)


def compressed(plan: Plan, model: Model, gain: Array, record: Record, request: Request) -> Plan:
    """Return the plan of a dense identified gain in the compressed layout, if that pays.

    There is no covariance to weigh the fit with, so the record's own innovations do.
    """
    running = plan.filter()
    innovations = []
    estimates = []
    first = max(len(record.values) - _RECENT, 0)
    frames = record.read(first, len(record.values), np.arange(model.outputs), np.float64, False)
    frames = frames[record.present[first:]] * record.alive
    for y in frames:
        innovations.append((y - model.C @ running.mean) * record.alive)
        estimates.append(running.update(y).astype(np.float64))
        running.predict()
    seen = np.transpose(innovations[len(frames) // 10 :]) / np.sqrt(0.9 * len(frames))
    variances = (seen**2).sum(axis=1, keepdims=True)

    # Half of it is the diagonal, since a record has fewer frames than a large sensor has outputs.
    def draw(count: int, rng: np.random.Generator) -> Array:
        mixed = seen @ rng.standard_normal((seen.shape[1], count))
        return (mixed + np.sqrt(variances) * rng.standard_normal(mixed.shape)) / np.sqrt(2)

    def colour(outputs: Array) -> Array:
        return (seen @ (seen.T @ outputs) + variances * outputs) / 2

    # The filter's own updates stand for the truth, which understates its error and so is strict.
    runs = np.arange(len(frames) // 4 * 4).reshape(4, -1)[:, -120:].T
    trial = [(frames[at].T, np.transpose([estimates[t] for t in at])) for at in runs]
    assert model.hints.focus is not None
    statistics = Statistics(draw, colour, model.hints.focus, None, trial)
    gain = np.pad(gain, ((0, model.states - len(gain)), (0, 0)))
    found = compress(model, gain, lambda: statistics, request, 0.06)
    contents, findings = fixed_gain(model, request, gain, *found)
    contents.arrays["piston"] = parts_of(plan).contents.arrays["piston"]
    return Plan("steady", contents, findings)
