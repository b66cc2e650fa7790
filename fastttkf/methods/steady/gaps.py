"""The step of a fixed gain that follows what missing measurements cost.

The covariance is P∞ + Lᵀ L, where L has a few rows and none until there is a gap. Let W be the
inverse of the steady innovation covariance, and m the missing outputs. To *fill* a vector of
outputs is to set its entries in m to their expectation given the others, -W[m, m]⁻¹ W[m, :] times
it. The gain for the seen outputs alone is then K times the filled innovation v.

With H the filled rows of L Cᵀ, I + H W Hᵀ = N Nᵀ and W[m, m] = F Fᵀ, the exact update is

    L ← N⁻¹ (L - H Kᵀ),    x ← x + K v + Lᵀ N⁻¹ H W v,    and L gains the rows F⁻¹ K[:, m]ᵀ.

The one approximation is that L is then cut back to its strongest rows. The covariance of the
seen innovations has the determinant det S · det(F)² · det(N)².
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import add, all_finite, clear, copy, dot, fill_from, scale, times, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.eigen import eigenvectors
from fastttkf.kernels.factor import cholesky, column_energies, solve_triangular
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel, spliced
from fastttkf.kernels.monitor import LAST, OUTRUN, Monitor, count_seen, is_news, judge
from fastttkf.kernels.packed import DENSE, apply_to_rows, present
from fastttkf.kernels.product import multiply, multiply_add
from fastttkf.kernels.status import (
    BAD_INPUT,
    DOUBTFUL,
    NOT_FINITE,
    NOT_POSITIVE,
    OK,
    PREDICT,
    UPDATE,
)
from fastttkf.kernels.system import System, innovate, inputs_usable, propagate
from fastttkf.methods.steady.divergence import Watch, observe
from fastttkf.methods.steady.kernels import ADDED, Steady, apply_gain, count_density, plain_step

# As shares of the steady variances: a row of L that is dropped, and the loss that gets a caution.
_FADED, _SERIOUS = 1e-7, 0.5


class Surplus(NamedTuple):
    """What gaps have added to the covariance."""

    rows: Floats  # (at least rank, n), of which L is the first
    rank: Ints  # (1,): the rows of L
    forgotten: Floats  # (n,): the variances that were cut from L, over the steady ones
    active: Ints  # (1,): whether either is there at all


class Gaps(NamedTuple):
    """The constants, state and buffers of following gaps. `width` is the rows of `draft`."""

    precision: Floats  # W, in float64
    deviations: Floats  # (2, n): the steady ones, and 1 over them
    fading: float  # of what was forgotten, in each step
    kept: Surplus
    draft: Surplus
    spare: Floats  # like draft.rows
    mean: Floats
    innovation: Floats
    missing: Ints
    narrow: Floats  # width · max(width, p) numbers in the filter's precision
    vectors: Floats  # (width + 1, p) in float64, as are the rest
    factor: Floats  # p² numbers
    small: Floats  # (2, (width + 1) · max(width + 1, p))
    work: Floats  # for eigenvectors of width × width, and width more


@inline
def _log_determinant(root: Floats) -> float:
    total = 0.0
    for i in range(len(root)):
        total += 2 * math.log(root[i, i])
    return total


@kernel
def _gain_of_rows(system: System, gain: Steady, gaps: Gaps, vectors: Floats, out: Floats) -> None:
    """Set out to vectors @ K.T."""
    if len(out) > 2 and gain.main.table[0] == DENSE and not present(gain.front):
        fill_from(gaps.narrow, vectors)
        apply_to_rows(gain.main, view(gaps.narrow, 0, vectors.shape), system.work, out)
        return
    for i in range(len(out)):
        fill_from(gain.innovation, vectors[i])
        apply_gain(system, gain)
        copy(gain.posterior, out[i])


@spliced
def _fill(gaps: Gaps, missing: Ints, vectors: Floats) -> bool:
    """Fill the rows of vectors, and leave F in gaps.factor."""
    m, count = len(missing), len(vectors)
    F = view(gaps.factor, 0, (m, m))
    for i in range(m):
        for j in range(i + 1):
            F[i, j] = gaps.precision[missing[i], missing[j]]
        for k in range(count):
            vectors[k, missing[i]] = 0.0
    positive = cholesky(F)
    weighted = view(gaps.small[0], 0, vectors.shape)
    solved = view(gaps.small[1], 0, (m, count))
    multiply(vectors, gaps.precision, weighted)
    for i in range(m):
        for k in range(count):
            solved[i, k] = weighted[k, missing[i]]
    for transposed in (False, True):
        solve_triangular(F, transposed, solved)
    for i in range(m):
        for k in range(count):
            vectors[k, missing[i]] = -solved[i, k]
    return positive


@spliced
def _condition(system: System, gain: Steady, gaps: Gaps, vectors: Floats) -> float:
    """Update the mean and the rows that L has, from the filled v and H.

    Return the energy of v under its covariance, or -1 if that is not positive.
    """
    k = len(vectors) - 1
    n = len(gaps.mean)
    corrections = view(gaps.spare, 0, (k + 1, n))
    _gain_of_rows(system, gain, gaps, vectors, corrections)
    add(1.0, corrections[0], gaps.mean)
    weighted = view(gaps.small[0], 0, vectors.shape)
    M = view(gaps.small[1], 0, (k, k + 1))
    multiply(vectors, gaps.precision, weighted)
    energy = dot(weighted[0], vectors[0])
    multiply(weighted[1:], vectors.T, M)
    N = view(gaps.small[0], 0, (k, k))
    for i in range(k):
        for j in range(k):
            N[i, j] = M[i, 1 + j] + (i == j)
            M[i, 1 + j] = i == j
    positive = cholesky(N)
    gain.density[ADDED] = _log_determinant(N)
    solve_triangular(N, False, M)  # Now [N⁻¹ H W v, N⁻¹].
    fill_from(gaps.narrow, M)
    mixing = view(gaps.narrow, 0, (k, k + 1))
    L = view(gaps.draft.rows, 0, (k, n))
    add(-1.0, view(gaps.kept.rows, 0, (k, n)), view(corrections, n, (k, n)))
    multiply_add(-1.0, mixing[:, 1:], corrections[1:], 0.0, L)
    for i in range(k):
        add(mixing[i, 0], L[i], gaps.mean)
        energy -= M[i, 0] ** 2
    return float(max(energy, 0.0)) if positive else -1.0


@kernel
def _cut(gaps: Gaps, count: int) -> int:
    """Keep the strongest mixtures of the draft's rows. Return how many, or -1 on overflow."""
    n = len(gaps.mean)
    forgotten = gaps.draft.forgotten
    scaled = view(gaps.spare, 0, (count, n))
    gram = view(gaps.small[0], 0, (count, count))
    for i in range(count):
        times(gaps.draft.rows[i], gaps.deviations[1], scaled[i])
    multiply(scaled, scaled.T, view(gaps.narrow, 0, gram.shape))
    fill_from(gram, view(gaps.narrow, 0, gram.shape))
    strengths = view(gaps.work, 0, (count,))
    if not (all_finite(gram) and eigenvectors(gram, strengths, gaps.work[count:])):
        return -1
    strong = 0
    floor = max(_FADED, 4 * np.finfo(scaled.dtype).eps * strengths[-1])
    for strength in strengths:
        strong += strength > floor
    fill_from(gaps.narrow, gram[count - strong :])
    mixed = view(gaps.draft.rows, 0, (strong, n))
    kept = min(strong, len(gaps.kept.rows))
    multiply(view(gaps.narrow, 0, (strong, count)), scaled, mixed)
    if kept < strong:
        column_energies(view(mixed, 0, (strong - kept, n)), gaps.spare[0])
        add(1.0, gaps.spare[0], forgotten)
    for i in range(kept):
        times(mixed[strong - kept + i], gaps.deviations[0], mixed[i])
    return kept


@spliced
def _add_missing(system: System, gain: Steady, gaps: Gaps, missing: Ints, count: int) -> int:
    """Give the draft's L the rows for the missing outputs, a few at a time, and cut it back."""
    m, n, p = len(missing), len(gaps.mean), len(system.y)
    first = 0
    while count >= 0:
        new = min(m - first, len(gaps.draft.rows) - count)
        roots = view(gaps.small[0], 0, (m, new))
        vectors = view(gaps.vectors, 0, (new, p))
        clear(roots)
        clear(vectors)
        for j in range(new):
            roots[first + j, j] = 1.0
        solve_triangular(view(gaps.factor, 0, (m, m)), True, roots)
        for i in range(m):
            for j in range(new):
                vectors[j, missing[i]] = roots[i, j]
        _gain_of_rows(system, gain, gaps, vectors, view(gaps.draft.rows, count * n, (new, n)))
        count = _cut(gaps, count + new) if count + new else 0
        first += new
        if first == m:
            break
    return count


@spliced
def _update(system: System, gain: Steady, gaps: Gaps) -> tuple[int, float]:
    """Update the drafts from the innovation, and return a status and the innovation's energy."""
    k = gaps.kept.rank[0]
    n, p = len(gaps.mean), len(system.y)
    m = 0
    for i in range(p):
        gaps.missing[m] = i
        m += system.y[i] != system.y[i]
    missing = view(gaps.missing, 0, (m,))
    vectors = view(gaps.vectors, 0, (k + 1, p))
    fill_from(vectors, gaps.innovation)
    seen = view(gaps.narrow, 0, (k, p))
    apply_to_rows(system.C, view(gaps.kept.rows, 0, (k, n)), system.work, seen)
    fill_from(view(vectors, p, (k, p)), seen)
    energy = _condition(system, gain, gaps, vectors) if _fill(gaps, missing, vectors) else -1.0
    if energy < 0:
        return NOT_POSITIVE, energy
    gain.density[ADDED] += _log_determinant(view(gaps.factor, 0, (m, m)))
    gaps.draft.rank[0] = _add_missing(system, gain, gaps, missing, k)
    return OK if gaps.draft.rank[0] >= 0 else NOT_FINITE, energy


@spliced
def _review(gaps: Gaps, L: Floats) -> tuple[bool, bool]:
    """Return whether anything is forgotten, and whether that is much beside what is known."""
    known, forgotten = gaps.mean, gaps.draft.forgotten
    some, much = False, False
    column_energies(L, known)
    for i in range(len(known)):
        some |= forgotten[i] > 1e-3
        much |= forgotten[i] > _SERIOUS * (1 + known[i] * gaps.deviations[1, i] ** 2)
    return some, much


@inline
def _skips_update(monitor: Monitor, stages: int) -> bool:
    """Tell whether this prediction follows another, which is a gap in all outputs."""
    return bool(stages == PREDICT and monitor.flags[LAST] == PREDICT)


@kernel
def _advance(
    system: System,
    gain: Steady,
    watch: Watch,
    monitor: Monitor,
    gaps: Gaps,
    mean: Floats,
    stages: int,
) -> int:
    """Take a step with a gap, or one that still feels the last."""
    if not inputs_usable(system.y, system.u):
        return BAD_INPUT
    kept, draft = gaps.kept, gaps.draft
    n = len(mean)
    copy(mean, gaps.mean)
    copy(watch.levels, watch.draft)
    scale(gaps.fading if stages & PREDICT else 1.0, kept.forgotten, draft.forgotten)
    L = view(kept.rows, 0, (kept.rank[0], n))
    energy = 0.0
    if _skips_update(monitor, stages):
        system.y[:] = np.nan
    if stages & UPDATE or _skips_update(monitor, stages):
        innovate(system, mean, gaps.innovation)
        outcome = observe(watch, gain.weights, system.y, gaps.innovation)
        if outcome == OK:
            outcome, energy = _update(system, gain, gaps)
        if outcome != OK:
            return outcome
        L = view(draft.rows, 0, (draft.rank[0], n))
    if stages & PREDICT:
        propagate(system, gaps.mean, gain.prior)
        apply_to_rows(system.A, L, system.work, view(gaps.spare, 0, L.shape))
        L = view(gaps.spare, 0, L.shape)
    else:
        copy(gaps.mean, gain.prior)
    if not (all_finite(gain.prior) and all_finite(L)):
        return NOT_FINITE
    some, much = _review(gaps, L)
    if much and is_news(monitor, OUTRUN):
        return DOUBTFUL
    outcome = judge(monitor, stages, system.y, gaps.innovation, energy, count_seen(system.y))
    if outcome != OK:
        return outcome
    if stages & UPDATE:
        count_density(gain, energy, count_seen(system.y), gain.density[ADDED])
    copy(gain.prior, mean)
    copy(L, kept.rows)
    kept.rank[0] = len(L)
    kept.active[0] = some or len(L) > 0
    scale(1.0 * kept.active[0], draft.forgotten, kept.forgotten)
    copy(watch.draft, watch.levels)
    return OK


@entry("method 'steady'")
def step(bound: Bound[System, Steady, Watch, Monitor, Gaps, Floats], stages: int) -> int:
    """Update, predict, or both. All is left as it was unless the status is OK."""
    system, gain, watch, monitor, gaps, mean = arguments(bound)
    gap = not all_finite(system.y) if stages & UPDATE else _skips_update(monitor, stages)
    if gap or gaps.kept.active[0]:
        return _advance(system, gain, watch, monitor, gaps, mean, stages) if stages else OK
    return plain_step(system, gain, watch, monitor, mean, stages)


@entry(None)
def note_variances(bound: Bound[Floats, Gaps, Floats], frame: int) -> int:
    """Write a row of variances, as `gap_memory.added_variance` has them."""
    steady, gaps, out = arguments(bound)
    known, row = gaps.mean, out[frame]
    fill_from(row, steady)
    if gaps.kept.active[0]:
        column_energies(gaps.kept.rows[: gaps.kept.rank[0]], known)
        for j in range(len(row)):
            before = np.float64(gaps.deviations[0, j]) ** 2
            forgotten = gaps.kept.forgotten[j] * before / (before + known[j] + 1e-300)
            row[j] = (steady[j] + known[j]) * (1 + forgotten)
    return OK
