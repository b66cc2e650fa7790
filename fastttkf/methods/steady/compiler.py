"""Compiling a fixed gain: solve the Riccati equation, compress, and check the loop."""

import math
from typing import Any

import numpy as np

from fastttkf.checks import Array, counted, integer, number
from fastttkf.methods.common import basic_settings, dense_start, system
from fastttkf.methods.steady import chandrasekhar, gap_memory, solution
from fastttkf.methods.steady.closed_loop import spectral_radius
from fastttkf.methods.steady.compression import Candidate, compress
from fastttkf.methods.steady.fit import quantise
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.methods.steady.solution import RICCATI_UP_TO
from fastttkf.model.model import Model
from fastttkf.model.operators import Formula
from fastttkf.model.storage import encode, encode_cores
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

_LARGEST, _LARGEST_GAIN = 10**6, 2**26  # states, and entries, that `auto` gives a fixed gain
_LONGEST_STEP = 2**35  # states · outputs², the work of one step of Chandrasekhar's recursion
_ROUNDING = 1e-9  # an excess error that counts as none
_SLOW = 0.995  # as a spectral radius
_FEW_OUTPUTS = 128  # whose gaps are followed, however small the rest of the plan is


def suits(model: Model, request: Request) -> str | None:
    n = model.states
    if sampled.recognise(model):
        return "C selects points of a grid, whose gain is one sparse solve and a blur"
    p = model.outputs
    fits = n <= _LARGEST and n * p <= _LARGEST_GAIN and n * p * p <= _LONGEST_STEP
    affordable = fits and not request.state_rank
    if n > RICCATI_UP_TO and not (affordable and chandrasekhar.applies(model)):
        return None
    return (
        f"a fixed gain is the fastest filter for {counted(n, 'state')} that do not change their law"
    )


def build(
    model: Model, request: Request, *, excess: float = 0.03, gap_rank: int | None = None
) -> tuple[Contents, Findings]:
    """Return a `steady` plan whose error is at most 1 + excess times the dense gain's."""
    excess = number("excess", excess, 0)
    if gap_rank is not None:
        gap_rank = integer("gap_rank", gap_rank, 0, gap_memory.MOST_RANK)
        integer("with gap_rank, the number of outputs", model.outputs, 1, gap_memory.MOST_OUTPUTS)
    grid = sampled.recognise(model) if gap_rank is None else None
    if grid:
        return _sampled(model, request, grid, excess)
    return _general(model, request, excess, gap_rank)


def remedy(model: Model, settles: bool) -> str:
    if settles:
        return (
            "a fixed gain starts from its steady state and does not use P0, so discard its first "
            "estimates, or give up speed with method 'dense'"
        )
    return (
        "give up speed with method 'dense', or if the gain is compressed or in float32, with "
        "excess=0 or dtype float64; a fixed gain may also be slow to forget P0, which it ignores"
    )


def _sampled(
    model: Model, request: Request, grid: sampled.Grid, excess: float
) -> tuple[Contents, Findings]:
    contents, findings = sampled.lay_out(grid, dense_start(model, request.dtype), excess)
    if not findings.get("expected_excess_error", math.inf) <= max(excess, _ROUNDING):
        request.caution(
            f"this plan does not keep to excess={excess:g}: its gain is {findings['gain']}"
        )
    contents.settings |= basic_settings(model, request.dtype)
    return contents, findings


def from_solution(
    model: Model, request: Request, found: solution.Solution, excess: float
) -> tuple[Contents, Findings]:
    """Lay out a steady state's gain, compressed if that pays, with the variances that it leaves."""
    candidate, verdict = compress(model, found.gain, found.statistics, request, excess)
    contents, findings = fixed_gain(model, request, found.gain, candidate, verdict)
    if findings["spectral_radius"] > _SLOW and not candidate and not model.hints.focus:
        # The power method cannot tell a slow loop from one that never forgets.
        gain = found.gain.__matmul__
        size = solution.DENSE_UP_TO
        findings["spectral_radius"] = spectral_radius(model, gain, 4000, size)
    solution.require_stable(findings["spectral_radius"])
    contents.arrays["variances"] = found.variances() + (
        candidate.losses.variances if candidate else 0
    )
    deviations = np.sqrt(found.innovation_variances())
    weights = 1 / np.where(deviations > 0, deviations, 1.0)
    contents.arrays["innovation_weights"] = weights.astype(request.dtype)
    contents.settings["slack_fading"] = findings["spectral_radius"] ** 2
    if found.narrow and not candidate:
        contents.settings["narrow_gain"] = True
    contents.settings["wary_of_gaps"] = not model.hints.fixed_pace
    return contents, findings | found.findings | {"gaps": "give no innovation"}


def _general(
    model: Model, request: Request, excess: float, gap_rank: int | None
) -> tuple[Contents, Findings]:
    found = solution.solve(model, request)
    contents, findings = from_solution(model, request, found, excess)
    compressed = bool(findings["ranks"])
    n, p, fixed_pace = model.states, model.outputs, model.hints.fixed_pace
    # S must not be most of a plan that was compressed to be small.
    light = p <= _FEW_OUTPUTS or (p <= gap_memory.MOST_OUTPUTS and (not compressed or 8 * p <= n))
    if gap_rank is None and (fixed_pace or not light):
        return contents, findings
    del contents.settings["wary_of_gaps"]
    rank = min(n, 256, max(32, min(4 * p, 2**22 // n))) if gap_rank is None else min(gap_rank, n)
    contents.settings |= {"gap_rank": rank, "gap_fading": findings["spectral_radius"] ** 2}
    contents.arrays["precision"] = solution.precision(found.innovations())
    if not isinstance(model.Q, Formula):  # For the smoother.
        contents.arrays |= encode("Q", model.Q, request.dtype) | encode("R", model.R, request.dtype)
    return contents, findings | {"gaps": f"are followed at rank {rank}"}


def fixed_gain(
    model: Model, request: Request, gain: Array, candidate: Candidate | None, verdict: str
) -> tuple[Contents, Findings]:
    """Lay out a gain, or its compressed candidate if there is one."""
    contents = system(model, request.dtype)
    dtype = request.dtype
    arrays = contents.arrays
    findings: Findings = {"gain": verdict, "ranks": [], "low_rank_terms": 0}
    if candidate is None:
        arrays |= {"gain": gain.astype(dtype, order="C")} | without_low_rank(model, dtype)
        steps = min(1000, max(60, 2**31 // gain.size))
        radius = spectral_radius(model, lambda v: gain @ v.astype(gain.dtype), steps)
        findings |= {"expected_excess_error": 0.0, "spectral_radius": radius}
    else:
        parts = candidate.gain
        arrays |= encode("front", parts.front, dtype) | encode_cores("gain", parts.cores, dtype)
        arrays["left"], arrays["right"], scales = quantise(parts.left, parts.right)
        arrays["scales"] = scales.astype(dtype)
        for k, core in enumerate(parts.banded):
            arrays |= {f"gain_{name}{k}": a.astype(dtype) for name, a in core._asdict().items()}
        if parts.banded:
            findings["band_reach"], findings["cosines"] = parts.banded[0].sizes
        contents.settings["one_unit"] = model.hints.one_unit
        findings |= {"ranks": parts.ranks, "low_rank_terms": len(scales)} | candidate.findings()
    return contents, findings | {"dense_gain_bytes": gain.size * dtype.itemsize}


def without_low_rank(model: Model, dtype: np.dtype[Any]) -> dict[str, Array]:
    """Return the arrays of a low-rank term that has no terms."""
    left = np.empty((0, model.states), np.int8)
    right = np.empty((0, model.outputs), np.int16)
    return {"left": left, "right": right, "scales": np.empty(0, dtype)}
