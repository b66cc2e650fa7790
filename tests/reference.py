"""Textbook filters and models, written without fastttkf, for the tests to compare with."""

import numpy as np
import scipy.linalg


class Kalman:
    def __init__(self, A, C, Q, R, B=None, D=None, x0=None, P0=None):
        self.A, self.C, self.Q, self.R, self.B, self.D = A, C, Q, R, B, D
        self.x = np.zeros(A.shape[0]) if x0 is None else x0
        self.P = np.eye(A.shape[0]) if P0 is None else P0
        self.log_likelihood = 0.0

    def update(self, y, u=None):
        seen = ~np.isnan(y)
        C = self.C[seen]
        v = (y if self.D is None or u is None else y - self.D @ u)[seen] - C @ self.x
        CP = C @ self.P
        S = CP @ C.T + self.R[np.ix_(seen, seen)]
        K = np.linalg.solve(S, CP).T
        self.log_likelihood -= (np.linalg.slogdet(2 * np.pi * S)[1] + v @ np.linalg.solve(S, v)) / 2
        self.x, P = self.x + K @ v, self.P - K @ CP
        self.P = (P + P.T) / 2
        return self.x

    def predict(self, u=None):
        self.x = self.A @ self.x + (0 if self.B is None or u is None else self.B @ u)
        self.P = self.A @ self.P @ self.A.T + self.Q
        return self.x

    def step(self, y, u=None):
        self.update(y, u)
        return self.predict(u)


def steady_gain(A, C, Q, R):
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + R), P


def iterated_gain(A, C, Q, R, P, steps):
    """The gain after some steps of the Riccati recursion in information form, for scalar R."""
    information = C.T @ C / R
    for _ in range(steps):
        posterior, P = riccati_step(A, information, Q, P)
    return (C @ posterior).T / R


def riccati_step(A, information, Q, P):
    posterior = positive_inverse(np.asarray(positive_inverse(P) + information))
    return posterior, A @ (A @ posterior).T + Q


def positive_inverse(matrix):
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)
    assert not failed
    upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
    return upper.T + np.triu(upper, 1)


def run_gain(A, C, K, measurements):
    x, predictions = np.zeros(A.shape[0]), []
    for y in measurements:
        x = A @ (x + K @ np.nan_to_num(y - C @ x))
        predictions.append(x)
    return np.array(predictions)


def run(running, measurements):
    return np.array([np.array(running.step(y)) for y in measurements])


def error_covariance(A, C, Q, R, K):
    """The exact covariance of the prediction error that any stable gain leaves."""
    return scipy.linalg.solve_discrete_lyapunov(A - A @ K @ C, Q + A @ K @ R @ K.T @ A.T)


def gain_of(plan):
    """A fixed gain, read off a plan's response to one output at a time."""
    return np.array([plan.filter().update(y).copy() for y in np.eye(plan.outputs)], float).T


def covariance(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T / n + 0.1 * np.eye(n)


def stable(rng, n, radius=0.9):
    A = rng.standard_normal((n, n))
    return A * radius / abs(np.linalg.eigvals(A)).max()


def random_system(rng, n, p, inputs=0):
    system = {"A": stable(rng, n), "C": rng.standard_normal((p, n)), "x0": rng.standard_normal(n)}
    system |= {"Q": covariance(rng, n), "R": covariance(rng, p), "P0": covariance(rng, n)}
    if inputs:
        system |= {"B": rng.standard_normal((n, inputs)), "D": rng.standard_normal((p, inputs))}
    return system


def with_gaps(rng, values, share=0.2):
    return np.where(rng.random(np.shape(values)) < share, np.nan, values)


def statsmodels_filter(steps, measurements, inputs, x0, P0):
    """statsmodels' filter and smoother, for a list of each step's matrices."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    theirs = KalmanSmoother(measurements.shape[1], len(x0), tolerance=0)
    theirs.bind(measurements.copy())
    for ours, name in zip("ACQR", ("transition", "design", "state_cov", "obs_cov"), strict=True):
        theirs[name] = np.stack([step[ours] for step in steps], -1)
    for ours, name in (("B", "state_intercept"), ("D", "obs_intercept")):
        theirs[name] = np.stack([step[ours] @ u for step, u in zip(steps, inputs, strict=True)], -1)
    theirs["selection"] = np.eye(len(x0))
    theirs.initialize_known(x0, P0)
    return theirs


def simulate(rng, A, C, Q, R, frames, deviation=1.0):
    """States and their measurements, from a first state of this deviation."""
    states, kicks = [rng.normal(0, deviation, len(A))], np.linalg.cholesky(Q)
    for _ in range(frames - 1):
        states.append(A @ states[-1] + kicks @ rng.standard_normal(len(A)))
    noise = rng.standard_normal((frames, len(C))) @ np.linalg.cholesky(R).T
    return np.array(states), states @ C.T + noise
