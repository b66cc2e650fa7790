"""The two bold laws as a plan stores them, checked, and each with a filter's own buffers."""

from typing import Any

import numpy as np
import scipy.sparse

from fastttkf.checks import MAX_DENSE, Array, refuse_dense
from fastttkf.errors import InputError
from fastttkf.kernels import fourier
from fastttkf.kernels.binding import bind
from fastttkf.kernels.packed import Packed
from fastttkf.kernels.target import TARGET
from fastttkf.methods.controller import averages, gains, layers
from fastttkf.methods.controller.gains import BLOCK
from fastttkf.model.operators import Dense, Operator, Sparse, Train
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.packing import aligned, all_aligned, buffer, pack


def packed(operator: Operator | None) -> Packed:
    """Return a controller's matrix as its kernels take it."""
    if isinstance(operator, Train):
        raise InputError("a controller's matrices must be dense or sparse")
    return pack(operator, np.float32)


def floats(*shape: int) -> Array:
    """Return a buffer of zeros."""
    return buffer(shape, np.float32)


class AverageLaw:
    """The law of averages.py."""

    def __init__(self, contents: Contents, m: int, p: int) -> None:
        front = contents.optional_operator("front", None, p)
        self._commands, signals = m, p if front is None else front.shape[0]
        inflow = contents.array("inflow", (None,))
        fields = len(inflow)
        transition = contents.array("transition", (fields, fields))
        if not fields or transition[0].any():
            raise InputError("the first field of the memory must be the signal itself")
        given = (contents.array(k, (n,)) for k, n in (("filled", fields), ("resting", signals)))
        self._memory = averages.Memory(packed(front), transition, inflow, *given)
        basis = contents.optional_operator("basis", m, signals)
        self._rows = signals if basis else m
        whole = contents.optional_operator("map", self._rows, fields * signals)
        newest, earlier = _split(whole, inflow)
        self._maps = packed(newest), packed(earlier), packed(basis)
        self._stencils = _stencils(None if whole else contents, signals, fields)
        self._solve = solve_of(None if whole else contents, "", m, len(self._stencils.slopes))

    def running(self) -> tuple[averages.Averages, dict[str, Array]]:
        """Return the law for one filter, and its state by name."""
        fields, signals = len(self._memory.inflow), len(self._memory.resting)
        now, coming = (
            averages.Recall(floats(signals), floats(fields, signals), floats(self._commands))
            for _ in range(2)
        )
        grid, slopes = (floats(len(each)) for each in self._stencils[-2:])
        stencils, solve = self._stencils._replace(grid=grid, slopes=slopes), own_solve(self._solve)
        mapped = floats(2, self._rows)
        law = averages.Averages(self._memory, *self._maps, stencils, solve, now, coming, mapped)
        return law, now._asdict()


def _split(whole: Operator | None, inflow: Array) -> tuple[Operator | None, Operator | None]:
    """Return the map from the newest signals, and that from all fields but the first."""
    if whole is None:
        return None, None
    signals = whole.shape[1] // len(inflow)
    stacked = scipy.sparse.kron(
        inflow[:, None].astype(float), scipy.sparse.eye_array(signals), "csr"
    )
    kind, matrix = (
        (Dense, whole.matrix) if isinstance(whole, Dense) else (Sparse, whole.to_sparse())
    )
    return kind(matrix @ stacked), kind(matrix[:, signals:]) if len(inflow) > 1 else None


def _stencils(contents: Contents | None, signals: int, fields: int) -> averages.Stencils:
    none = np.empty(0, np.int64)
    if contents is None:
        empty = np.empty((0, 0, 2, 0), np.float32)
        nothing = empty.ravel()
        return averages.Stencils(none, nothing, none, none, empty, 0, nothing, nothing)
    # Stored as (kinds, 2, rows, columns · axes · fields).
    weights = contents.array("stencils", (None, 2, None, None))
    kinds, _, side, run = weights.shape
    cell = 2 * fields
    lenslets = contents.integer("lenslets", 1, MAX_DENSE)
    if run != side * cell or not side % 2:
        raise InputError("the stencils are not squares of the memory's fields")
    width = lenslets + side - 1
    lanes = TARGET.vector_bytes // 4
    refuse_dense("the grid of fields", (width, width, cell))
    # A signal's slot is 2 · lenslet + axis, with the lenslets counted row by row.
    lenslet, axis = np.divmod(contents.indices("slots", (signals,), 2 * lenslets**2), 2)
    cells = contents.indices("cells", (None,), lenslets**2)

    def corners(flat: Array) -> Array:
        return (flat // lenslets * width + flat % lenslets) * cell

    stencils = averages.Stencils(
        corners(lenslet) + side // 2 * (width + 1) * cell + axis * fields,
        contents.array("gains", (signals,)),
        corners(cells),
        contents.indices("kinds", cells.shape, kinds),
        np.pad(weights.swapaxes(1, 2), ((0, 0), (0, 0), (0, 0), (0, -run % lanes))),
        width * cell,
        np.zeros(width * width * cell, np.float32),
        np.zeros(2 * len(cells), np.float32),
    )
    return all_aligned(stencils)


def solve_of(contents: Contents | None, prefix: str, commands: int, slopes: int) -> averages.Solve:
    """Return the iteration whose matrices are stored under this prefix, or an empty one."""
    matrices = dict.fromkeys(averages.Solve._fields[:-1], packed(None))
    nodes = 0
    if contents is not None:
        shapes = {"back": (commands, slopes)}
        if f"{prefix}coarse" in contents.arrays:
            nodes = len(contents.array(f"{prefix}coarse", (None, None)))
            shapes |= {"fine": (commands,) * 2, "down": (nodes, commands)}
            shapes |= {"coarse": (nodes, nodes), "up": (commands, nodes)}
        matrices |= {k: packed(contents.operator(prefix + k, *at)) for k, at in shapes.items()}
        normal = contents.optional_operator(f"{prefix}normal", commands, commands)
        matrices["normal"] = packed(normal)
    return averages.Solve(**matrices, work=np.empty((4, max(commands, nodes)), np.float32))


def own_solve(solve: averages.Solve) -> averages.Solve:
    """Return the same iteration with work space that no other filter has."""
    return solve._replace(work=floats(*solve.work.shape))


class LayeredLaw:
    """The law of layers.py."""

    def __init__(self, contents: Contents, m: int, p: int) -> None:
        self._size = n = contents.integer("grid", 1, max(fourier.SIZES))
        if n not in fourier.SIZES:
            raise InputError(f"grid must be one of {', '.join(map(str, fourier.SIZES))}")
        self._winds = contents.array("winds", (None, 2))
        count, blocks = len(self._winds), n * n // 2 // BLOCK
        of_waves = contents.indices("layers", (None,), count + 1)
        if not 0 < count <= len(of_waves):
            raise InputError("each layer must have a wave")
        facts = contents.array("facts", (blocks, len(of_waves), gains.FACTS, BLOCK))
        self._slopes = contents.array("wave_slopes", (blocks, len(of_waves), 2, BLOCK))
        own = facts[:, :count].astype(float)
        weights = own[:, :, gains.WATCHED] * own[:, :, gains.VARIANCE] * n**2
        self._sky = layers.Sky(
            aligned(facts, np.float32),
            contents.array("wave_noise", (blocks, BLOCK)),
            of_waves,
            contents.array("damping", (count + 1, 3)),
            contents.number("lead", -100, 100),
            contents.number("follow", 0, 100),
            contents.integer("iterations", 0, 10_000),
            np.flatnonzero(weights.any(axis=(1, 2))).astype(np.int64),
            (weights * (own[:, :, gains.DOWN] ** 2 + own[:, :, gains.ACROSS] ** 2)).sum(
                axis=(0, 2)
            ),
        )
        shapes = {"spreader": (2 * n * n, p), "reader": (p, 3 * n * n), "fit": (m, 3 * n * n)}
        self._matrices = {name: packed(contents.operator(name, *at)) for name, at in shapes.items()}
        self._trade = contents.array("trade", (2, None, m))
        self._slope_count = p

    def running(self) -> tuple[layers.Layers, dict[str, Array]]:
        """Return the law for one filter, and its state by name."""
        n, (blocks, waves, _, _) = self._size, self._slopes.shape
        state = {
            "waves": floats(blocks, waves, gains.SIGHTS, BLOCK),
            "expected": floats(self._slope_count),
            "winds": np.pad(self._winds, ((0, 1), (0, 0))),
            "moments": floats(len(self._winds), 5),
            "clock": np.zeros(1, np.int64),
        }
        law = layers.Layers(
            self._sky,
            fourier.Tables(*fourier.tables(n), floats(2 * n * n)),
            trade=self._trade,
            **dict[str, Any](**self._matrices, **state),
            innovation=floats(self._slope_count),
            fields=floats(3 * n * n),
            spectra=floats(3, 2, n, n // 2),
            rates=floats(waves, 5),
            scratch=buffer(waves * gains.SCRATCH * BLOCK, np.float64),
        )
        law.waves[:, :, gains.C :] = self._slopes
        bind(layers.tune, law)(0)
        return law, state
