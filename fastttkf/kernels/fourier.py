"""Fourier transforms of real fields on a small square grid.

Down the grid the frequencies are (k + ½) / n, and across it j / n. Each then has a conjugate
partner that is not itself, so the n / 2 positive ones down are the whole spectrum, with no special
rows. A *spectrum* is (real and imaginary, j, k).

Every pass goes down the columns, with a vector across them, and two real fields ride in one complex
one. A transform is two passes, whose small transforms are written out in full.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.kernels.arrays import view
from fastttkf.kernels.complexes import Complex
from fastttkf.kernels.jit import Floats, apart, kernel
from fastttkf.kernels.simd import cover, loop, vectorised, when
from fastttkf.kernels.transposition import transposed
from fastttkf.kernels.values import Index, Lanes, Real, Reals

_FIRST, _SECOND = (4, 6, 8, 10, 12), (8, 16)
#: The widths of the grids, each with the size of its second pass.
SIZES = dict(sorted({a * b: b for b in _SECOND[::-1] for a in _FIRST}.items()))
_SQUARE = 8  # the side of what is transposed at once, at most


class Tables(NamedTuple):
    """What the transforms of one size need."""

    twiddles: Floats  # (second, first, 2)
    shifts: Floats  # (n, 2): of each row, by half a frequency
    work: Floats  # 2 n²


def tables(size: int) -> tuple[Array, Array]:
    """Return the twiddles and the shifts."""
    second = SIZES[size]
    turns = np.outer(np.arange(second), np.arange(size // second)), np.arange(size) / 2
    twiddles, shifts = (np.exp(-2j * np.pi * each / size)[..., None] for each in turns)
    return twiddles.astype(np.complex64).view(np.float32), shifts.astype(np.complex64).view(
        np.float32
    )


def frequencies(size: int) -> tuple[Array, Array]:
    """Return those down and across, for a flat spectrum."""
    down, across = np.meshgrid((np.arange(size // 2) + 0.5) / size, np.fft.fftfreq(size))
    return down.ravel(), across.ravel()


def _small_transform(x: list[Complex]) -> list[Complex]:
    n = len(x)
    if n % 2:
        sums = [x[j] + x[n - j] for j in range(1, n // 2 + 1)]
        differences = [(x[j] - x[n - j]).turned(1, 4) for j in range(1, n // 2 + 1)]
        out = [sum(sums, x[0]), *x[1:]]
        for k in range(1, n // 2 + 1):
            angles = 2 * np.pi * k * np.arange(1, n // 2 + 1) / n
            even = sum(
                (each * float(c) for each, c in zip(sums, np.cos(angles), strict=True)), x[0]
            )
            odd, *more = (
                each * float(s) for each, s in zip(differences, np.sin(angles), strict=True)
            )
            odd = sum(more, odd)
            out[k], out[n - k] = even + odd, even - odd
        return out
    evens, odds = _small_transform(x[::2]), _small_transform(x[1::2])
    pairs = [
        (even, odd.turned(k, n)) for k, (even, odd) in enumerate(zip(evens, odds, strict=True))
    ]
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _across(like: Reals, count: Index) -> Iterator[Lanes]:
    """Go over a multiple of eight numbers."""
    if like.lanes > _SQUARE:
        return cover(like, count)
    return (Lanes(start, like.lanes) for start in loop(0, count, like.lanes))


@vectorised
def _passes(real: Reals, imag: Reals, columns: Index, twiddles: Reals, work: Reals) -> None:
    second, first, _ = twiddles.shape
    plane = first * second * columns
    for size in _FIRST:
        with when(first.equals(size)):
            for row in loop(0, second):
                for lanes in _across(real, columns):
                    places = (lanes.moved((row + k * second) * columns) for k in range(size))
                    found = _small_transform([Complex(real[at], imag[at]) for at in places])
                    for k, value in enumerate(found):
                        turn = Complex(
                            *(twiddles[2 * (row * size + k) + part] for part in range(2))
                        )
                        turned = value * turn if k else value
                        turned.write(work, lanes.moved((row * size + k) * columns), plane)
    run = first * columns
    for size in _SECOND:
        with when(second.equals(size)):
            for start in loop(0, run, real.lanes):
                spots = [Lanes(start + k * run, real.lanes) for k in range(size)]
                found = _small_transform([Complex.read(work, at, plane) for at in spots])
                for at, value in zip(spots, found, strict=True):
                    real[at], imag[at] = value


@apart
def _transform(real: Floats, imag: Floats, tables: Tables) -> None:
    """Transform each column, in place. With the parts exchanged, this is the inverse times n."""
    _passes(real, imag, real.shape[1], tables.twiddles, tables.work)


@vectorised
def _shift(real: Reals, imag: Reals, shifts: Reals) -> None:
    rows, columns = real.shape
    for row in loop(0, rows):
        turn = Complex(shifts[2 * row], shifts[2 * row + 1])
        for lanes in _across(real, columns):
            at = lanes.moved(row * columns)
            real[at], imag[at] = Complex(real[at], imag[at]) * turn


@vectorised
def _turn_over(
    p: Real, a: Reals, q: Real, b: Reals, folded: Index, out: Reals, upward: Index
) -> None:
    """Write (p a + q b)ᵀ to the first rows of out, or from its last row upward.

    If `folded`, the rows of b count from its last, and only the first half of them is taken.
    """
    width, (rows, columns) = min(a.lanes, _SQUARE), a.shape
    back, up = folded > 0, upward > 0
    b_step, out_step = (
        (columns * -1).where(back, columns),
        (out.shape[1] * -1).where(up, out.shape[1]),
    )
    b, target = (
        b.after(((rows - 1) * columns).where(back, 0)),
        out.after((out.size - out.shape[1]).where(up, 0)),
    )
    for top in loop(0, (rows // 2).where(back, rows), width):
        for left in loop(0, columns, width):
            square = [
                p * a[Lanes((top + i) * columns + left, width)]
                + q * b[Lanes((top + i) * b_step + left, width)]
                for i in range(width)
            ]
            for i, row in enumerate(transposed(square)):
                target[Lanes((left + i) * out_step + top, width)] = row


@apart
def _mix(p: float, a: Floats, q: float, b: Floats, folded: int, out: Floats, upward: int) -> None:
    _turn_over(p, a, q, b, folded, out, upward)


@kernel
def forward(fields: Floats, tables: Tables, spectra: Floats) -> None:
    """Write the spectra of two fields, (2, n, n), which are overwritten."""
    x, y = fields[0], fields[1]
    _shift(x, y, tables.shifts)
    _transform(x, y, tables)
    _mix(0.5, x, 0.5, x, 1, spectra[0, 0], 0)
    _mix(0.5, y, -0.5, y, 1, spectra[0, 1], 0)
    _mix(0.5, y, 0.5, y, 1, spectra[1, 0], 0)
    _mix(-0.5, x, 0.5, x, 1, spectra[1, 1], 0)
    for k in range(2):
        _transform(spectra[k, 0], spectra[k, 1], tables)


@kernel
def _join(a: Floats, ai: Floats, b: Floats, bi: Floats, tables: Tables, fields: Floats) -> None:
    """Finish the inverse of two spectra whose rows are places already."""
    size = 1 / fields.shape[1] ** 2
    x, y = fields[0], fields[1]
    _mix(size, a, -size, bi, 0, x, 0)
    _mix(size, a, size, bi, 0, x, 1)
    _mix(size, b, size, ai, 0, y, 0)
    _mix(size, b, -size, ai, 0, y, 1)
    _transform(y, x, tables)
    _shift(y, x, tables.shifts)


@kernel
def inverse(spectra: Floats, tables: Tables, fields: Floats) -> None:
    """Write the fields of three spectra, which are overwritten, in the order of `places`."""
    n = spectra.shape[2]
    for k in range(3):
        _transform(spectra[k, 1], spectra[k, 0], tables)
    _join(
        spectra[0, 0],
        spectra[0, 1],
        spectra[1, 0],
        spectra[1, 1],
        tables,
        view(fields, 0, (2, n, n)),
    )
    halves = view(spectra[2], 0, (4, n // 2, n // 2))
    _join(
        halves[0], halves[2], halves[1], halves[3], tables, view(fields, 2 * n * n, (2, n, n // 2))
    )


def places(size: int) -> Array:
    """Return where `inverse` puts each (field, row, column). The third field is in two halves."""
    flat = np.arange(3 * size**2).reshape(3, size, size)
    flat[2] = np.hstack(list(flat[2].reshape(2, size, -1)))
    return flat
