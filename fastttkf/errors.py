"""The errors that fastttkf raises on purpose, and its one warning."""

import inspect
import warnings


class Error(Exception):
    """Base class of every error that fastttkf raises.

    Examples
    --------
    >>> import fastttkf
    >>> issubclass(fastttkf.InputError, fastttkf.Error)
    True
    """


class InputError(Error, ValueError):
    """A model, measurement, setting or file is not usable. Nothing was changed.

    Examples
    --------
    >>> import fastttkf
    >>> fastttkf.Model(A=0.9, C=1.0, Q=1.0)
    Traceback (most recent call last):
    fastttkf.errors.InputError: the model has no R
    """


class Diverged(Error):
    """A recursion stopped being trustworthy. A filter keeps its last good state.

    Examples
    --------
    A state that grows and is never measured has no steady gain.

    >>> import fastttkf
    >>> model = fastttkf.Model(A=[2.0, 0.5], C=[[0, 1]], Q=1.0, R=1.0)
    >>> fastttkf.compile(model, "steady")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fastttkf.errors.Diverged: ...
    """


class Caution(UserWarning):
    """A result is usable, but is not what the user may think.

    Examples
    --------
    >>> import fastttkf, warnings
    >>> model = fastttkf.Model(A=0.9, C=1.0, Q=1.0, R=1.0, P0=1e6)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", fastttkf.Caution)
    ...     plan = fastttkf.compile(model, "steady")  # A steady gain ignores P0.
    >>> caught[0].category.__name__
    'Caution'
    """


def caution(message: str) -> None:
    """Issue a Caution, at the line outside this package that led to it."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fastttkf."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, Caution, stacklevel=level)


def printable(text: str) -> str:
    """Spell out control codes, which names from a file may hold."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
