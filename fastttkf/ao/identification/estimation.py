"""One pass from telemetry to a plan, for given orders and distances."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastttkf.ao.geometry import Sensor
from fastttkf.ao.identification import dynamics
from fastttkf.ao.identification.gains import GainProblem
from fastttkf.ao.state_space import wavefront_hints
from fastttkf.checks import Array, SparseMatrix
from fastttkf.errors import Diverged
from fastttkf.identification import markov
from fastttkf.identification.regression import Record
from fastttkf.methods.common import system
from fastttkf.methods.steady.closed_loop import spectral_radius
from fastttkf.methods.steady.compiler import without_low_rank
from fastttkf.model.model import Model
from fastttkf.model.operators import Dense, Operator, Sparse
from fastttkf.model.storage import encode
from fastttkf.runtime.interfaces import Progress, Request
from fastttkf.runtime.plan import Plan

PRECISION = Request(np.dtype(np.float32))
HORIZON = 2  # Markov parameters; the second shows the waffle that the sensor alone cannot see
ADVICE = "it needs open-loop slopes in the order of the mask; for a closed loop use ao.learn"
_GROWTH = 0.5  # lenslets by which each further lag reaches further
_GROWING = 5  # lags, after which the reach stays as it is
# A ridge on A, and a factor on both A and the gain, tried in turn until the loop is stable.
_DAMPINGS = ((1e-6, 1), (1e-4, 1), (1e-2, 1), (1.0, 1), (1.0, 0.9), (1.0, 0.7), (1.0, 0.4))


class Orders(NamedTuple):
    """The choices of `identify`. Distances are in lenslets."""

    method: str  # of the Markov parameters: "juang", "mark", or "auto" for MARK at order 1 only
    gain: str  # "full", "sparse" or "two-stage"
    order: int
    distance: float
    transition_distance: float
    gain_distance: int
    cell: float  # the width of a coarse cell
    smoothing: float
    lag: int

    @property
    def radii(self) -> tuple[float, ...]:
        return tuple(self.distance + _GROWTH * min(i, _GROWING) for i in range(self.order))

    @property
    def estimator(self) -> str:
        return self.method if self.method != "auto" else "juang" if self.order > 1 else "mark"


class Learnt(NamedTuple):
    """A stable plan, with its model, and its gain if that is dense."""

    plan: Plan
    model: Model
    gain: Array | None
    radius: float


class Telemetry:
    """A record of one sensor. What several settings have in common is computed once."""

    def __init__(
        self, sensor: Sensor, slopes: Record, phases: Record | None, progress: Progress
    ) -> None:
        self.sensor = sensor
        self.slopes = slopes
        self._progress = progress
        self.stop = markov.training_frames(slopes)
        self.C = sensor.slope_matrix()
        self.measured_phases = phases is not None
        if phases is None:
            progress("reconstructing the phases from the slopes")
            phases = dynamics.reconstructed(slopes, self.stop, sensor)
        phases.alive &= sensor.in_pupil
        self.phases = phases
        self._transition = functools.lru_cache(4)(self._fit_transition)
        self._parameters = functools.lru_cache(2)(self._fit_parameters)

    def _fit_transition(self, radius: float, lag: int, ridge: float) -> SparseMatrix:
        self._progress("fitting A to the phases")
        return dynamics.transition(self.phases, self.stop, self.sensor, radius, lag, ridge)

    def _fit_parameters(self, method: str, radii: tuple[float, ...], lag: int) -> SparseMatrix:
        self._progress(f"fitting the Markov parameters by method {method!r}")
        positions = np.tile(np.c_[self.sensor.rows, self.sensor.columns], (2, 1)).astype(float)
        options = {"stride": lag, "dtype": np.float32}
        return markov.markov_parameters(
            self.slopes, self.stop, method, positions, radii, HORIZON, **options
        )

    def refine(self, plan: Plan) -> None:
        """Replace reconstructed phases by the estimates of a first filter."""
        self._progress("refining the phases with a first filter")
        self.phases = dynamics.refined(self.slopes, self.stop, self.sensor, plan)
        self.phases.alive &= self.sensor.in_pupil
        self._transition.cache_clear()

    def phase_error(self, plan: Plan) -> float | None:
        """Return the piston-free error on the held-out phases, if they were measured."""
        if not self.measured_phases:
            return None
        truths = self.phases.frames(self.stop, len(self.phases.values))
        pairs = zip(truths, markov.held_out_run(plan, self.slopes), strict=True)
        errors = (truth - predicted[: len(truth)] for truth, (_, predicted) in pairs)
        variances = [np.nanvar(error) for error in errors if not np.isnan(error).all()]
        return float(np.mean(variances)) if variances else None

    def learn(self, settings: Orders, power_steps: int = 1500) -> Learnt:
        """Return the plan of these settings, with as much damping as stability takes."""
        parameters = self._parameters(settings.estimator, settings.radii, settings.lag)
        for attempt, (ridge, factor) in enumerate(_DAMPINGS):
            A = factor * self._transition(settings.transition_distance, settings.lag, ridge)
            seen = markov.observability(A, self.C, self.slopes.alive, HORIZON)
            self._progress(f"solving for the {settings.gain} gain")
            problem = GainProblem(
                self.sensor, seen, factor**2 * parameters, settings.smoothing * 4 ** min(attempt, 3)
            )
            stages = self._stages(problem, settings)
            self._progress("checking that the loop is stable")
            apply = functools.partial(_apply, stages)
            radius = spectral_radius(self._model(A, 1), apply, power_steps, exact_up_to=0)
            if radius < 1:
                model = self._model(A, settings.lag)
                main = stages["gain"]
                dense = main.matrix if isinstance(main, Dense) else None
                return Learnt(_plan(model, stages), model, dense, radius ** (1 / settings.lag))
        raise Diverged(f"every identified filter is unstable; {ADVICE}")

    def _stages(self, problem: GainProblem, settings: Orders) -> dict[str, Operator]:
        if settings.gain == "full":
            return {"gain": Dense(problem.full())}
        fine = problem.sparse(settings.gain_distance)
        if settings.gain == "sparse":
            return {"gain": Sparse(fine)}
        cells = max(round((self.sensor.width - 1) / settings.cell), 1)
        up, coarse, down = problem.coarse(fine, cells, self.slopes.alive)
        return {
            "gain": Sparse(fine),
            "up": Sparse(up),
            "coarse": Dense(coarse),
            "down": Sparse(down),
        }

    def _model(self, A: SparseMatrix, lag: int) -> Model:
        """Return the model whose state is the next `lag` phases, each with a filter of its own."""
        n = A.shape[0]
        C = self.C.copy()
        if lag > 1:
            A = scipy.sparse.block_array([[None, scipy.sparse.eye_array(n * (lag - 1))], [A, None]])
        C.resize((C.shape[0], lag * n))
        model = Model(A, C, 1, 1, modes=(lag * self.sensor.width, self.sensor.width))
        inside = np.pad(self.sensor.in_pupil, (0, (lag - 1) * n)).astype(float)
        model.hints = wavefront_hints(self.sensor, model.states, inside[:, None])
        return model


def _apply(stages: dict[str, Operator], innovations: Array) -> Array:
    main = stages["gain"]
    correction = main @ (innovations.astype(np.float32) if isinstance(main, Dense) else innovations)
    if "coarse" in stages:
        correction += stages["up"] @ (stages["coarse"] @ (stages["down"] @ innovations))
    return correction


def _plan(model: Model, stages: dict[str, Operator]) -> Plan:
    contents = system(model, PRECISION.dtype)
    for name, operator in stages.items():
        rows = model.states - operator.shape[0] if name in ("gain", "up") else 0
        if rows and isinstance(operator, Dense):
            operator = Dense(np.pad(operator.matrix, ((0, rows), (0, 0))))
        elif rows:
            empty = scipy.sparse.csr_array((rows, operator.shape[1]))
            operator = Sparse(scipy.sparse.vstack([operator.to_sparse(), empty]))
        contents.arrays |= encode(name, operator, PRECISION.dtype)
    contents.arrays |= without_low_rank(model, PRECISION.dtype)
    assert model.hints.focus is not None
    inside = model.hints.focus.weights
    contents.arrays["piston"] = (inside / np.linalg.norm(inside)).astype(PRECISION.dtype)
    return Plan("steady", contents, {})
