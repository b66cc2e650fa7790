"""Method `steady`: a fixed gain, dense or compressed."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastttkf.checks import Array, choice, integer
from fastttkf.errors import InputError
from fastttkf.kernels import eigen
from fastttkf.kernels.binding import Call, bind
from fastttkf.kernels.monitor import REPEAT
from fastttkf.methods.steady import banded, divergence, gaps, kernels, low_rank
from fastttkf.methods.steady.gap_memory import GapLayout, added_covariance, added_variance
from fastttkf.methods.steady.stored_gain import stored_gain
from fastttkf.model.covariance import upper_root
from fastttkf.model.model import Model
from fastttkf.model.operators import Operator
from fastttkf.runtime.contents import Contents, checked_array
from fastttkf.runtime.interfaces import Engine, Layout, read_only, silent
from fastttkf.runtime.monitoring import Vigilance
from fastttkf.runtime.packing import Matrices, aligned, all_aligned, buffer, pack

# Outputs up to which whitening the innovations costs little, however few the states are.
_WHITENED_UP_TO = 128


class SteadyLayout(Layout):
    def __init__(self, contents: Contents) -> None:
        self.matrices = Matrices(contents)
        self.states, self.outputs, self.inputs = n, p, _ = contents.sizes()
        front = contents.optional_operator("front", None, p)
        self.width = p if front is None else front.shape[0]
        self.front = pack(front, contents.dtype)
        main = contents.operator("gain", n, self.width)
        self.banded = _banded(contents, n, self.width)
        self.main = pack(None if len(self.banded.down) else main, contents.dtype)
        self.narrow = np.empty((0, 0), np.float32)
        if contents.settings.get("narrow_gain") is True:
            self.narrow = aligned(contents.array("gain", (n, self.width)), np.float32)
        self.thin = _low_rank(contents, n, self.width)
        stages: list[Any] = [contents.optional_operator("down", None, self.width), None, None]
        if stages[0] is not None:
            nodes = len(contents.array("coarse", (None, None)))
            stages[1:] = (
                contents.operator("coarse", nodes, stages[0].shape[0]),
                contents.operator("up", n, nodes),
            )
        self.second_stage = [pack(stage, contents.dtype) for stage in stages]
        centred = "piston" in contents.arrays
        self.piston = contents.array("piston", (n,)) if centred else np.empty(0, contents.dtype)
        known = "variances" in contents.arrays
        self.variances = contents.array("variances", (2, n), np.float64) if known else None
        sized = "innovation_weights" in contents.arrays
        self.weights = contents.array("innovation_weights", (p,)) if sized else self.piston[:0]
        self.gaps = None
        self.whitener = np.empty((0, 0), contents.dtype)
        if "precision" in contents.arrays and self.variances is not None:
            self.gaps = GapLayout(contents, self.variances[0])
            self.gap_cost = self.gaps.cost
            if p <= _WHITENED_UP_TO or 8 * p <= n:
                self.whitener = aligned(upper_root(self.gaps.precision), contents.dtype)
        self.step_cost = 10.0 * n + 0.05 * sum(a.nbytes for a in contents.arrays.values())
        self.vigilance = Vigilance(contents, REPEAT, blind=self.gaps is None)
        self._contents = contents

    def gain(self) -> Operator:
        return stored_gain(self._contents)

    @functools.cached_property
    def steady_covariances(self) -> tuple[Array, Array] | None:
        """P before and after an update, if the plan holds enough of its model to find them."""
        n, p, contents = self.states, self.outputs, self._contents
        Q, R = contents.optional_operator("Q", n, n), contents.optional_operator("R", p, p)
        if Q is None or R is None:
            return None
        from fastttkf.methods.steady import riccati

        model = Model(contents.operator("A", n, n), contents.operator("C", p, n), Q, R)
        prior, _, gain, _ = riccati.solve(model, silent)
        return prior, prior - gain @ (model.C @ prior)

    def engine(self) -> Engine:
        return SteadyEngine(self)


def layout(contents: Contents) -> Layout:
    # Files call a sampled grid "block".
    if (
        choice("the layout", contents.settings.get("layout", "steady"), ("steady", "block"))
        == "block"
    ):
        from fastttkf.methods.steady.sampled.engine import SampledLayout

        return SampledLayout(contents)
    return SteadyLayout(contents)


def _banded(contents: Contents, rows: int, columns: int) -> banded.Banded:
    """Return the gain's train in its quicker form, if the plan has one."""
    if "gain_band0" not in contents.arrays:
        return banded.absent(contents.dtype)
    cores: list[banded.Core] = []
    for k in range(2):
        band = contents.array(f"gain_band{k}", (None, cores[0].band.shape[1] if k else None, None))
        size, rank, taps = band.shape
        inner = contents.array(f"gain_inner{k}", (None, size))
        if size < banded.SMALLEST or not (taps % 2 and taps < size and rank and len(inner)):
            raise InputError(f"gain_band{k} and gain_inner{k} do not make a core")
        outer = contents.array(f"gain_outer{k}", (size, rank, len(inner)))
        cores.append(banded.Core(band, outer, inner))
    if not rows == columns == len(cores[0].band) * len(cores[1].band):
        raise InputError(f"the gain's bands are not those of a grid of {rows} points")
    return all_aligned(banded.lay_out(*cores))


def _low_rank(contents: Contents, rows: int, columns: int) -> low_rank.LowRank:
    scales = contents.array("scales", (None,))
    left = contents.array("left", (len(scales), rows), np.int8)
    right = contents.array("right", (len(scales), columns), np.int16)
    rounded = contents.dtype == np.float32 and contents.settings.get("one_unit") is True
    return all_aligned(low_rank.lay_out(left, right, scales, rounded))


class SteadyEngine(Engine):
    advice = "check that the model fits the data, or use method 'dense' or 'spectral'"
    fixed_gain = True

    def __init__(self, layout: SteadyLayout) -> None:
        n, dtype = layout.states, layout.matrices.dtype
        self.system = system = layout.matrices.system(
            layout.front, layout.main, *layout.second_stage
        )
        down, coarse, up = layout.second_stage
        self._gain = kernels.Steady(
            layout.front,
            layout.main,
            layout.narrow,
            layout.banded,
            layout.thin,
            down,
            coarse,
            up,
            banded_work=buffer(layout.banded.work_size, dtype),
            thin_work=buffer(layout.thin.work_size, dtype),
            coarse_innovation=buffer(coarse.columns, dtype),
            coarse_correction=buffer(coarse.rows, dtype),
            piston=layout.piston,
            weights=layout.weights,
            whitener=layout.whitener,
            innovation=buffer(layout.outputs, dtype),
            projected=buffer(layout.width, dtype),
            posterior=buffer(n, dtype),
            prior=buffer(n, dtype),
            density=np.zeros(len(kernels.DENSITY)),
        )
        mean = aligned(layout.matrices.start, dtype)
        self.y, self.u = system.y, system.u
        self.mean = read_only(mean)
        self._watch = watch = divergence.Watch(*np.zeros((2, divergence.LEVELS)))
        self.monitor = layout.vigilance.monitor(self.y)
        self.rates_innovations = len(layout.weights) > 0
        self.rates_states = layout.variances is not None
        self.state = {"mean": mean, "growth": watch.levels}
        self._layout = layout
        self._variances = layout.variances
        self._gaps = layout.gaps.gaps() if layout.gaps else None
        if self._gaps is not None:
            self.avoids_lapack = len(self._gaps.draft.rows) < eigen.LAPACK_FROM
            self.state |= {f"gap_{name}": part for name, part in self._gaps.kept._asdict().items()}
        self._bind()

    def _bind(self) -> None:
        parts = self.system, self._gain, self._watch, self.monitor
        if self._gaps is None:
            self.run = bind(kernels.step, *parts, self.state["mean"])
        else:
            self.run = bind(gaps.step, *parts, self._gaps, self.state["mean"])

    def log_density(self) -> Callable[[], float] | None:
        if self._gaps is None:
            return None
        root, density = upper_root(self._gaps.precision), self._gain.density
        density[kernels.VOLUME] = -2 * np.log(abs(root.diagonal())).sum()
        self._gain = self._gain._replace(whitener=aligned(root, self.y.dtype))
        self._bind()
        return lambda: float(density[kernels.TOTAL])

    def noting_variances(self, out: Array, predicted: bool) -> Call | None:
        if self._variances is None:
            return None
        steady = self._variances[0 if predicted else 1]
        if self._gaps is None:
            return bind(kernels.note_variances, steady, out)
        return bind(gaps.note_variances, steady, self._gaps, out)

    def resume(self, state: Mapping[str, Array]) -> None:
        if self._gaps is not None:
            count = checked_array(state, "gap_rank", (1,), np.int64)[0]
            integer("gap_rank", count, 0, len(self._gaps.kept.rows))
        # Some files have no levels of growth, and some one more, which is now the monitor's.
        growth = np.ravel(state.get("growth", self.state["growth"]))[: divergence.LEVELS]
        super().resume({**state, "growth": growth})

    def adopt(self, other: Engine) -> None:
        super().adopt(other)
        if self._gaps is not None and "gap_rows" in other.state:
            kept = self._gaps.kept
            stop = other.state["gap_rank"][0]
            strongest = other.state["gap_rows"][max(stop - len(kept.rows), 0) : stop]
            kept.rows[: len(strongest)] = strongest
            kept.rank[0] = len(strongest)
            kept.forgotten[:] = other.state["gap_forgotten"]
            kept.active[:] = other.state["gap_active"]

    def variance(self, indices: Array) -> Array:
        if self._variances is None:
            raise InputError("an identified gain comes with no variances")
        steady = np.asarray(self._variances[int(self.updated), indices])
        return (
            steady if self._gaps is None else steady + added_variance(self._gaps, indices, steady)
        )

    def dense_covariance(self) -> Array | None:
        steady = self._layout.steady_covariances
        if steady is None or self._gaps is None:
            return None
        own = steady[int(self.updated)]
        return own + added_covariance(self._gaps, own)
