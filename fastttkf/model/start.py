"""The two starts that have a name: P0="stationary" and P0="diffuse"."""

import functools

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.model.covariance import coloured, diagonal_of
from fastttkf.model.operators import Dense, Diagonal, Formula, Operator, Sparse, Train, scalar_of

NAMES = ("stationary", "diffuse")
#: States up to which a vector of them is cheap.
VECTORS_UP_TO = 2**22
#: A diffuse variance, over the least that one measurement could leave. The root form keeps nine
#: digits through the update that resolves it, and the prior's pull on the mean is as small.
DIFFUSE = 1e14

_DENSE_UP_TO = 2048
_DOUBLINGS = 40
_LONGEST_MEMORY = 20_000  # steps
_FORGOTTEN = 1e-4  # of a deviation
_LAGS = 4  # steps, within which a state's unit shows in the outputs
_PROBES = 8


class Stationary(Formula):
    """Π = Σ Aᵏ Q Aᵏᵀ for a large model. It is written out only if that is asked for."""

    def __init__(self, A: Operator, Q: Operator) -> None:
        super().__init__(functools.partial(_doubled, A, Q), A.shape[0])
        self.A, self.Q = A, Q
        self._terms = _memory(A) if A.shape[0] <= VECTORS_UP_TO else _LONGEST_MEMORY

    def __matmul__(self, x: Array) -> Array:
        back = self.A.T
        earlier = [x]
        for _ in range(self._terms // 2):  # Each term has A twice.
            earlier.append(back @ earlier[-1])
        return functools.reduce(lambda total, r: self.A @ total + self.Q @ r, earlier[::-1], 0 * x)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a state with this covariance, by running the model until it forgets its start."""
        noise = coloured(self.Q)
        state = np.zeros((self.shape[0], 1))
        for _ in range(self._terms):
            state = self.A @ state + noise(rng.standard_normal(state.shape))
        return state[:, 0]


def no_stationary_state() -> InputError:
    """Return the error for an A that does not forget."""
    return InputError(
        "P0='stationary' needs an A whose every mode decays, and this one has a mode that does "
        "not, or only very slowly; give P0='diffuse' or a matrix"
    )


def stationary(A: Operator, Q: Operator) -> Operator:
    """Return the covariance Π = A Π Aᵀ + Q, in the plainest form that holds it."""
    if isinstance(A, Diagonal):
        if abs(A.values).max() >= 1:
            raise no_stationary_state()
        growth = 1 / (1 - A.values**2)
        if isinstance(Q, Diagonal):
            return Diagonal(np.asarray(growth * Q.values), Q.shape[0])
        if scalar_of(A) is not None and isinstance(Q, Train):
            return Train(Q.train * float(growth))
        if scalar_of(A) is not None and isinstance(Q, Sparse):
            return Sparse(Q.matrix * float(growth))
    return Dense(_doubled(A, Q)) if A.shape[0] <= _DENSE_UP_TO else Stationary(A, Q)


def _doubled(A: Operator, Q: Operator) -> Array:
    """Sum the series 1, 2, 4, ... terms at a time (Smith's iteration)."""
    require_memory("P0='stationary' as a matrix", 40 * A.shape[0] ** 2, "use method 'steady'")
    power, total = A.to_dense(), Q.to_dense()
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            added = power @ total @ power.T
            total += added
            power = power @ power
            # The power must vanish too, or a mode that Q does not drive would pass for stable.
            summed = (added.diagonal() <= 1e-15 * abs(total.diagonal())).all()
            if summed and abs(power).max() < 1e-8:
                return (total + total.T) / 2
            if not np.isfinite(total).all():
                break
    raise no_stationary_state()


def _memory(A: Operator) -> int:
    """Return the steps after which A has forgotten any state."""
    state = np.random.default_rng(0).standard_normal(A.shape[0])
    for step in range(1, _LONGEST_MEMORY):
        state = A @ state
        size = abs(state).max()
        if size < _FORGOTTEN:
            return step
        if size > 1e100:
            break
    raise no_stationary_state()


def output_noise(C: Operator, Q: Operator, R: Operator) -> Array:
    """Return the rough variance that one step's noises give each output, or 1 if they give none."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (C.shape[1], _PROBES))
    moved = C @ (np.sqrt(np.maximum(diagonal_of(Q), 0))[:, None] * signs)
    variances = diagonal_of(R) + np.mean(moved**2, axis=1)
    return np.where(variances > 0, variances, 1.0)


def diffuse(A: Operator, C: Operator, Q: Operator, R: Operator) -> Operator:
    """Return variances that are as good as infinite, each in its own state's unit."""
    n = A.shape[0]
    if n > VECTORS_UP_TO:
        raise InputError(f"P0='diffuse' takes at most {VECTORS_UP_TO} states; give a number")
    white = np.random.default_rng(0).standard_normal((C.shape[0], _PROBES))
    seen = C.T @ (white / np.sqrt(output_noise(C, Q, R))[:, None])
    scales = np.zeros(n)
    back = A.T
    for _ in range(_LAGS):
        information = np.mean(seen**2, axis=1)
        new = (scales == 0) & (information > 1e-200)
        scales[new] = 1 / information[new]
        seen = back @ seen
    typical = np.median(scales[scales > 0]) if scales.any() else 1.0
    return Diagonal(DIFFUSE * np.where(scales > 0, scales, np.maximum(diagonal_of(Q), typical)), n)
