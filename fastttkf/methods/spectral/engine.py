"""The checked plan of method `spectral`, and its buffers."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.methods.spectral import kernels
from fastttkf.model.operators import Operator
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import Matrices, aligned, buffer, pack

MOST_ITERATIONS = 10_000
_ROWS_AT_ONCE = 64
# What plans were made for that do not hold these settings. They must never change.
_UNSTATED = {"rim_threshold": 0.09, "rim_share": 0.3}


class SpectralLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = states, p, _ = contents.sizes()
        width = len(contents.array("basis", (None, None)))
        basis = contents.array("basis", (width, width))
        grid = (width, width)
        coefficients = contents.array("coefficients", (None,), np.float64)
        if len(coefficients) not in (1, 2) or len(coefficients) * basis.size != states:
            raise InputError(f"the basis and the coefficients do not make {states} states")
        transposed = contents.operator("Ct", states, p)
        rim_grid = grid if contents.array("rim", (None, width)).size else (0, width)
        rim = contents.array("rim", rim_grid).ravel()
        diagonals = contents.array("diagonals", (3, *grid), np.float64)
        process, passed, information = diagonals.reshape(3, -1)
        self.start = contents.array("start", (3, *grid), np.float64).reshape(3, -1)
        rim_spectrum = contents.array("rim_spectrum", rim_grid, np.float64).ravel()
        rim_signal = 0.0
        if rim.size:
            rim_signal = float(np.mean(rim.astype(np.float64) ** 2) * rim_spectrum @ information)
        self.model = kernels.Spectral(
            pack(transposed, contents.dtype),
            aligned(basis, contents.dtype),
            aligned(basis.T, contents.dtype),
            rim,
            rim_spectrum,
            _rim_weight(Contents(_UNSTATED | contents.settings, {}), rim, transposed),
            process,
            passed,
            information,
            np.append(coefficients, 0.0)[:2],
            contents.number("noise", 1e-30, 1e30),
            rim_signal,
            contents.integer("iterations", 1, MOST_ITERATIONS),
        )
        self.step_cost = self.model.iterations * (0.4 * width + 10) * states
        self.vigilance = Vigilance(contents)

    def engine(self) -> Engine:
        return SpectralEngine(self)


def layout(contents: Contents) -> Layout:
    return SpectralLayout(contents)


def _rim_weight(settings: Contents, rim: Array, transposed: Operator) -> float:
    """Return the share of the sensor's information that the preconditioner gives the rim."""
    seen = np.diff(transposed.to_sparse().indptr) > 0
    squares = rim[seen[: rim.size]].astype(np.float64) ** 2
    notable = squares[squares > settings.number("rim_threshold", 0, 1) * squares.max(initial=0)]
    return settings.number("rim_share", 0, 1) * float(notable.mean()) if notable.size else 0.0


class SpectralEngine(Engine):
    def __init__(self, layout: SpectralLayout) -> None:
        model, dtype, n = layout.model, layout.matrices.dtype, layout.model.basis.size
        self.system = layout.matrices.system(model.Ct)
        fields = (2 if model.rim.size else 1, n)
        solver = kernels.Solver(*(buffer(fields, dtype) for _ in kernels.Solver._fields))
        work = kernels.Buffers(
            correction=buffer(n, dtype),
            rim_phase=buffer(n, dtype),
            half_transformed=buffer(n, dtype),
            innovation=buffer(layout.outputs, dtype),
            slopes=buffer(layout.outputs, dtype),
            estimate=buffer(layout.states, dtype),
            phase=buffer(layout.states, dtype),
            variances=buffer((3, n), np.float64),
        )
        mean = aligned(layout.matrices.start, dtype)
        variances = aligned(layout.start, np.float64)
        self.y, self.u = self.system.y, self.system.u
        self.mean = read_only(mean)
        self.state = {"mean": mean, "variances": variances}
        self.monitor = monitor = layout.vigilance.monitor(self.y)
        self.run = bind(kernels.step, self.system, model, solver, work, monitor, mean, variances)
        self._basis = model.basis.astype(np.float64)
        self._squares = self._basis**2

    def variance(self, indices: Array) -> Array:
        own = self.state["variances"][[kernels.NOW, kernels.BEFORE]]
        grids = own.reshape(2, *self._squares.shape)
        return (self._squares.T @ grids @ self._squares).ravel()[indices]

    def project(self, C: Operator) -> tuple[Array, Array]:
        basis = self._basis
        now, cross, before = self.state["variances"][[kernels.NOW, kernels.CROSS, kernels.BEFORE]]
        sparse = C.to_sparse()
        variances = []
        for first in range(0, C.shape[0], _ROWS_AT_ONCE):
            rows = sparse[first : first + _ROWS_AT_ONCE].toarray()
            waves = (basis @ rows.reshape(-1, *basis.shape) @ basis.T).reshape(len(rows), -1)
            present, past = waves[:, : basis.size], waves[:, basis.size :]
            variances.append(present**2 @ now)
            if past.size:
                variances[-1] += 2 * (present * past) @ cross + past**2 @ before
        return C @ self.mean.astype(np.float64), np.concatenate(variances)

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        variances = self.state["variances"]
        if isinstance(other, SpectralEngine) and other.state["variances"].shape == variances.shape:
            variances[...] = other.state["variances"]
