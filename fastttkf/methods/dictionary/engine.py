"""Method `dictionary`: the prior minus a term of fixed rank, built from past rows of C."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, mode_sizes
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.methods.dictionary import kernels
from fastttkf.methods.dictionary.kernels import NOISE
from fastttkf.methods.dictionary.readout import Span
from fastttkf.model.conversion import as_train
from fastttkf.model.model import measurement_noise, observation
from fastttkf.model.operators import Operator
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import Engine, Layout
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer
from fastttkf.tt import access

MOST_ROWS = 2**14
MOST_VECTORS = 2**11
MOST_MODES = 128


class DictionaryLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        contents.choice("dtype", ("float64",))
        self.pieces = contents.array("pieces", (None,), np.int64)
        self.power = contents.integer("power", 1, MOST_MODES // max(len(self.pieces), 1))
        self.modes = mode_sizes("pieces", self.pieces) * self.power
        self.states = math.prod(self.modes)
        self.inputs = 0
        self.outputs = contents.integer("vectors", 1, MOST_VECTORS)
        self.rank = contents.integer("rank", 1, MOST_ROWS)
        self.row = contents.array("row", (sum(self.pieces.tolist()),))
        self.variances = contents.array("variances", (3,))
        _check_variances(self.variances)
        self.vigilance = Vigilance(contents)

    def engine(self) -> Engine:
        return DictionaryEngine(self)


def _check_variances(variances: Array) -> None:
    if variances.min() < 0:
        raise InputError("variances holds a negative number")


def row_factors(C: Operator, modes: tuple[int, ...]) -> Array:
    """Return the factors, end to end, of a C that is one Kronecker product of rows."""
    train = as_train("C", C, (1,) * len(modes), modes) if C.shape[0] == 1 else None
    if train is not None and max(train.ranks) > 1:
        train = train.round(tol=1e-12)
    if train is None or max(train.ranks) > 1:
        raise InputError(
            "method 'dictionary' needs a C that is one row, a Kronecker product of rows"
        )
    return np.concatenate([core.ravel() for core in train.cores])


def layout(contents: Contents) -> Layout:
    return DictionaryLayout(contents)


class DictionaryEngine(Engine):
    advice = "scale the signals down, so that their powers stay within floating point"

    def __init__(self, layout: DictionaryLayout) -> None:
        self._layout = layout
        size = layout.rank + 1
        vectors = layout.outputs
        self.book = book = kernels.Dictionary(
            layout.pieces,
            layout.power,
            rows=buffer((size, len(layout.row)), np.float64),
            gram_root=buffer((size, size), np.float64),
            root=buffer((size, size), np.float64),
            mean=buffer((vectors, size), np.float64),
            inverse_diagonal=buffer(size, np.float64),
            born=buffer(size, np.int64),
            counters=buffer(2, np.int64),
            variances=aligned(layout.variances, np.float64),
            forecast=buffer(vectors + 1, np.float64),
            work=buffer((4, size), np.float64),
        )
        self.y = buffer(vectors, np.float64)
        self.u = np.empty(0)
        row = layout.row.copy()
        kept = (
            "rows",
            "gram_root",
            "root",
            "mean",
            "inverse_diagonal",
            "born",
            "counters",
            "variances",
        )
        self.state = {name: getattr(book, name) for name in kept} | {"row": row}
        self.mean = access.following(lambda: Span(book).train(), vectors)
        self.monitor = layout.vigilance.monitor(self.y)
        innovation = buffer(vectors, np.float64)
        self.run = bind(kernels.step, book, self.monitor, row, self.y, innovation)

    def values(self, indices: Array) -> Array:
        span = Span(self.book)
        found = span.entries(indices).T @ span.weights()
        return found.reshape(indices.shape + ((len(self.y),) if len(self.y) > 1 else ()))

    def variance(self, indices: Array) -> Array:
        span = Span(self.book)
        variances = span.variance_along(span.entries(indices), np.ones(indices.size))
        return variances.reshape(indices.shape)

    def resume(self, state: Mapping[str, Array]) -> None:
        count, clock = checked_array(state, "counters", (2,), np.int64)
        if not (0 <= count <= self._layout.rank and 0 <= clock < 2**62):
            raise InputError("counters is out of range")
        super().resume(state)
        _check_variances(self.book.variances)
        if not self.book.gram_root.diagonal()[:count].all():
            raise InputError("gram_root is singular")

    def adopt(self, other: Engine) -> None:
        shapes = [{k: a.shape for k, a in engine.state.items()} for engine in (self, other)]
        if shapes[0] != shapes[1]:
            raise InputError(
                "only a filter of method 'dictionary' and the same rank can swap to one"
            )
        for name in self.state.keys() - {"row", "variances"}:
            self.state[name][...] = other.state[name]

    def retune(self, arrays: Mapping[str, Any]) -> None:
        if unknown := arrays.keys() - {"C", "R"}:
            raise InputError(
                f"method 'dictionary' retunes C and R, not {', '.join(sorted(unknown))}"
            )
        layout = self._layout
        row = self.state["row"]
        noise = self.book.variances[NOISE]
        if "C" in arrays:
            C = observation(arrays["C"], layout.states, f"the model has {layout.states} states")
            row = row_factors(C, layout.modes)
        if "R" in arrays:
            noise = measurement_noise(arrays["R"], 1).to_dense().item()
        self.state["row"][:], self.book.variances[NOISE] = row, noise
