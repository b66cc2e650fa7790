"""Gains from records, for any model."""
