"""The linear Gaussian state-space model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.checks import (
    Array,
    choice,
    counted,
    finite_array,
    is_sparse,
    mode_sizes,
    real_array,
    size_text,
)
from fastttkf.errors import InputError
from fastttkf.files import PathLike, replacing
from fastttkf.model import start as starts
from fastttkf.model.covariance import check_covariance
from fastttkf.model.hints import Hints
from fastttkf.model.operators import (
    Dense,
    Diagonal,
    MatrixLike,
    Operator,
    Sparse,
    Train,
    parse,
    scalar_of,
)
from fastttkf.model.storage import encode, encode_cores
from fastttkf.model.systems import StateSpace, caution_if_unsaid, state_space
from fastttkf.tt import TT, TTMatrix

#: Version 2 may hold a word for P0. Other models are still written as version 1.
FORMAT_VERSION = 2


class Model:
    """A linear state-space model with white Gaussian noise.

        x[k+1] = A x[k] + B u[k] + w,    cov w = Q
        y[k]   = C x[k] + D u[k] + v,    cov v = R

    Parameters
    ----------
    A, C, Q, R
        Each is a scalar (times the identity), a vector (a diagonal), a dense or SciPy sparse
        matrix, a `kron` product or a `TTMatrix`. In `Model(system, Q=..., R=...)` a discrete-time
        system of python-control or scipy.signal gives A, B, C and D.
    B, D
        How known inputs enter, in the same forms.
    x0, P0
        Mean and covariance just before the first measurement: by default zero and the identity.
        x0 may be a `TT`. P0 may be "stationary", the solution of P0 = A P0 Aᵀ + Q, or "diffuse",
        for no knowledge of the start.
    modes, output_modes
        Sizes that multiply to the number of states and of outputs. They tell the compiler where
        to cut a tensor train, and default to those of an operator that is one.

    Attributes
    ----------
    states, outputs, inputs
        The lengths of x, y and u.

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    A position and its velocity, of which the position is measured:

    >>> import fastttkf
    >>> fastttkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0.01, 0.1], R=4.0)
    <Model: 2 states, 1 output, 0 inputs>
    """

    def __init__(
        self,
        A: MatrixLike,
        C: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        *,
        B: MatrixLike | None = None,
        D: MatrixLike | None = None,
        x0: ArrayLike | TT | None = None,
        P0: MatrixLike | str | None = None,
        modes: ArrayLike | None = None,
        output_modes: ArrayLike | None = None,
    ) -> None:
        if system := state_space(A):
            if R is None:  # Model(system, Q, R)
                Q, R = C, Q
                C = None
            A, B, C, D = _from_system(system, B, C, D)
        named = choice("P0, as a word,", P0, starts.NAMES) if isinstance(P0, str) else None
        required: dict[str, Any] = {"A": A, "C": C, "Q": Q, "R": R}
        required["P0"] = 1.0 if P0 is None or named else P0
        if absent := [name for name, value in required.items() if value is None]:
            raise InputError(f"the model has no {' and no '.join(absent)}")
        given = {name: parse(name, value) for name, value in required.items()}
        start = x0 if x0 is None or isinstance(x0, TT) else finite_array("x0", x0)

        n, because = _count_states(given, start, modes)
        self.A = _square("A", given["A"], n, because)
        with _explaining_vectors(C=C):
            self.C = observation(given["C"], n, because)
        p = self.C.shape[0]
        self.Q = _square("Q", given["Q"], n, because)
        self.P0 = _square("P0", given["P0"], n, because)
        with _explaining_vectors(C=C):
            self.R = measurement_noise(given["R"], p)
        for name in ("Q", "P0"):
            check_covariance(name, getattr(self, name))
        with _explaining_vectors(B=B, C=C):
            self.B, self.D = _input_operators(B, D, n, p, because)
        self.x0 = _start(start, n, because)
        if named == "stationary":
            self.P0 = starts.stationary(self.A, self.Q)
        elif named == "diffuse":
            self.P0 = starts.diffuse(self.A, self.C, self.Q, self.R)

        self.states, self.outputs = n, p
        self.inputs = next((m.shape[1] for m in (self.B, self.D) if m is not None), 0)
        if modes is None and isinstance(start, TT):
            modes = start.modes
        state_trains = ((self.A, 0), (self.Q, 0), (self.P0, 0), (self.C, 1))
        self.modes = _modes("modes", modes, n, state_trains)
        self.output_modes = _modes("output_modes", output_modes, p, ((self.C, 0), (self.R, 0)))
        #: A field's own kind of model replaces these.
        self.hints = Hints(
            measurement_shape=self.output_modes,
            start_given=P0 is not None,
            start=named,
            vectors=tuple(name for name in "QR" if _is_one_line(given[name].shape)),
        )

    def __repr__(self) -> str:
        sizes = f"{counted(self.states, 'state')}, {counted(self.outputs, 'output')}"
        return f"<{type(self).__name__}: {sizes}, {counted(self.inputs, 'input')}>"

    def save(self, path: PathLike) -> None:
        """Write the model as an .npz file that `load_model` reads."""
        arrays: dict[str, Any] = {
            "version": FORMAT_VERSION if self.hints.start else 1,
            **(self.hints.description or self._arrays()),
        }
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for name in ("A", "C", "Q", "R", "B", "D"):
            operator = getattr(self, name)
            if name in self.hints.vectors:
                arrays[name] = operator.entries()
            elif name in "QR" and isinstance(operator, Diagonal) and operator.values.ndim:
                arrays |= encode(name, Sparse(operator.to_sparse()))  # It must not become a vector.
            else:
                arrays |= encode(name, operator)
        if self.hints.start:
            arrays["P0"] = np.array(self.hints.start)
        elif self.hints.start_given:
            # Some files hold the default as the scalar 1, so one that was given is 1x1.
            arrays |= {"P0": np.ones((1, 1))} if scalar_of(self.P0) == 1 else encode("P0", self.P0)
        if self.modes:
            arrays["modes"] = self.modes
        elif all(np.size(array) == 1 for array in arrays.values()):
            arrays["A"] = self.A.to_sparse().diagonal()  # Something must give the size.
        if self.output_modes:
            arrays["output_modes"] = self.output_modes
        if isinstance(self.x0, TT):
            arrays |= encode_cores("x0", self.x0.cores)
        elif self.x0 is not None:
            arrays["x0"] = self.x0[0] if self.x0.strides == (0,) else self.x0
        return arrays


def vector_advice(name: str) -> str:
    """Return the words for a user who may have meant a row of C, or a column of B."""
    noun, example = {"C": ("output", "[[1, 0]]"), "B": ("input", "[[1], [0]]")}[name]
    return f"; a 1-D {name} is a diagonal, so for one {noun} write it in 2-D, as in {example}"


@contextmanager
def _explaining_vectors(**given: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        flat = (name for name, value in given.items() if value is not None and _is_vector(value))
        raise InputError(str(error) + "".join(map(vector_advice, flat))) from None


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 1 and all(map(np.isscalar, value))
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.size > 1


def _is_one_line(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) == 1


def _from_system(system: StateSpace, *others: MatrixLike | None) -> list[Any]:
    """Return A, B, C and D. None of them may have been given beside the system."""
    if twice := [name for name, value in zip("BCD", others, strict=True) if value is not None]:
        raise InputError(f"the system already gives {' and '.join(twice)}; add only Q, R, x0 or P0")
    if system.continuous:
        raise InputError(
            "the system is in continuous time; discretise it, "
            "as fastttkf.load_model(system, Q=..., R=..., dt=...) does"
        )
    caution_if_unsaid(system)
    return [system.matrices.get(name) for name in "ABCD"]


def _count_states(
    given: dict[str, Any], start: Array | TT | None, modes: ArrayLike | None
) -> tuple[int, str]:
    """Return the number of states, and the words that say where it was read."""
    for name in ("A", "C", "Q", "P0"):
        shape = given[name].shape
        if name == "C" and len(shape) == 2:
            return shape[1], f"C has {counted(shape[1], 'column')}"
        if shape and (len(shape) == 1 or shape[0] == shape[1] or 1 in shape):
            return max(shape), f"{name} gives {counted(max(shape), 'state')}"
        if shape and name == "A":
            raise InputError(f"A is {size_text(shape)}; it must be square")
    if start is not None and (size := math.prod(start.shape)) > 1:
        return size, f"x0 gives {size} states"
    n = 1 if modes is None else math.prod(mode_sizes("modes", modes))
    return n, f"the model has {counted(n, 'state')}"


def _square(name: str, value: Operator | Array, size: int, because: str) -> Operator:
    if isinstance(value, Operator) and value.shape == (size, size):
        return value
    if value.shape in ((), (size,), (1, size), (size, 1)):  # MATLAB has no other vectors.
        return Diagonal(np.asarray(value).ravel(), size)
    found = size_text(value.shape) if len(value.shape) == 2 else f"a vector of {value.shape[0]}"
    raise InputError(
        f"{name} is {found} but {because}; "
        f"{name} must be a scalar, a vector of {size}, or {size}x{size}"
    )


def measurement_noise(given: MatrixLike, outputs: int) -> Operator:
    """Return R, checked."""
    noise = _square("R", parse("R", given), outputs, f"C has {counted(outputs, 'row')}")
    check_covariance("R", noise)
    return noise


def replacement(name: str, given: MatrixLike, shape: tuple[int, int]) -> Operator:
    """Return a matrix that takes the place of one of this shape, checked."""
    value = parse(name, given)
    if shape[0] == shape[1]:
        value = _square(name, value, shape[0], f"the model needs {size_text(shape)}")
    if not isinstance(value, Operator) or value.shape != shape:
        raise InputError(f"{name} is {size_text(value.shape)}; it must stay {size_text(shape)}")
    if name in ("Q", "R"):
        check_covariance(name, value)
    return value


def observation(given: MatrixLike, n: int, because: str) -> Operator:
    """Return C, checked against n states."""
    value = parse("C", given)
    if not isinstance(value, Operator):
        return _square("C", value, n, because)
    if value.shape[1] != n:
        raise InputError(
            f"C is {size_text(value.shape)} but {because}; C must have {counted(n, 'column')}"
        )
    return value


def any_rows(given: MatrixLike | TT, n: int) -> Operator:
    """Return rows of n entries, checked. Unlike in a model, a vector is one row."""
    rows: Any = given
    if isinstance(given, TT):
        rows = TTMatrix(core[:, None] for core in given.cores)
    elif not isinstance(given, Operator | TTMatrix):
        rows = given if is_sparse(given) else real_array("C", given)
        rows = rows.reshape((1, -1)) if rows.ndim == 1 else rows
    return observation(rows, n, f"the model has {counted(n, 'state')}")


def _input_operators(
    B: MatrixLike | None, D: MatrixLike | None, n: int, p: int, because: str
) -> list[Operator | None]:
    result: list[Operator | None] = []
    for name, given, rows, why in (("B", B, n, because), ("D", D, p, f"C has {counted(p, 'row')}")):
        value = None if given is None else parse(name, given)
        if isinstance(value, np.ndarray):
            if name == "D" and result[0] is not None and not value.any():
                value = None  # D = 0 is how MATLAB users write "no feedthrough".
            elif np.ndim(given) == 2 and rows > 1:  # type: ignore[arg-type]
                value = Dense(value.reshape(1, 1))
            else:
                value = _square(name, value, rows, why)
        if value is not None and value.shape[0] != rows:
            raise InputError(
                f"{name} is {size_text(value.shape)} but {why}; "
                f"{name} must have {counted(rows, 'row')}"
            )
        result.append(value)
    if result[0] is not None and result[1] is not None and result[0].shape[1] != result[1].shape[1]:
        raise InputError(
            f"B has {counted(result[0].shape[1], 'column')} but D has {result[1].shape[1]}; "
            "both need one column for each input"
        )
    return result


def _start(x0: Array | TT | None, n: int, because: str) -> Array | TT | None:
    if x0 is None or (isinstance(x0, TT) and x0.shape == (n,)):
        return x0
    if isinstance(x0, np.ndarray) and x0.size == 1:
        return np.broadcast_to(x0.ravel(), n) if x0.any() else None
    if math.prod(x0.shape) != n:
        raise InputError(f"x0 is {size_text(x0.shape)} but {because}; x0 must be a vector of {n}")
    return np.ravel(x0)


def _modes(
    name: str, given: ArrayLike | None, size: int, operators: tuple[tuple[Operator, int], ...]
) -> tuple[int, ...] | None:
    if given is not None:
        return mode_sizes(name, given, size)
    for operator, side in operators:
        if isinstance(operator, Train):
            return operator.train.column_modes if side else operator.train.row_modes
    return None
