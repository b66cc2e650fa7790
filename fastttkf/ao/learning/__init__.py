"""`learn`: a whole controller from the telemetry of a running loop."""
