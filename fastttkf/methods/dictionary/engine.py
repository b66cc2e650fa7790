"""Method `dictionary`: the prior minus a term of fixed rank, built from past rows of C."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, mode_sizes
from fastttkf.errors import InputError
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.exchange import bind_exchange, storing
from fastttkf.methods.dictionary import kernels, span
from fastttkf.methods.dictionary.atoms.engine import AtomLayout
from fastttkf.methods.dictionary.kernels import NOISE
from fastttkf.methods.dictionary.readout import RowSpan, read_mean
from fastttkf.model.operators import Operator
from fastttkf.model.rows import batches, kronecker_pieces
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Intake, Layout, new_sensors
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer
from fastttkf.tt import access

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
        self.rank = contents.integer("rank", 1, span.MOST_ROWS)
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
    return np.hstack(kronecker_pieces(C, modes, "dictionary"))[0]


def layout(contents: Contents) -> Layout:
    return AtomLayout(contents) if "terms" in contents.arrays else DictionaryLayout(contents)


class DictionaryEngine(Engine):
    advice = "scale the signals down, so that their powers stay within floating point"

    def __init__(self, layout: DictionaryLayout) -> None:
        self._layout = layout
        size = layout.rank + 1
        self.vectors = vectors = layout.outputs
        basis, self.state = span.empty_basis(size, vectors)
        self.book = book = kernels.Dictionary(
            layout.pieces,
            layout.power,
            rows=buffer((size, len(layout.row)), np.float64),
            born=buffer(size, np.int64),
            variances=aligned(layout.variances, np.float64),
            basis=basis,
        )
        self.y = buffer(vectors, np.float64)
        self.u = np.empty(0)
        row = layout.row.copy()
        self.state |= {
            "rows": book.rows,
            "born": book.born,
            "variances": book.variances,
            "row": row,
        }
        self.mean = access.following(lambda: RowSpan(book).train(), vectors)
        self.monitor = layout.vigilance.monitor(self.y)
        innovation = buffer(vectors, np.float64)
        self.run = bind(kernels.step, book, self.monitor, row, self.y, innovation)

    def reader(self) -> Call:
        return bind_exchange(read_mean, self.book, np.zeros((2, len(self.book.rows))))

    def intake(self) -> Intake:
        return Intake.of_pieces(storing(self.state["row"]), 1, self._layout.pieces.tolist())

    def whole_mean(self) -> Array:
        return self.values(np.arange(self._layout.states))

    def variance(self, indices: Array) -> Array:
        rows = RowSpan(self.book)
        return rows.variances(rows.entries(indices), np.ones(indices.size)).reshape(indices.shape)

    def project(self, C: Operator) -> tuple[Array, Array]:
        kept = RowSpan(self.book)
        parts = [
            (rows.with_products([factor.T for factor in kept.factors]), rows.lengths())
            for rows in batches(C, self._layout.modes)
        ]
        inner, lengths = map(np.concatenate, zip(*parts, strict=True))
        means = inner @ kept.weights()
        return means if len(self.y) > 1 else means[:, 0], kept.variances(inner.T, lengths)

    def resume(self, state: Mapping[str, Array]) -> None:
        super().resume(state)
        span.check(self.book.basis, self._layout.rank)
        _check_variances(self.book.variances)

    def adopt(self, other: Engine) -> None:
        shapes = [{k: a.shape for k, a in engine.state.items()} for engine in (self, other)]
        if shapes[0] != shapes[1]:
            raise InputError(
                "only a filter of method 'dictionary' and the same rank can swap to one"
            )
        for name in self.state.keys() - {"row", "variances"}:
            self.state[name][...] = other.state[name]

    def retune(self, arrays: Mapping[str, Any]) -> None:
        C, R = new_sensors("dictionary", arrays, self._layout.states, 1)
        if C is not None:
            self.state["row"][:] = row_factors(C, self._layout.modes)
        if R is not None:
            self.book.variances[NOISE] = R.to_dense().item()
