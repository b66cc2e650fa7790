"""Closed loops with a deformable mirror."""
