"""Simulated turbulence, as a sensor sees it."""
