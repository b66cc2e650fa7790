"""Checks of numbers and arrays from users, each with a message that names the cause."""

import math
import numbers
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from fastttkf.errors import InputError

Array = NDArray[Any]
SparseMatrix: TypeAlias = scipy.sparse.sparray

#: The most numbers that one dense array may hold, whether it is read from a file or computed.
MAX_DENSE = 2**30


def is_sparse(value: object) -> TypeGuard[SparseMatrix]:
    """Tell whether a value is one of SciPy's sparse arrays or matrices."""
    return bool(scipy.sparse.issparse(value))


def densified(value: Array | SparseMatrix) -> Array:
    """Return a sparse matrix as an array, and an array as it is."""
    return value.toarray() if is_sparse(value) else value


def size_text(shape: Iterable[int]) -> str:
    """Write a shape as people say it: 200x200."""
    return "x".join(str(size) for size in shape) or "a scalar"


def counted(count: int, noun: str) -> str:
    """Write '1 row' or '3 rows'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def bytes_text(count: float) -> str:
    """Write a number of bytes with a decimal prefix."""
    power = min(int(math.log10(max(count, 1)) // 3), 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def refuse_dense(name: str, shape: Iterable[int], limit: int = MAX_DENSE) -> None:
    """Refuse to form an array of more numbers than the limit."""
    shape = tuple(shape)
    if math.prod(shape) > limit:
        raise InputError(
            f"{name} is {size_text(shape)}, above the limit of {limit} numbers in a dense array"
        )


def real_array(name: str, value: object, *, missing: bool = True) -> Array:
    """Return value as an array of real numbers in its own type.

    Masked entries become NaN. So do None and pandas' NA, if entries may be missing.
    """
    try:
        array = np.asarray(_unmasked(value))
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{name} is not a rectangular array of numbers") from None
    if array.dtype.kind == "O" and array.ndim and array.size:
        entries = [math.nan if missing and _is_absent(entry) else entry for entry in array.flat]
        if all(isinstance(entry, numbers.Real | np.bool_) for entry in entries):
            array = np.array(entries, np.float64).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "O": "Python objects", "U": "text", "S": "text"}
        found = kinds.get(array.dtype.kind, f"values of type {array.dtype}")
        raise InputError(f"{name} holds {found}; it must hold real numbers")
    return array


def is_nothing(value: object) -> bool:
    """Tell whether a value stands for a whole missing measurement: None, NA or a lone NaN."""
    lone = isinstance(value, float) or getattr(value, "shape", None) == ()
    return _is_absent(value) or (lone and bool(value is np.ma.masked or value != value))


def _is_absent(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType"


def _unmasked(value: object) -> object:
    """Put NaN under every mask, since NumPy drops those of the arrays in a list."""
    if isinstance(value, np.ma.MaskedArray):
        masked = value.dtype.kind in "biufO" and value.mask.any()
        return np.where(value.mask, np.nan, value.data) if masked else value.data
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_unmasked(part) for part in value]
    return value


def finite_array(name: str, value: object, *, missing: bool = False) -> Array:
    """Return a float64 copy of value. NaN is allowed only where entries may be missing."""
    array = np.array(real_array(name, value, missing=missing), dtype=np.float64, order="C")
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        where = np.unravel_index(np.argmax(bad), array.shape)
        place = f" at index {', '.join(map(str, where))}" if where else ""
        found = "NaN" if np.isnan(array[where]) else "infinity"
        advice = "write NaN for a missing entry" if missing else "it must be finite"
        raise InputError(f"{name} holds {found}{place}; {advice}")
    return array


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return one finite number from low (excluded if `above`) to high."""
    if not (isinstance(value, float) and math.isfinite(value)):
        array = finite_array(name, value)
        if array.size != 1:
            raise InputError(f"{name} must be one number, not {size_text(array.shape)}")
        value = array.item()
    result = float(value)
    if result < low or result > high or (above and result == low):
        limits = [f"{'above' if above else 'at least'} {low:g}"] * math.isfinite(low)
        limits += [f"at most {high:g}"] * math.isfinite(high)
        raise InputError(f"{name} is {result:g}; it must be {' and '.join(limits)}")
    return result


def positive(name: str, value: object) -> float:
    """Return one finite number above zero."""
    return number(name, value, 0, above=True)


def integer(name: str, value: object, low: int = 1, high: int = 2**62) -> int:
    """Return one whole number from low to high. MATLAB's 3.0 counts as 3."""
    try:
        result = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        real = number(name, value)
        if not real.is_integer():
            raise InputError(f"{name} is {real:g}; it must be a whole number") from None
        result = int(real)
    if not low <= result <= high:
        limit = f"at least {low}" if result < low else f"at most {high}"
        raise InputError(f"{name} is {result}; it must be {limit}")
    return result


def mode_sizes(name: str, value: object, size: int | None = None) -> tuple[int, ...]:
    """Return the sizes of a tensor's modes, which must multiply to size if that is given."""
    modes = tuple(integer(f"an entry of {name}", n) for n in real_array(name, value).ravel())
    if not modes:
        raise InputError(f"{name} is empty; it must list the size of each mode")
    if size is not None and math.prod(modes) != size:
        raise InputError(f"{name} {modes} multiply to {math.prod(modes)}, not to {size}")
    return modes


def flat_indices(value: ArrayLike, size: int) -> Array:
    """Return indices into `size` entries as int64, counting negative ones from the end."""
    indices = real_array("indices", value)
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"indices must be integers, not {indices.dtype}")
    outside = (indices >= size) | (indices < -size)
    if outside.any():
        raise InputError(f"index {indices[outside].flat[0]} is outside the {size} entries")
    indices = indices.astype(np.int64)
    return np.where(indices < 0, indices + size, indices)


def mode_indices(value: ArrayLike, modes: Sequence[int]) -> list[Array]:
    """Return flat indices, which may be integers of any size, as one index for each mode."""
    flat = np.array(value, object)
    size = math.prod(modes)
    for index in flat.flat:
        if not isinstance(index, numbers.Integral):
            raise InputError(f"indices must be integers, not {type(index).__name__}")
        if not -size <= int(index) < size:
            raise InputError(f"index {index} is outside the {size} entries")
    rest = np.array([int(index) % size for index in flat.flat], object)
    digits = []
    for mode in reversed(modes):
        digits.append((rest % mode).astype(np.int64).reshape(flat.shape))
        rest //= mode
    return digits[::-1]


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return value if it is one of the options."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; it must be one of {', '.join(options)}")
    return value
