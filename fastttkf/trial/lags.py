"""The rows M[k] = C Aᵏ of a model that is too large for a vector of its states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fastttkf.checks import Array
from fastttkf.model.conversion import as_train
from fastttkf.model.model import Model
from fastttkf.model.operators import Operator
from fastttkf.model.rows import Rows, pieces_of
from fastttkf.model.start import no_stationary_state
from fastttkf.tt import TT, TTMatrix, access
from fastttkf.tt.sizes import in_first_core, prime_factors

_MOST_RANK = 64  # of a row
_LONGEST_MEMORY = 20_000  # steps
_FORGOTTEN = 1e-3  # of a variance


class Lags(ABC):
    """M[k] for the first `count` values of k."""

    count: int
    modes: tuple[int, ...]

    @abstractmethod
    def covariances(self, P: Operator) -> Array:
        """Return M[j] P M[k]ᵀ, as (j, outputs, k, outputs)."""

    @abstractmethod
    def means(self, x: TT) -> Array:
        """Return M[k] x, as (k, outputs)."""


def lags_of(model: Model, most: int) -> Lags:
    """Return as many lags as have a low rank, up to `most`."""
    modes = model.modes or prime_factors(model.states)
    A = as_train("A", model.A, modes, modes)
    pieces = pieces_of(model.C, modes) if max(A.ranks) == 1 else None
    if pieces is None:
        return _TrainLags(
            A, as_train("C", model.C, in_first_core(model.outputs, len(modes)), modes), most
        )
    return KroneckerLags(A, pieces, most)


class _TrainLags(Lags):
    def __init__(self, A: TTMatrix, C: TTMatrix, most: int) -> None:
        self._rows = rows = [C]
        while len(rows) < most and max(rows[-1].ranks) * max(A.ranks) <= _MOST_RANK * C.shape[0]:
            rows.append(rows[-1].multiply(A, tol=1e-10))
        self.count, self.modes = len(rows), A.row_modes

    def covariances(self, P: Operator) -> Array:
        train = as_train("a covariance", P, self.modes, self.modes)
        joint = np.empty((self.count, self._rows[0].shape[0]) * 2)
        for j, later in enumerate(self._rows):
            weighted = later.multiply(train)
            for k, earlier in enumerate(self._rows[: j + 1]):
                joint[j, :, k] = weighted.multiply(earlier.T).to_dense()
                joint[k, :, j] = joint[j, :, k].T
        return joint

    def means(self, x: TT) -> Array:
        return np.array([(row @ x).to_dense() for row in self._rows])


class KroneckerLags(Lags):
    """Rows that are Kronecker products, and stay so."""

    def __init__(self, A: TTMatrix, pieces: list[Array], count: int) -> None:
        self._A = [core[0, :, :, 0] for core in A.cores]
        self._lags = [pieces]
        while len(self._lags) < count:
            self._lags.append(self._next(self._lags[-1]))
        self.count, self.modes = count, A.row_modes

    def _next(self, pieces: list[Array]) -> list[Array]:
        """Return the pieces of the next lag, with all their size in the first."""
        first, *rest = (piece @ factor for piece, factor in zip(pieces, self._A, strict=True))
        for piece in rest:
            sizes = abs(piece).max(axis=1, keepdims=True)
            first *= sizes
            piece /= np.where(sizes > 0, sizes, 1.0)
        return [first, *rest]

    def covariances(self, P: Operator) -> Array:
        rows = _stacked(self._lags)
        joint = _between(rows, as_train("a covariance", P, self.modes, self.modes), rows)
        return joint.reshape((self.count, len(joint) // self.count) * 2)

    def stationary(self, Q: Operator) -> Array:
        """Return the outputs' covariances once Q has driven the model for long."""
        train = as_train("Q", Q, self.modes, self.modes)
        window, p = self._lags, len(self._lags[0][0])
        total = np.zeros((p, self.count * p))
        for step in range(1, _LONGEST_MEMORY):
            added = _between(window[0], train, _stacked(window))
            total += added
            if step * np.trace(added) <= _FORGOTTEN * np.trace(total) and step >= self.count:
                break
            window = [*window[1:], self._next(window[-1])]
        else:
            raise no_stationary_state()
        blocks = np.split(total, self.count, axis=1)
        lags = range(self.count)
        return np.block(
            [[blocks[k - j] if k >= j else blocks[j - k].T for k in lags] for j in lags]
        )

    def means(self, x: TT) -> Array:
        found = Rows.of_pieces(_stacked(self._lags)).with_train(access.matrix_cores(x))
        return found.reshape(self.count, -1)


def _stacked(lags: Sequence[list[Array]]) -> list[Array]:
    return [np.vstack(pieces) for pieces in zip(*lags, strict=True)]


def _between(left: list[Array], P: TTMatrix, right: list[Array]) -> Array:
    """Return L P Rᵀ, for the matrices whose rows have these pieces."""
    carried = np.ones((len(left[0]), len(right[0]), 1))
    for own, core, other in zip(left, P.cores, right, strict=True):
        met = own @ core.transpose(0, 3, 1, 2) @ other.T
        carried = np.einsum("ija,abij->ijb", carried, met)
    return carried[..., 0]
