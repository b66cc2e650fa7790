"""What a change of gain does to a running filter: its excess error and its stability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastttkf.checks import Array
from fastttkf.methods.steady.riccati import counted_errors
from fastttkf.model.covariance import root, upper_root
from fastttkf.model.hints import Focus, Trial
from fastttkf.model.model import Model

#: Takes innovations, one in each column, to corrections of the state.
Gain = Callable[[Array], Array]

_TRAINING = 384
_SAMPLES = 128
_CHAINS = 32
_LONGEST = 160
_SCORED = 16  # steps


class Sensitivity(NamedTuple):
    """How much an error in a correction costs over all later steps."""

    scale: Array  # (n,), so that scale * error costs about its squared norm
    ignored: Array  # (n, k), orthonormal after scaling: errors along these are harmless
    lasting: Array  # (n, j), likewise: errors along these outlive the rest by far


class Statistics(NamedTuple):
    """What is known of a filter's innovations and of its error."""

    draw: Callable[
        [int, np.random.Generator], Array
    ]  # this many innovations, as columns, from this generator
    colour: Callable[[Array], Array]  # the product with their covariance
    focus: Focus
    error: float | None  # the expected error that counts, or None to take the trial's
    trial: Trial
    variances: Array | None = None  # (2, n), if the error after an update counts too


class Losses(NamedTuple):
    """What another gain adds to the steady gain's error."""

    predicted: float  # as a share of that error
    updated: float  # likewise, or 0 where it does not count
    variances: Array  # (2, n): of each state, after the prediction and after the update


def steady_statistics(model: Model, prior: Array, updated: Array) -> Statistics:
    """Return the statistics of a filter, from its P before an update and its variances after."""
    C = model.C
    focus = model.hints.focus or _every_state(prior.diagonal())

    def draw(count: int, rng: np.random.Generator) -> Array:
        lifted = prior.copy()  # A singular one would need its eigenvectors.
        lifted.flat[:: model.states + 1] *= 1 + 1e-10
        errors = upper_root(lifted).T @ rng.standard_normal((model.states, count))
        return C @ errors + root(model.R).T @ rng.standard_normal((model.outputs, count))

    def colour(outputs: Array) -> Array:
        return C @ (prior @ (C.T @ outputs)) + model.R @ outputs

    return Statistics(
        draw,
        colour,
        focus,
        float(counted_errors(focus, prior).sum()),
        model.hints.trial() if model.hints.trial else [],
        None if model.hints.focus else np.stack([prior.diagonal(), updated]),
    )


def statistics_of_outputs(innovations: Array, variances: Array) -> Statistics:
    """Return the same from the innovations' covariance, and the variances of both stages."""
    focus = _every_state(variances[0])
    factor = upper_root(innovations).T

    def draw(count: int, rng: np.random.Generator) -> Array:
        return factor @ rng.standard_normal((len(factor), count))

    error = float(focus.weights @ variances[0])
    return Statistics(draw, innovations.__matmul__, focus, error, [], variances)


class Loop:
    """A model under its dense gain, against which other gains are measured."""

    def __init__(self, model: Model, gain: Array, statistics: Statistics) -> None:
        self.model = model
        self.focus, self.colour = statistics.focus, statistics.colour
        # Reading a large gain is most of the time spent here, and seven digits are plenty.
        self._gain = gain.astype(np.float32, copy=False) if gain.size > 2**20 else gain
        self._rng = np.random.default_rng(0)
        self._root_weights = np.sqrt(self.focus.weights)[:, None]
        self._harmless = scipy.linalg.orth(self._root_weights * self.focus.ignored)
        self._horizon = _LONGEST

        #: Some samples are for fitting a gain, and others for judging it.
        innovations = statistics.draw(_TRAINING + _SAMPLES, self._rng)
        self.training, self._fresh = np.hsplit(innovations, [_TRAINING])
        self._corrections = self.exact(self._fresh)
        self._trial = statistics.trial
        self._trial_error = self._run_trial(self.exact) if self._trial else 0.0
        self._error = self._trial_error if statistics.error is None else statistics.error
        self._variances = statistics.variances

    def _noise(self, rows: int, columns: int) -> Array:
        return self._rng.standard_normal((rows, columns))

    def _counted(self, errors: Array) -> Array:
        weighted = self._root_weights * errors
        return np.asarray(weighted - self._harmless @ (self._harmless.T @ weighted))

    def exact(self, innovations: Array) -> Array:
        """Apply the steady gain."""
        innovations = innovations.astype(self._gain.dtype)
        if innovations.shape[1] <= 4:  # BLAS would copy the gain, which takes longer.
            return np.stack([self._gain @ v for v in innovations.T.copy()], 1, dtype=np.float64)
        return np.asarray(self._gain @ innovations, np.float64)

    def exact_transposed(self, states: Array) -> Array:
        """Apply the steady gain's transpose."""
        return np.asarray(self._gain.T @ states.astype(self._gain.dtype), np.float64)

    def sensitivity(self) -> Sensitivity:
        """Sample the loop's observability Gramian, by running its adjoint on noise."""
        A, C, n = self.model.A.T, self.model.C.T, self.model.states
        signs = np.sign(self._noise(n, _CHAINS))
        probe = self._root_weights * (signs - self._harmless @ (self._harmless.T @ signs))
        cost = np.zeros(n)
        late = []
        for step in range(_LONGEST):
            probe = A @ probe
            cost += (probe**2).mean(axis=1)
            if step >= 8 and step % 8 == 0:
                late.append(probe * np.sqrt(8 / _CHAINS))
            if step > 8 and ((probe**2).mean(axis=1) / (cost + cost.mean())).mean() < 2e-5:
                break
            probe = probe - C @ self.exact_transposed(probe)
        self._horizon = step + 1
        # States that cost nothing still get some weight, so that they stay of a sensible size.
        floor = np.maximum(self.focus.weights, self.focus.weights[self.focus.weights > 0].min())
        scale = np.sqrt(cost + 0.01 * floor)
        directions, strengths, _ = np.linalg.svd(np.hstack(late) / scale[:, None], False)
        ignored = np.linalg.qr(scale[:, None] * self.focus.ignored)[0]
        return Sensitivity(scale, ignored, directions[:, strengths**2 > 8][:, :16])

    def losses(self, gain: Gain) -> Losses:
        """Return what the gain adds to the steady gain's error.

        The two estimates differ by a process that is orthogonal to the optimal error and is
        driven by the optimal filter's white innovations. Only that small process is simulated.
        """
        A, C = self.model.A, self.model.C
        kicks = self._corrections - gain(self._fresh)
        gap = np.zeros((self.model.states, _CHAINS // 2))
        variances = np.zeros((2, self.model.states))
        total = 0.0
        share = 1 / (gap.shape[1] * _SCORED)
        with np.errstate(all="ignore"):
            for step in range(self._horizon + _SCORED):
                drawn = self._rng.integers(_SAMPLES, size=gap.shape[1])
                kick = kicks[:, drawn] * np.sign(self._noise(1, len(drawn)))
                updated = gap - gain(C @ gap) + kick
                gap = A @ updated
                if step >= self._horizon:
                    total += share * np.sum(self._counted(gap) ** 2)
                    variances += share * np.square([gap, updated]).sum(axis=2)
        if not (np.isfinite(total) and np.isfinite(variances).all()):
            return Losses(np.inf, np.inf, variances)
        after = 0.0 if self._variances is None else _share_added(self._variances, variances[1])
        return Losses(float(total / self._error), after, variances)

    def trial_excess(self, gain: Gain) -> float | None:
        """Return the same ratio on the model's own trial, if it has one.

        Real innovations are not white, and there a small fault in the gain can add up.
        """
        return self._run_trial(gain) / self._trial_error - 1 if self._trial else None

    def _run_trial(self, gain: Gain) -> float:
        A, C = self.model.A, self.model.C
        estimate = np.zeros_like(self._trial[0][1])
        total = 0.0
        settling = len(self._trial) // 4
        scored = (len(self._trial) - settling) * estimate.shape[1]
        with np.errstate(all="ignore"):
            for step, (measured, truth) in enumerate(self._trial):
                if step >= settling:
                    total += np.sum(self._counted(truth - estimate) ** 2) / scored
                estimate = A @ (estimate + gain(measured - C @ estimate))
        return float(total) if np.isfinite(total) else np.inf


def _share_added(variances: Array, added: Array) -> float:
    """Return the share that is added to the error after an update.

    That is of all states, or if it is more, of those that the update moves most. A few good
    sensors would vanish in the mean.
    """
    before, after = variances
    weights = _every_state(after).weights
    moved = np.maximum(1 - after / (before + 1e-300), 0) ** 2
    return max(float(w @ added / (w @ after + 1e-300)) for w in (weights, weights * moved))


def _every_state(variances: Array) -> Focus:
    """Weigh the total error and each state's relative error alike, since units may differ."""
    floor = 1e-30 * variances.max() + 1e-300
    weights = 1 / np.maximum(variances, floor) + 1 / (variances.mean() + floor)
    return Focus(weights, np.empty((len(variances), 0)), "error")


def spectral_radius(model: Model, gain: Gain, steps: int, exact_up_to: int = 600) -> float:
    """Return the factor by which the slowest error that counts shrinks in a step.

    It is exact for a small model, and from `steps` steps of the power method for a large one.
    """
    n = model.states
    ignored = np.linalg.qr(model.hints.focus.ignored)[0] if model.hints.focus else np.empty((n, 0))

    def advance(errors: Array) -> Array:
        errors = model.A @ (errors - gain(model.C @ errors))
        return np.asarray(errors - ignored @ (ignored.T @ errors))

    if n <= exact_up_to:
        return float(abs(np.linalg.eigvals(advance(np.eye(n)))).max())
    error = np.random.default_rng(0).standard_normal((n, 1))
    growth = []
    for _ in range(steps):
        error = advance(error)
        size = np.linalg.norm(error)
        if not size:
            return 0.0
        error /= size
        growth.append(np.log(size))
        if len(growth) % 64 == 0 and sum(growth) < -25:
            break  # A mode that does not shrink would have stopped such a fall long ago.
    return float(np.exp(np.mean(growth[len(growth) // 2 :])))
