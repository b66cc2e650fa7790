"""A field that drifts and diffuses on a square grid, read by a few probes."""

import numpy as np
import scipy.sparse

import fastttkf


class Field:
    """Its matrices are written without fastttkf, and `model` hands them over."""

    def __init__(self, size, probes=36, *, decay=0.98, length=4.0, R=0.01, seed=0):
        def line(wind):
            weights = [0.1 + wind, -0.2 - wind, 0.1]
            return scipy.sparse.diags_array(weights, offsets=[-1, 0, 1], shape=(size, size))

        self.size, self.R, self.rng = size, R, np.random.default_rng(seed)
        unit = scipy.sparse.eye_array(size * size, format="csr")
        self.A = (decay * (unit + scipy.sparse.kronsum(line(0.3), line(0.15)))).tocsr()
        self.places = self.rng.choice(size * size, probes, replace=False)
        self.C = unit[self.places]
        distances = np.subtract.outer(np.arange(size), np.arange(size))
        self.W = 0.3 * np.exp(-0.5 * (distances / length) ** 2) + 1e-6 * np.eye(size)
        self.root = np.linalg.cholesky(self.W)

    def model(self, **others):
        return fastttkf.Model(self.A, self.C, fastttkf.kron(self.W, self.W), self.R, **others)

    def matrices(self):
        """A, C, Q and R for a dense filter."""
        return self.A, self.C.toarray(), np.kron(self.W, self.W), self.R * np.eye(len(self.places))

    def noise(self, count):
        white = self.rng.standard_normal((count, self.size, self.size))
        return (self.root @ white @ self.root.T).reshape(count, -1)

    def record(self, frames, first=None):
        """The states and their measurements, by default from a first state of unit variance."""
        states = [self.rng.standard_normal(self.size**2) if first is None else first]
        for _ in range(frames - 1):
            states.append(self.A @ states[-1] + self.noise(1)[0])
        clean = np.array(states)[:, self.places]
        return np.array(states), clean + self.rng.normal(0, np.sqrt(self.R), clean.shape)

    def knocked_out(self, kind, ys):
        """The measurements with a third of the probes "dead", or half of them out in "bursts"."""
        if kind == "dead":
            return np.where(np.arange(ys.shape[1]) % 3 == 0, np.nan, ys)
        bursts = self.rng.random((-(-len(ys) // 20), ys.shape[1])) < 0.5
        return np.where(bursts.repeat(20, axis=0)[: len(ys)], np.nan, ys)
