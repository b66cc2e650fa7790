"""Carrying a pandas index from a record to its results. pandas is never imported here."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError


class Labels(NamedTuple):
    """The index of a record's frames, and the names of its outputs."""

    frames: Any
    outputs: Any

    def table(self, values: Array, of_outputs: bool = False) -> Any:
        """Return a DataFrame."""
        columns = self.outputs if of_outputs else None
        flat = values.reshape(len(values), -1)
        return sys.modules["pandas"].DataFrame(flat, self.frames, columns, copy=False)

    def after(self, steps: int) -> "Labels":
        """Return those of the following frames, which count from 1 if the index has no pace."""
        pandas, index = sys.modules["pandas"], self.frames
        following = pandas.RangeIndex(1, steps + 1, name="steps ahead")
        if isinstance(index, pandas.PeriodIndex):
            following = pandas.period_range(index[-1] + 1, periods=steps, name=index.name)
        elif isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
            with warnings.catch_warnings(action="ignore"):  # of the kind of value that it is
                pace = index.freq or index.inferred_freq
            if pace:
                dated = isinstance(index, pandas.DatetimeIndex)
                spaced = pandas.date_range if dated else pandas.timedelta_range
                following = spaced(index[-1], periods=steps + 1, freq=pace, name=index.name)[1:]
        elif index.dtype.kind in "iuf" and len(index) > 1:
            gaps = np.diff(index)
            if np.allclose(gaps, gaps[-1], rtol=1e-6, atol=0):
                numbers = index[-1] + gaps[-1] * np.arange(1, steps + 1)
                following = pandas.Index(numbers, name=index.name)
        return self._replace(frames=following)


class Indexed(np.ndarray[Any, Any]):
    """A plain array that also has the `index` of its rows. What is made from it has none."""

    index: Any = None

    @classmethod
    def of(cls, values: Array, labels: Labels | None) -> Array:
        if labels is None:
            return values
        indexed = values.view(cls)
        indexed.index = labels.frames
        return indexed

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def to_frame(self) -> Any:
        """Return it as a DataFrame."""
        if self.index is None:
            raise InputError("a part of the result has no index; call to_frame() on the whole")
        return Labels(self.index, None).table(np.asarray(self))


def labels_of(measurements: Any, others: Mapping[str, Any]) -> Labels | None:
    """Return the labels of measurements that are a Series or a DataFrame. Others must agree."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(measurements, kinds := (pandas.Series, pandas.DataFrame)):
        return None
    index = measurements.index
    for name, other in others.items():
        if isinstance(other, kinds) and len(other) == len(index) and not other.index.equals(index):
            raise InputError(f"the measurements have another index than {name}; align them first")
    return Labels(index, pandas.DataFrame(measurements).columns)
