"""The filters that Gedon's thesis compares, for A = a·I and R = σ²·I, in plain NumPy.

Each recomputes its gain at every step, as the thesis has them do.
"""

import numpy as np
import scipy.linalg


class Baseline:
    def __init__(self, model):
        self.a, self.noise = float(model.A.values), float(model.R.values)
        self.C, self.Q = model.C.to_sparse(), model.Q.to_dense()
        self.x = np.zeros(model.states)

    def predict(self):
        self.x = self.a * self.x
        return self.x


class FirstOrder(Baseline):
    """The Riccati solution to first order in R: P = Q + a² σ² (CᵀC)⁺."""

    def __init__(self, model):
        super().__init__(model)
        self.gram = (self.C.T @ self.C).toarray()
        self.unseen = scipy.linalg.null_space(self.gram, 1e-10)

    def update(self, y):
        projector = self.unseen @ self.unseen.T
        pseudoinverse = scipy.linalg.inv(self.gram + projector) - projector
        prior = self.Q + self.a**2 * self.noise * pseudoinverse
        information = scipy.linalg.inv(prior) + self.gram / self.noise
        measured = self.C.T @ (y - self.C @ self.x) / self.noise
        self.x = self.x + scipy.linalg.cho_solve(scipy.linalg.cho_factor(information), measured)
        return self.x


class EnsembleTransform(Baseline):
    """The ensemble transform filter with half as many members as slopes, without localisation."""

    def __init__(self, model):
        super().__init__(model)
        self.rng, self.root = np.random.default_rng(0), np.linalg.cholesky(self.Q)
        self.members = model.outputs // 2
        self.spread = self._draw() / np.sqrt(1 - self.a**2)

    def _draw(self):
        noise = self.root @ self.rng.standard_normal((len(self.x), self.members))
        return (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(self.members - 1)

    def update(self, y):
        seen = self.C @ self.spread
        values, vectors = np.linalg.eigh(seen.T @ seen / self.noise)
        shrink = 1 / (1 + np.maximum(values, 0))
        weights = vectors @ (shrink * (vectors.T @ (seen.T @ (y - self.C @ self.x)))) / self.noise
        self.x = self.x + self.spread @ weights
        self.spread = self.spread @ (vectors * np.sqrt(shrink)) @ vectors.T
        return self.x

    def predict(self):
        self.spread = self.a * self.spread + self._draw()
        return super().predict()


def nearest_kronecker(terms):
    """Return the two factors of the product that is nearest to a sum of Kronecker products."""
    firsts, seconds = (np.array(side) for side in zip(*terms, strict=True))
    (q1, r1), (q2, r2) = (np.linalg.qr(side.reshape(len(side), -1).T) for side in (firsts, seconds))
    u, s, vt = np.linalg.svd(r1 @ r2.T)
    first, second = (q1 @ u[:, 0]).reshape(firsts[0].shape), (q2 @ vt[0]).reshape(seconds[0].shape)
    sign = np.sign(np.trace(first)) or 1
    return sign * s[0] * first, sign * second


class RankOne(Baseline):
    """The thesis's own filter: two cores, P and S rounded to TT rank 1, and Q to rank 10.

    It needs a square pupil, and takes the x and the y slopes one after the other.
    """

    def __init__(self, model):
        super().__init__(model)
        width = len(model.valid) + 1
        blocks = self.Q.reshape([width] * 4).transpose(0, 2, 1, 3).reshape(width**2, -1)
        values, vectors = scipy.linalg.eigh(blocks, subset_by_index=[width**2 - 10, width**2 - 1])
        factors = vectors.T.reshape(-1, width, width)
        self.terms = [(value * f, f) for value, f in zip(values, factors, strict=True)]
        self.P = (np.eye(width), np.eye(width))
        difference = np.diff(np.eye(width), axis=0)
        self.sensors = [(abs(difference) / 2, difference), (difference, abs(difference) / 2)]

    def update(self, y):
        phase, unit = self.x.reshape(len(self.P[0]), -1), np.eye(len(self.P[0]) - 1)
        for slopes, C in zip(y.reshape(2, *unit.shape), self.sensors, strict=True):
            signal = [c @ p @ c.T for c, p in zip(C, self.P, strict=True)]
            S = nearest_kronecker([signal, (self.noise * unit, unit)])
            K = [np.linalg.solve(s, c @ p).T for s, c, p in zip(S, C, self.P, strict=True)]
            phase = phase + K[0] @ (slopes - C[0] @ phase @ C[1].T) @ K[1].T
            gained = (-K[0] @ C[0] @ self.P[0], K[1] @ C[1] @ self.P[1])
            self.P = nearest_kronecker([self.P, gained])
        self.x = phase.ravel()
        return self.x

    def predict(self):
        self.P = nearest_kronecker([(self.a**2 * self.P[0], self.P[1]), *self.terms])
        return super().predict()
