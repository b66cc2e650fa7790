"""Tensor trains: vectors and matrices stored as a chain of small cores."""

from fastttkf.tt.train import TT, TTMatrix, kron

__all__ = ["TT", "TTMatrix", "kron"]
