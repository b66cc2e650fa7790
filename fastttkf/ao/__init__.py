"""Adaptive optics: predicting the wavefront from a Shack-Hartmann sensor's slopes."""

from fastttkf.ao.control.controller import Controller
from fastttkf.ao.control.learning import learn
from fastttkf.ao.description import model, slope_noise
from fastttkf.ao.geometry import pupil, residual_variance
from fastttkf.ao.identification.search import identify
from fastttkf.ao.simulation import simulate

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
