"""Adaptive-optics cases that tests, benchmarks and tools share."""

import numpy as np

from fastttkf import ao

AIR = {"pitch": 0.5, "r0": 0.15, "L0": 25.0}
WIND = {"wind_x": 0.5, "wind_y": 0.25}


def telescope(valid, snr=10, air=AIR, **settings):
    if np.ndim(valid) == 0:
        valid = ao.pupil(valid, 0.28)
    return ao.model(valid, **(air | {"noise_std": ao.slope_noise(snr, **air)} | settings))


def prediction_error(model, phases, predictions, settling=50):
    return ao.residual_variance(phases[settling + 1 :], predictions[settling:-1], model.valid)


def fried_slopes(phases, valid):
    """The slopes of square frames, straight from their definition."""
    x = phases[:, :-1, 1:] + phases[:, 1:, 1:] - phases[:, :-1, :-1] - phases[:, 1:, :-1]
    y = phases[:, 1:, :-1] + phases[:, 1:, 1:] - phases[:, :-1, :-1] - phases[:, :-1, 1:]
    return np.hstack([x[:, valid], y[:, valid]]) / 2
