"""Compiling the filter on the cores: where they start, and how sure it is of them.

Each core starts as the identity along its mode's first feature, so the train begins as a sum of
one function of each mode, and the products grow from there. The last core carries the scale.
"""

import math

import numpy as np

from fastttkf.checks import Array, integer
from fastttkf.errors import InputError
from fastttkf.methods.common import basic_settings
from fastttkf.methods.cores.engine import MOST_OUTPUTS, CoreLayout
from fastttkf.model.conversion import as_train
from fastttkf.model.covariance import upper_root, variances_of
from fastttkf.model.model import Model
from fastttkf.model.operators import Operator, scalar_of
from fastttkf.model.rows import kronecker_pieces
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request
from fastttkf.tt.sizes import bounded_ranks

DEFAULT_RANK = 10
_MEMORY = 500.0  # rows, of the running mean square innovation
_LONGEST_MODE = 2**12
LONG_BLOCK = 128
LONG_BLOCKS = (
    f"method 'cores' linearises once for each block, so with blocks of more than {LONG_BLOCK} rows "
    "it needs many more rows to learn; give about 50 at a time"
)


def build(model: Model, request: Request, *, seed: int = 0) -> tuple[Contents, Findings]:
    """Return the contents of a `cores` plan."""
    if request.dtype != np.float64:
        raise InputError("method 'cores' computes in float64 only")
    if scalar_of(model.A) != 1 or model.x0 is not None or model.inputs or model.hints.start:
        raise InputError("method 'cores' needs A = 1, x0 = 0, no inputs, and numbers for P0")
    if request.state_rank:
        raise InputError("method 'cores' takes the rank of its mean as rank, not state_rank")
    modes = model.modes or (model.states,)
    if max(modes) > _LONGEST_MODE:
        raise InputError(f"method 'cores' takes modes of up to {_LONGEST_MODE} states; give modes")
    integer("for method 'cores', the number of outputs", model.outputs, 1, MOST_OUTPUTS)
    if model.outputs > LONG_BLOCK:
        request.caution(LONG_BLOCKS)
    ranks = bounded_ranks(modes, request.rank or DEFAULT_RANK)
    shapes = list(zip(ranks, modes, ranks[1:], strict=False))
    priors, size = _factors("P0", model.P0, modes)
    drifts, rate = _factors("Q", model.Q, modes)
    if not size or any(np.count_nonzero(q) > np.count_nonzero(q.diagonal()) for q in drifts):
        raise InputError("method 'cores' needs a P0 that is not zero, and a diagonal Q")
    emphasis = np.concatenate([factor.diagonal() for factor in priors])
    priors[-1] *= size
    drifts = [factor * (rate / size) for factor in drifts[:-1]] + [drifts[-1] * rate]
    roots = [upper_root(factor[::-1, ::-1])[::-1, ::-1] for factor in priors]

    settings = basic_settings(model, request.dtype) | {"memory": _MEMORY}
    arrays = {
        "shapes": np.array(shapes, np.int64),
        "start": _start(shapes, roots, np.random.default_rng(integer("seed", seed, 0))),
        "roots": np.concatenate([root.ravel() for root in roots]),
        "emphasis": emphasis,
        "drift": np.concatenate([factor.diagonal() for factor in drifts]),
        "rows": np.hstack(kronecker_pieces(model.C, modes, "cores")),
        "noise": variances_of(model.R, "method 'cores'"),
    }
    contents = Contents(settings, arrays)
    layout = CoreLayout(contents)
    layout.check_memory()
    return contents, {
        "modes": list(modes),
        "ranks": ranks[1:-1],
        "parameters": len(arrays["start"]),
        "buffer_bytes": layout.nbytes,
        "accuracy": "depends on whether the weights have a low rank; watch the variances",
    }


def _factors(name: str, covariance: Operator, modes: tuple[int, ...]) -> tuple[list[Array], float]:
    """Return the factors, each with a largest variance of 1, and the number that they leave."""
    train = as_train(name, covariance, modes, modes)
    if max(train.ranks) > 1 and max((train := train.round(tol=1e-12)).ranks) > 1:
        raise InputError(f"method 'cores' needs {name} to be a scalar or one Kronecker product")
    factors = [core[0, :, :, 0] for core in train.cores]
    sizes = [max(factor.diagonal().tolist(), key=abs) for factor in factors]
    return [f / (size or 1.0) for f, size in zip(factors, sizes, strict=True)], math.prod(sizes)


def _start(
    shapes: list[tuple[int, int, int]], roots: list[Array], rng: np.random.Generator
) -> Array:
    """Return the first cores. Noise sets their ranks apart, and the last one's zeros give 0."""
    cores = []
    for (before, n, after), root in zip(shapes[:-1], roots, strict=False):
        noise = rng.standard_normal((before, n, after)) / math.sqrt(len(shapes) * after)
        core = root.T @ noise
        core[:, np.argmax((root**2).sum(axis=0) > 1 - 1e-9)] += np.eye(before, after)
        cores.append(core.ravel())
    return np.concatenate([*cores, np.zeros(math.prod(shapes[-1]))])
