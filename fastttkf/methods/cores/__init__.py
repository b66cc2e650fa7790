"""Method `cores`: an extended Kalman filter whose state is the cores of one tensor train."""
