"""Adaptive optics: predicting the wavefront from a Shack-Hartmann sensor's slopes."""

from fastttkf.ao.control.controller import Controller
from fastttkf.ao.geometry import pupil, residual_variance
from fastttkf.ao.identification.model_selection import identify
from fastttkf.ao.learning.learner import learn
from fastttkf.ao.open_loop import simulate
from fastttkf.ao.state_space import model, slope_noise

__all__ = [
    "Controller",
    "identify",
    "learn",
    "model",
    "pupil",
    "residual_variance",
    "simulate",
    "slope_noise",
]
