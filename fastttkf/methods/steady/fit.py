"""Fitting a TT-matrix and a thin low-rank term to a gain.

The fit minimises what the filter loses, not the Frobenius norm: inputs are weighted by the
innovations that really occur, and outputs by what an error there costs later.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fastttkf.checks import Array
from fastttkf.methods.steady import band_forms
from fastttkf.methods.steady.band_forms import Bands
from fastttkf.methods.steady.banded import Core
from fastttkf.methods.steady.closed_loop import Loop
from fastttkf.model.operators import Operator
from fastttkf.tt.cores import apply as apply_cores
from fastttkf.tt.sizes import Shape

_OVERSAMPLING = 16
_SWEEPS = 12
# The loss of banded cores over that of free ones, at most. The low-rank term has to make up for it.
_BANDED_LOSS = 1.15


@dataclass(frozen=True)
class Compressed:
    """The gain (train + left.T @ right) @ front."""

    front: Operator
    cores: tuple[Array, ...]
    left: Array  # (terms, states), the most useful first
    right: Array  # (terms, rows of front)
    banded: tuple[Core, ...]  # the cores again, if they have that quicker form

    def __call__(self, innovations: Array) -> Array:
        inputs = self.front @ innovations
        return np.asarray(apply_cores(self.cores, inputs.T).T + self.left.T @ (self.right @ inputs))

    @property
    def ranks(self) -> list[int]:
        return [core.shape[-1] for core in self.cores[:-1]]

    def with_terms(self, terms: int) -> "Compressed":
        return replace(self, left=self.left[:terms], right=self.right[:terms])


def quantise(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return low-rank factors as integers, and the scale of each term.

    The right factor needs more bits, since it picks a weak signal out of a strong one.
    """
    factors = []
    scales = np.ones(len(left))
    for factor, kind in ((left, np.int8), (right, np.int16)):
        steps = abs(factor).max(axis=1, initial=1e-150) / np.iinfo(kind).max
        factors.append(np.rint(factor / steps[:, None]).astype(kind))
        scales *= steps
    return factors[0], factors[1], scales


class Fit:
    """Alternating least squares for the train, and subspace iteration for the low-rank term."""

    def __init__(
        self, loop: Loop, front: Operator, rows: tuple[int, ...], columns: tuple[int, ...]
    ) -> None:
        self._loop, self._front, self._rows, self._columns = loop, front, rows, columns
        self._rng = np.random.default_rng(0)
        self._scale, ignored, lasting = loop.sensitivity()
        # The train need not be right along these: the low-rank term corrects the lasting ones.
        self._free = np.linalg.qr(np.hstack([ignored, lasting]))[0]
        self._lasting = self._free[:, ignored.shape[1] :]
        self._inputs = np.ascontiguousarray((front @ loop.training).T)
        self._targets = np.ascontiguousarray(loop.exact(loop.training).T)
        shapes = ((1, n, m, 1) for n, m in zip(rows, columns, strict=True))
        self._cores = [self._rng.standard_normal(shape) for shape in shapes]
        self._cores[0] *= 0
        self._banded: dict[int, Core] = {}
        self._loss = np.inf

        gram = (front.to_sparse() @ front.T.to_sparse()).tocsc()
        ridge = scipy.sparse.diags_array(1e-10 * gram.diagonal() + (gram.diagonal() == 0))
        self._gram = scipy.sparse.linalg.splu((gram + ridge).tocsc())

    def improve(self, rank: int, terms: int, form: Bands | None = None) -> None:
        """Go on fitting the train, at this rank and beside this many low-rank terms."""
        for k, shape in enumerate(Shape.capped(self._rows, self._columns, rank).cores):
            core = self._cores[k]
            self._cores[k] = 1e-3 * core.std() * self._rng.standard_normal(shape)
            self._cores[k][: core.shape[0], :, :, : core.shape[3]] = core
        losses = [np.inf] * 3
        for _ in range(_SWEEPS):
            for k in range(len(self._cores) - 1, 0, -1):
                self._pass_weight(k, -1)
            for k in range(len(self._cores)):
                self._solve_core(k, terms)
                if k + 1 < len(self._cores):
                    self._pass_weight(k, +1)
            # One slow sweep means little: this kind of fit crosses plateaus.
            if self._loss > 0.97 * losses[-3]:
                break
            losses.append(self._loss)

    def banded(self, terms: int) -> "Fit":
        """Return the fit in the cheapest banded form that is about as good, or else as it is."""
        choices = band_forms.choices(
            Shape.capped(self._rows, self._columns, self._cores[0].shape[3])
        )
        if choices:
            self._left_to_train(terms, 0)
        fits = (self._in_bands(form, terms) for form in choices)
        return next((fit for fit in fits if fit._loss <= _BANDED_LOSS * self._loss), self)

    def _in_bands(self, form: Bands, terms: int) -> "Fit":
        fit = copy.copy(self)
        fit._cores = list(self._cores)
        fit._banded = {}
        for k in range(len(fit._cores)):
            fit._solve_core(k, terms, form)
        fit._left_to_train(terms, 0)
        return fit

    def gain(self, terms: int) -> Compressed:
        """Return the present train, with the best `terms` low-rank terms for what it misses."""
        missed = self._missed(self._inputs, self._targets)[0]
        count = min(terms + _OVERSAMPLING, missed.shape[1] - self._free.shape[1])
        strongest = missed.T @ np.linalg.eigh(missed @ missed.T)[1][:, ::-1][:, :count]
        for _ in range(2):
            start = np.linalg.qr(np.hstack([self._free, strongest]))[0][:, self._free.shape[1] :]
            coloured = self._loop.colour(self._missed_transposed(start))
            image = self._missed((self._front @ coloured).T, self._loop.exact(coloured).T)[0].T
            strongest = image @ np.linalg.eigh(start.T @ image)[1][:, ::-1]
        ignored = self._free.shape[1] - self._lasting.shape[1]
        basis = np.linalg.qr(np.hstack([self._free, strongest]))[0][:, ignored:][:, : terms or 1]
        # Of the factors that act alike on the front's range, take the one of least norm.
        right = self._gram.solve(self._front @ self._missed_transposed(basis))
        left, right, scales = quantise(basis.T / self._scale, right.T)
        left = left * scales[:, None]
        right = right.astype(np.float64)
        return Compressed(
            self._front,
            tuple(self._cores),
            left[:terms],
            right[:terms],
            tuple(self._banded.values()),
        )

    def _missed(self, inputs: Array, targets: Array) -> tuple[Array, Array]:
        """Return the train's scaled error on each sample: what counts, and what is free."""
        error = (targets - apply_cores(self._cores, inputs)) * self._scale
        free = (error @ self._free) @ self._free.T
        return error - free, free

    def _missed_transposed(self, directions: Array) -> Array:
        weighted = self._scale[:, None] * directions
        train = apply_cores([core.transpose(0, 2, 1, 3) for core in self._cores], weighted.T).T
        return np.asarray(self._loop.exact_transposed(weighted) - self._front.T @ train)

    def _pass_weight(self, k: int, toward: int) -> None:
        """Make core k orthogonal, and hand its weight to the next core on one side."""
        core = self._cores[k]
        other = self._cores[k + toward]
        if toward > 0:
            q, r = np.linalg.qr(core.reshape(-1, core.shape[3]))
            self._cores[k : k + 2] = q.reshape(core.shape), np.tensordot(r, other, 1)
        else:
            q, r = np.linalg.qr(core.reshape(core.shape[0], -1).T)
            self._cores[k - 1 : k + 1] = other @ r.T, q.T.reshape(core.shape)

    def _left_to_train(self, terms: int, count: int) -> tuple[Array, Array]:
        """Return up to count mixtures of the samples that the low-rank term does not respond to.

        Subtracting that term from the targets would do too, but the two fits can stand in for
        each other and would creep.
        """
        missed, free = self._missed(self._inputs, self._targets)
        energies, weakest_first = np.linalg.eigh(missed @ missed.T)
        rest = weakest_first[:, : len(missed) - terms]
        self._loss = energies[: len(missed) - terms].sum()
        if count < rest.shape[1]:
            rest = rest @ np.linalg.qr(self._rng.standard_normal((rest.shape[1], count)))[0]
        return rest.T @ self._inputs, rest.T @ (self._targets - free / self._scale)

    def _solve_core(self, k: int, terms: int, form: Bands | None = None) -> None:
        rank, rows, columns, next_rank = self._cores[k].shape
        before = math.prod(self._rows[:k])
        after = math.prod(self._rows[k + 1 :])
        unknowns = rank * columns * next_rank
        places = before * after
        inputs, targets = self._left_to_train(terms, 64 + 80 * unknowns // places)
        count = len(inputs)

        # What multiplies each unknown of the core, for each output index of the other cores.
        features: Array = apply_cores(self._cores[:k], inputs).reshape(
            count * before * rank * columns, -1
        )
        if rest := self._cores[k + 1 :]:
            opened = rest[0].reshape(1, -1, *rest[0].shape[2:])
            features = apply_cores([opened, *rest[1:]], features)
        features = features.reshape(count, before, unknowns, after).transpose(1, 3, 0, 2)
        features = np.ascontiguousarray(features).reshape(places, count, unknowns)

        weights = (self._scale**2).reshape(before, rows, after).swapaxes(0, 1).reshape(rows, places)
        targets = (targets * self._scale**2).reshape(count, before, rows, after)
        right = targets.transpose(2, 1, 3, 0).reshape(rows, -1) @ features.reshape(-1, unknowns)
        normal = np.zeros((rows, unknowns**2))
        chunk = max(1, 2**23 // unknowns**2)
        for start in range(0, places, chunk):
            part = features[start : start + chunk]
            grams = part.transpose(0, 2, 1) @ part
            normal += weights[:, start : start + chunk] @ grams.reshape(len(part), -1)
        solution = []
        for i, (matrix, wanted) in enumerate(
            zip(normal.reshape(rows, unknowns, -1), right, strict=True)
        ):
            if form is not None:
                basis = np.kron(np.eye(rank), np.kron(form.basis(columns, i), np.eye(next_rank)))
                matrix = basis.T @ matrix @ basis
                wanted = wanted @ basis
            matrix.flat[:: len(matrix) + 1] += 1e-9 * np.trace(matrix) / len(matrix) + 1e-300
            solution.append(np.linalg.solve(matrix, wanted).reshape(rank, -1, next_rank))
        core = np.stack(solution)
        if form is not None:  # There are two cores, so one of the ranks is 1.
            self._banded[k] = form.core(core.swapaxes(2, 3).reshape(rows, rank * next_rank, -1))
            core = self._banded[k].whole().reshape(rows, rank, next_rank, columns).swapaxes(2, 3)
        self._cores[k] = core.swapaxes(0, 1)
