"""The smoother's backward pass, on what the exact filter has noted (after Durbin and Koopman).

Let r be the gradient of the later measurements' log-density in the state's mean, and N its
covariance. With the filter's x and P, the smoothed mean is x + P r and its covariance P - P N P.
A block of outputs with the gain's rows W (workspace.py), and E = F⁻ᵀ C, gives

    r ← r + Eᵀ (F⁻ᵀ v - W r),    N ← Eᵀ E + (I - Wᵀ E)ᵀ N (I - Wᵀ E)

and a prediction gives r ← Aᵀ r and N ← Aᵀ N A. The difference P - P N P loses its digits where P
is very wide. The pass then stops, and smoother.py does the earlier frames.
"""

import math
from typing import NamedTuple

import numpy as np

from fastttkf.kernels.arrays import add, clear, copy, dot, scale, scale_and_add, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry, inline, kernel
from fastttkf.kernels.packed import DENSE, Packed, apply, apply_to_rows
from fastttkf.kernels.product import add_mixture, multiply, multiply_add, multiply_vector
from fastttkf.kernels.simd import total_of, vectorised
from fastttkf.kernels.status import ENOUGH, OK
from fastttkf.kernels.transposition import mirror, transpose
from fastttkf.kernels.values import Real, Reals
from fastttkf.methods.dense.workspace import DRAFT_SQUARED, SEEN, SETTLED, TOGETHER, Exact

#: Tape.cursor: the slots in use, and whether the last of them holds a settled update.
USED, REPEATS = range(2)
_SPARED = 100.0  # times a filtered variance: a sum this small loses nothing that the filter has
_STRIP = 24  # columns of N that one product gives, from the diagonal down
_PURPOSE = "the smoother"


class Tape(NamedTuple):
    """The updates of some frames. Those that a settled filter repeats share one slot."""

    slots: Ints  # (frames,)
    units: Floats  # (frames, p): F⁻ᵀ v
    cursor: Ints
    sizes: Ints  # (slots, 2): the outputs that were seen, and those in each block
    P: Floats  # (slots, n, n)
    A: Floats  # the same if A changes, and otherwise no slots
    W: Floats  # (slots, p, n)
    E: Floats  # (slots, p, n)
    seen: Ints  # (slots, p), or no slots if no scores are wanted
    roots: Floats  # (slots, p · block): each block's F⁻ᵀ, likewise


class Scores(NamedTuple):
    """What the likelihood's gradient needs. The arrays are empty if that is not wanted."""

    adjoints: Floats  # (frames, n): r before each update
    weights: Floats  # (frames, p): the gradient in the measurements, with its sign turned
    N: Floats  # summed over the frames after the first
    D: Floats  # the weights' covariance, summed: (p, p), or its diagonal as (1, p)


class Backward(NamedTuple):
    """The state of the pass, and its work space."""

    back: Packed  # Aᵀ
    means: Floats  # (frames, n): the filtered ones become the smoothed ones
    variances: Floats
    r: Floats  # (2, n): before the update of the frame last done, and after it
    N: Floats  # (2, n, n): likewise
    P: Floats  # of that frame
    largest: Floats  # (n,): the roots of the largest N[j, j] so far, which bound its rounding
    squares: Floats  # (2, n, n)
    vectors: Floats  # (3, max(n, p))
    X: Floats  # block · n numbers
    Y: Floats  # (2, block²)
    work: Floats  # for applying A


@inline
def _substitute(factor: Floats, inverses: Floats, rows: Floats) -> None:
    """Overwrite rows with F⁻ᵀ rows."""
    for k in range(len(rows)):
        scale(inverses[k], rows[k], rows[k])
        for j in range(k + 1, len(rows)):
            add(-factor[k, j], rows[k], rows[j])


@entry(_PURPOSE)
def note(bound: Bound[Floats, Exact, Ints, Tape], frame: int) -> int:
    """Note the update that has just been made. Answer ENOUGH when the tape is full."""
    A, exact, mode, tape = arguments(bound)
    gain, cursor = exact.gain, tape.cursor
    copy(exact.units, tape.units[frame])
    if mode[SETTLED] and cursor[REPEATS]:
        tape.slots[frame] = cursor[USED] - 1
        return OK
    tape.slots[frame] = slot = cursor[USED]
    cursor[USED] += 1
    cursor[REPEATS] = mode[SETTLED]

    if exact.flags[DRAFT_SQUARED]:
        copy(exact.draft, tape.P[slot])
    else:
        multiply(exact.draft.T, exact.draft, tape.P[slot])
    if len(tape.A):
        copy(A, tape.A[slot])
    count, together = exact.flags[SEEN], max(exact.flags[TOGETHER], 1)
    tape.sizes[slot, 0] = count
    tape.sizes[slot, 1] = together
    copy(gain.rows[:count], tape.W[slot])
    for k in range(count):
        copy(exact.C[gain.seen[k]], tape.E[slot, k])
    for first in range(0, count, together):
        m = min(together, count - first)
        factor = view(gain.factors, first * together, (m, together))
        _substitute(factor, gain.inverses[first:], tape.E[slot, first : first + m])
        if len(tape.roots):
            root = view(tape.roots[slot], first * together, (m, m))
            clear(root)
            for k in range(m):
                root[k, k] = 1.0
                tape.seen[slot, first + k] = gain.seen[first + k]
            _substitute(factor, gain.inverses[first:], root)
    return ENOUGH if cursor[USED] == len(tape.P) else OK


@inline
def _strips(N: Floats) -> int:
    return max(len(N) // _STRIP, 1)


@inline
def _strip(N: Floats, which: int) -> tuple[int, int]:
    """Return the range of a strip's columns. The last one takes the rest."""
    return which * _STRIP, (which + 1) * _STRIP if which + 1 < _strips(N) else len(N)


@vectorised
def _weighted_size(x: Reals, weights: Reals) -> Real:
    return total_of(x, lambda at: abs(x[at]) * weights[at])


@kernel
def _write_variances(state: Backward, P: Floats, N: Floats, out: Floats) -> bool:
    """Write the diagonal of P - P N P, and tell whether about half of its digits are left."""
    most = float(np.finfo(P.dtype).eps) ** -0.45
    product = state.squares[0]
    for strip in range(_strips(N)):  # A quadratic form needs only one triangle of N, twice.
        first, stop = _strip(N, strip)
        part = product[:, first:stop]
        multiply(P[:, first:stop], N[first:stop, first:stop], part)
        if stop < len(P):
            multiply_add(2.0, P[:, stop:], N[stop:, first:stop], 1.0, part)
    for j in range(len(P)):
        state.largest[j] = max(state.largest[j], math.sqrt(abs(N[j, j])))
    sound = True
    for j in range(len(P)):
        out[j] = max(P[j, j] - dot(product[j], P[j]), 0.0)
        gross = _weighted_size(P[j], state.largest) ** 2
        sound &= gross <= max(most * out[j], _SPARED * P[j, j])
    return sound


@inline
def _write_frame(state: Backward, P: Floats, frame: int, moving: bool) -> bool:
    """Write a frame's mean and variances, unless too many digits would be lost."""
    if not moving:
        copy(state.variances[frame + 1], state.variances[frame])
    elif _write_variances(state, P, state.N[0], state.variances[frame]):
        copy(state.N[0], state.N[1])
        copy(P, state.P)
    else:
        return False
    copy(state.r[0], state.r[1])
    add_mixture(state.r[0], P, 1.0, state.means[frame])
    return True


@kernel
def _score_block(root: Floats, seen: Ints, Y: Floats, work: Floats, D: Floats) -> None:
    """Add F⁻¹ Y F⁻ᵀ to the rows and columns of these outputs. Y is lost."""
    half = view(work, 0, Y.shape)
    multiply(Y, root, half)
    multiply(root.T, half, Y)
    for i in range(len(Y)):
        if len(D) == 1:
            D[0, seen[i]] += Y[i, i]
        else:
            for j in range(len(Y)):
                D[seen[i], seen[j]] += Y[i, j]


@kernel
def _before_update(tape: Tape, state: Backward, scores: Scores, frame: int, moving: bool) -> None:
    """Take r[0], and N[0] if it is `moving`, back through an update."""
    slot = tape.slots[frame]
    count, together = tape.sizes[slot, 0], tape.sizes[slot, 1]
    r, N = state.r[0], state.N[0]
    for block in range((count + together - 1) // together - 1, -1, -1):
        first = block * together
        m = min(together, count - first)
        W, E = tape.W[slot, first : first + m], tape.E[slot, first : first + m]
        surprise = state.vectors[0, :m]
        multiply_vector(W, r, surprise)
        scale_and_add(-1.0, tape.units[frame, first : first + m], surprise)
        add_mixture(surprise, E, 1.0, r)
        if not moving:
            continue
        X, Y = view(state.X, 0, W.shape), view(state.Y[0], 0, (m, m))
        multiply(W, N, X)
        multiply(X, W.T, Y)
        for k in range(m):
            Y[k, k] += 1.0
        multiply_add(0.5, Y, E, -1.0, X)
        multiply_add(1.0, E.T, X, 1.0, N)
        multiply_add(1.0, X.T, E, 1.0, N)
        if len(scores.N):
            root = view(tape.roots[slot], first * together, (m, m))
            seen, weights = tape.seen[slot, first : first + m], state.vectors[1, :m]
            clear(weights)
            add_mixture(surprise, root, 1.0, weights)
            for k in range(m):
                scores.weights[frame, seen[k]] = weights[k]
            _score_block(root, seen, Y, state.Y[1], scores.D)


@inline
def _before_prediction(state: Backward) -> None:
    """Take N[0] back through a prediction."""
    N, half, turned = state.N[0], state.squares[0], state.squares[1]
    if state.back.table[0] == DENSE:
        back = view(state.back.values, 0, N.shape)
        multiply(back, N, half)
        transpose(half, turned)
        for strip in range(_strips(N)):
            first, stop = _strip(N, strip)
            multiply(back[first:], turned[:, first:stop], N[first:, first:stop])
    else:
        apply_to_rows(state.back, N, state.work, half)
        transpose(half, turned)
        apply_to_rows(state.back, turned, state.work, N)
    mirror(N)  # An unstable A would blow up what rounding leaves unsymmetric.


@inline
def _is_still(N: Floats, last: Floats) -> bool:
    """Tell whether the diagonal of N is what it was, and keep it for the next time."""
    tiny = 16 * np.finfo(N.dtype).eps
    still = True
    for j in range(len(N)):
        still &= abs(N[j, j] - last[j]) <= tiny * N[j, j]
        last[j] = N[j, j]
    return still


@entry(_PURPOSE)
def go_back(bound: Bound[Tape, Backward, Scores], span: tuple[int, int, int]) -> int:
    """Smooth the frames from stop - 1 down to first, of a piece that ends before `end`.

    Return the first that was done. r[1] and N[1] are that frame's.
    """
    tape, state, scores = arguments(bound)
    first, stop, end = span
    r, N, moved = state.r[0], state.N[0], state.vectors[0, : state.r.shape[1]]
    scoring = len(scores.N) > 0
    for frame in range(stop - 1, first - 1, -1):
        slot = tape.slots[frame]
        if len(tape.A):
            transpose(tape.A[slot], view(state.back.values, 0, N.shape))
        apply(state.back, r, state.work, moved)
        copy(moved, r)
        repeats = frame + 1 < end and slot == tape.slots[frame + 1]
        moving = not (_is_still(N, state.vectors[2]) and repeats) or scoring
        if scoring:
            add(1.0, N, scores.N)
        if moving:
            _before_prediction(state)
        if not (scoring or _write_frame(state, tape.P[slot], frame, moving)):
            return frame + 1
        _before_update(tape, state, scores, frame, moving)
        if scoring:
            copy(r, scores.adjoints[frame])
    return first
