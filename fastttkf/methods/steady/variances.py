"""The variances that a gain leaves, estimated without any states × states matrix.

The error is a sum of independent parts, one for each past step's noises. So its variance is the
sum, over all later steps, of the squared response to one step's noises. That response is sampled.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.methods.batches import Batched
from fastttkf.model.covariance import coloured, diagonal_of
from fastttkf.model.model import Model
from fastttkf.runtime.interfaces import Progress

_SAMPLES = 256
_FEW_SAMPLES = 32
_MORE_SAMPLES = 2**22  # over the states, for a model that is small enough
_LONGEST = 2000  # steps of a response
_SHORT = 30
_LEFT_OF_ONE = 0.2
_LEFT = 1e-3  # the share of a variance that may be left out


class Sampled(NamedTuple):
    """The variances of the prediction and of the update, as rows."""

    variances: Array
    complete: bool  # whether the responses died away


def sample(model: Model, gain: Array, progress: Progress) -> Sampled:
    """Return the variances under the gain, which has a state in each row."""
    n = model.states
    rng = np.random.default_rng(0)
    A = Batched(model.A)
    C = Batched(model.C)
    count = max(_SAMPLES, _MORE_SAMPLES // n)
    together = int(np.clip(2**21 // n, 8, 64))
    batches = -(-count // together)
    complete = True
    corrections = np.einsum("ij,ij->j", model.R @ gain, gain)
    known = np.stack([diagonal_of(model.Q), corrections])
    sums = np.zeros((2, n))
    process = coloured(model.Q)
    noise = coloured(model.R)
    for batch in range(batches):
        if batch % 4 == 0:
            progress(f"sampling the variances, part {batch + 1} of {batches}")
        signs = [rng.choice([-1.0, 1.0], (size, together)) for size in (n, model.outputs)]
        carried = A(noise(signs[1]).T @ gain)
        own = np.stack([_squares(carried), np.zeros(n)])
        errors = np.ascontiguousarray(process(signs[0]).T) + carried
        for step in range(1, _LONGEST + 1):
            errors -= C(errors) @ gain
            own[1] += _squares(errors)
            errors = A(errors)
            last = _squares(errors)
            own[0] += last
            # What is left is at most about as many more steps like this one.
            left = step * last / (own[0] + together * known[0] + 1e-300)
            # The mean hides a few slow states, so each that noise drives is held to a bound too.
            if left.mean() < 5 * _LEFT and left[known[0] > 0].max(initial=0) < _LEFT_OF_ONE:
                break
        else:
            complete = False
        sums += own
        if step > _SHORT:  # Long responses get only the usual number of samples.
            batches = min(batches, -(-max(_SAMPLES, count * _SHORT // step) // together))
        if not complete:  # More samples of a sum that was cut short would only take long.
            batches = min(batches, -(-_FEW_SAMPLES // together))
        if batch + 1 >= batches:
            break
    return Sampled(known + sums / ((batch + 1) * together), complete)


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)
