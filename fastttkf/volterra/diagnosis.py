"""Telling the user what is wrong with a record."""

import numpy as np
import scipy.fft

from fastttkf.checks import Array, counted
from fastttkf.errors import caution
from fastttkf.volterra.kernels import FEW_WILD
from fastttkf.volterra.structure import Structure

_WILD_SHARE = 0.005  # of a long record's values, at the most
_NOTHING = 0.9  # of the output's variance, from which on an error is as good as no model
_EVIDENCE = 6.0  # standard errors


def without_wild(structure: Structure, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the record with gaps in place of values that lie far beyond all but a few."""
    table = np.hstack([u, y])
    for column, factor in zip(table.T, structure.reach_factors(), strict=True):
        seen = column[~np.isnan(column)]
        few = max(FEW_WILD, int(_WILD_SHARE * len(seen)))
        if len(seen) > 8 * few:
            centre = np.median(seen)
            usual = np.partition(abs(seen - centre), -few - 1)[-few - 1]
            column[abs(column - centre) > factor * (usual or np.inf)] = np.nan
    if len(wild := np.argwhere(np.isnan(table) & ~np.isnan(np.hstack([u, y])))):
        time, column = wild[0]
        caution(
            f"left out {counted(len(wild), 'wild value')}, the first of which is in "
            f"{'u' if column < structure.inputs else 'y'} at sample {time}; with prior_var all "
            "are believed"
        )
    return table[:, : structure.inputs], table[:, structure.inputs :]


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
