"""What the rest of the package may do with a train, and users may not."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from fastttkf.checks import Array
from fastttkf.tt.compute import Raw
from fastttkf.tt.matrix import TTMatrix
from fastttkf.tt.train import TT, BaseTrain

_Train = TypeVar("_Train", bound=BaseTrain)


def raw_of(train: BaseTrain) -> Raw:
    """Return the train as kernels hold it."""
    return train._raw


def matrix_cores(train: BaseTrain) -> list[Array]:
    """Return the cores with four axes, of which a vector's third has length 1."""
    return train._matrix_cores


def from_matrix_cores(cores: Iterable[Array]) -> TT | TTMatrix:
    """Return the train of these cores, which is a vector if they make one column."""
    cores = list(cores)
    return (TT if all(core.shape[2] == 1 for core in cores) else TTMatrix)._from_matrix_cores(cores)


def wrapped(kind: type[_Train], raw: Raw) -> _Train:
    """Return a train on these arrays, which follows what a kernel writes there."""
    return kind._from_raw(raw)


class _Following:
    _source: Callable[[], BaseTrain]

    @property
    def _raw(self) -> Raw:
        return self._source()._raw

    @classmethod
    def _kind(cls) -> Any:
        return TT if issubclass(cls, TT) else TTMatrix


class _FollowingVector(_Following, TT):
    pass


class _FollowingMatrix(_Following, TTMatrix):
    pass


def following(source: Callable[[], BaseTrain], columns: int) -> TT | TTMatrix:
    """Return a train that is worked out afresh whenever it is read."""
    train = object.__new__(_FollowingVector) if columns == 1 else object.__new__(_FollowingMatrix)
    train._source = source
    return train
