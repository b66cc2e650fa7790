"""An array in a binary file, as every format's reader offers it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fastttkf.checks import Array, SparseMatrix, is_sparse, real_array, refuse_dense
from fastttkf.errors import Error, InputError
from fastttkf.host import require_memory

BEST_COMPRESSION = 1100  # of deflate, which .npz and .mat use


class Entry(NamedTuple):
    """An array in a file, not read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Array | SparseMatrix]
    #: Yields pieces of this many rows, if the format lets them be read one at a time.
    stream: Callable[[int], Iterator[Array]] | None = None
    #: Returns a memory map, if the format allows one.
    map: Callable[[], Array] | None = None
    #: False for what is read only if it is named: an axis, or an object that `load` refuses.
    numeric: bool = True
    #: The text, if it is one short string.
    word: str | None = None
    #: The columns of a table, which can be read by name.
    columns: tuple[tuple[str, "Entry"], ...] = ()
    #: The length of each vector, if it is equally long ones that were appended to each other.
    appended: int = 0

    def read(self, name: str) -> Array | SparseMatrix:
        """Return the whole array, or sparse matrix."""
        with reading(name):
            value = self.load()
        return value if is_sparse(value) else real_array(name, value)

    def pieces(self, name: str, rows: int) -> Iterator[Array]:
        """Yield the rows in pieces."""
        assert self.stream is not None
        with reading(name):
            for piece in self.stream(rows):
                yield real_array(name, piece)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report whatever a library raises on a malformed file as bad input."""
    try:
        yield
    except (Error, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except MemoryError:
        raise InputError(f"{what} does not fit in the memory that this process may have") from None
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{what} is damaged or cannot be read ({cause})") from None


def room_for(name: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large to read."""
    refuse_dense(name, shape)
    require_memory(name, 16 * math.prod(shape), "use a smaller file")


def not_numbers(name: str, kind: str) -> Entry:
    """Return the entry of a MATLAB variable of another class."""

    def refuse() -> Array:
        raise InputError(f"{name} is a MATLAB {kind}; it must be a matrix of numbers")

    return Entry((), refuse, numeric=False)
