"""The two baselines of Cerqueira's thesis, from a record of phases, in plain NumPy."""

import numpy as np

from tests import reference
from tests.optics import telescope


def thesis_case(valid, **settings):
    """8 m across 36 lenslets, r0 = 0.1 m, 10 dB and a quarter of a lenslet a step."""
    air = {"pitch": 8 / 36, "r0": 0.1, "L0": 25.0}
    return telescope(valid, 10, air, **({"wind_x": 0.25, "decay": 0.999} | settings))


THREE_LAYERS = [(0.25, 0, 0.5), (0, 0.4, 0.3), (-0.3, -0.2, 0.2)]


def lit_points(model):
    return abs(model.C.to_sparse()).sum(axis=0) > 0


def fitted_transition(model, phases, radius=1.5):
    """A for the points in the pupil, by one least-squares problem a row."""
    inside = lit_points(model)
    places, phases = np.argwhere(inside.reshape(len(model.valid) + 1, -1)), phases[:, inside]
    A = np.zeros((len(places), len(places)))
    for k, place in enumerate(places):
        near = np.linalg.norm(places - place, axis=1) <= radius
        A[k, near] = np.linalg.lstsq(phases[:-1, near], phases[1:, k])[0]
    return A


def on_grid(model, predictions):
    whole = np.zeros((len(predictions), model.states))
    whole[:, lit_points(model)] = predictions
    return whole


def matrix_vector(model, A, slopes):
    """The predictions A G⁺ y."""
    G = model.C.to_dense()[:, lit_points(model)]
    return on_grid(model, slopes @ (A @ np.linalg.pinv(G.T @ G, 1e-10, True) @ G.T).T)


def riccati(model, A, phases, slopes):
    """The predictions of the Kalman filter for A, with the covariance of its residuals as Q."""
    inside = lit_points(model)
    G, phases = model.C.to_sparse()[:, inside], phases[:, inside]
    Q = np.cov((phases[1:] - phases[:-1] @ A.T).T)
    gain = reference.iterated_gain(A, G, Q, model.R.values, np.cov(phases.T) + Q, 25)
    return on_grid(model, reference.run_gain(A, G, gain, slopes))
