"""Compiling the spectral filter: its diagonals, and the length of its inner solve."""

import math

import numpy as np

from fastttkf.checks import counted, integer
from fastttkf.errors import InputError
from fastttkf.methods.common import system
from fastttkf.methods.spectral.engine import MOST_ITERATIONS
from fastttkf.model.model import Model
from fastttkf.model.operators import Diagonal
from fastttkf.model.storage import encode
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Findings, Request

# The iterations after which the error stops falling, up to a signal-to-noise ratio of _QUIET dB.
# The quieter the sensor, the more digits of the solve show in the result.
_CALM_ITERATIONS, _WINDY_ITERATIONS, _MOST_CHOSEN = 6.0, 10.0, 120.0
_QUIET = 20
_PER_DECIBEL = 1.6
# The rim counts where its variance is above this share of its peak. The sensor pins it down there,
# but that is a small part of the grid, so the preconditioner takes only a share of that.
_RIM_THRESHOLD, _RIM_SHARE = 0.09, 0.3


def suits(model: Model, request: Request) -> str | None:
    return f"{counted(model.states, 'state')} are too many for a dense covariance"


def remedy(model: Model, settles: bool) -> str:
    return "give up speed with more iterations, or with method 'steady' and excess=0"


def build(
    model: Model, request: Request, *, iterations: int | None = None
) -> tuple[Contents, Findings]:
    """Return the contents of a `spectral` plan."""
    hints = model.hints
    if hints.spectrum is None or not isinstance(model.R, Diagonal):
        raise InputError("method 'spectral' needs an adaptive-optics model; see fastttkf.ao.model")
    contents = system(model, request.dtype)
    dtype = request.dtype
    spectrum = hints.spectrum()
    width = len(spectrum.basis)
    rim, rim_spectrum = spectrum.inflow or (np.empty((0, width)), np.empty((0, width)))
    contents.arrays |= encode("Ct", model.C.T, dtype) | {
        "basis": spectrum.basis.astype(dtype),
        "rim": rim.astype(dtype),
        "rim_spectrum": rim_spectrum,
        "start": spectrum.start,
        "diagonals": np.stack([spectrum.process, spectrum.passed, spectrum.information]),
        "coefficients": np.array(spectrum.coefficients),
    }
    # The model itself, from which retune compiles the next plan.
    contents.arrays |= {f"model/{key}": value for key, value in (hints.description or {}).items()}
    if iterations is None:
        count = _WINDY_ITERATIONS if spectrum.inflow else _CALM_ITERATIONS
        count += _PER_DECIBEL * max(spectrum.snr - _QUIET, 0)
        count = min(count, _MOST_CHOSEN)
    else:
        count = integer("iterations", iterations, 1, MOST_ITERATIONS)
    contents.settings |= {
        "iterations": math.ceil(count),
        "fixed_iterations": iterations is not None,
        "rim_threshold": _RIM_THRESHOLD,
        "rim_share": _RIM_SHARE,
        "noise": float(model.R.values),
    }
    return contents, {
        "covariance": "diagonal in the two-dimensional cosine basis",
        "signal_to_noise_db": round(spectrum.snr, 1),
        "iterations": math.ceil(count),
    }
