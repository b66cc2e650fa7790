"""Compiling a fixed gain: solve the Riccati equation, compress, and check the loop."""

import math
from typing import Any

import numpy as np

from fastttkf.checks import Array, counted, number
from fastttkf.errors import caution
from fastttkf.host import require_memory
from fastttkf.methods.common import basic_settings, dense_start, system
from fastttkf.methods.steady import riccati
from fastttkf.methods.steady.compression import Candidate, compress
from fastttkf.methods.steady.fit import quantise
from fastttkf.methods.steady.loop import spectral_radius, steady_statistics
from fastttkf.methods.steady.sampled import compiler as sampled
from fastttkf.model.model import Model
from fastttkf.model.storage import encode, encode_cores
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

RICCATI_UP_TO = 12_000  # states, where the Riccati equation takes about 8 GB
_ROUNDING = 1e-9  # an excess error that counts as none


def suits(model: Model, request: Request) -> str | None:
    if sampled.recognise(model):
        return "C selects points of a grid, whose gain is one sparse solve and a blur"
    if model.states > RICCATI_UP_TO:
        return None
    states = counted(model.states, "state")
    return f"a fixed gain is the fastest filter for {states} that do not change their law"


def build(model: Model, request: Request, *, excess: float = 0.03) -> tuple[Contents, Findings]:
    """Return a `steady` plan whose error is at most 1 + excess times the dense gain's."""
    n, p = model.states, model.outputs
    excess = number("excess", excess, 0)
    if grid := sampled.recognise(model):
        contents, findings = sampled.lay_out(grid, dense_start(model, request.dtype), excess)
        if not findings.get("expected_excess_error", math.inf) <= max(excess, _ROUNDING):
            caution(f"this plan does not keep to excess={excess:g}: its gain is {findings['gain']}")
        contents.settings |= basic_settings(model, request.dtype)
        return contents, findings
    advice = "use method 'spectral' for adaptive optics, and 'tt' otherwise"
    square = 0 if riccati.back_projection(model) and p > n // 2 else 3 * p * p
    require_memory("method 'steady'", 8 * (6 * n * n + 2 * n * p + square), advice)
    steady = riccati.solve(model, request.progress)
    candidate, verdict = compress(
        model, steady.gain, lambda: steady_statistics(model, steady.prior), request, excess
    )
    contents, findings = fixed_gain(model, request, steady.gain, candidate, verdict)
    if not findings["spectral_radius"] < 1 - 1e-13:
        raise riccati.no_steady_state()
    variances = np.maximum(steady.prior.diagonal(), 0), steady.posterior_variance
    contents.arrays["variances"] = np.stack(variances)
    return contents, findings | {"riccati_steps": steady.steps}


def fixed_gain(
    model: Model, request: Request, gain: Array, candidate: Candidate | None, verdict: str
) -> tuple[Contents, Findings]:
    """Lay out a gain, or its compressed candidate if there is one."""
    contents, dtype = system(model, request.dtype), request.dtype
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
    left, right = np.empty((0, model.states), np.int8), np.empty((0, model.outputs), np.int16)
    return {"left": left, "right": right, "scales": np.empty(0, dtype)}
