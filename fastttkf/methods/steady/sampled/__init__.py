"""The steady gain of a grid whose points are measured directly."""
