"""Whole records: filtering, forecasting, smoothing, and fitting the noise."""
