"""A Shack-Hartmann sensor, whose lenslets show the layers of turbulence passing."""
