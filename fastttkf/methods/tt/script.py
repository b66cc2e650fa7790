"""The Kalman recursion of method `tt`, written as a program of roundings."""

import math
from typing import Any

import numpy as np

from fastttkf.checks import MAX_DENSE, mode_sizes
from fastttkf.errors import InputError
from fastttkf.host import require_memory
from fastttkf.kernels import factor
from fastttkf.methods.tt.kernels import Recursion
from fastttkf.methods.tt.positivity import UNSHRUNK, Correction, Guard, Rounded, Shrinking
from fastttkf.methods.tt.program import Program, Term
from fastttkf.model import storage
from fastttkf.model.conversion import identity
from fastttkf.runtime.contents import Contents
from fastttkf.tt import TTMatrix, access, rounding, sizes
from fastttkf.tt.sizes import UNCAPPED, Needs, Shape, in_first_core
from fastttkf.tt.terms import NONE

FORMS = ("matrix", "block", "rows", "spread")
MOST_CORES = 128
MOST_IN_BLOCK = 2**11
MOST_OUTPUTS = 2**24
_CORRECTION_RANK = 4  # to which a correction of the mean is rounded, to test P along it


def checked_modes(name: str, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the modes, if a covariance can have them."""
    if len(modes) > MOST_CORES or max(modes) ** 2 > MAX_DENSE:
        raise InputError(
            f"{name} are {len(modes)} sizes of up to {max(modes)}; method 'tt' takes at most "
            f"{MOST_CORES} sizes, each at most {math.isqrt(MAX_DENSE)}"
        )
    # The least that a filter holds: a few copies of each core of rank 1, and their work space.
    require_memory(f"a covariance with these {name}", 128 * max(modes) ** 2, "use smaller modes")
    return modes


class Script:
    """The program of one plan, with the slots and routines that its kernel needs by name."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self.program = Program()
        self.states = contents.integer("states", 1, 2**62)
        self.outputs = contents.integer("outputs", 1, MOST_OUTPUTS)
        self.inputs = contents.integer("inputs", 0, MOST_IN_BLOCK)
        self.vectors = contents.integer("vectors", 1, MOST_IN_BLOCK)
        self.form = contents.choice("update", FORMS)
        self.modes = modes = self._modes("modes", self.states)
        self.rank, self.state_rank, self.column_rank, self.inverse_rank, self.observation_rank = (
            contents.integer(f"{kind}rank", 1, UNCAPPED)
            for kind in ("", "state_", "column_", "inverse_", "observation_")
        )
        self._tol = contents.number("tol", 0, 1)
        self._method = sizes.METHODS[contents.choice("rounding", tuple(sizes.METHODS))]
        self._keeps_covariance = not contents.integer("update_covariance", 0, 1)
        # Plans without this setting have no guard.
        guarded = "noise_share" in contents.settings
        self._share = contents.number("noise_share", 0, 100) if guarded else 0.0
        shrinks = "shrinkage" in contents.settings
        shrinkage = contents.number("shrinkage", 0, 1) if shrinks else 0.0
        self._shrinkage = shrinkage if self.rank > 1 else 0.0

        program = self.program
        columns = in_first_core(self.vectors, len(modes))
        x = Shape.capped(modes, columns, self.state_rank)
        P = Shape.capped(modes, modes, self.rank)
        self._mean = mean = program.slot(x, access.raw_of(self._train("x0", modes, columns)))
        covariance = program.slot(P, access.raw_of(self._train("P0", modes, modes)))
        self._x = program.slot(x)
        self._P = program.slot(P)
        #: The fields of the kernel's Blocks or Spread that are slots and routines.
        self.named: dict[str, Any] = {}
        #: For "updated" and "predicted", the line, result and terms of that rounding of P.
        self._beside: dict[str, tuple[int, int, tuple[Term, ...]]] = {}
        self._correction = Correction((0, 0), 0, 0)
        C = self._spread() if self.form == "spread" else self._blocks()
        self._Q = None
        if "Q_core0" in contents.arrays:
            self._Q = program.constant(self._train("Q", modes, modes))
        updated = self._measuring("updated")
        first = program.lines
        if guarded:
            program.round([Term(None, program.constant(identity(modes)))], 1, into=self._P)
        restart = first, program.lines
        u, predict = self._prediction()
        unset = np.empty(0), np.empty(0)
        predicted = self._measuring("predicted")
        root = math.sqrt(self.states)
        shares = self._share, self._shrinkage
        guard = Guard(*shares, updated, predicted, self._correction, restart, root, *unset)
        #: The guard's buffers are the engine's to add.
        self.slots = Recursion(mean, covariance, self._x, self._P, C, u, predict, guard)

    def _modes(self, name: str, size: int) -> tuple[int, ...]:
        return checked_modes(
            name, mode_sizes(name, self._contents.array(name, (None,), np.int64), size)
        )

    def _train(self, name: str, rows: tuple[int, ...], columns: tuple[int, ...]) -> TTMatrix:
        train = storage.decode(name, self._contents.arrays)
        if not isinstance(train, TTMatrix) or (train.row_modes, train.column_modes) != (
            rows,
            columns,
        ):
            raise InputError(f"{name} is not a train with the modes {rows} and {columns}")
        return train

    def _changing(
        self, name: str, rows: tuple[int, ...], columns: tuple[int, ...], cap: int
    ) -> int:
        """Add a slot for a matrix that `retune` may replace by another up to this rank."""
        train = self._train(name, rows, columns)
        # Rows that are Kronecker products have the rank of their number, useful or not.
        by_rows = sizes.row_kronecker_shape(min(cap, rows[0]), columns)
        ranks = map(max, Shape.capped(rows, columns, cap).ranks, train.ranks, by_rows.ranks)
        return self.program.slot(Shape(rows, columns, tuple(ranks)), access.raw_of(train))

    def _exactly(self, *terms: Term) -> int:
        """Add a product or sum, at ranks no larger than orthogonalising leaves."""
        return self.program.round(terms, method=rounding.OTR)

    def _within(self, cap: int, name: str, *terms: Term, into: int | None = None) -> int:
        return self.program.round(terms, cap, 1e-14, into=into, name=name)

    def _set_mean(self, name: str, *terms: Term) -> None:
        self.program.round(terms, self.state_rank, self._tol, self._method, into=self._x, name=name)

    def _set_covariance(self, stage: str, *terms: Term, symmetrise: bool = False) -> None:
        # Always by SVD: a randomised rounding is not symmetric, and the filter soon diverges.
        program, line = self.program, self.program.lines
        name = f"{stage} covariance"
        measured = self._share or self._shrinkage
        result = program.slot(program.shapes[self._P]) if measured else self._P
        program.round(terms, self.rank, self._tol, into=result, name=name)
        if symmetrise:
            halves = Term(None, result, 0.5), Term(None, result, 0.5, True)
            program.round(halves, self.rank, self._tol, into=result)
        if measured:
            self._beside[stage] = line, result, terms

    def _measuring(self, stage: str) -> Rounded:
        """Add what measures the error of a rounding of the covariance, and makes up for it."""
        program, first = self.program, self.program.lines
        if stage not in self._beside:
            return Rounded(0, 0, 0, (first, first), UNSHRUNK)
        line, result, terms = self._beside[stage]
        probe = program.slot(Shape.capped((1,) * len(self.modes), self.modes, 2))
        products = [
            term._replace(
                left=probe if term.left is None else self._exactly(Term(probe, term.left))
            )
            for term in terms
        ]
        program.round([*products, Term(probe, result, -1.0)], 2, into=probe)
        multiply = first, program.lines
        return Rounded(line, result, probe, multiply, self._shrinking(result, probe))

    def _shrinking(self, result: int, probe: int) -> Shrinking:
        """Add the mixing of a rounded covariance with its nearest Kronecker product."""
        if not self._shrinkage:
            return UNSHRUNK
        program, first = self.program, self.program.lines
        renewal = NONE
        if self._Q is not None:
            updates = 1 if self.form == "spread" else -(-self.outputs // self.block)
            renewal = self._along(probe, Term(probe, self._Q, 1 / updates))
        measure = program.lines
        nearest = program.round([Term(None, result)], 1)
        level = self._along(probe, Term(probe, result, 0.75), Term(probe, nearest, 0.25))
        mix = program.lines
        program.round([Term(None, result), Term(None, nearest)], self.rank, self._tol, into=self._P)
        return Shrinking((first, measure), renewal, (measure, mix), level, (mix, program.lines))

    def _along(self, probe: int, *rows: Term) -> int:
        """Add the inner product of a row vector with a sum of others."""
        row = self.program.round(rows, tol=1e-14)
        return self.program.round([Term(row, probe, transposed=True)])

    def _check_correction(self, G: int, weights: int) -> None:
        """Add the product dᵀ P d for the correction d = G weights, if P is rounded."""
        if self._share:
            first = self.program.lines
            d = self.program.round([Term(G, weights)], _CORRECTION_RANK, 1e-14)
            curvature = self._inner(d, self.program.round([Term(self._P, d)], tol=1e-14))
            self._correction = Correction((first, self.program.lines), d, curvature)

    def _inner(self, left: int, right: int) -> int:
        """Add leftᵀ right, by the SVD: `_exactly` would use up the filter's random numbers."""
        row = self.program.round([Term(None, left, 1, True)], tol=1e-14)
        return self.program.round([Term(row, right)])

    def _routine(self, name: str) -> Any:
        return self.program.routine(self.named, name)

    def _blocks(self) -> int:
        program = self.program
        cores = len(self.modes)
        x, P = self._x, self._P
        if self.form == "block":
            self.block = self._contents.integer("block", 1, min(self.outputs, MOST_IN_BLOCK))
            whole = picked = program.slot(sizes.row_kronecker_shape(self.block, self.modes))
        else:
            self.block = self._contents.integer("outputs", 1, MOST_IN_BLOCK)
            rows = in_first_core(self.outputs, cores)
            whole = picked = self._changing("C", rows, self.modes, self.observation_rank)
        if self.form == "rows":
            self.block = 1
            picked = program.slot(sizes.row_kronecker_shape(1, rows))
            self.row_rank = self._contents.integer("row_rank", 1, UNCAPPED)
        small = (in_first_core(size, cores) for size in (self.block, self.vectors))
        V = program.slot(Shape.capped(next(small), next(small), 1))
        with self._routine("project"):
            C = (
                whole
                if picked == whole
                else self._within(self.row_rank, "row", Term(picked, whole))
            )
            G = self._exactly(Term(P, C, transposed=True))
            S = self._exactly(Term(C, G))
            forecast = self._exactly(Term(C, x))
            first = forecast
            if self.block < self.outputs:
                first = program.round([Term(C, self._mean)], tol=1e-14)
            overlap = self._exactly(Term(C, C, transposed=True)) if self._share else S
        self.named |= {"G": G, "S": S, "forecast": forecast, "V": V}
        self.named |= {"overlap": overlap, "picked": picked, "first_forecast": first}
        self._check_correction(G, V)
        with self._routine("correct"):
            if self.column_rank < max(program.shapes[G].ranks):
                G = self._within(self.column_rank, "columns", Term(None, G))
            self._set_mean("updated mean", Term(None, x), Term(G, V))
            if not self._keeps_covariance:
                self._set_covariance("updated", Term(None, P), Term(G, G, -1.0, True))
        return whole

    def _spread(self) -> int:
        program, x, P, cap = self.program, self._x, self._P, self.inverse_rank
        outputs = self._modes("output_modes", self.outputs)
        if len(outputs) != len(self.modes) or self.vectors > 1:
            raise InputError("spread outputs need as many modes as the state, and one state vector")
        ones = (1,) * len(outputs)
        C = self._changing("C", outputs, self.modes, self.observation_rank)
        self.R = R = self._changing("R", outputs, outputs, min(cap, 4))
        widest = max(cap, *program.shapes[C].ranks)
        with self._routine("forecasting"):
            forecast = self._exactly(Term(C, x))

        measured = Shape.capped(outputs, ones, max(cap, *program.shapes[forecast].ranks))
        Y = program.slot(measured)
        last_Y = program.slot(measured)
        vector_ranks = Shape.capped(outputs, ones, cap).ranks
        diagonal = program.slot(Shape(outputs, outputs, vector_ranks))
        program.reserve(sizes.decomposition_needs(measured))
        program.reserve(
            Needs(scratch=2 * max(measured.ranks), lapack=factor.work_size(*[max(outputs)] * 2))
        )
        masked = Shape.capped(outputs, self.modes, widest)
        seen_C = program.slot(
            masked._replace(ranks=tuple(map(max, masked.ranks, program.shapes[C].ranks)))
        )
        with self._routine("masking"):
            self._within(widest, "masked C", Term(diagonal, C), into=seen_C)

        with self._routine("project"):
            gain_cap = max(cap, self.rank * max(program.shapes[C].ranks))
            G = self._within(min(gain_cap, UNCAPPED), "P Cᵀ", Term(P, seen_C, transposed=True))
            self.named["signal_line"] = program.lines
            extra = [Term(seen_C, seen_C, 0.0, True)] if self._share else []
            signal = self._within(cap, "C P Cᵀ", Term(seen_C, G), *extra)
            nearest = program.round([Term(None, signal)], 1)
            S = self._exactly(Term(None, signal), Term(None, R))
        X = program.slot(Shape.capped(outputs, outputs, cap))
        with self._routine("precondition"):
            half = self._exactly(Term(diagonal, nearest))
            self._within(
                cap,
                "first inverse",
                Term(self._exactly(Term(None, nearest, 1, True)), half),
                into=X,
            )
        with self._routine("check"):
            unit = program.constant(identity(outputs))
            E = program.round([Term(None, unit), Term(S, X, -1.0)], cap, 1e-14)
        with self._routine("refine"):
            self._within(cap, "inverse", Term(None, X), Term(X, E), into=X)
        with self._routine("weighting"):
            innovation = self._exactly(Term(None, Y), Term(None, forecast, -1.0))
            weighted = self._within(max(measured.ranks), "weighted innovation", Term(X, innovation))
            self.named["energy"] = self._inner(innovation, weighted)
        self._check_correction(G, weighted)
        with self._routine("correct"):
            self._set_mean("updated mean", Term(None, x), Term(G, weighted))
            if not self._keeps_covariance:
                K = self._within(cap, "gain", Term(G, X))
                # X is symmetric only as far as it has converged.
                terms = Term(None, P), Term(K, G, -1.0, True)
                self._set_covariance("updated", *terms, symmetrise=True)
        self.named |= {"forecast": forecast, "Y": Y, "last_Y": last_Y, "seen_C": seen_C, "cap": cap}
        self.named |= {"diagonal": diagonal, "nearest": nearest, "X": X, "E": E}
        return C

    def _prediction(self) -> tuple[int, tuple[int, int]]:
        """Add the prediction, and return the slot of u and the routine."""
        program, arrays, modes, x, P = (
            self.program,
            self._contents.arrays,
            self.modes,
            self._x,
            self._P,
        )
        inputs, columns = (in_first_core(n, len(modes)) for n in (self.inputs or 1, self.vectors))
        ones = TTMatrix(np.ones((1, n, m, 1)) for n, m in zip(inputs, columns, strict=True))
        u = program.constant(ones)
        driven = noise = []
        if "B_core0" in arrays:
            driven = [Term(program.constant(self._train("B", modes, inputs)), u)]
        if self._Q is not None:
            noise = [Term(None, self._Q)]

        with self._routine("predict"):
            if "A" in arrays:
                a = float(self._contents.array("A", ()))
                moved = Term(None, x, a)
                carried = Term(None, P, a * a)
            else:
                a = math.inf
                A = program.constant(self._train("A", modes, modes))
                half = program.round([Term(A, P)], tol=1e-14)
                moved = Term(A, x)
                carried = Term(half, A, transposed=True)
            if a != 1 or driven:
                self._set_mean("predicted mean", moved, *driven)
            if a != 1 or noise:
                # No update acts on an asymmetric rounding error, and an unstable A amplifies it.
                self._set_covariance("predicted", carried, *noise, symmetrise=abs(a) > 1)
        return u, self.named.pop("predict")
