"""Method `dense`: the exact time-varying filter."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.kernels.copying import copier
from fastttkf.kernels.system import System
from fastttkf.methods.batches import Batched
from fastttkf.methods.dense import kernels, retuning
from fastttkf.methods.dense.retuning import Drafts
from fastttkf.model.covariance import root_entries
from fastttkf.model.model import replacement
from fastttkf.model.operators import Dense
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.packing import Matrices, buffer, pack

# A diagonal Q or R up to this size gets the room of a full one when it is first retuned.
_ROOMY_UP_TO = 512


class DenseLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = n, p, q = contents.sizes()
        sizes = {"Q": n, "R": p, "P0": n}
        self.roots = {
            name: _root(contents.arrays, name, sizes[name], contents.dtype) for name in sizes
        }
        shapes = {"A": (n, n), "B": (n, q), "C": (p, n), "D": (p, q), "Q": (n, n), "R": (p, p)}
        #: Of the matrices that `retune` can replace.
        self.shapes = {name: shape for name, shape in shapes.items() if all(shape)}

    def engine(self) -> Engine:
        return DenseEngine(self)


def _root(arrays: Mapping[str, Array], name: str, size: int, dtype: np.dtype[Any]) -> Array:
    """Return an upper-triangular root, or a diagonal one as a vector."""
    diagonal = np.ndim(arrays.get(f"{name}_root", 0)) == 1
    return checked_array(arrays, f"{name}_root", (size,) if diagonal else (size, size), dtype)


def layout(contents: Contents) -> Layout:
    return DenseLayout(contents)


class DenseEngine(Engine):
    """It shares its plan's matrices. One that is retuned becomes its own, and part of its state."""

    system: System

    def __init__(self, layout: DenseLayout) -> None:
        self._layout = layout
        n = layout.states
        self._dtype = layout.matrices.dtype
        self.system = layout.matrices.system()
        self._roots = {
            name: kernels.Root(layout.roots[name].ravel(), np.array([layout.roots[name].ndim - 1]))
            for name in "QR"
        }
        self._estimate = buffer((n + 1, n), self._dtype)
        start = layout.roots["P0"]
        mean, root = self._estimate[0], self._estimate[1:]
        mean[:] = layout.matrices.start
        root[:] = np.diag(start) if start.ndim == 1 else start
        self.y, self.u = self.system.y, self.system.u
        self.mean = read_only(mean)
        self.state = {"mean": mean, "root": root, "log_likelihood": np.zeros(1)}
        #: For each retuned matrix, its bit for `retuning.accept` and the short way to its draft.
        self._copiers: dict[str, tuple[int, Callable[[object], bool]]] = {}
        self._drafts = Drafts(*[np.empty((0, 0), self._dtype)] * len(Drafts._fields))
        self._bind()

    def _bind(self) -> None:
        n, p = len(self.mean), len(self.y)
        dtype = self._dtype
        noise = self._roots["R"]
        block = kernels.block_size(n)
        together = min(p, block) if noise.values.size == p else p
        exact = kernels.Exact(
            self._roots["Q"],
            noise,
            block,
            stack=buffer(max((n + together) ** 2, 2 * n * n), dtype),
            products=buffer((n, p), dtype),
            chosen=buffer((n + 1) * together, dtype),
            white=buffer((n + 1, n), dtype),
            draft=buffer((n + 1, n), dtype),
            innovation=buffer(p, dtype),
            seen=buffer(p, np.int64),
            work=buffer(65 * (n + together), dtype),
        )
        #: What the last update found: z, and then the rows of T (kernels.py).
        self.white = exact.white
        likelihood = self.state["log_likelihood"]
        self.run = bind(kernels.step, self.system, exact, self._estimate, likelihood)
        if self._copiers:
            self._accept = bind(retuning.accept, self._drafts, self.system, exact)

    def variance(self, indices: Array, updated: bool) -> Array:
        return np.asarray(np.square(self.state["root"][:, indices], dtype=np.float64).sum(axis=0))

    def covariance(self) -> Array:
        root = self.state["root"].astype(np.float64)
        return root.T @ root

    def prediction_rows(self) -> Array:
        """Return the root of Q above U Aᵀ: the rows that a prediction makes triangular."""
        values, full = self._roots["Q"]
        root = self.state["root"]
        n = len(self.mean)
        noise = values.reshape(n, n) if full[0] else np.diag(values[:n])
        return np.vstack([noise, Batched(self.system.A)(root)], dtype=np.float64)

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        if isinstance(other, DenseEngine):
            for name in ("root", "log_likelihood"):
                self.state[name][...] = other.state[name]

    def resume(self, state: Mapping[str, Array]) -> None:
        for name, shape in self._layout.shapes.items():
            if name in state:
                self._replace(name, checked_array(state, name, shape, self._dtype))
            elif f"{name}_root" in state:
                self._replace(name, _root(state, name, shape[0], self._dtype))
                full = checked_array(state, f"{name}_full", (1,), np.int64)
                if full[0] and state[f"{name}_root"].ndim == 1:
                    raise InputError(f"{name}_root is a diagonal, and {name}_full denies it")
        super().resume(state)

    def retune(self, arrays: Mapping[str, Any]) -> None:
        given = 0
        for name, value in arrays.items():
            short = self._copiers.get(name)
            if short is None or not short[1](value):
                break
            given |= short[0]
        else:
            if not given or self._accept(given):
                return
        checked = {name: self._checked(name, value) for name, value in arrays.items()}
        for name, entries in checked.items():
            self._replace(name, entries)

    def _checked(self, name: str, value: Any) -> Array:
        """Return a new matrix as an array, or a new covariance as its root."""
        shapes = self._layout.shapes
        if name not in shapes:
            raise InputError(f"this filter retunes {', '.join(shapes)}, not {name}")
        operator = replacement(name, value, shapes[name])
        with np.errstate(over="ignore"):
            entries = root_entries(operator) if name in self._roots else operator.to_dense()
            return checked_array(
                {name: entries.astype(self._dtype)}, name, entries.shape, self._dtype
            )

    def _replace(self, name: str, entries: Array) -> None:
        shape = self._layout.shapes[name]
        roomy = entries.ndim == 2 or shape[0] <= _ROOMY_UP_TO
        key = f"{name}_root" if name in self._roots else name
        if key not in self.state or (roomy and name not in self._copiers):
            self._own(name, key, shape if roomy else shape[:1])
        self.state[key].reshape(-1)[: entries.size] = entries.ravel()
        if name in self._roots:
            self._roots[name].full[0] = entries.ndim == 2

    def _own(self, name: str, key: str, shape: tuple[int, ...]) -> None:
        """Give a matrix memory of its own."""
        self.state[key] = values = buffer(shape, self._dtype)
        if name in self._roots:
            self.state[f"{name}_full"] = full = np.zeros(1, np.int64)
            self._roots[name] = kernels.Root(values.reshape(-1), full)
        else:
            own: dict[str, Any] = {name: pack(Dense(values), self._dtype)}
            self.system = self.system._replace(**own)
        if len(shape) == 2:
            draft = buffer(shape, self._dtype)
            self._drafts = self._drafts._replace(**{name: draft})
            self._copiers[name] = 1 << Drafts._fields.index(name), copier(draft)
        self._bind()
