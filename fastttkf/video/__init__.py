"""Video completion: filling in the pixels that a fixed camera's frames have lost."""

from fastttkf.video.completer import Completer, estimate_background

__all__ = ["Completer", "estimate_background"]
