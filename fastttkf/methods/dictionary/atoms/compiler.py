"""Compiling the dictionary of atoms: every operator as a few Kronecker products."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fastttkf.checks import Array, integer, refuse_dense
from fastttkf.errors import InputError
from fastttkf.methods.common import basic_settings
from fastttkf.methods.dictionary.atoms.engine import MOST_OUTPUTS, AtomLayout
from fastttkf.methods.dictionary.atoms.series import (
    LONGEST,
    MOST_TERMS,
    Series,
    picked_terms,
    series_of,
)
from fastttkf.model.conversion import as_train, vector_as_train
from fastttkf.model.covariance import variances_of
from fastttkf.model.model import Model
from fastttkf.model.operators import Operator
from fastttkf.model.rows import batches, kronecker_pieces
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request
from fastttkf.tt import TTMatrix, access

Term = list[Array]  # the factors of one Kronecker product

_LONGEST_MODE = 4096
_MOST_PRODUCTS = 16  # in a covariance, or in a column of B
_MOST_IN_START = 4096
_TERM_BYTES = 2e8  # of all terms of the covariance, above which they are made fewer
_NOISE = 1e-12
_MOST_SWELLING = 50.0  # of a random state
# An atom must add this many times the error of the terms, or that error could be all it adds.
_MARGIN = 10


def build(model: Model, request: Request, rank: int) -> tuple[Contents, Findings]:
    """Return the contents of a `dictionary` plan whose atoms move with A."""
    modes = model.modes or (model.states,)
    if max(modes) > _LONGEST_MODE:
        raise InputError(
            f"method 'dictionary' takes modes of up to {_LONGEST_MODE} states; give modes that "
            "split the state, as those of a Kronecker A do"
        )
    integer("for method 'dictionary', the number of outputs", model.outputs, 1, MOST_OUTPUTS)
    arrays = {
        "modes": np.array(modes, np.int64),
        "rows": np.hstack(kronecker_pieces(model.C, modes, "dictionary")),
        "noise": variances_of(model.R, "method 'dictionary'"),
        "D": np.zeros((model.outputs, model.inputs)) if model.D is None else model.D.to_dense(),
    }
    A = _transition(model.A, modes)
    _refuse_swelling(A)
    stationary = model.hints.start == "stationary"
    start = [] if stationary else _covariance_terms("P0", model.P0, modes)
    kicks = _covariance_terms("Q", model.Q, modes)
    squares = sum(n * n for n in modes)

    request.progress("spanning the covariance that the model has without data")
    wanted = int(_TERM_BYTES / 8 / squares / max(len(kicks), 1))
    noise = [series_of(A, term, wanted) for term in kicks]
    columns = _input_terms(model.B, modes)
    driven = [series_of(A, term, MOST_TERMS) for _, term in columns]
    _check(noise, "Q", request)
    _check(driven, "B", request)

    arrays["A"] = np.concatenate([factor.ravel() for factor in A])
    arrays["start_terms"], scales = _laid_out(start, len(start), squares)
    arrays["terms"], growth, fading = _tables(A, noise, squares)
    weights = np.zeros(len(growth))
    if stationary:
        weights = growth.sum(axis=1) + growth[:, -1] * fading / (1 - fading)
        growth = np.zeros((len(growth), 1))
    arrays |= {"weights": np.append(scales, weights), "growth": growth, "fading": fading}

    x0 = access.matrix_cores(vector_as_train(model.x0, modes).round(tol=_NOISE))
    means = _products("x0", x0, _MOST_IN_START)
    arrays["x0"], arrays["x0_weights"] = _laid_out(means, len(means), sum(modes))
    names = ("pushes", "responses", "response_fading")
    arrays |= zip(names, _tables(A, driven, sum(modes)), strict=True)
    counts = [len(each.picked) for each in driven]
    arrays["sources"] = np.repeat(np.array([k for k, _ in columns], np.int64), counts)
    error = max((each.error for each in noise), default=_NOISE / _MARGIN)
    settings = basic_settings(model, request.dtype) | {
        "rank": rank,
        "resolved": _MARGIN * error,
        "kick": sum(math.prod(np.trace(f) / len(f) for f in term) for term in kicks),
    }
    contents = Contents(settings, arrays)
    return contents, {
        "covariance": "that without data, minus a term built from past outputs",
        "modes": list(modes),
        "ranks": [rank],
        "kronecker_terms": len(arrays["weights"]),
        "error_of_terms": float(error),
        "buffer_bytes": AtomLayout(contents).nbytes,
    }


def _products(name: str, cores: Sequence[Array], most: int) -> list[Term]:
    """Return a train as a sum of Kronecker products: one for each path through its ranks."""
    paths: list[tuple[Term, int]] = [([], 0)]
    for core in cores:
        links = np.argwhere(core.any(axis=(1, 2)))
        paths = [
            ([*term, core[a, :, :, b]], b) for term, end in paths for a, b in links if a == end
        ]
        if len(paths) > most:
            raise InputError(
                f"method 'dictionary' needs {name} to be a sum of at most {most} Kronecker products"
            )
    return [term for term, _ in paths]


def _train(name: str, operator: Operator, modes: tuple[int, ...]) -> TTMatrix:
    train = as_train(name, operator, modes, modes)
    return train if max(train.ranks) == 1 else train.round(tol=_NOISE)


def _covariance_terms(name: str, operator: Operator, modes: tuple[int, ...]) -> list[Term]:
    return _products(name, _train(name, operator, modes).cores, _MOST_PRODUCTS)


def _transition(operator: Operator, modes: tuple[int, ...]) -> Term:
    """Return the factors of A, scaled so that all their powers shrink alike."""
    train = _train("A", operator, modes)
    if max(train.ranks) > 1:
        raise InputError("method 'dictionary' needs A to be a scalar or one Kronecker product")
    factors = [core[0, :, :, 0] for core in train.cores]
    radii = np.array([abs(np.linalg.eigvals(factor)).max() for factor in factors])
    if radii.prod() > 1 + 1e-9:
        raise InputError(
            f"method 'dictionary' needs an A that does not grow, and this one has an eigenvalue of "
            f"size {radii.prod():.6g}; use method 'tt', 'steady' or 'dense'"
        )
    if not radii.all():
        return factors
    common = math.exp(np.log(radii).mean())
    return [factor * (common / radius) for factor, radius in zip(factors, radii, strict=True)]


def _refuse_swelling(A: Term) -> None:
    """Refuse an A whose powers grow for a while, since the atoms would cancel too many digits."""
    if all(np.abs(f).sum(axis=0).max() * np.abs(f).sum(axis=1).max() <= 1 for f in A):
        return
    probes = [np.random.default_rng(0).standard_normal((len(factor), 2)) for factor in A]
    probes = [probe / np.linalg.norm(probe) for probe in probes]
    powers, steps = A, 1
    while steps <= LONGEST:
        size = math.prod(np.linalg.norm(M @ x) for M, x in zip(powers, probes, strict=True))
        if size > _MOST_SWELLING:
            raise InputError(
                f"method 'dictionary' needs an A that does not grow, and this one makes a state "
                f"{size:.0f} times as large in {steps} steps; use method 'tt', 'steady' or 'dense'"
            )
        if size < 1e-3:
            return
        powers, steps = [M @ M for M in powers], 2 * steps


def _input_terms(B: Operator | None, modes: tuple[int, ...]) -> list[tuple[int, Term]]:
    """Return the Kronecker products that make up the columns of B, each with its input."""
    if B is None:
        return []
    columns = (
        [core[j, :, :, None] for core in rows.cores]
        for rows in batches(B.T, modes)
        for j in range(len(rows))
    )
    return [
        (k, [factor[:, 0] for factor in term])
        for k, cores in enumerate(columns)
        for term in _products("each column of B", cores, _MOST_PRODUCTS)
    ]


def _check(series: list[Series], name: str, request: Request) -> None:
    if any(len(each.picked) > MOST_TERMS for each in series):
        raise InputError(
            f"method 'dictionary' would need more than {MOST_TERMS} terms to follow how A spreads "
            f"{name}, since A turns or carries it for too long; use method 'tt' or 'steady'"
        )
    if not all(each.ended for each in series):
        request.caution(
            f"A has not forgotten {name} after {LONGEST} steps, and the plan is right only for "
            "that long; let A decay faster, or start a new filter by then"
        )


def _tables(A: Term, series: list[Series], length: int) -> tuple[Array, Array, Array]:
    """Return all the picked terms, their weights over one horizon, and their ratios after it."""
    count = sum(len(each.picked) for each in series)
    horizon = max((each.weights.shape[1] for each in series), default=1)
    refuse_dense("the table of the model's terms", (count, max(horizon, length)))
    weights, ratios = [np.empty((0, horizon))], [np.empty(0)]
    for each in series:
        later = each.ratio ** np.arange(1, 1 + horizon - each.weights.shape[1])
        weights.append(np.hstack([each.weights, each.weights[:, -1:] * later]))
        ratios.append(np.full(len(each.picked), each.ratio))
    terms, scales = _laid_out((t for each in series for t in picked_terms(A, each)), count, length)
    return terms, scales[:, None] * np.vstack(weights), np.concatenate(ratios)


def _laid_out(terms: Iterable[Sequence[Array]], count: int, length: int) -> tuple[Array, Array]:
    """Return a row for each term, of its factors with a largest entry of 1, and their sizes."""
    table, scales = np.empty((count, length)), np.ones(count)
    for i, term in enumerate(terms):
        at = 0
        for factor in term:
            largest = max(factor.max(), -factor.min())
            np.divide(factor, largest, out=table[i, at : at + factor.size].reshape(factor.shape))
            scales[i] *= largest
            at += factor.size
    return table, scales
