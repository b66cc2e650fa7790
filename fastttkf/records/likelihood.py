"""The likelihood under a fixed gain whose plan holds no covariance of the innovations."""

import math

import numpy as np
import scipy.linalg

from fastttkf.checks import Array
from fastttkf.errors import InputError, caution
from fastttkf.host import require_memory
from fastttkf.methods.steady import solution
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.methods.steady.sampled.partial_fractions import Scalar
from fastttkf.model.covariance import upper_root
from fastttkf.model.model import Model
from fastttkf.records.plans import model_of
from fastttkf.runtime.compiled import Compiled
from fastttkf.runtime.interfaces import Request


def of_innovations(plan: Compiled, model: Model | None, innovations: Array) -> float:
    """Return the log-density of innovations that are independent, with the steady covariance."""
    if plan.method != "steady":
        raise InputError(f"method {plan.method!r} gives no likelihood; 'dense' and 'steady' do")
    model = model or model_of(plan)
    if model is None:
        raise InputError("this plan holds too little for a likelihood; give run the model itself")
    require_memory("the likelihood", 32 * model.outputs**2, "fit needs less, if that is its use")
    S = _innovation_covariance(model)
    patterns, which = np.unique(~np.isnan(innovations), axis=0, return_inverse=True)
    if not patterns.all():
        caution("this plan does not follow gaps, so its likelihood is rough after them")
    total = 0.0
    for k, seen in enumerate(patterns):
        if seen.any():
            errors = innovations[which.ravel() == k][:, seen].astype(np.float64)
            root = upper_root(S[np.ix_(seen, seen)])
            white = scipy.linalg.solve_triangular(root, errors.T, "T")
            volume = 2 * np.log(abs(root.diagonal())).sum() + len(root) * math.log(math.tau)
            total -= (np.square(white).sum() + len(errors) * volume) / 2
    return float(total)


def _innovation_covariance(model: Model) -> Array:
    grid = sampled.recognise(model)
    if grid is None:
        return solution.solve(model, Request(np.dtype(np.float64))).innovations()
    # Each eigenvector of the measured points' Q is a scalar filter.
    i, j = np.divmod(grid.selected, len(grid.across))
    process, modes = np.linalg.eigh(grid.down[np.ix_(i, i)] * grid.across[np.ix_(j, j)])
    process = np.maximum(process, 1e-14 * process[-1])
    return modes * (Scalar(grid.decay, grid.noise).prior(process) + grid.noise) @ modes.T
