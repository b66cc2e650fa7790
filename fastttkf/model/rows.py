"""The rows of a matrix as separate trains, for states that are too long to be written out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastttkf.checks import Array, SparseMatrix, mode_indices
from fastttkf.errors import InputError
from fastttkf.model.conversion import as_train
from fastttkf.model.operators import Dense, Operator, Sparse, Train
from fastttkf.tt import TTMatrix
from fastttkf.tt.sizes import in_first_core

_CLOSE = 1e-7  # the share of a row by which it may miss a Kronecker product, as float32 does
_NOISE = 1e-12  # and the share of the longest row that rounding a train leaves in the others
_BATCH = 256  # rows


class Rows:
    """Some rows, each a train of the same ranks. A core is (rows, r, n, r')."""

    def __init__(self, cores: Sequence[Array]) -> None:
        self.cores = cores

    def __len__(self) -> int:
        return len(self.cores[0])

    @classmethod
    def of_pieces(cls, pieces: Sequence[Array]) -> "Rows":
        """Return the rows whose j-th is the Kronecker product of the pieces' j-th rows."""
        return cls([piece[:, None, :, None] for piece in pieces])

    def lengths(self) -> Array:
        """Return each row's squared length."""
        carried = np.ones((len(self), 1, 1))
        for core in self.cores:
            carried = np.einsum("pxnb,pxny->pby", np.einsum("pax,panb->pxnb", carried, core), core)
        return carried[:, 0, 0]

    def with_products(self, factors: Sequence[Array]) -> Array:
        """Return the inner products with each Kronecker product of the factors' columns."""
        carried = np.ones((len(self), 1, 1))
        for core, factor in zip(self.cores, factors, strict=True):
            met = np.tensordot(core, factor, (2, 0))
            carried = np.einsum("pam,pabm->pbm", carried, met)
        return carried[:, 0]

    def with_train(self, cores: Sequence[Array]) -> Array:
        """Return the product with a TT-matrix, all of whose columns are in its first core."""
        carried = np.ones((len(self), 1, 1))
        for own, core in zip(self.cores[:0:-1], cores[:0:-1], strict=True):
            met = np.tensordot(np.einsum("panb,pbd->pand", own, carried), core, ((2, 3), (1, 3)))
            carried = met[..., 0]
        met = np.einsum("pnb,pbd->pnd", self.cores[0][:, 0], carried)
        return np.tensordot(met, cores[0][0], ((1, 2), (0, 2)))

    def variances(self, cores: Sequence[Array]) -> Array:
        """Return c P cᵀ for each row c, where P is the TT-matrix of these cores."""
        carried = np.ones((len(self), 1, 1, 1))
        for own, core in zip(self.cores, cores, strict=True):
            left = np.tensordot(np.einsum("pacx,panb->pxbcn", carried, own), core, 2)
            carried = np.einsum("pxbmd,pxmy->pbdy", left, own)
        return carried[:, 0, 0, 0]


def batches(C: Operator, modes: tuple[int, ...]) -> Iterator[Rows]:
    """Yield all the rows of C in order: many at a time if they are Kronecker products."""
    if isinstance(C, Train):
        C = _by_rows(C, modes)
    if (pieces := pieces_of(C, modes)) is not None:
        for first in range(0, C.shape[0], _BATCH):
            yield Rows.of_pieces([piece[first : first + _BATCH] for piece in pieces])
        return
    for j in range(C.shape[0]):
        train = as_train("C", _row(C, j), (1,) * len(modes), modes).round(tol=_NOISE)
        yield Rows([core[None, :, 0] for core in train.cores])


def entries(indices: Array, modes: tuple[int, ...]) -> Iterator[Rows]:
    """Yield the rows of the identity at these flat indices, many at a time."""
    flat = indices.ravel()
    for first in range(0, len(flat), _BATCH):
        digits = zip(mode_indices(flat[first : first + _BATCH], modes), modes, strict=True)
        yield Rows.of_pieces([np.equal.outer(digit, range(n)) * 1.0 for digit, n in digits])


def kronecker_pieces(C: Operator, modes: tuple[int, ...], method: str) -> list[Array]:
    """Return `pieces_of` C, for a method that takes no other rows."""
    pieces = pieces_of(C, modes)
    if pieces is None:
        raise InputError(
            f"method {method!r} needs each row of C to be a Kronecker product of rows of the "
            f"lengths {modes}, as those of TTMatrix.from_row_kronecker and of point sensors are"
        )
    return pieces


def _by_rows(C: Train, modes: tuple[int, ...]) -> Train:
    """Return C on these modes: as one Kronecker product, or with its rows in the first core."""
    if C.train.column_modes == modes and max(C.train.ranks) == 1:
        return C
    return Train(as_train("C", C, in_first_core(C.shape[0], len(modes)), modes))


def _row(C: Operator, j: int) -> Operator:
    if isinstance(C, Train):
        first, *rest = C.train.cores
        return Train(TTMatrix([first[:, j : j + 1], *rest]))
    return Dense(C.matrix[j : j + 1]) if isinstance(C, Dense) else Sparse(C.to_sparse()[[j]])


def pieces_of(C: Operator, modes: tuple[int, ...]) -> list[Array] | None:
    """Return a (rows, n) array for each mode, whose rows' Kronecker products are C, if any are."""
    if isinstance(C, Train):
        C = _by_rows(C, modes)
        cores = C.train.cores
        if max(C.train.ranks) == 1:
            digits = np.unravel_index(np.arange(C.shape[0]), C.train.row_modes)
            return [core[0, digit, :, 0] for core, digit in zip(cores, digits, strict=True)]
        first, *rest = _orthogonal_from_the_right([cores[0][0], *(c[:, 0] for c in cores[1:])])
        return _peeled(first, modes, rest)
    return _peeled(C.matrix, modes, ()) if isinstance(C, Dense) else _crossed(C.to_sparse(), modes)


def _orthogonal_from_the_right(cores: list[Array]) -> list[Array]:
    for k in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k - 1 : k + 1] = cores[k - 1] @ r.T, q.T.reshape(-1, *cores[k].shape[1:])
    return cores


def _peeled(rows: Array, modes: tuple[int, ...], cores: Sequence[Array]) -> list[Array] | None:
    """Split off one mode after another. The rows go on through orthogonal cores, if any."""
    count = len(rows)
    sizes = abs(rows).reshape(count, -1).max(axis=1)
    allowed = _CLOSE * sizes + (_NOISE * sizes.max() if cores else 0.0)
    pieces = []
    for k, n in enumerate(modes[:-1]):
        rows = rows.reshape(count, n, -1)
        fibre = rows[np.arange(count), :, abs(rows).max(axis=1).argmax(axis=1)]
        piece = fibre / _nonzero(abs(fibre).max(axis=1))[:, None]
        rest = (piece[:, None] @ rows)[:, 0] / _nonzero((piece**2).sum(axis=1))[:, None]
        if (abs(rows - piece[:, :, None] * rest[:, None]).max(axis=(1, 2)) > allowed).any():
            return None
        pieces.append(piece)
        rows = np.tensordot(rest, cores[k], 1) if cores else rest
    return [*pieces, rows.reshape(count, -1)]


def _crossed(matrix: SparseMatrix, modes: tuple[int, ...]) -> list[Array] | None:
    """Read the pieces off the lines through each row's largest entry."""
    count = matrix.shape[0]
    filled = np.diff(matrix.indptr)
    row = np.repeat(np.arange(count), filled)
    values, columns = matrix.data, matrix.indices.astype(np.int64)
    pivot = np.lexsort((-abs(values), row))[matrix.indptr[row]]
    shares = values / _nonzero(values[pivot])
    pieces = []
    rebuilt, lengths = np.ones(len(values)), np.ones(count)
    for k, n in enumerate(modes):
        stride = math.prod(modes[k + 1 :])
        digit = columns // stride % n
        others = columns - digit * stride
        line = others == others[pivot]
        piece = np.zeros((count, n))
        piece[row[line], digit[line]] = shares[line]
        rebuilt *= piece[row, digit]
        lengths *= (piece**2).sum(axis=1)
        pieces.append(piece)
    # What the products hold where the matrix has no entry.
    beyond = lengths - np.bincount(row, rebuilt**2, count)
    if abs(rebuilt - shares).max(initial=0) > _CLOSE or (beyond > _NOISE * lengths).any():
        return None
    pieces[0][filled > 0] *= values[pivot[matrix.indptr[:-1][filled > 0]], None]
    return pieces


def _nonzero(divisors: Array) -> Array:
    return np.where(divisors == 0, 1.0, divisors)
