"""A predictor in a closed loop with a deformable mirror."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastttkf.ao.control.kernels import Mirror, control
from fastttkf.ao.mirror import is_global
from fastttkf.checks import Array, choice, finite_array, integer, number, positive, size_text
from fastttkf.errors import Diverged, InputError, caution
from fastttkf.kernels import status
from fastttkf.kernels.binding import bind
from fastttkf.methods.controller.delay_line import finite_limit
from fastttkf.model.operators import Dense, MatrixLike, Operator, parse
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.contents import checked_array
from fastttkf.runtime.filter import Filter, runner_of
from fastttkf.runtime.interfaces import Engine, read_only
from fastttkf.runtime.packing import aligned, buffer, pack, work_size
from fastttkf.runtime.plan import Plan
from fastttkf.runtime.runner import MeasurementPort, Port, Undo, live_state

_PENDING = "controller/pending"
_OTHER_UNITS = 2.0  # times the usual norm of a column


class Controller:
    """Takes each frame's residual slopes, and returns the mirror's next commands.

    It subtracts the mirror's share to rebuild open-loop slopes, steps the filter, predicts over
    the delay, and fits the mirror to that prediction::

        phase[k+1] = filter.step(scale · (slopes[k] - interaction @ commands[k - delay]))
        commands[k] = clip(fit @ A^(delay - 1) @ phase[k+1], ±limit)

    A step allocates nothing, and one that raises leaves the controller as it was.

    Parameters
    ----------
    plan
        An adaptive-optics plan of any method but `tt`, or a filter to go on with, such as a
        restored one.
    interaction
        (slopes, actuators), dense or sparse: how the sensor's slopes change with each command,
        in the sensor's own units, signs and order.
    delay
        1 to 3 frames: commands that come from frame k are on the mirror during frame k + delay.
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
        this share of the largest, once mirrors in other units have been scaled alike.
    limit
        Commands are clipped to this size, in the mirror's own units.

    Examples
    --------
    A mirror with an actuator under each corner removes most of a static aberration:

    >>> import numpy as np
    >>> import fastttkf
    >>> from fastttkf import ao
    >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3)
    >>> plan = fastttkf.compile(model, "spectral")
    >>> interaction = model.C.to_dense()
    >>> controller = ao.Controller(plan, interaction, delay=1)
    >>> aberration = interaction @ np.arange(25.0)
    >>> commands = np.zeros(25)
    >>> for _ in range(20):
    ...     residual = aberration + interaction @ commands
    ...     commands = controller.step(residual)
    >>> bool(residual.std() < 0.1 * aberration.std())
    True
    """

    def __init__(
        self,
        plan: Plan | Filter,
        interaction: MatrixLike,
        *,
        delay: int = 2,
        scale: ArrayLike = 1.0,
        order: str = "blocked",
        axes: str = "xy",
        fit: MatrixLike | None = None,
        cutoff: float = 0.02,
        limit: float | None = None,
    ) -> None:
        given = plan.plan if isinstance(plan, Filter) else plan
        if not isinstance(given, Plan) or given.outputs % 2 or given.method == "tt":
            raise InputError("a Controller needs an adaptive-optics Plan of any method but 'tt'")
        if given.method == "controller":
            raise InputError("this plan is a whole controller already; step plan.filter() instead")
        contents = parts_of(given).contents
        p, n = given.outputs, given.states
        dtype = contents.dtype
        seen = _matrix("interaction", interaction, p, None)
        actuators = seen.shape[1]
        source, factors = _slope_map(p, scale, order, axes)
        if fit is None:
            in_model_units = seen.to_dense()[source] * factors[:, None]
            inverse = _scaled_inverse(in_model_units, number("cutoff", cutoff, 0, 1))
            fit = Dense(-(contents.operator("C", p, n).T @ inverse.T).T)
        matrices = pack(seen, dtype), pack(_matrix("fit", fit, actuators, n), dtype)
        largest = math.inf if limit is None else positive("limit", limit)
        self._mirror = Mirror(
            *matrices,
            source,
            aligned(factors, dtype),
            aligned(finite_limit(np.full(actuators, -largest), dtype), dtype),
            aligned(finite_limit(np.full(actuators, largest), dtype), dtype),
            residual=buffer(p, dtype),
            applied=buffer(actuators, dtype),
            sent=buffer((integer("delay", delay, 1, 3), actuators), dtype),
            commands=buffer(actuators, dtype),
            slopes=buffer(p, dtype),
            phases=buffer((2, n), dtype),
            work=buffer(work_size(*matrices), dtype),
        )
        self._commands = read_only(self._mirror.commands)
        self._oldest = self._mirror.sent[-1]
        shape = (2, p // 2) if order == "blocked" else (p // 2, 2)
        self._residual = MeasurementPort(self._mirror.residual, "the measurement", "output", shape)
        self._applied = Port(self._mirror.applied, "applied", "actuator")
        self._filter = plan if isinstance(plan, Filter) else plan.filter()
        self.filter = self._filter

    @property
    def filter(self) -> Filter:
        """The running filter, for `retune`, `swap` and `save`.

        Its checkpoint holds the commands that are on their way. Set this to a restored filter, and
        the loop goes on bit for bit.

        Examples
        --------
        >>> import fastttkf
        >>> from fastttkf import ao
        >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3)
        >>> plan = fastttkf.compile(model, "spectral")
        >>> controller = ao.Controller(plan, model.C.to_dense())
        >>> controller.filter.retune(r0=0.1)
        >>> controller.filter.plan is plan
        False
        """
        return self._filter

    @filter.setter
    def filter(self, running: Filter) -> None:
        if not isinstance(running, Filter):
            raise InputError(f"filter must be a Filter, not a {type(running).__name__}")
        old = runner_of(self._filter)
        new = runner_of(running)
        pending = self._mirror.sent[::-1]  # A checkpoint holds the oldest first.
        if _PENDING in new.extra and new.extra[_PENDING].shape != pending.shape:
            delay, *actuators = new.extra[_PENDING].shape or [0]
            raise InputError(
                f"the filter comes from a loop with a delay of {delay} and {size_text(actuators)} "
                f"actuators, and this one has {len(pending)} and {pending.shape[1]}"
            )
        with new.changing:
            move = self._follow(new.engine)
            resumed = checked_array(
                {_PENDING: pending} | new.extra, _PENDING, pending.shape, pending.dtype
            )
            with old.lock:
                if self._follow in old.followers:
                    old.followers.remove(self._follow)
                    old.extra[_PENDING] = pending.copy()
            with new.lock:
                new.extra[_PENDING] = pending
                pending[...] = resumed
                new.followers.append(self._follow)
                self._filter = running
                self._runner = new
                move()

    def _follow(self, engine: Engine) -> Callable[[], None]:
        """Bind the mirror's kernel to an engine, and return the function that turns to it."""
        mirror = self._mirror
        if engine.system is None or engine.y.dtype != mirror.commands.dtype:
            raise InputError(
                f"the filter must keep to plans in {mirror.commands.dtype}, and not 'tt'"
            )
        if (engine.y.size, engine.mean.size) != (mirror.residual.size, mirror.phases.shape[1]):
            raise InputError("the filter's plan is for another sensor than the controller's")
        run = bind(control, engine.system, mirror, engine.state["mean"])
        undo = Undo(live_state(engine).values())

        def move() -> None:
            self._run = run
            self._undo = undo

        return move

    def step(self, slopes: ArrayLike | None, applied: ArrayLike | None = None) -> Array:
        """Take one frame's residual slopes, and return the next commands.

        The filter is stepped on scale · (slopes - interaction @ applied), the open-loop slopes.

        Parameters
        ----------
        slopes
            In the sensor's own units and order. NaN marks a missing slope, and None a lost frame.
        applied
            The commands that were on the mirror while these slopes were measured. By default
            those that this controller returned `delay` frames ago.

        Returns
        -------
        commands
            (actuators,), as a read-only view that the next call overwrites.

        Examples
        --------
        >>> import fastttkf
        >>> from fastttkf import ao
        >>> model = ao.model(ao.pupil(4), pitch=0.5, r0=0.15, L0=25.0, noise_std=0.3)
        >>> plan = fastttkf.compile(model, "spectral")
        >>> controller = ao.Controller(plan, model.C.to_dense(), limit=2.0)
        >>> commands = controller.step(ao.simulate(model, 1)[0][0])
        >>> commands.shape, float(abs(commands).max())
        ((25,), 2.0)
        """
        runner = self._runner
        with runner.lock:
            self._residual.fill(slopes)
            self._applied.fill(self._oldest if applied is None else applied)
            if self._run(status.UPDATE):
                finite_array("applied", applied)
                raise InputError(f"applied is too large for {self._commands.dtype}")
            with self._undo:
                outcome = runner.engine.run(status.STEP)
                if not outcome:
                    if self._run(status.PREDICT):
                        raise Diverged("the commands stopped being finite; check scale and fit")
                    return self._commands
                doubt = runner.doubt(outcome, slopes)
        caution(doubt)
        return self.step(slopes, applied)


def _matrix(name: str, value: MatrixLike, rows: int, columns: int | None) -> Operator:
    matrix = parse(name, value)
    if not isinstance(matrix, Operator) or matrix.shape != (rows, columns or matrix.shape[1]):
        wanted = f"{rows}x{columns}" if columns else f"{rows} slopes by the number of actuators"
        raise InputError(f"{name} is {size_text(matrix.shape)}; it must be {wanted}")
    return matrix


def _scaled_inverse(interaction: Array, cutoff: float) -> Array:
    """Return the truncated inverse, with the columns that are in other units scaled like the rest.

    A column that is only somewhat weak, as at a mirror's rim, or is only noise, stays as it is.
    """
    norms = np.linalg.norm(interaction, axis=0)
    usual = np.median(norms[norms > 0]) if norms.any() else 1.0
    scales = np.ones(len(norms))
    for k in np.flatnonzero(
        (norms > 0) & ((norms > _OTHER_UNITS * usual) | (norms < usual / _OTHER_UNITS))
    ):
        if norms[k] > usual or is_global(interaction[:, k]):
            scales[k] = usual / norms[k]
    return scales[:, None] * np.linalg.pinv(interaction * scales, cutoff)


def _slope_map(slopes: int, scale: ArrayLike, order: str, axes: str) -> tuple[Array, Array]:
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
