"""Method `dense`: the exact time-varying filter."""

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.binding import bind
from fastttkf.methods.dense import kernels
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.packing import Matrices, buffer


class DenseLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = n, p, _ = contents.sizes()
        self.process_root = _root(contents, "Q_root", n)
        self.noise_root = _root(contents, "R_root", p)
        self.start_root = _root(contents, "P0_root", n)

    def engine(self) -> Engine:
        return DenseEngine(self)


def _root(contents: Contents, name: str, size: int) -> Array:
    """Return an upper-triangular root, or a diagonal one as a single row."""
    diagonal = np.ndim(contents.arrays.get(name, 0)) == 1
    return np.atleast_2d(contents.array(name, (size,) if diagonal else (size, size)))


def layout(contents: Contents) -> Layout:
    return DenseLayout(contents)


class DenseEngine(Engine):
    def __init__(self, layout: DenseLayout) -> None:
        n, p, dtype = layout.states, layout.outputs, layout.matrices.dtype
        self.system = system = layout.matrices.system()
        exact = kernels.Exact(
            layout.process_root,
            layout.noise_root,
            stack=buffer(max((n + p) ** 2 + n * p, 2 * n * n), dtype),
            draft=buffer((n + 1, n), dtype),
            innovation=buffer(p, dtype),
            seen=buffer(p, np.int64),
            work=buffer(65 * (n + p), dtype),
        )
        state, likelihood = buffer((n + 1, n), dtype), np.zeros(1)
        state[0] = layout.matrices.start
        state[1:] = (
            np.diag(layout.start_root[0]) if len(layout.start_root) == 1 else layout.start_root
        )
        self.y, self.u, self.mean = system.y, system.u, read_only(state[0])
        self.state = {"mean": state[0], "root": state[1:], "log_likelihood": likelihood}
        self.run = bind(kernels.step, system, exact, state, likelihood)

    def variance(self, indices: Array, updated: bool) -> Array:
        return np.asarray(np.square(self.state["root"][:, indices], dtype=np.float64).sum(axis=0))

    def covariance(self) -> Array:
        root = self.state["root"].astype(np.float64)
        return root.T @ root

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        if isinstance(other, DenseEngine):
            for name in ("root", "log_likelihood"):
                self.state[name][...] = other.state[name]
