"""Volterra systems: polynomial models with memory, identified online."""

from fastttkf.volterra.estimator import Volterra

__all__ = ["Volterra"]
