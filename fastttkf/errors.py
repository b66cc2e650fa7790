"""The errors that fastttkf raises on purpose."""


class Error(Exception):
    """Base class of every error that fastttkf raises."""


class InputError(Error, ValueError):
    """A model, measurement, setting or file is not usable. Nothing was changed."""


class Diverged(Error):
    """A recursion stopped being trustworthy. A filter keeps its last good state."""
