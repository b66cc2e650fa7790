"""Method `spectral`: a covariance that is diagonal in a Kronecker basis, updated at every step."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.methods.spectral import kernels as spectral
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.packing import Matrices, aligned, buffer, pack

MOST_ITERATIONS = 10_000


class SpectralLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = states, p, _ = contents.sizes()
        width = len(contents.array("basis", (None, None)))
        basis, grid = contents.array("basis", (width, width)), (width, width)
        coefficients = contents.array("coefficients", (None,), np.float64)
        if len(coefficients) not in (1, 2) or len(coefficients) * basis.size != states:
            raise InputError(f"the basis and the coefficients do not make {states} states")
        self.coefficients = np.append(coefficients, 0.0)[:2]
        self.bases = aligned(np.stack([basis, basis.T]), contents.dtype)
        transposed = contents.operator("Ct", states, p)
        self.Ct = pack(transposed, contents.dtype)
        self.start = contents.array("start", (3, *grid), np.float64).reshape(3, -1)
        self.diagonals = contents.array("diagonals", (3, *grid), np.float64).reshape(3, -1)
        rim = grid if contents.array("rim", (None, width)).size else (0, width)
        self.rim = contents.array("rim", rim).ravel()
        self.rim_spectrum = contents.array("rim_spectrum", rim, np.float64).ravel()
        self.noise = contents.number("noise", 1e-30, 1e30)
        self.iterations = contents.integer("iterations", 1, MOST_ITERATIONS)

        seen = np.diff(transposed.to_sparse().indptr) > 0
        squares = self.rim[seen[: self.rim.size]].astype(np.float64) ** 2
        # Where the rim is wide the sensor pins it down, but that is a small part of the grid.
        notable = squares[squares > 0.09 * squares.max(initial=0)]
        self.rim_weight = 0.3 * float(notable.mean()) if notable.size else 0.0

    def engine(self) -> Engine:
        return SpectralEngine(self)


class SpectralEngine(Engine):
    def __init__(self, layout: SpectralLayout) -> None:
        dtype, n = layout.matrices.dtype, layout.start.shape[1]
        self.system = layout.matrices.system(layout.Ct)
        model = spectral.Spectral(
            layout.Ct,
            layout.bases,
            layout.rim,
            layout.rim_spectrum,
            layout.rim_weight,
            layout.diagonals,
            layout.coefficients,
            layout.noise,
            layout.iterations,
            fields=buffer((spectral.FIELDS, 2 if layout.rim.size else 1, n), dtype),
            grids=buffer((3, n), dtype),
            slopes=buffer(layout.outputs, dtype),
            drafts=buffer((2, layout.states), dtype),
            draft_variances=buffer((3, n), np.float64),
        )
        mean, variances = aligned(layout.matrices.start, dtype), aligned(layout.start, np.float64)
        self.y, self.u, self.mean = self.system.y, self.system.u, read_only(mean)
        self.state = {"mean": mean, "variances": variances}
        self.run = bind(spectral.step, self.system, model, mean, variances)
        self._squares = layout.bases[0].astype(np.float64) ** 2

    def variance(self, indices: Array, updated: bool) -> Array:
        grids = self.state["variances"][::2].reshape(2, *self._squares.shape)
        return (self._squares.T @ grids @ self._squares).ravel()[indices]

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        variances = self.state["variances"]
        if isinstance(other, SpectralEngine) and other.state["variances"].shape == variances.shape:
            variances[...] = other.state["variances"]
