"""Exact algebra on lists of cores of shape (r, rows, columns, r'), in NumPy."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.linalg

from fastttkf.checks import Array, refuse_dense
from fastttkf.host import require_memory
from fastttkf.tt.sizes import Shape

Cores = Sequence[Array]

_MODERATE_EXPONENT = 100  # of two


def ranks_are_useful(shape: Shape) -> bool:
    """Tell whether no rank is larger than its neighbours can fill."""
    return all(r <= n * m * s and s <= r * n * m for r, n, m, s in shape.cores)


def expand(cores: Cores) -> Array:
    """Return the dense matrix. Its two halves are formed first, which keeps the ranks out of it."""

    def merged(part: Cores) -> Array:
        if len(part) == 1:
            return part[0]
        joined = np.tensordot(merged(part[: len(part) // 2]), merged(part[len(part) // 2 :]), 1)
        r, n, m, p, q, s = joined.shape
        return joined.transpose(0, 1, 3, 2, 4, 5).reshape(r, n * p, m * q, s)

    return np.array(merged(cores)[0, :, :, 0])


def interleave(matrix: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """Return a matrix's entries in the order of a train: each core's row, then its column."""
    tensor, height, width = matrix[None], *matrix.shape
    for n, m in zip(rows, columns, strict=True):
        height = height // n
        width = width // m
        tensor = tensor.reshape(-1, n, height, m, width).transpose(0, 1, 3, 2, 4)
    return tensor.ravel()


def add(first: Cores, second: Cores) -> list[Array]:
    """Return the cores of the sum."""
    cores = []
    for a, b in zip(first, second, strict=True):
        core = np.zeros((len(a) + len(b), *a.shape[1:3], a.shape[3] + b.shape[3]))
        core[: len(a), :, :, : a.shape[3]] = a
        core[len(a) :, :, :, a.shape[3] :] = b
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    return cores


def pair(formula: str, first: Cores, second: Cores) -> list[Array]:
    """Return the cores of a product, each an einsum with the result (r, s, n, m, r', s')."""
    cores = []
    for a, b in zip(first, second, strict=True):
        refuse_dense("a core of the product", (len(a) * len(b), a.shape[3] * b.shape[3]))
        core = np.einsum(formula, a, b)
        cores.append(core.reshape(len(a) * len(b), *core.shape[2:4], -1))
    return cores


def balanced(cores: Cores, exponent: int = 0) -> list[Array]:
    """Return the same train with its scale spread evenly, so that no partial product leaves range.

    Each index of each cut is scaled by a power of two, which is exact. The whole is
    multiplied by two to the `exponent`.
    """
    result = []
    before = np.zeros(1)
    for core in cores:
        largest = abs(core).max(axis=(1, 2))
        sizes = np.where(largest > 0, np.frexp(largest)[1], -np.inf) + before[:, None]
        after = sizes.max(axis=0)  # -inf where nothing arrives
        shifts = np.maximum(before[:, None] - np.where(np.isfinite(after), after, 0), -4000)
        result.append(np.ldexp(core, shifts.astype(np.int64)[:, None, None]))
        before = after
    total = int(before[0]) if np.isfinite(before[0]) else 0
    count = len(cores)
    return [np.ldexp(core, (total + exponent + k) // count) for k, core in enumerate(result)]


def scaled(cores: Cores, factor: float) -> list[Array]:
    """Return the cores of a multiple. A moderate factor changes the last core alone."""
    mantissa, exponent = math.frexp(factor)
    if abs(exponent) < _MODERATE_EXPONENT:
        return [*cores[:-1], cores[-1] * factor]
    *first, last = balanced(cores, exponent)
    return [*first, last * mantissa]


def _swept(steps: Iterable[Callable[[Array], Array]], carried: Array) -> Array:
    """Apply the steps to a stack of matrices, with their exponents kept apart until the end."""
    exponents = np.zeros(len(carried), np.int64)
    for step in steps:
        carried = step(carried)
        shifts = np.frexp(abs(carried).max(axis=(1, 2)))[1]
        carried = np.ldexp(carried, -shifts[:, None, None])
        exponents = exponents + shifts
    return np.ldexp(carried[:, 0, 0], exponents)


def inner(first: Cores, second: Cores) -> float:
    """Return the Frobenius inner product."""

    def step(a: Array, b: Array, carried: Array) -> Array:
        half = np.tensordot(carried[0], b, 1).reshape(1, -1, b.shape[3])
        return a.reshape(-1, a.shape[3]).T @ half

    steps = (functools.partial(step, a, b) for a, b in zip(first, second, strict=True))
    return float(_swept(steps, np.ones((1, 1, 1)))[0])


def norm(cores: Cores) -> float:
    """Return the Frobenius norm, by orthogonalising."""

    def step(core: Array, carried: Array) -> Array:
        return np.linalg.qr(np.tensordot(carried, core, 1).reshape(1, -1, core.shape[3]))[1]

    return float(abs(_swept((functools.partial(step, c) for c in cores), np.ones((1, 1, 1)))[0]))


def at(cores: Cores, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
    """Return the entries at these indices into each core, which broadcast together."""
    places = np.broadcast_arrays(*rows, *columns)

    def step(k: int, carried: Array) -> Array:
        return carried @ cores[k][:, places[k].ravel(), places[len(cores) + k].ravel()].swapaxes(
            0, 1
        )

    steps = (functools.partial(step, k) for k in range(len(cores)))
    return _swept(steps, np.ones((places[0].size, 1, 1))).reshape(places[0].shape)


def apply(cores: Iterable[Array], vectors: Array) -> Array:
    """Apply the first cores of a TT-matrix to the first modes of each row of vectors."""
    state = vectors
    done = len(vectors)
    for core in cores:
        rank, rows, columns, next_rank = core.shape
        matrix = core.transpose(1, 3, 0, 2).reshape(rows * next_rank, rank * columns)
        state = state.reshape(done, rank * columns, -1)
        state = state[:, :, 0] @ matrix.T if state.shape[2] == 1 else matrix @ state
        done *= rows
    return state.reshape(len(vectors), -1)


def diagonal(cores: Cores) -> list[Array]:
    """Return the cores of the diagonal matrix of a vector, whose cores are (r, n, r')."""
    return [core[:, :, None] * np.eye(core.shape[1])[:, :, None] for core in cores]


def from_entries(
    i: Array, j: Array, values: Array, rows: tuple[int, ...], columns: tuple[int, ...]
) -> list[Array]:
    """Return the cores of a sparse matrix: a TT-SVD that skips empty rows and columns."""
    if not values.any():
        return [np.zeros((1, n, m, 1)) for n, m in zip(rows, columns, strict=True)]
    i = i.astype(np.int64)
    j = j.astype(np.int64)
    rest = values[None]
    cores = []
    noise = min(float(np.finfo(float).eps) * max(len(values), 16), 1e-10)  # of sums over them all
    for k, (n, m) in enumerate(zip(rows, columns, strict=True)):
        row, i = divmod(i, math.prod(rows[k + 1 :]))
        column, j = divmod(j, math.prod(columns[k + 1 :]))
        used, digit = np.unique(row * m + column, return_inverse=True)
        (i, j), tail = np.unique([i, j], axis=1, return_inverse=True)
        refuse_dense("an unfolding of the sparse matrix", (len(rest) * len(used), len(i)))
        needed = 48 * len(rest) * len(used) * len(i)
        require_memory("the sparse matrix as a train", needed, "it has no low rank on these modes")
        unfolded = np.zeros((len(rest), len(used), len(i)))
        np.add.at(unfolded.transpose(1, 2, 0), (digit, tail.ravel()), rest.T)
        rank = len(rest)
        basis = unfolded.reshape(-1, len(i))
        if k + 1 < len(rows):
            basis, rest = _split(basis, noise)
        core = np.zeros((rank, n * m, basis.shape[1]))
        core[:, used] = basis.reshape(rank, len(used), -1)
        cores.append(core.reshape(rank, n, m, -1))
    return cores


def _split(matrix: Array, noise: float) -> tuple[Array, Array]:
    try:
        u, s, vt = scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    rank = max(1, np.count_nonzero(s > noise * s[0]))
    return u[:, :rank], s[:rank, None] * vt[:rank]
