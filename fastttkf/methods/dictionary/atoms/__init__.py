"""The form of method `dictionary` for a Kronecker A, several outputs, and inputs."""
