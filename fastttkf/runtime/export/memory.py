"""Sorting a filter's arrays into the plan's constants and the block that a caller provides.

No method has to say which is which. Two filters are made, and what they share is constant.
"""

import bisect
import ctypes
import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.binding import Call, binding_of, leaves
from fastttkf.runtime.export.interface import Interface

#: Each piece starts on such a line, and a line of zeros follows it, as in `packing.buffer`.
LINE = 64


class Piece(NamedTuple):
    """The memory of one array, or of several that overlap."""

    contents: bytes  # empty if they are all zero in a filter's block
    offset: int | None  # in that block, or None for a constant


class Memory:
    """The pieces of a new filter. `twin` is another filter of the same plan."""

    def __init__(self, own: Interface, twin: Interface) -> None:
        shared = {array.ctypes.data for array in _arrays_of(twin)}
        arrays = [own.head, *_arrays_of(own)]
        self._starts, stops = _merged(arrays)
        #: By their order of use, so that they do not depend on where this process has put them.
        self.pieces: dict[int, Piece] = {}
        self.size = 0
        for array in arrays:
            piece, _ = self.place(array)
            if piece in self.pieces:
                continue
            length = stops[piece] - self._starts[piece]
            contents = ctypes.string_at(self._starts[piece], length)
            if array.ctypes.data in shared:
                self.pieces[piece] = Piece(contents + bytes(LINE), None)
            else:
                self.pieces[piece] = Piece(contents.rstrip(b"\0"), self.size)
                self.size += length + -length % LINE + LINE

    def place(self, array: Array) -> tuple[int, int]:
        """Return the key of an array's piece, and where in that it starts."""
        piece = bisect.bisect_right(self._starts, array.ctypes.data) - 1
        return piece, array.ctypes.data - self._starts[piece]

    @property
    def stored_bytes(self) -> int:
        """The size of the constants and of a new filter's contents."""
        return sum(len(piece.contents) for piece in self.pieces.values())

    def fingerprint(self) -> int:
        """Return a number by which a block of this plan is told from other memory."""
        digest = hashlib.sha256()
        for contents, offset in self.pieces.values():
            digest.update(f"{offset} {len(contents)}".encode() + contents)
        return int.from_bytes(digest.digest()[:7]) | 1


def _arrays_of(interface: Interface) -> Iterator[Array]:
    return _bound_arrays(function.call for function in interface.functions.values())


def _bound_arrays(calls: Iterable[Call]) -> Iterator[Array]:
    for call in calls:
        for leaf in leaves(binding_of(call).given):
            if callable(leaf):
                yield from _bound_arrays([leaf])
            elif isinstance(leaf, np.ndarray) and leaf.size:
                yield leaf


def _merged(arrays: Iterable[Array]) -> tuple[list[int], list[int]]:
    """Return the first and the last addresses of the ranges that the arrays cover, in order."""
    starts: list[int] = []
    stops: list[int] = []
    for start, length in sorted((array.ctypes.data, array.nbytes) for array in arrays):
        if stops and start < stops[-1]:
            stops[-1] = max(stops[-1], start + length)
        else:
            starts.append(start)
            stops.append(start + length)
    return starts, stops
