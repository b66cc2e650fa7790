"""Dense matrix products, on the calling thread.

BLAS is made for larger matrices than a step has: it may allocate, and it may wake other threads
and then wait for one that has lost its core. This product copies a panel of b, a few vectors wide,
to the stack. It then keeps a tile of the result in registers while it runs down that panel.
"""

from typing import Any, NamedTuple

from numba import types

from fastttkf.checks import SparseMatrix
from fastttkf.kernels.arrays import inner_products
from fastttkf.kernels.jit import Floats, apart, spliced
from fastttkf.kernels.simd import (
    Tile,
    accumulate,
    cover,
    cover_in_groups,
    either,
    loop,
    tile,
    typed_at_compile_time,
    vectorised,
    when,
)
from fastttkf.kernels.target import AVX2, AVX512, NEON, SSE, TARGET
from fastttkf.kernels.values import Index, Integer, Lanes, Real, Reals, Sum

#: The rows of a tile that is one, two or three vectors wide. Its sums, one row of the panel and
#: one entry of a fill the registers. SSE needs another for the product, having no multiply-add.
_HEIGHTS = {AVX512: (8, 9, 8), AVX2: (8, 6, 4), NEON: (8, 10, 8), SSE: (6, 5, 3)}[TARGET]
_WIDEST = len(_HEIGHTS)
#: The most rows of a panel, which then fits in the first cache.
_DEPTH = 168
#: The rows that meet a vector together, so that it is read once for them all.
_ROWS = 4
#: The rows of a below which b is read where it lies, since so few tiles would share its copy.
_FEW_ROWS = 56
_TOGETHER = 8  # vectors, whose sums hide one another's latency
_SQUARE = 3  # rows, whose inner products with as many others stay in registers


class _Update(NamedTuple):
    """out = factor * a @ panel + keep * out, where a has `depth` columns."""

    factor: Real
    a: Reals
    panel: Reals
    keep: Real
    out: Reals
    rows: Index
    depth: Index
    a_strides: tuple[Index, Index]
    out_stride: Index

    def clamped(self, top: Index, height: int) -> list[Index]:
        """Return the rows of a tile. Past the end it repeats the last one, to the same effect."""
        return [(top + i).at_most(self.rows - 1) for i in range(height)]

    def finish(self, sums: list[tuple[Index | Lanes, Real]]) -> None:
        """Write sums to their places in out. All are read first, since places may overlap."""
        for fresh in either(self.keep.equals(0.0)):  # Then out may hold anything, NaN included.
            results = [self.factor * value for _, value in sums]
            if not fresh:
                pairs = zip(sums, results, strict=True)
                results = [self.keep * self.out[place] + result for (place, _), result in pairs]
            for (place, _), result in zip(sums, results, strict=True):
                self.out[place] = result


def _copy_panel(update: _Update, b: Reals, strides: Any, places: list[Lanes]) -> None:
    """Copy the columns of b that lie under these vectors."""
    width = b.lanes
    down, across = strides
    for contiguous in either(across.equals(1)):
        if contiguous:
            for k in loop(0, update.depth):
                for j, lanes in enumerate(places):
                    target = Lanes((k * len(places) + j) * width, width)
                    update.panel[target] = b[lanes.moved(k * down)]
        else:
            for lane in loop(0, width):
                columns = [b.after((lanes.start + lane) * across) for lanes in places]
                for k in loop(0, update.depth, unroll=2):
                    for j, column in enumerate(columns):
                        update.panel[(k * len(places) + j) * width + lane] = column[k * down]


def _tile(update: _Update, rows: list[Index], columns: list[Reals], stride: Integer) -> Tile:
    """Return these rows of a @ panel, for a panel with a vector at each of `columns`."""
    down, across = update.a_strides
    starts = [update.a.after(row * down) for row in rows]
    sums = tile(update.a, len(rows), len(columns))
    accumulate(
        sums,
        update.depth,
        lambda k, i: starts[i][k * across],
        lambda k, j: columns[j].vector(k * stride),
    )
    return sums


def _whole_vectors(update: _Update, b: Reals, strides: Any, places: list[Lanes]) -> None:
    """Update the columns under these vectors."""
    width = b.lanes
    in_place = Index(strides[1].equals(1)) * Index(update.rows < _FEW_ROWS) > 0
    with when(Index(in_place).equals(0)):
        _copy_panel(update, b, strides, places)
    columns = [
        b.after(lanes.start).where(in_place, update.panel.after(j * width))
        for j, lanes in enumerate(places)
    ]
    stride = strides[0].where(in_place, len(places) * width)
    height = _HEIGHTS[len(places) - 1]
    # A tall tile on the last few rows would be mostly waste, so the widest panels have a low one.
    low = height // 2 if len(places) == _WIDEST and height >= 8 else 0
    for top in loop(0, update.rows - low, height):
        _update_tile(update, update.clamped(top, height), places, columns, stride)
    if low:
        covered = (update.rows - low + height - 1) // height * height
        with when(covered < update.rows):
            _update_tile(update, update.clamped(covered, low), places, columns, stride)


def _update_tile(
    update: _Update, rows: list[Index], places: list[Lanes], columns: list[Reals], stride: Index
) -> None:
    update.finish(
        [
            (lanes.moved(row * update.out_stride), value)
            for row, own in zip(rows, _tile(update, rows, columns, stride), strict=True)
            for lanes, value in zip(places, own, strict=True)
        ]
    )


def _one_vector(update: _Update, b: Reals, strides: Any, columns: Index) -> None:
    """Update columns that are no more than fill one vector."""
    width = b.lanes
    down, across = strides
    height = _HEIGHTS[0]
    for k in loop(0, update.depth):
        update.panel[Lanes(k * width, width)] = b.zeros()
    for contiguous in either(across.equals(1)):
        if contiguous:
            for lanes in cover(b, columns):
                for k in loop(0, update.depth):
                    update.panel[lanes.moved(k * width)] = b[lanes.moved(k * down)]
        else:
            for column in loop(0, columns):
                for k in loop(0, update.depth):
                    update.panel[k * width + column] = b[column * across + k * down]
    spilled = b.scratch(height * width)
    for top in loop(0, update.rows, height):
        for i, (value,) in enumerate(
            _tile(update, update.clamped(top, height), [update.panel], width)
        ):
            spilled[Lanes(Index(i * width), width)] = value
        for lanes in cover(b, columns):
            for row in loop(0, (update.rows - top).at_most(height)):
                place = lanes.moved((top + row) * update.out_stride)
                update.finish([(place, spilled[lanes.moved(row * width)])])


def _one_column(update: _Update) -> None:
    """Update one column, from a panel of one column, by inner products. Rows of a are dense."""
    for top in loop(0, update.rows, _ROWS):
        rows = update.clamped(top, _ROWS)
        starts = [update.a.after(row * update.a_strides[0]) for row in rows]
        values = inner_products(update.panel, starts, update.depth)
        update.finish([(row * update.out_stride, v) for row, v in zip(rows, values, strict=True)])


def _all_columns(update: _Update, b: Reals, strides: Any, columns: Index) -> None:
    width = b.lanes
    # A grid has one more point than it has lenslets. A vector for that column would be wasted.
    odd = (columns & width - 1).equals(1)
    tiled = columns - Index(odd) * Index(update.a_strides[1].equals(1))
    with when(tiled < columns):
        for k in loop(0, update.depth):
            update.panel[k] = b[k * strides[0] + tiled * strides[1]]
        _one_column(update._replace(out=update.out.after(tiled)))

    vectors = (tiled + width - 1) // width
    with when(vectors.equals(1)):
        _one_vector(update, b, strides, tiled)
    with when(vectors > 1):
        # Panels of three vectors and of two make any number. The last vector overlaps the one
        # before it, in the same panel, so that none reaches past the end.
        pairs = (vectors + 2) // 3 * 3 - vectors
        wide = (vectors - 2 * pairs) * width
        for count, first, stop in ((3, Index(0), wide), (2, wide, tiled)):
            for left in loop(first, stop, count * width):
                starts = [(left + j * width).at_most(tiled - width) for j in range(count)]
                _whole_vectors(update, b, strides, [Lanes(start, width) for start in starts])


@vectorised
def _tiled(factor: Real, a: Reals, b: Reals, keep: Real, out: Reals) -> None:
    rows, columns = out.shape
    depth = a.shape[1]
    panel = b.scratch(_DEPTH * _WIDEST * b.lanes)
    a_strides = (a.strides[0], a.strides[1])
    layers = ((depth + _DEPTH - 1) // _DEPTH).at_least(1)
    step = ((depth + layers - 1) // layers).at_least(1)
    for first in loop(0, depth.at_least(1), step):
        update = _Update(
            factor,
            a.after(first * a.strides[1]),
            panel,
            keep.where(first.equals(0), 1.0),
            out,
            rows,
            (depth - first).at_most(step),
            a_strides,
            out.strides[0],
        )
        _all_columns(update, b.after(first * b.strides[0]), b.strides, columns)


@vectorised
def multiply_vector(matrix: Reals, x: Reals, out: Reals) -> None:
    """Write matrix @ x to the start of out. x may be shorter than the contiguous rows."""
    rows, stride = matrix.shape
    for top in loop(0, rows, _ROWS):
        places = [(top + i).at_most(rows - 1) for i in range(_ROWS)]
        values = inner_products(x, [matrix.after(row * stride) for row in places], x.size)
        for row, value in zip(places, values, strict=True):
            out[row] = value


@vectorised
def add_mixture(weights: Reals, rows: Reals, factor: Real, out: Reals) -> None:
    """Add factor * weights @ rows to out, which may be narrower than the rows."""
    for group in cover_in_groups(out, out.size, _TOGETHER):
        sums = [Sum(out.zeros(lanes.width)) for lanes in group]
        for k in loop(0, weights.size):
            for j, lanes in enumerate(group):
                sums[j] += weights[k] * rows[lanes.moved(k * rows.shape[1])]
        for lanes, total in zip(group, sums, strict=True):
            out[lanes] += factor * total


@vectorised
def row_products(a: Reals, out: Reals) -> None:
    """Set out to a @ a.T, in half the work of a general product."""
    rows, length = a.shape
    for top in loop(0, rows, _SQUARE):
        for left in loop(0, top + 1, _SQUARE):
            down, across = (
                [(first + i).at_most(rows - 1) for i in range(_SQUARE)] for first in (top, left)
            )
            sums = tile(a, _SQUARE, _SQUARE)
            for lanes in cover(a, length):
                parts = [a[lanes.moved(row * length)] for row in across]
                for row, own in zip(down, sums, strict=True):
                    entries = a[lanes.moved(row * length)]
                    for j, part in enumerate(parts):
                        own[j] += entries * part
            for row, own in zip(down, sums, strict=True):
                for column, total in zip(across, own, strict=True):
                    out[row * rows + column] = out[column * rows + row] = total.total()


@typed_at_compile_time
def _strided(_: Any, matrix: SparseMatrix) -> Any:
    """Forget how a matrix is laid out, so that one compiled product serves all."""
    result = types.Array(matrix.dtype, 2, "A")
    return result(matrix), lambda context, builder, signature, arguments: arguments[0]


@apart
def _product(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    _tiled(factor, a, b, keep, out)


@spliced
def multiply_add(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    """Set out to factor * a @ b + keep * out. a and b may be transposed or cut from matrices."""
    _product(factor, _strided(a), _strided(b), keep, _strided(out))


@spliced
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set out, which may not overlap a or b, to a @ b."""
    _product(1.0, _strided(a), _strided(b), 0.0, _strided(out))
