"""Which signals a regressor holds, and the units in which the filter sees them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import Array, counted, finite_array, integer, real_array, size_text
from fastttkf.errors import InputError
from fastttkf.volterra.kernels import CENTRE, SCALE


class Emphasis(NamedTuple):
    """The prior's weights, as powers of two."""

    inputs: float  # the energy of the inputs in a regressor, against 1 for its constant
    taper: float  # how far the weight of the oldest input lies below that of the newest
    outputs: float


@dataclass
class Structure:
    """The regressor is 1, then u[t] to u[t - memory + 1], then y[t - 1] to y[t - feedback]."""

    inputs: int
    outputs: int
    memory: int
    degree: int
    feedback: int

    def __post_init__(self) -> None:
        for name, most in (
            ("inputs", 2**11),
            ("outputs", 2**11),
            ("memory", 2**15),
            ("degree", 64),
        ):
            setattr(self, name, integer(name, getattr(self, name), 1, most))
        self.feedback = integer("feedback", self.feedback, 0, 2**15)
        integer("the length of the regressor", self.width, 1, 2**15)

    @property
    def first_output(self) -> int:
        return 1 + self.inputs * self.memory

    @property
    def width(self) -> int:
        return self.first_output + self.outputs * self.feedback

    @property
    def warm_up(self) -> int:
        """The samples that a record needs before its first whole regressor."""
        return max(self.memory - 1, self.feedback)

    @property
    def monomials(self) -> int:
        return math.comb(self.width - 1 + self.degree, self.degree)

    def reach_factors(self) -> Array:
        """Return how far a sound value may lie beyond all but a few, for each of u and then y."""
        return np.repeat([3.0, 3.0 * 2 ** (self.degree - 1)], [self.inputs, self.outputs])

    def by_entry(self, constant: float, for_inputs: ArrayLike, for_outputs: ArrayLike) -> Array:
        """Return a value for each entry of the regressor, from those of each lag and signal."""
        inputs = np.broadcast_to(for_inputs, (self.memory, self.inputs))
        outputs = np.broadcast_to(for_outputs, (self.feedback, self.outputs))
        return np.concatenate([[constant], inputs.ravel(), outputs.ravel()])

    def weights(self, emphasis: Emphasis) -> Array:
        """Return the weight of each entry of the regressor."""
        taper = 2.0 ** -np.linspace(0, emphasis.taper, self.memory)[:, None]
        inputs = 2.0**emphasis.inputs * taper / (taper.sum() * self.inputs)
        outputs = 2.0**emphasis.outputs / max(self.feedback * self.outputs, 1)
        return np.sqrt(self.by_entry(1.0, inputs, outputs))

    def regressors(self, u: Array, y: Array, times: Array) -> Array:
        """Return the regressor at each of these times, which must lie past the warm-up."""
        inputs = u[times[:, None] - np.arange(self.memory)]
        outputs = y[times[:, None] - 1 - np.arange(self.feedback)]
        parts = (part.reshape(len(times), part[0].size) for part in (inputs, outputs))
        return np.hstack([np.ones((len(times), 1)), *parts])

    def series(self, name: str, values: ArrayLike, *, missing: bool = False) -> Array:
        """Return samples of u or y as rows. A vector is one sample, or a series of scalars."""
        count, noun = (self.inputs, "input") if name == "u" else (self.outputs, "output")
        array = finite_array(name, values, missing=missing)
        if array.ndim < 2 and (count == 1 or array.size == count):
            array = array.reshape(-1, count)
        if array.ndim != 2 or array.shape[1] != count or not len(array):
            turned = "; time must run along axis 0" if array.shape[:1] == (count,) else ""
            raise InputError(
                f"{name} is {size_text(array.shape)} but "
                f"the model has {counted(count, noun)}{turned}"
            )
        return array

    def record(self, u: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Return inputs and outputs of equal length. Entries of both may be missing."""
        u = self.series("u", u, missing=True)
        y = self.series("y", y, missing=True)
        if len(u) != len(y):
            raise InputError(
                f"u has {counted(len(u), 'sample')} and y has {len(y)}; they must match"
            )
        return u, y

    def joined(self, u: Any, y: Any) -> tuple[Array, Array]:
        """Return one record, or a list of them end to end with a missing sample between."""
        if not self._lists_records(u):
            return self.record(u, y)
        if not isinstance(y, list | tuple | np.ndarray) or len(y) != len(u):
            raise InputError(f"u holds {counted(len(u), 'record')}; y must list as many")
        parts = []
        for k, pair in enumerate(zip(u, y, strict=True)):
            try:
                parts += [
                    np.hstack(self.record(*pair)),
                    np.full(self.inputs + self.outputs, np.nan),
                ]
            except InputError as error:
                raise InputError(f"record {k}: {error}") from None
        table = np.vstack(parts[:-1])
        return table[:, : self.inputs], table[:, self.inputs :]

    def _lists_records(self, u: object) -> bool:
        if isinstance(u, np.ndarray):
            return u.ndim == 3
        if not (isinstance(u, list | tuple) and u and hasattr(u[0], "__len__")):
            return False
        shape = real_array("u", u[0]).shape
        return len(shape) == 2 or (self.inputs == 1 and shape > (1,))

    def usable_times(self, u: Array, y: Array, output: int) -> Array:
        """Return the times at which this output and all of its regressor were seen."""
        times = np.arange(self.warm_up, len(y))
        usable = ~np.isnan(y[times, output])
        for signal, first, stop in ((u, 1 - self.memory, 1), (y, -self.feedback, 0)):
            gaps = np.concatenate([[0], np.cumsum(np.isnan(signal).any(axis=1))])
            usable &= gaps[times + stop] == gaps[times + first]
        return times[usable]


class Scaling(NamedTuple):
    """The filter sees (regressor - centres) * gains, and (y - centre) / scale."""

    centres: Array
    gains: Array
    rest: Array  # the regressor of a system that nothing has driven yet
    levels: Array  # (3, outputs): centre, scale, and the peak of |y| so far

    @classmethod
    def none(cls, structure: Structure) -> "Scaling":
        levels = np.outer([0.0, 1.0, 0.0], np.ones(structure.outputs))
        rest = structure.by_entry(1.0, 0.0, 0.0)
        return cls(np.zeros(structure.width), np.ones(structure.width), rest, levels)

    @classmethod
    def standard(cls, structure: Structure, u: Array, y: Array) -> "Scaling":
        """Return the scaling that gives every signal of a record mean 0 and variance 1."""
        u_mean, u_std = _moments(u)
        y_mean, y_std = _moments(y)
        # A signal that never comes near zero rests at its mean instead.
        rests = (np.where(abs(m) < 2 * s, 0.0, m) for m, s in ((u_mean, u_std), (y_mean, y_std)))
        return cls(
            structure.by_entry(0.0, u_mean, y_mean),
            structure.by_entry(1.0, 1 / u_std, 1 / y_std),
            structure.by_entry(1.0, *rests),
            np.stack([y_mean, y_std, 0 * y_mean]),
        )

    def copy(self) -> "Scaling":
        return Scaling(*(array.copy() for array in self))

    def rows(self, regressors: Array) -> Array:
        return (regressors - self.centres) * self.gains

    def targets(self, y: Array) -> Array:
        return (y - self.levels[CENTRE]) / self.levels[SCALE]


def _moments(signal: Array) -> tuple[Array, Array]:
    mean = np.nanmean(signal, axis=0)
    std = np.nanstd(signal, axis=0)
    return mean, np.where(std > 1e-13 * abs(mean), std, np.where(mean, abs(mean), 1.0))
