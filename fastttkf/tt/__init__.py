"""Tensor trains: vectors and matrices stored as a chain of small cores."""

from fastttkf.tt.matrix import TTMatrix, kron
from fastttkf.tt.train import TT

__all__ = ["TT", "TTMatrix", "kron"]
