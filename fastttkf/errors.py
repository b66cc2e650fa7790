"""The errors that fastttkf raises on purpose, and its one warning."""

import inspect
import warnings


class Error(Exception):
    """Base class of every error that fastttkf raises."""


class InputError(Error, ValueError):
    """A model, measurement, setting or file is not usable. Nothing was changed."""


class Diverged(Error):
    """A recursion stopped being trustworthy. A filter keeps its last good state."""


class Caution(UserWarning):
    """A result is usable, but is not what the user may think."""


def caution(message: str) -> None:
    """Issue a Caution, at the line outside this package that led to it."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fastttkf."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, Caution, stacklevel=level)
