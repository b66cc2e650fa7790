"""Turbulence: its statistics, and screens that have them."""
