"""Files in the Adaptive Optics Telemetry (AOT) standard."""

from fastttkf.readers.aot.loops import read_aot
from fastttkf.readers.aot.opening import is_aot

__all__ = ["is_aot", "read_aot"]
