"""A predictor in a closed loop with a deformable mirror."""

import math
from typing import Any

import numpy as np

from fastttkf.ao.control.kernels import Mirror, control
from fastttkf.checks import Array, choice, finite_array, integer, number, positive, size_text
from fastttkf.errors import Diverged, InputError
from fastttkf.kernels import status
from fastttkf.kernels.binding import bind
from fastttkf.model.operators import Dense, Operator, parse
from fastttkf.runtime.filter import Filter, fill
from fastttkf.runtime.interfaces import Engine, read_only
from fastttkf.runtime.packing import aligned, buffer, pack, work_size
from fastttkf.runtime.plan import Plan


class Controller:
    """Takes each frame's residual slopes, and returns the mirror's next commands.

    It subtracts the mirror's share to rebuild open-loop slopes, steps the filter, predicts over
    the delay, and fits the mirror to that prediction. A step allocates nothing.

    Parameters
    ----------
    plan
        An adaptive-optics plan of any method but `tt`.
    interaction
        (slopes, actuators), dense or sparse: how the sensor's slopes change with each command,
        in the sensor's own units, signs and order.
    delay
        1 to 3: commands that come from frame k are on the mirror during frame k + delay.
    scale
        The radians per lenslet in one of the sensor's units; a pair gives x and y their own,
        and a negative value flips a sign.
    order, axes
        "blocked" (all of one axis first) or "interleaved", and "xy" or "yx".
    fit
        (actuators, states): takes a phase to the commands that cancel it. By default the mirror's
        slopes are matched to the phase's by least squares.
    cutoff
        That default leaves out the mirror's modes whose singular value in `interaction` is below
        this share of the largest.
    limit
        Commands are clipped to this size.

    Attributes
    ----------
    filter : Filter
        The running filter, for `retune`, `swap` and `save`.
    """

    def __init__(
        self,
        plan: Plan,
        interaction: Any,
        *,
        delay: int = 2,
        scale: Any = 1.0,
        order: str = "blocked",
        axes: str = "xy",
        fit: Any = None,
        cutoff: float = 0.02,
        limit: float | None = None,
    ) -> None:
        if not isinstance(plan, Plan) or plan.outputs % 2 or plan.method == "tt":
            raise InputError("a Controller needs an adaptive-optics Plan of any method but 'tt'")
        p, n, dtype = plan.outputs, plan.states, plan._contents.dtype
        seen = _matrix("interaction", interaction, p, None)
        actuators = seen.shape[1]
        source, factors = _slope_map(p, scale, order, axes)
        if fit is None:
            in_model_units = seen.to_dense()[source] * factors[:, None]
            inverse = np.linalg.pinv(in_model_units, number("cutoff", cutoff, 0, 1))
            fit = Dense(-(plan._contents.operator("C", p, n).T @ inverse.T).T)
        matrices = pack(seen, dtype), pack(_matrix("fit", fit, actuators, n), dtype)
        self._mirror = Mirror(
            *matrices,
            source,
            aligned(factors, dtype),
            math.inf if limit is None else positive("limit", limit),
            residual=buffer(p, dtype),
            applied=buffer(actuators, dtype),
            pending=buffer((integer("delay", delay, 1, 3), actuators), dtype),
            commands=buffer(actuators, dtype),
            slopes=buffer(p, dtype),
            phases=buffer((2, n), dtype),
            work=buffer(work_size(*matrices), dtype),
        )
        self._commands, self._oldest = read_only(self._mirror.commands), self._mirror.pending[0]
        self._shape = [2, p // 2] if order == "blocked" else [p // 2, 2]
        self.filter: Filter = plan.filter()
        self._attach(self.filter._engine)

    def _attach(self, engine: Engine) -> None:
        if engine.system is None or engine.y.dtype != self._commands.dtype:
            raise InputError(
                f"the filter must keep to plans in {self._commands.dtype}, and not 'tt'"
            )
        self._engine = engine
        self._run = bind(control, engine.system, self._mirror, engine.state["mean"])

    def step(self, slopes: Any, applied: Any = None) -> Array:
        """Return the next commands, as a read-only view that the next call overwrites.

        NaN marks a missing slope. `applied` are the commands that were on the mirror while these
        slopes were measured, if they were not those that this controller returned `delay` ago.
        """
        mirror, running = self._mirror, self.filter
        with running._lock:
            if running._engine is not self._engine:
                self._attach(running._engine)
            fill(mirror.residual, "the measurement", slopes, "output", self._shape)
            fill(
                mirror.applied, "applied", self._oldest if applied is None else applied, "actuator"
            )
            if self._run(status.UPDATE):
                finite_array("applied", applied)
                raise InputError(f"applied is too large for {mirror.applied.dtype}")
            running._run(status.STEP, slopes, None)
            if self._run(status.PREDICT):
                raise Diverged("the commands stopped being finite; check scale and fit")
        return self._commands


def _matrix(name: str, value: Any, rows: int, columns: int | None) -> Operator:
    matrix = parse(name, value)
    if not isinstance(matrix, Operator) or matrix.shape != (rows, columns or matrix.shape[1]):
        wanted = f"{rows}x{columns}" if columns else f"{rows} slopes by the number of actuators"
        raise InputError(f"{name} is {size_text(matrix.shape)}; it must be {wanted}")
    return matrix


def _slope_map(slopes: int, scale: Any, order: str, axes: str) -> tuple[Array, Array]:
    """Return where each of the model's slopes stands among the sensor's, and its factor."""
    scales = finite_array("scale", scale).ravel()
    if len(scales) not in (1, 2) or not scales.all():
        raise InputError("scale must be one number, or one for x and one for y, and not zero")
    places: Array = np.arange(slopes, dtype=np.int64)
    blocked = choice("order", order, ("blocked", "interleaved")) == "blocked"
    places = places.reshape(2, -1) if blocked else places.reshape(-1, 2).T
    if choice("axes", axes, ("xy", "yx")) == "yx":
        places = places[::-1]
    return places.flatten(), np.repeat(np.broadcast_to(scales, 2), slopes // 2)
