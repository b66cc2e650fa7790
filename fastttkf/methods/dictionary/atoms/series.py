"""The sums Σ Aʲ Q Aʲᵀ and Σ Aʲ b u[-j], spanned by a few of their own terms.

With a Kronecker A every term is a Kronecker product, and for a field that spreads and decays they
are nearly dependent. A pivoted QR of their random sketches picks those that span the rest.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix

LONGEST = 2**15  # steps, after which a series is taken to be geometric

_SIDE = 24  # vectors for each mode, whose pairs make a sketch of a covariance
_SKETCH = _SIDE * (_SIDE + 1) // 2
MOST_TERMS = _SKETCH - 44
_CLOSE, _ROUGH = 1e-9, 1e-6  # the error that is aimed at, and the most that saving memory may cost
_EXACT = 1e-13
_FEW_STEPS = 8  # which are cheaper than a power of the matrix


class Series(NamedTuple):
    """Term j is the picked terms times weights[:, j]. Each later one is `ratio` times the last."""

    first: Sequence[Array]  # the factors of term 0
    picked: Array  # their numbers, rising
    weights: Array
    ratio: float
    error: float  # of a term, relative to the largest
    ended: bool  # whether the series had died out, or become geometric


def series_of(A: Sequence[Array], first: Sequence[Array], wanted: int) -> Series:
    """Return the series from this term, whose factors are matrices of Q or vectors of b.

    It has no more than `wanted` picked terms, if that leaves it fairly close.
    """
    moves = [_thinned(factor) for factor in A]
    sketches, ratio, ended = _until_geometric(_sketches(moves, first))
    triangle, order = scipy.linalg.qr(sketches, mode="r", pivoting=True)
    sizes = np.append(abs(triangle.diagonal()), 0.0) / (abs(triangle[0, 0]) or 1.0)
    fewest, enough = (int(np.argmax(sizes <= limit)) for limit in (_ROUGH, _CLOSE))
    count = min(max(fewest, wanted), enough)
    weights = np.empty((count, sketches.shape[1]))
    weights[:, order] = np.linalg.solve(triangle[:count, :count], triangle[:count])
    rising = np.argsort(order[:count])
    return Series(first, order[rising], weights[rising], ratio, max(sizes[count], _EXACT), ended)


def picked_terms(A: Sequence[Array], series: Series) -> Iterator[Sequence[Array]]:
    """Yield the factors of one picked term after another."""
    moves, term = [_thinned(factor) for factor in A], series.first
    for gap in np.diff(series.picked, prepend=0).tolist():
        term = [_moved(move, factor, gap) for move, factor in zip(moves, term, strict=True)]
        yield term


def _thinned(factor: Array) -> Array | SparseMatrix:
    sparse = len(factor) > 64 and 16 * np.count_nonzero(factor) < factor.size
    return scipy.sparse.csr_array(factor) if sparse else factor


def _sketches(moves: Sequence[Array | SparseMatrix], first: Sequence[Array]) -> Iterator[Array]:
    """Yield, for one term after another, its products with random Kronecker vectors."""
    rng = np.random.default_rng(0)
    if first[0].ndim == 1:
        probes = [rng.standard_normal((_SKETCH, len(factor))) for factor in first]
        while True:
            yield np.prod([z @ factor for z, factor in zip(probes, first, strict=True)], axis=0)
            first = [move @ factor for move, factor in zip(moves, first, strict=True)]
    probes = [rng.standard_normal((len(factor), _SIDE)) for factor in first]
    backward = [move.T for move in moves]
    covariances = [_thinned(factor) for factor in first]
    pairs = np.triu_indices(_SIDE)
    while True:
        yield np.prod([z.T @ (q @ z) for z, q in zip(probes, covariances, strict=True)], 0)[pairs]
        probes = [move @ z for move, z in zip(backward, probes, strict=True)]


def _until_geometric(sketches: Iterator[Array]) -> tuple[Array, float, bool]:
    """Return the sketches as columns, up to the one of which all later ones are multiples."""
    kept = [next(sketches)]
    unit = abs(kept[0]).max() or 1.0
    kept[0] = kept[0] / unit
    largest = ratio = 0.0
    for sketch in itertools.islice(sketches, LONGEST):
        last, sketch = kept[-1], sketch / unit
        size = last @ last
        largest = max(largest, float(size))
        ratio = float(np.clip(sketch @ last / (size or 1.0), -1, 1))
        # What the ratio misses now adds up over the steps for which the series still lasts.
        missed = np.linalg.norm(sketch - ratio * last)
        if missed <= max(_CLOSE * (1 - abs(ratio)), _EXACT) * np.sqrt(largest):
            return np.transpose(kept), ratio, True
        kept.append(sketch)
    return np.transpose(kept), ratio, missed <= _ROUGH * np.sqrt(largest)


def _moved(move: Array | SparseMatrix, factor: Array, steps: int) -> Array:
    if steps > _FEW_STEPS and factor.ndim == 2:
        whole = move if isinstance(move, np.ndarray) else move.toarray()
        move, steps = _flushed(np.linalg.matrix_power(whole, steps)), 1
    for _ in range(steps):
        factor = move @ factor if factor.ndim == 1 else (move @ (move @ factor).T).T
    return _flushed(factor)


def _flushed(array: Array) -> Array:
    """Drop the far tails of a spreading, which would end as slow subnormal numbers."""
    return np.where(abs(array) > 1e-30 * abs(array).max(), array, 0.0)
