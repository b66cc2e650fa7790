"""The kinds of sensor that a controller can be learnt for."""
