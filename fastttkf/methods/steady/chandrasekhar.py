"""The steady state of a large model with few outputs, without any states × states matrix.

Started from the stationary covariance Π = Σ Aᵏ Q Aᵏᵀ, each step of the Riccati recursion lowers P
by a term Lᵀ M L whose rank is the number of outputs (Morf, Sidhu and Kailath, 1974). With
G = C P, S = G Cᵀ + R and H = L Cᵀ:

    G ← G - Hᵀ M L,    L ← (L - H S⁻¹ G) Aᵀ,    M ← M + M H S⁻¹ Hᵀ M

where L takes the old G and S, and M the new S. Of Π this needs only C Π. Every large array here
has a state in each row.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from fastttkf.checks import Array
from fastttkf.host import require_memory
from fastttkf.methods.batches import Batched, covariance_product
from fastttkf.methods.steady.riccati import no_steady_state, solve_innovation
from fastttkf.model.covariance import diagonal_of
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal, Sparse, Train, scalar_of
from fastttkf.runtime.interfaces import Progress

_TOLERANCE = 1e-9  # of Π
_SETTLED = 1e-7  # a step's change, over what the outputs explain
_EACH_SETTLED = 1e-6
_LONGEST = 3000  # terms of Π
_DAMPED = 1200  # terms, when A decays too slowly for that


class Horizon(NamedTuple):
    """How many terms of Π count, once A has been multiplied by `damping`."""

    steps: int
    damping: float


def applies(model: Model) -> bool:
    """Tell whether the model has the form for which this pays."""
    structured = all(isinstance(m, Diagonal | Sparse | Train) for m in (model.A, model.Q))
    few = model.outputs <= model.states // 4
    return structured and few and abs(scalar_of(model.A) or 0) < 1


def horizon(model: Model) -> Horizon:
    """Follow a random state forward, and what the outputs see of one backward, until they fade."""
    rng = np.random.default_rng(0)
    A = Batched(model.A)
    back = Batched(model.A.T)
    lengths = np.linalg.norm(model.C @ rng.standard_normal((model.states, 4)), axis=1)
    seen = model.C.T @ (rng.standard_normal(model.outputs) / np.where(lengths > 0, lengths, 1.0))
    vectors = [rng.standard_normal((1, model.states)), np.ascontiguousarray(seen[None])]
    logs = np.zeros((_LONGEST + 1, 2))
    for step in range(_LONGEST + 1):
        sizes = np.array([np.linalg.norm(vector) for vector in vectors])
        if not sizes.all():
            return Horizon(step + 1, 1.0)
        logs[step] = logs[step - 1] + np.log(sizes) if step else 0.0
        # The state must fade by itself too, or there is no Π.
        if max(logs[step].sum(), 3 * logs[step, 0]) < math.log(_TOLERANCE):
            return Horizon(step + 1, 1.0)
        vectors = [A(vectors[0] / sizes[0]), back(vectors[1] / sizes[1])]
    # The late rate, since what was lost at first says nothing of the slowest mode.
    rate = (logs[-1, 0] - logs[_LONGEST // 2, 0]) / (_LONGEST - _LONGEST // 2)
    return Horizon(_DAMPED, min(math.exp(math.log(_TOLERANCE) / (2 * _DAMPED) - rate), 1.0))


def solve(model: Model, reach: Horizon, progress: Progress) -> tuple[Array, Array, int]:
    """Return the gain's transpose, S, and the number of steps."""
    n, p = model.states, model.outputs
    require_memory("method 'steady'", 8 * n * (7 * p + 300), "use method 'tt'")
    A = Batched(model.A, reach.damping)
    C = Batched(model.C)
    G = _stationary(model, reach, progress)
    S = C(G) + model.R.to_dense()
    L = A(G)
    M = solve_innovation(S, np.eye(p))
    before = np.empty_like(L)
    process = diagonal_of(model.Q)
    for step in range(1, 4 * reach.steps + 1):
        H = C(L)
        mixed = M @ H
        np.copyto(before, L)
        _subtract_product(solve_innovation(S, H.T).T, G, L)
        _subtract_product(mixed.T, before, G)
        S -= H.T @ mixed
        S = (S + S.T) / 2
        L = A(L)
        M = M + mixed @ solve_innovation(S, mixed.T)
        if step % 16 == 0:
            if step % 64 == 0:
                progress(f"Riccati step {step}")
            if _has_settled(np.einsum("ij,ij->j", M @ L, L), H.T @ mixed, G, S, process):
                return solve_innovation(S, G), S, step
    raise no_steady_state()


def _subtract_product(small: Array, rows: Array, out: Array) -> None:
    """Subtract small @ rows from out in place, which saves two passes through memory."""
    blas.dgemm(-1.0, rows.T, small.T, 1.0, out.T, overwrite_c=True)


def _has_settled(change: Array, change_of_S: Array, G: Array, S: Array, process: Array) -> bool:
    """Tell whether a step has hardly lowered the variances, of the states and of the outputs.

    States that no output sees yet count too, since their errors may be carried to one.
    """
    explained = np.einsum("ij,ij->j", solve_innovation(S, np.eye(len(S))) @ G, G)
    on_average = np.mean(change / (explained + 1e-6 * explained.mean() + 1e-300))
    # That mean hides a few slow states, and those in small units. Each is held to its own size.
    driven = process > 0
    states = change[driven] <= _EACH_SETTLED * (explained + process)[driven]
    outputs = change_of_S.diagonal() <= _EACH_SETTLED * S.diagonal()
    return bool(on_average < _SETTLED and states.all() and outputs.all())


def _stationary(model: Model, reach: Horizon, progress: Progress) -> Array:
    """Return C Π, by Horner's rule.

    That needs the rows of C Aᵏ from the last k to the first. Only every few are kept, and those
    between them are computed a second time.
    """
    n, p = model.states, model.outputs
    stride = math.isqrt(reach.steps) + 1
    A, back = (Batched(matrix, reach.damping) for matrix in (model.A, model.A.T))
    Q = covariance_product(model.Q)
    result = np.zeros((p, n))
    together = max(2**14 // n, 1)

    def powers(rows: Array, count: int, every: int) -> list[Array]:
        found = [rows]
        for k in range(1, (count - 1) * every + 1):
            rows = back(rows)
            if k % every == 0:
                found.append(rows)
        return found

    for first in range(0, p, together):
        if first % 8 == 0:
            progress(f"the stationary covariance with output {first + 1} of {p}")
        total = result[first : first + together]
        rows = np.ascontiguousarray((model.C.T @ np.eye(p)[:, first : first + together]).T)
        rows += 1e-100 * abs(rows).max()  # Subnormal numbers are slow on some processors.
        for mark in reversed(powers(rows, -(-reach.steps // stride), stride)):
            for power in reversed(powers(mark, stride, 1)):
                total = A(total)
                total += Q(power)
        result[first : first + together] = total
    return result
