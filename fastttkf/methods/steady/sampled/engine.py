"""The checked plan of a sampled grid, whose gain is a separable blur after a sparse solve."""

import math

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.kernels.binding import bind
from fastttkf.kernels.monitor import GAP, MUTED, REPEAT, Monitor
from fastttkf.kernels.status import UPDATE
from fastttkf.kernels.target import TARGET
from fastttkf.methods.steady.sampled import kernels
from fastttkf.methods.steady.sampled.kernels import PANEL
from fastttkf.methods.steady.sampled.partial_fractions import Scalar
from fastttkf.model.operators import Operator, Response
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.interfaces import Engine, Layout, read_only
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import aligned, buffer


class SampledLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.states, self.outputs, _ = n, p, _ = contents.sizes()
        self.inputs = 0
        self.dtype = contents.dtype
        self.start = contents.array("x0", (n,))
        self.bands = [contents.array(name, (None, None)) for name in ("down", "across")]
        down, across = self.bands
        if len(down) * len(across) != n or not down.shape[1] % 2 or not across.shape[1] % 2:
            raise InputError(f"the bands are not those of a grid of {n} points")
        self.selected = contents.indices("selected", (p,), n)
        self.decay = contents.number("decay", -1, 1)
        self.noise, self.ridge = (contents.number(name, 0, 1e30) for name in ("noise", "ridge"))
        self.crowding, self.roomy = (
            contents.number(name, 0, 1e30) if name in contents.settings else 0.0
            for name in ("crowding", "roomy")
        )
        self.iterations = contents.integer("iterations", 1, 10_000)

        scales = contents.array("factor_scales", (None, p))
        rows = contents.array("factor_rows", (None,), np.int32)
        starts = contents.indices("factor_starts", (len(scales), p + 1), len(rows) + 1)
        if (np.diff(starts) < 0).any() or (rows.size and not 0 <= rows.min() <= rows.max() < p):
            raise InputError("the sparse factors point outside themselves")
        order = contents.indices("order", (p if len(scales) else 0,), p)
        values = contents.array("factor_values", rows.shape)
        self.factors = _in_panels(order, starts, rows, values, scales)
        self.step_cost = 200.0 * n + 2.0 * len(values)
        self.vigilance = Vigilance(contents, GAP | REPEAT, blind=True)

    def innovation_variance(self) -> float:
        """Return that of a point that stands alone, which is a little more than in a crowd."""
        down, across = (band[:, band.shape[1] // 2].astype(np.float64) for band in self.bands)
        rows, columns = np.divmod(self.selected, len(across))
        process = np.maximum(abs(down[rows] * across[columns]).mean(), 1e-150)
        return float(Scalar(self.decay, self.noise).prior(process)) + self.noise

    def engine(self) -> Engine:
        return SampledEngine(self)

    def gain(self) -> Operator:
        return Response(self._correction, (self.states, self.outputs))

    def _correction(self, innovation: Array) -> Array:
        if len(innovation) != self.outputs:
            raise InputError(f"the gain has {self.outputs} columns, not {len(innovation)}")
        engine = SampledEngine(self)
        engine.state["mean"][:] = 0
        engine.y[:] = innovation
        engine.monitor.traits[MUTED] = ~0
        if engine.run(UPDATE):
            raise InputError(f"the right factor is too large for {self.dtype}")
        return engine.mean.astype(np.float64)


def _in_panels(
    order: Array, starts: Array, rows: Array, values: Array, scales: Array
) -> kernels.Factors:
    """Return factors that are stored by columns in the form that the kernel reads."""
    terms, points = scales.shape
    panels = -(-points // PANEL)
    triangles = np.zeros((terms, panels, PANEL, PANEL), values.dtype)
    first = np.zeros((terms, panels + 1), np.int64)
    kept = [rows[:0]]
    below = [values[:0]]
    for term, bounds in enumerate(starts):
        row = rows[bounds[0] : bounds[-1]]
        value = values[bounds[0] : bounds[-1]]
        panel, column = np.divmod(np.repeat(np.arange(points), np.diff(bounds)), PANEL)
        inner = row // PANEL == panel
        triangles[term, panel[inner], column[inner], row[inner] % PANEL] = value[inner]
        panel = panel[~inner]
        column = column[~inner]
        keys, place = np.unique(panel * points + row[~inner], return_inverse=True)
        own = np.searchsorted(keys, np.arange(panels + 1) * points)
        dense = np.zeros(PANEL * len(keys), values.dtype)
        dense[own[panel] * (PANEL - 1) + column * np.diff(own)[panel] + place] = value[~inner]
        first[term] = own + sum(map(len, kept))
        kept.append(keys % points)
        below.append(dense)
    scales = np.pad(scales, ((0, 0), (0, -points % PANEL)))
    all_rows = np.concatenate(kept).astype(np.uint32)
    return kernels.Factors(order, first, all_rows, np.concatenate(below), triangles, scales)


class SampledEngine(Engine):
    monitor: Monitor
    fixed_gain = True
    rates_states = False

    def __init__(self, layout: SampledLayout) -> None:
        down, across = layout.bands
        p, dtype = layout.outputs, layout.dtype
        room = p + -p % PANEL
        growth = math.prod(float(abs(band).max(initial=1)) for band in layout.bands)
        lanes = TARGET.vector_bytes // dtype.itemsize
        margin, width = (-(-size // lanes) * lanes for size in (across.shape[1] // 2, len(across)))
        model = kernels.Blur(
            down,
            across,
            layout.selected,
            layout.decay,
            layout.noise,
            layout.innovation_variance(),
            layout.ridge,
            layout.crowding,
            layout.roomy,
            layout.iterations,
            float(np.finfo(dtype).max) / growth / growth,
            margin,
            seen_outputs=buffer(p, np.int64),
            seen_places=buffer(p, np.int64),
            whole_innovation=buffer(p, dtype),
            innovation=buffer(room, dtype),
            weights=buffer(room, dtype),
            direction=buffer(room, dtype),
            image=buffer(room, dtype),
            blurred_rows=buffer((len(down), 2 * margin + width), dtype),
            grid=buffer(layout.states, dtype),
        )
        mean = aligned(layout.start, dtype)
        self.y = buffer(p, dtype)
        self.u = np.empty(0)
        self.mean = read_only(mean)
        self.state = {"mean": mean}
        self.monitor = layout.vigilance.monitor(self.y)
        self.run = bind(kernels.step, model, layout.factors, self.monitor, self.y, mean)

    def variance(self, indices: Array) -> Array:
        raise InputError(
            "the plan of a sampled grid keeps no variances; method 'tt' or 'dense' does"
        )
