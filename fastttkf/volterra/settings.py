"""The keywords of a Volterra model, and the plan that they call for."""

import math
from dataclasses import dataclass

import numpy as np

from fastttkf.checks import Array, choice, integer, number, positive
from fastttkf.errors import InputError, caution
from fastttkf.methods.compiling import compile_untried
from fastttkf.methods.cores.compiler import LONG_BLOCK, LONG_BLOCKS
from fastttkf.methods.dictionary.compiler import DEFAULT_RANK, laid_out
from fastttkf.methods.dictionary.span import MOST_ROWS
from fastttkf.model.model import Model
from fastttkf.runtime.plan import Plan
from fastttkf.tt import kron
from fastttkf.tt.sizes import UNCAPPED, Shape
from fastttkf.volterra.structure import Emphasis, Structure

_EXACT_UP_TO = 1000  # coefficients, for which `tt` caps no rank unless it is told to
_PAPER_RANK = 1
_PAPER_STATE_RANK = 32
_PAPER_TOL = 0.1
_CORE_RANK = 4
_ONLINE_PRIOR = 4.0
_SPARE_ROWS = 16
#: The highest rank that a dictionary gets unless it is asked for. A step then takes milliseconds.
MOST_CHOSEN = 2048


@dataclass
class Settings:
    """The keywords of `Volterra` that choose its filter, checked."""

    method: str
    rank: int | None
    noise_var: float | None
    prior_var: float | None
    drift: float
    block: int
    state_rank: int | None
    tol: float | None

    def __post_init__(self) -> None:
        self.method = choice("method", self.method, ("dictionary", "tt", "cores"))
        checks = {"rank": integer, "noise_var": positive, "prior_var": positive}
        for name, check in (checks | {"state_rank": integer}).items():
            if getattr(self, name) is not None:
                setattr(self, name, check(name, getattr(self, name)))
        self.drift = number("drift", self.drift, 0)
        self.block = integer("block", self.block, 1, 2**11)
        self.tol = None if self.tol is None else number("tol", self.tol, 0, 1)
        block = 1 if self.method == "cores" else self.block
        if self.method != "tt" and (block, self.state_rank, self.tol) != (1, None, None):
            raise InputError(
                "block, state_rank and tol belong to method 'tt', and block to 'cores'"
            )
        if self.method == "cores" and self.block > LONG_BLOCK:
            caution(LONG_BLOCKS)


def rounds_covariance(structure: Structure, settings: Settings) -> bool:
    """Tell whether the filter is `tt` with a cap on its covariance that can bind."""
    modes = (structure.width,) * structure.degree
    if settings.rank is None:
        return settings.method == "tt" and math.prod(modes) > _EXACT_UP_TO
    return settings.method == "tt" and settings.rank < max(
        Shape.capped(modes, modes, UNCAPPED).ranks
    )


def online_emphasis(structure: Structure) -> Emphasis:
    """Return the one for signals of which nothing is known."""
    energy = math.log2(min(0.5, 1.5 / structure.degree))
    return Emphasis(energy, 0, energy)


def online_prior(structure: Structure) -> tuple[Array, float, float]:
    """Return a prior for signals of unit variance of which nothing else is known.

    That is the weights of the regressor, the variance, and a typical squared length of a row of C.
    """
    weights = structure.weights(online_emphasis(structure))
    return weights, _ONLINE_PRIOR, float(weights @ weights) ** structure.degree


def linear_rank(structure: Structure) -> int:
    """Return a dictionary's rank that has room for a linear path, or the most that is chosen."""
    return min(structure.width + _SPARE_ROWS, MOST_CHOSEN)


def online_rank(structure: Structure, settings: Settings) -> int:
    """Return the number of past regressors that a dictionary keeps without `fit`."""
    usual = (
        DEFAULT_RANK
        if is_short(structure, DEFAULT_RANK)
        else max(DEFAULT_RANK, linear_rank(structure))
    )
    return settings.rank or usual


def is_short(structure: Structure, rank: int) -> bool:
    """Tell whether a dictionary of this rank needs rows of its own for the linear terms."""
    return structure.degree > 1 and structure.monomials > rank and structure.width <= MOST_CHOSEN


def plan_for(
    structure: Structure, settings: Settings, noise: float, prior: float, rank: int, linear: bool
) -> Plan:
    """Compile the filter of one output's coefficients, with any room for the `linear` terms."""
    width, degree = structure.width, structure.degree
    # The prior that `fit` chooses must not change what drift means, unless it is a step size.
    own = settings.prior_var or rounds_covariance(structure, settings)
    drift = settings.drift * (prior if own else _ONLINE_PRIOR)
    if settings.method == "dictionary":
        variances = (noise, prior, drift)
        rank = min(rank + width, max(MOST_ROWS, rank)) if linear else rank
        contents, findings = laid_out(np.zeros(width), (width,), degree, variances, rank, 1)
        return Plan("dictionary", contents, findings)
    modes = (width,) * degree
    rows = kron(np.ones((settings.block, width)), *[np.ones((1, width))] * (degree - 1))
    model = Model(1, rows, drift, noise, P0=prior, modes=modes)
    if settings.method == "cores":
        return compile_untried(model, "cores", rank=settings.rank or _CORE_RANK)
    exact = not rounds_covariance(structure, settings)
    default_tol = 1e-13 if exact else _PAPER_TOL
    return compile_untried(
        model,
        "tt",
        rank=UNCAPPED if exact else settings.rank or _PAPER_RANK,
        state_rank=settings.state_rank or (UNCAPPED if exact else _PAPER_STATE_RANK),
        tol=default_tol if settings.tol is None else settings.tol,
        update="matrix",
        noise_share=0,  # It would slow the learning, and `fit` narrows the prior instead.
        observation_rank=settings.block,
    )
