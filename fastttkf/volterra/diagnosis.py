"""Telling the user what is wrong with a record."""

import itertools

import numpy as np
import scipy.fft
import scipy.special

from fastttkf.checks import Array, counted
from fastttkf.errors import caution
from fastttkf.volterra.kernels import FEW_WILD
from fastttkf.volterra.structure import Structure

_WILD_SHARE = 0.05  # of a long record's values, at the most
_STEP, _BY_CHANCE = 3.0, 1e-3  # times a usual change of an input; and a probability
_CALM = 64  # samples
_NOTHING = 0.9  # of the output's variance, from which on an error is as good as no model
_EVIDENCE = 6.0  # standard errors


def without_wild(structure: Structure, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the record with gaps in place of far values that the other side does not answer."""
    table = np.hstack([u, y])
    away = abs(table - np.nanmedian(table, axis=0)) if len(table) > 8 * FEW_WILD else 0 * table
    far = np.transpose(list(map(_far_out, away.T, structure.reach_factors())))
    inputs, outputs = np.split(np.arange(table.shape[1]), [structure.inputs])
    false = far.copy()
    for own, others, way in ((inputs, outputs, 1), (outputs, inputs, -1)):
        for column, other in itertools.product(own, others):
            times = np.flatnonzero(far[:, column] & (table[:, column] != table[:, other]))
            shifts = way * np.arange(structure.memory)
            if _answers(away[:, other], times, shifts) or (
                own is outputs and _follow_steps(times, table[:, other], shifts)
            ):
                false[:, column] = False
    table[false] = np.nan
    if len(wild := np.argwhere(false)):
        time, column = wild[0]
        caution(
            f"left out {counted(len(wild), 'wild value')}, the first of which is in "
            f"{'u' if column < structure.inputs else 'y'} at sample {time}; with prior_var all "
            "are believed"
        )
    return table[:, : structure.inputs], table[:, structure.inputs :]


def _far_out(away: Array, factor: float) -> Array:
    """Return which distances are this many times all but a few, or lie beyond so wide a gap."""
    ranked = -np.sort(-np.nan_to_num(away))[: max(int(_WILD_SHARE * len(away)), FEW_WILD) + 1]
    gaps = np.flatnonzero((ranked[:-1] > factor * ranked[1:]) & (ranked[1:] > 0))
    usual = ranked[min(max(gaps.max(initial=0) + 1, FEW_WILD), len(ranked) - 1)]
    return away > factor * (usual or np.inf)


def _answers(away: Array, times: Array, shifts: Array) -> bool:
    """Tell whether a signal lies further out than usual around most of several separate times."""
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > len(shifts))
    if len(starts) < 2:
        return False
    near, away = (times[:, None] + shifts).clip(0, len(away) - 1), np.nan_to_num(away)
    elsewhere, answers = np.delete(away, near), np.maximum.reduceat(away[near].max(axis=1), starts)
    usual = np.quantile(elsewhere, 0.99) if len(elsewhere) else 0.0
    # An answer that dies away slowly is in that quantile too, but not in the calm before it.
    calm = away[(near[starts].min(axis=1)[:, None] - 1 - np.arange(_CALM)).clip(0)].max(axis=1)
    return bool(np.mean(answers > 2 * np.minimum(usual, 2 * calm)) > 0.5)


def _follow_steps(times: Array, u: Array, shifts: Array) -> bool:
    """Tell whether most of these times lie at one lag from a step of u, and not by chance."""
    changes = np.nan_to_num(abs(np.diff(u, prepend=u[:1])))
    steps = changes > _STEP * np.quantile(changes, 1 - 2 * _WILD_SHARE)
    times = times[np.diff(times, prepend=-np.inf) > 1]
    most = steps[(times[:, None] + shifts).clip(0)].sum(axis=0).max()
    chance = len(shifts) * scipy.special.bdtrc(most - 1, len(times), steps.mean())
    return bool(2 * most > len(times) and chance < _BY_CHANCE)


def remark_on(structure: Structure, u: Array, y: Array, output: int, left: float) -> None:
    """Caution if a model that leaves this share of an output's variance has missed the system."""
    signals = [each for column in u.T for each in (column, _standard(column) ** 2)]
    share, lag = max(_strongest_lag(signal, y[:, output]) for signal in signals)
    advice = "check that u and y belong together, and the memory and the degree"
    if share > 2 * (1 - left) and share and lag >= structure.memory:
        advice = f"it follows u by {counted(lag, 'sample')}, so shift it or raise memory past that"
    elif share > 2 * (1 - left) and share and lag < 0:
        advice = f"it comes {counted(-lag, 'sample')} before u, so shift it or exchange the two"
    elif left < _NOTHING:
        return
    name = f"output {output}" if structure.outputs > 1 else "y"
    caution(f"the model explains only {max(1 - left, 0):.0%} of the variance of {name}; {advice}")


def _standard(signal: Array) -> Array:
    """Return it with mean 0 and variance 1, and zeros in its gaps."""
    centred = np.nan_to_num(signal - np.nanmean(signal))
    return centred / (centred.std() or 1.0)


def _strongest_lag(u: Array, y: Array) -> tuple[float, int]:
    """Return the highest squared correlation with a shifted u, or 0 if by chance, and its lag."""
    count = len(u)
    size = scipy.fft.next_fast_len(2 * count, real=True)
    first, second = (scipy.fft.rfft(_standard(each), size) for each in (u, y))
    correlations = scipy.fft.irfft(first.conj() * second, size) / count
    lag = int(np.argmax(abs(correlations)))
    # Bartlett's variance of a correlation between unrelated signals
    by_chance = np.mean(abs(first * second) ** 2) / count**3
    share = float(correlations[lag] ** 2)
    return share * (share > _EVIDENCE**2 * by_chance), lag if lag < count else lag - size
