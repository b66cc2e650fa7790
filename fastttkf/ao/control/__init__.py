"""Closed loops with a deformable mirror: `Controller`, and the integrator as a baseline."""
