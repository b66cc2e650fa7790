"""What a field knows about its models beyond their matrices, in the form that compilers read."""

from collections.abc import Callable
from typing import NamedTuple

from fastttkf.checks import Array

#: The measurements and true states of realistic runs: one pair a step, and a run in each column.
Trial = list[tuple[Array, Array]]


class Focus(NamedTuple):
    """The part of the error that counts, when the compiler compares two filters."""

    weights: Array  # (states,), on each squared error
    ignored: Array  # (states, k), directions along which an error is harmless
    label: str


class Spectrum(NamedTuple):
    """A model on a square grid, as diagonals in a basis U ⊗ U. Each has the grid's shape."""

    basis: Array  # U, whose rows are orthonormal
    start: Array  # three diagonals of P0: the present, its covariance with the past, the past
    process: Array  # of Q
    passed: Array  # the share of each mode's variance that the move in A keeps
    information: Array  # of CᵀC
    coefficients: tuple[float, ...]  # of the state one and two steps back
    inflow: tuple[Array, Array] | None  # the deviation of what A brings in, and its spectrum
    snr: float  # of an output, in dB


class Factors(NamedTuple):
    """A model on two modes, with each matrix as the two factors of a Kronecker product."""

    A: tuple[Array, Array]
    Q: tuple[Array, Array]  # with the partial traces of the true one
    P0: tuple[Array, Array]  # likewise
    C: tuple[Array, Array] | None  # (sensors, m, n): sensors whose outputs each fill a grid
    places: Array  # of each output, among the points of all those grids


class Hints(NamedTuple):
    """A model's `hints`. Pickles hold them in order, so a new one goes last."""

    #: The methods that `auto` and a sweep choose from, instead of the general ones.
    methods: tuple[str, ...] = ()
    #: Whether all states have one unit and a known range, so that seven digits are enough.
    one_unit: bool = False
    focus: Focus | None = None
    #: The shape that a measurement may have besides the flat one.
    measurement_shape: tuple[int, ...] | None = None
    #: The few numbers that the model was made from. Its file holds them instead of matrices.
    description: dict[str, Array] | None = None
    #: Runs on which a compressed gain must hold too.
    trial: Callable[[], Trial] | None = None
    #: The model in a basis that nearly diagonalises its covariances.
    spectrum: Callable[[], Spectrum] | None = None
    #: Takes a number of steps and a seed to measurements and true states, a step in each row.
    simulate: Callable[[int, int], tuple[Array, Array]] | None = None
    #: Whether P0 is the user's own, so that a method which leaves it out must say so.
    start_given: bool = False
    #: Whether a step must take the same time when measurements are missing.
    fixed_pace: bool = False
    #: The name that was given for P0, if any: "stationary" or "diffuse".
    start: str | None = None
    #: The model as Kronecker products, where its operators do not show them.
    factors: Callable[[], Factors] | None = None
    #: Those of Q and R that were given as vectors, whose entries `fit` scales one by one.
    vectors: tuple[str, ...] = ()
