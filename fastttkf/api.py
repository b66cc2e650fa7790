"""The top-level functions, which hand each file to the field that knows it."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike, DTypeLike

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.files import PathLike, about
from fastttkf.model.model import Model
from fastttkf.model.operators import MatrixLike
from fastttkf.model.systems import state_space
from fastttkf.runtime.filter import Filter
from fastttkf.runtime.interfaces import silent
from fastttkf.runtime.loading import opened
from fastttkf.runtime.plan import Plan

if TYPE_CHECKING:
    from fastttkf.records.running import Result

#: One matrix for each frame of a record, or None if the model's holds for all.
_Changing = Sequence[MatrixLike] | ArrayLike | None


def load_model(
    path: PathLike,
    *,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    dt: float | None = None,
) -> Model:
    """Read a model from an .npz or MATLAB .mat file.

    Parameters
    ----------
    path
        Holds the matrices of a `Model`, or the keywords of `fastttkf.ao.model`. A system of
        python-control or scipy.signal may stand in its place.
    Q, R
        Covariances per step, which take the place of any in the file.
    dt
        Reads A and B as a continuous-time model, and discretises it with this time step.

    Returns
    -------
    Model

    Examples
    --------
    >>> import fastttkf, numpy as np
    >>> np.savez("model.npz", A=[[1, 1], [0, 1]], C=[[1, 0]])
    >>> fastttkf.load_model("model.npz", Q=0.1, R=4.0)
    <Model: 2 states, 1 output, 0 inputs>
    """
    from fastttkf.ao.state_space import from_file, is_description
    from fastttkf.readers import models

    if system := state_space(path):
        return models.system_model(system, Q, R, dt)
    model: Model
    with about(path):
        found = models.model_entries(path)
        if not is_description(found):
            model, unused = models.general_model(found, Q, R, dt)
        elif Q is None and R is None and dt is None:
            model, unused = from_file(found)
        else:
            raise InputError("describes adaptive optics, to which Q, R and dt do not apply")
    models.note_unused(path, unused)
    return model


def compile(
    model: Model | PathLike,
    method: str = "auto",
    *,
    rank: int | None = None,
    state_rank: int | None = None,
    dtype: DTypeLike | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Plan:
    """Turn a model, or the path of one, into a plan: all that can be worked out in advance.

    The method decides how the filter represents the covariance P. Method "steady" keeps only the
    gain K = P Cᵀ S⁻¹, where S = C P Cᵀ + R and P solves the Riccati equation

        P = A (P − P Cᵀ S⁻¹ C P) Aᵀ + Q

    Parameters
    ----------
    method
        "auto", "dense", "steady", "tt", "spectral", "dictionary" or "cores".
    rank, state_rank
        Caps on the TT rank of the covariance or gain, and on that of the mean. For "dictionary",
        rank is the number of atoms, and for "cores" the rank of the weights.
    dtype
        float32 or float64. The default is float32 for adaptive optics and float64 otherwise.
    progress
        Called with one line of text for each stage of the work.
    **options
        The method's own settings, such as `excess` for "steady". docs/methods.md lists them.

    Returns
    -------
    Plan

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    K. Batselier, Z. Chen and N. Wong, "A Tensor Network Kalman filter with an application in
    recursive MIMO Volterra system identification", Automatica 84, 2017.

    Examples
    --------
    >>> import fastttkf
    >>> plan = fastttkf.compile(fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0))
    >>> plan.method
    'dense'
    >>> plan.filter().step(2.0).round(3)
    array([1.])
    """
    from fastttkf.methods.compiling import compile_model

    model = _as_model("compile", model)
    ranks = {"rank": rank, "state_rank": state_rank}
    return compile_model(model, method, dtype=dtype, progress=progress, **ranks, **options)


def identify(
    model: Model,
    measurements: ArrayLike,
    method: str = "juang",
    *,
    order: int | None = None,
    horizon: int | None = None,
    positions: ArrayLike | None = None,
    distance: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Plan:
    """Learn a stable steady gain from measurements. Of the model, only A, C and x0 are used.

    Regression on past measurements estimates the Markov parameters M[j] = C Aʲ K. The gain K
    is then fitted to them by least squares:

        minimise Σ ‖C Aʲ K − M[j]‖² over j = 1, ..., horizon

    Parameters
    ----------
    measurements
        (frames, outputs), perhaps a memory map. The last 15% are held out.
    method
        "juang" unrolls one autoregression; "mark" fits one for each step ahead.
    order
        Its lags. By default, the number that predicts the held-out frames best.
    horizon
        The Markov parameters that the gain is fitted to. By default, enough to see all that can
        be seen of the state.
    positions, distance
        A place for each output, and how far apart two may be and still be linked.

    Returns
    -------
    Plan
        Of method "steady".

    References
    ----------
    P. Cerqueira, "Data-Driven Filtering for Large-Scale Adaptive Optics", MSc thesis, TU Delft,
    2020, which gives MARK and an account of Juang and Chen's method.

    Examples
    --------
    The optimal gain of this system is 0.597.

    >>> import fastttkf, numpy as np, scipy.signal
    >>> w, v = np.random.default_rng(0).standard_normal((2, 5000))
    >>> record = scipy.signal.lfilter([1], [1, -0.9], w) + v
    >>> plan = fastttkf.identify(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0), record)
    >>> plan.gain.to_dense().round(1)
    array([[0.6]])
    """
    from fastttkf.identification import general

    if not isinstance(model, Model):
        raise InputError(f"identify takes a Model, not a {type(model).__name__}")
    settings = (method, order, horizon, positions, distance, progress or silent)
    return general.identify(model, measurements, *settings)


def run(
    model: Model | Plan | PathLike,
    measurements: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    A: _Changing = None,
    B: _Changing = None,
    C: _Changing = None,
    D: _Changing = None,
    Q: _Changing = None,
    R: _Changing = None,
    progress: Callable[[str], None] | None = None,
) -> "Result":
    """Filter a whole record in compiled code: for each frame, update and then predict.

        log_likelihood = −½ Σ (log det 2πS[k] + e[k]ᵀ S[k]⁻¹ e[k]),  for the innovations e

    Parameters
    ----------
    model
        A plan of any method, or a model or the path of one, which is compiled first.
    measurements, inputs
        A frame in each row. NaN marks a missing measurement, and inputs are zero by default.
    A, B, C, D, Q, R
        A sequence with one matrix for every frame, in place of the model's. A[k], B[k] and Q[k]
        lead from frame k to the next.
    progress
        Called with a line of text every few seconds. By default a long run logs such lines.

    Returns
    -------
    Result
        With `filtered`, `predicted`, `variances`, `innovations`, `log_likelihood` and `forecast`.

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    >>> import fastttkf
    >>> result = fastttkf.run(fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0), [2.0, None, 8.0])
    >>> result.filtered.ravel().round(3), result.forecast(2)[1].ravel().round(3)
    (array([1., 1., 6.]), array([1.714, 2.714]))
    """
    from fastttkf.records import running

    given = model if isinstance(model, Plan) else _as_model("run", model)
    changes = {"A": A, "B": B, "C": C, "D": D, "Q": Q, "R": R}
    return running.run(given, measurements, inputs, changes, progress)


def smooth(
    model: Model | Plan | PathLike,
    measurements: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    A: _Changing = None,
    B: _Changing = None,
    C: _Changing = None,
    D: _Changing = None,
    Q: _Changing = None,
    R: _Changing = None,
    progress: Callable[[str], None] | None = None,
) -> tuple[Array, Array]:
    """Estimate each state of a record from all N of its measurements, the later ones too.

        means[k] = E(x[k] | y[0], ..., y[N−1])

    Parameters
    ----------
    model
        A model or the path of one, or a plan of method "dense" or "steady".
    measurements, inputs, A, B, C, D, Q, R, progress
        As for `run`.

    Returns
    -------
    means : (frames, states) array
    variances : (frames, states) array
        The diagonal of each state's covariance. It is exact up to 2000 states. Above that it is
        estimated from 32 simulated records, so each entry has a standard error of 25%.
        For measurements from pandas, both arrays also have its `index`, and `to_frame()`.

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    >>> import fastttkf
    >>> walk = fastttkf.Model(A=1.0, C=1.0, Q=1.0, R=1.0)
    >>> means, variances = fastttkf.smooth(walk, [0.0, None, 7.0])
    >>> means.ravel().round(3)
    array([1., 3., 5.])
    """
    from fastttkf.records import smoothing

    given = model if isinstance(model, Plan) else _as_model("smooth", model)
    changes = {"A": A, "B": B, "C": C, "D": D, "Q": Q, "R": R}
    return smoothing.smooth(given, measurements, inputs, changes, progress)


def fit(
    model: Model | PathLike,
    measurements: ArrayLike,
    inputs: ArrayLike | None = None,
    free: str | Sequence[str] = ("Q", "R"),
    *,
    progress: Callable[[str], None] | None = None,
) -> Model:
    """Return the model with the Q and R under which the record is most likely.

    Each free matrix is multiplied by one factor, or entry by entry if it was given as a vector:

        (Q, R) ← (q Q, r R),  for the q and r that maximise log p(y | q Q, r R)

    A `Caution` says so if a noise comes out as zero, or the record does not determine it.

    Parameters
    ----------
    model
        Its Q and R are the first guesses, which may be wrong by orders of magnitude. Unless you
        know the start, give it P0="diffuse" or "stationary".
    measurements, inputs, progress
        As for `run`.
    free
        "Q", "R" or both.

    Returns
    -------
    Model

    References
    ----------
    J. Durbin and S. J. Koopman, *Time Series Analysis by State Space Methods*, 2012.

    S. N. Wood and M. Fasiolo, "A generalized Fellner-Schall method for smoothing parameter
    optimization with application to Tweedie location, scale and shape models", Biometrics 73, 2017.

    Examples
    --------
    The variance of a constant's measurements:

    >>> import fastttkf
    >>> constant = fastttkf.Model(A=1.0, C=1.0, Q=0.0, R=1e-6, P0="diffuse")
    >>> fastttkf.fit(constant, [1.0, 3.0, None, 5.0], free="R").R.to_dense().round(3)
    array([[4.]])
    """
    from fastttkf.records import fitting

    return fitting.fit(_as_model("fit", model), measurements, inputs, free, progress)


def _as_model(function: str, given: object) -> Model:
    model = load_model(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(model, Model):
        raise InputError(f"{function} takes a Model or a path, not a {type(model).__name__}")
    return model


def load(path: PathLike) -> Plan:
    """Read a plan that `Plan.save` wrote, and check all of it.

    Parameters
    ----------
    path
        The plan's file.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import fastttkf
    >>> fastttkf.compile(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0)).save("plan.ttkf")
    >>> fastttkf.load("plan.ttkf").method
    'dense'
    """
    with opened(path, "plan") as (plan, _):
        return plan


def restore(path: PathLike) -> Any:
    """Read what `Filter.save` or `Volterra.save` wrote, and continue from it bit for bit.

    Parameters
    ----------
    path
        The checkpoint's file.

    Returns
    -------
    Filter or Volterra
        Whichever was saved.

    Examples
    --------
    >>> import fastttkf
    >>> kf = fastttkf.compile(fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0)).filter()
    >>> _ = kf.step(2.0)
    >>> kf.save("checkpoint.ttkf")
    >>> fastttkf.restore("checkpoint.ttkf").step(1.0) == kf.step(1.0)
    array([ True])
    """
    with opened(path, "checkpoint", "Volterra model") as (_, stored):
        if stored.header["kind"] == "checkpoint":
            return stored.revived(Filter)
        from fastttkf.volterra import Volterra

        return stored.revived(Volterra)
