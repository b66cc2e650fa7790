"""Tensor trains: vectors and matrices stored as a chain of small cores."""

from fastttkf.tt.train import TTMatrix, kron

__all__ = ["TTMatrix", "kron"]
