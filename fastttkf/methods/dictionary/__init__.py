"""Method `dictionary`: kernel recursive least squares, as a Kalman filter."""
