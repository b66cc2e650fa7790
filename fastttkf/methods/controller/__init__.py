"""Method `controller`: residual slopes in, and mirror commands out. It is learnt, not compiled."""
