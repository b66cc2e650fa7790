import pytest


def slow(*values):
    """A case of a parametrised test that is left out of the quick run."""
    return pytest.param(*values, marks=pytest.mark.slow)
