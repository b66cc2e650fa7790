"""The parts of a controller as its designer gives them, and the plan that they make."""

from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix, is_sparse
from fastttkf.methods.controller.delay_line import finite_limit
from fastttkf.methods.controller.guard import LEVELS, Guard
from fastttkf.model.operators import Sparse
from fastttkf.model.storage import encode
from fastttkf.runtime.contents import Contents

# A missing slope is held, and pulled slowly toward what the mirror cancels. Pulled faster, a region
# without light would feed on its own predictions and ring.
_GAP_PULL = 0.1
_FADING = 0.95


class Bank(NamedTuple):
    """The filters z ← transition @ z + inflow · s that are run on each signal s."""

    transition: Array
    inflow: Array
    filled: Array  # the share of each that the first frame sets

    @classmethod
    def of(cls, poles: tuple[float, ...], lags: int = 0) -> "Bank":
        """Return leaky averages, the first of them s itself, after which come its last values."""
        transition = np.diag([*poles, *[0.0] * lags])
        for k in range(len(poles), len(poles) + lags):
            transition[k, k - 1 if k > len(poles) else 0] = 1
        inflow = np.pad(1 - np.array(poles), (0, lags))
        # A very slow average would remember the first frame's noise for too long.
        return cls(transition, inflow, (transition.diagonal() < 0.99).astype(float))

    def run(self, signals: Array, resting: Array) -> Array:
        """Return the fields of (signals, frames), as (signals, fields, frames)."""
        fields = np.empty((len(signals), len(self.inflow), signals.shape[1]))
        for j, pole in enumerate(self.transition.diagonal()):
            first = self.filled[j] * signals[:, :1] + (1 - self.filled[j]) * resting[:, None]
            if self.inflow[j]:
                fields[:, j] = scipy.signal.lfilter(
                    [1 - pole], [1, -pole], signals, zi=pole * first
                )[0]
            else:
                fields[:, j] = np.hstack([first, fields[:, self.transition[j].argmax(), :-1]])
        return fields


class Layered(NamedTuple):
    """The settings and the arrays of `laws.LayeredLaw`."""

    settings: dict[str, float]
    arrays: dict[str, Array | SparseMatrix]
    #: By which it takes the mirror's share out of the slopes: that of its own model of the sensor.
    interaction: SparseMatrix
    lines: "Lines | None" = None


class Lines(NamedTuple):
    """The matrices of kernels.Resonators."""

    transition: Array
    inflow: Array
    outflow: Array
    filled: Array


class Mapped(NamedTuple):
    """A linear map of running averages."""

    front: Array | None
    bank: Bank
    resting: Array
    map: Array | SparseMatrix  # (commands, fields · signals)
    basis: Array | None = None  # (commands, signals), if the map gives signals instead
    lines: Lines | None = None


#: A bold law, from open-loop slopes to commands.
Design = Mapped | Layered


class Cautious(NamedTuple):
    """An integrator: commands ← leak · commands + solve(residual)."""

    leak: float
    solve: dict[str, Array | SparseMatrix]  # the matrices of averages.Solve

    def in_units(self, units: Array) -> "Cautious":
        """Return the same integrator for commands that are its own times `units`."""
        last = ("fine", "up") if "fine" in self.solve else ("back",)
        forth = scipy.sparse.diags_array(units)
        solve = self.solve | {name: forth @ self.solve[name] for name in last}
        if "normal" in solve:
            solve["normal"] = forth @ solve["normal"] @ scipy.sparse.diags_array(1 / units)
        return self._replace(solve=solve)


class Setting(NamedTuple):
    """The bench that a law runs on, with the entries of mirror.Mirror."""

    interaction: Array | SparseMatrix
    reference: Array
    delay: float
    lag: float = 0.0
    told: float | None = None
    flat: Array | float = 0.0
    low: Array | float = -np.inf
    high: Array | float = np.inf
    runaway: Array | float = np.inf


def in_units(design: Design, units: Array) -> Design:
    """Return the same law for commands that are its own times `units`."""
    forth = scipy.sparse.diags_array(units)
    lines = design.lines and design.lines._replace(outflow=design.lines.outflow * units)
    if isinstance(design, Layered):
        factors = np.array([1 / units, units])[:, None]
        changed = {"fit": forth @ design.arrays["fit"], "trade": design.arrays["trade"] * factors}
        interaction = design.interaction @ scipy.sparse.diags_array(1 / units)
        return Layered(design.settings, design.arrays | changed, interaction, lines)
    if design.basis is None:
        return design._replace(map=forth @ design.map, lines=lines)
    return design._replace(basis=forth @ design.basis, lines=lines)


def laid_out(
    setting: Setting, design: Design, guarding: tuple[Guard, Cautious] | None = None
) -> Contents:
    """Return the contents of a `controller` plan."""
    p, m = setting.interaction.shape
    settings = {"states": m, "outputs": p, "inputs": m, "dtype": "float32", "delay": setting.delay}
    settings |= {"lag": setting.lag, "told_delay": setting.told or setting.delay}
    settings |= {"gap_pull": _GAP_PULL, "fading": _FADING}
    lines = design.lines or Lines(*(np.empty((0, size)) for size in (0, p, m, p)))
    parts = {"interaction": setting.interaction, "reference": setting.reference}
    if isinstance(design, Layered):
        settings |= design.settings
        parts |= design.arrays | {"interaction": design.interaction}
    else:
        parts |= {name: getattr(design, name) for name in ("front", "basis", "resting", "map")}
        parts |= design.bank._asdict()
    parts |= {f"line_{name}": a for name, a in lines._asdict().items()}
    bounds = {"flat": setting.flat, "low": setting.low, "limit": setting.high}
    for name, bound in (bounds | {"runaway": setting.runaway}).items():
        parts[name] = finite_limit(np.broadcast_to(bound, m), np.float32)
    if guarding is not None:
        guard, cautious = guarding
        settings |= {f"guard_{name}": getattr(guard, name) for name in LEVELS}
        settings["leak"] = cautious.leak
        parts |= {f"guard_{name}": getattr(guard, name) for name in ("weights", "centre", "reach")}
        parts |= {f"integrator_{name}": matrix for name, matrix in cautious.solve.items()}
    arrays: dict[str, Array] = {}
    for name, part in parts.items():
        if is_sparse(part):
            arrays |= encode(name, Sparse(part), np.float32)
        elif part is not None:
            arrays[name] = np.asarray(part, np.int64 if name == "layers" else np.float32, "C")
    return Contents(settings, arrays)
