"""Adaptive-optics cases that tests, benchmarks and tools share."""

import itertools

import numpy as np

from fastttkf import ao
from tests.reference import riccati_step

AIR = {"pitch": 0.5, "r0": 0.15, "L0": 25.0}
THESIS_AIR = AIR | {"r0": 0.5}
THESIS_NOISE = 3.33e-3
WIND = {"wind_x": 0.5, "wind_y": 0.25}


def telescope(valid, snr=10, air=AIR, **settings):
    if np.ndim(valid) == 0:
        valid = ao.pupil(valid, 0.28)
    return ao.model(valid, **(air | {"noise_std": ao.slope_noise(snr, **air)} | settings))


def prediction_error(model, phases, predictions, settling=50):
    phases = phases.reshape(len(phases), -1)
    predicted = predictions.reshape(len(phases), -1)[settling:-1, : phases.shape[1]]
    return ao.residual_variance(phases[settling + 1 :], predicted, model.valid)


def observable_error(model, phases, estimates, settling=40):
    """The mean square error in the pupil, with piston and waffle removed."""
    width, inside = len(model.valid) + 1, abs(model.C.to_sparse()).sum(axis=0) > 0
    waffle = (-1.0) ** np.indices((width, width)).sum(axis=0).ravel()
    unseen = np.linalg.qr(np.stack([np.ones(width**2), waffle], 1)[inside])[0]
    error = (phases - estimates)[settling:, inside]
    return np.mean((error - error @ unseen @ unseen.T) ** 2)


def filtered_and_predicted(model, running, slopes, phases):
    """The observable error of a filter after each update, and after each prediction."""
    pairs = np.array([(np.array(running.update(y)), np.array(running.predict())) for y in slopes])
    filtered = observable_error(model, phases, pairs[:, 0])
    return np.array([filtered, observable_error(model, phases[1:], pairs[:-1, 1])])


class InformationFilter:
    """The dense filter of an adaptive-optics model. After `frozen_after` steps its gain is kept."""

    def __init__(self, model, frozen_after=np.inf):
        self.x, self.P, self._left = np.zeros(model.states), model.P0.to_dense(), frozen_after
        self.tell(model)

    def tell(self, model):
        self.A, self.C = model.A.to_sparse(), model.C.to_sparse()
        self.Q, self.R = model.Q.to_dense(), model.R.values

    def update(self, y):
        if self._left > 0:
            seen = self.C[~np.isnan(y)]
            self.posterior, self.P = riccati_step(self.A, seen.T @ seen / self.R, self.Q, self.P)
            self._left -= 1
        self.x = self.x + self.posterior @ (self.C.T @ np.nan_to_num(y - self.C @ self.x)) / self.R
        return self.x

    def predict(self):
        self.x = self.A @ self.x
        return self.x

    def step(self, y):
        self.update(y)
        return self.predict()


def drift(first, second, points):
    """The direction (down, across) in which a screen has moved by this many points."""

    def mismatch(way):
        moved = np.roll(first, points * np.array(way), (0, 1))
        return (second - moved)[points:-points, points:-points].var()

    return min(itertools.product((-1, 0, 1), repeat=2), key=mismatch)


def fried_slopes(phases, valid):
    """The slopes of square frames, straight from their definition."""
    x = phases[:, :-1, 1:] + phases[:, 1:, 1:] - phases[:, :-1, :-1] - phases[:, 1:, :-1]
    y = phases[:, 1:, :-1] + phases[:, 1:, 1:] - phases[:, :-1, :-1] - phases[:, :-1, 1:]
    return np.hstack([x[:, valid], y[:, valid]]) / 2
