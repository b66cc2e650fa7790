"""The Kalman gain from measurements alone, through its Markov parameters C Aʲ K.

Juang and Chen fit one autoregression and unroll it. MARK (Cerqueira, 2020) fits one for each
number of steps ahead. K here is the reconstructor gain: the predictor's gain is A K.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix
from fastttkf.errors import InputError
from fastttkf.identification.regression import Record, regress
from fastttkf.runtime.plan import Plan

METHODS = ("juang", "mark")
HELD_OUT = 0.15
#: The whole windows that a record needs for each unknown of a row.
FRAMES_PER_UNKNOWN = 4
_SETTLING = 100  # frames before the held-out ones, on which a filter starts


def markov_parameters(
    record: Record,
    stop: int,
    method: str,
    positions: Array | None,
    radii: Sequence[float],
    horizon: int,
    **options: Any,
) -> SparseMatrix:
    """Return C A K to C A^horizon K, stacked, as a sparse matrix."""
    if method == "mark":
        fits = regress(record, stop, positions, radii, horizon, **options)
        return scipy.sparse.vstack([fit[0] for fit in fits], "csr")
    observer = regress(record, stop, positions, radii, **options)[0]
    unrolled: list[SparseMatrix] = []
    for j in range(horizon):
        terms = [unrolled[j - 1 - i] @ observer[i] for i in range(min(j, len(observer)))]
        unrolled.append(sum(terms, observer[j]) if j < len(observer) else sum(terms[1:], terms[0]))
    return scipy.sparse.vstack(unrolled, "csr")


def observability(A: SparseMatrix, C: SparseMatrix, alive: Array, horizon: int) -> SparseMatrix:
    """Return C A to C A^horizon, stacked, with zeros for dead outputs."""
    powers = [scipy.sparse.diags_array(alive.astype(float)) @ C @ A]
    for _ in range(horizon - 1):
        powers.append(powers[-1] @ A)
    return scipy.sparse.vstack(powers, "csr")


def training_frames(record: Record) -> int:
    """Return where the held-out part of a record begins."""
    return round(len(record.values) * (1 - HELD_OUT))


def frames_needed(record: Record, unknowns: int, span: int, stride: int = 1) -> int:
    """Return how long the record must be, with gaps as frequent as they are, for this fit."""
    stop = training_frames(record)
    whole = record.windows(stop, span, stride).sum() / max(stop - span * stride, 1)
    share = whole if stop > 4 * span * stride else record.present.mean()
    needed = (FRAMES_PER_UNKNOWN * unknowns / max(share, 1e-3) + span * stride) / (1 - HELD_OUT)
    return max(int(np.ceil(needed)), 100)


def too_short(record: Record, needed: int) -> InputError:
    """Return the error for a record that is too short."""
    dropped = np.count_nonzero(~record.present)
    gaps = f", {dropped} of them dropped," if dropped else ""
    return InputError(
        f"{record.name} has {len(record.values)} frames{gaps} and at least {needed} frames are "
        "needed; record more, or lower the order or the distance"
    )


def held_out_run(plan: Plan, record: Record) -> Iterator[tuple[Array, Array]]:
    """Yield each held-out frame with the state that was predicted for it."""
    start = training_frames(record)
    running = plan.filter()
    first = max(start - _SETTLING, 0)
    for t, y in enumerate(record.frames(first, len(record.values)), first):
        if t >= start:
            yield y, running.mean
        running.step(y)


def held_out_errors(plan: Plan, C: SparseMatrix, record: Record) -> tuple[float, float]:
    """Return the plan's mean square error on the held-out frames, and that of the last frame."""
    sums = np.zeros(2)
    count = 0
    last = np.full(len(record.alive), np.nan)
    for y, predicted in held_out_run(plan, record):
        both = ~np.isnan(y + last)
        errors = (y - C @ predicted[: C.shape[1]])[both], (y - last)[both]
        sums = sums + np.array([error @ error for error in errors])
        count += both.sum()
        last = np.where(np.isnan(y), last, y)
    if not count:
        raise InputError(f"the held-out last {HELD_OUT:.0%} of {record.name} holds only gaps")
    return float(sums[0] / count), float(sums[1] / count)
