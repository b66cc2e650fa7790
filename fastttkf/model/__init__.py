"""State-space models, their operators, and the readers of users' files."""

from fastttkf.model.model import Model

__all__ = ["Model"]
