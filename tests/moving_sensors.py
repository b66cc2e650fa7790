"""Fields on product grids with moving point sensors, and their exact estimate from a batch."""

import numpy as np
import scipy.linalg
import scipy.sparse

import fastttkf


def along_modes(factors, fields):
    """The Kronecker product of the factors times each of the fields, which are its first axis."""
    for factor in factors:
        fields = fields.reshape(len(fields), factor.shape[1], -1).transpose(0, 2, 1) @ factor.T
    return fields.reshape(len(fields), -1)


class Field:
    """Heat that spreads, decays, and is stirred by noise that is smooth over `length` cells."""

    def __init__(self, modes, sensors, decay, length, kick, noise, speed=1.0, start=1.0):
        self.modes, self.sensors, self.noise, self.speed = modes, sensors, noise, speed
        self.A, self.Q, self.P0, self.roots = [], [], [], []
        for n in modes:
            bend = -np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0)
            self.A.append(decay ** (1 / len(modes)) * (np.eye(n) + 0.2 * bend))
            shape = scipy.linalg.toeplitz(np.exp(-0.5 * (np.arange(n) / length) ** 2))
            values, vectors = np.linalg.eigh(shape)
            self.roots.append((vectors * np.sqrt(abs(values)))[:, values > 1e-12 * values[-1]])
            self.Q.append(kick ** (1 / len(modes)) * shape)
            self.P0.append(start ** (1 / len(modes)) * shape)
        self.kick, self.start, self.length = kick, start, length

    def model(self, places):
        A, Q, P0 = (fastttkf.kron(*factors) for factors in (self.A, self.Q, self.P0))
        return fastttkf.Model(A, self.rows(places), Q, self.noise, P0=P0)

    def rows(self, places):
        columns = np.ravel_multi_index(places.T, self.modes)
        parts = np.ones(len(places)), columns, np.arange(len(places) + 1)
        return scipy.sparse.csr_array(parts, shape=(len(places), np.prod(self.modes)))

    def paths(self, rng, steps):
        """(steps, sensors, modes): each sensor flies straight, and bounces off the walls."""
        far = np.array(self.modes) - 1
        starts = rng.uniform(0, far, (self.sensors, len(far)))
        velocities = self.speed * rng.standard_normal(starts.shape)
        unfolded = starts + np.arange(steps)[:, None, None] * velocities
        return np.rint(far - abs(unfolded % (2 * far) - far)).astype(int)

    def draws(self, rng, count, variance):
        white = rng.standard_normal((count, np.prod([root.shape[1] for root in self.roots])))
        return along_modes(self.roots, np.sqrt(variance) * white)

    def frames(self, rng, paths):
        """Yield each step's rows of C, measurement and state."""
        state = self.draws(rng, 1, self.start)
        for places in paths:
            C = self.rows(places)
            yield C, C @ state[0] + rng.normal(0, np.sqrt(self.noise), len(places)), state[0]
            state = along_modes(self.A, state) + self.draws(rng, 1, self.kick)

    def joint(self, paths, probes):
        """The covariance of all steps' noise-free outputs, and then of the last one's probes."""
        groups = [*paths[:-1], np.vstack([paths[-1], probes])]
        total = np.zeros((sum(map(len, groups)),) * 2)
        rows = [np.empty((0, n)) for n in self.modes]
        for step in reversed(range(len(groups))):
            rows = [
                np.vstack([np.eye(n)[groups[step][:, k]], later @ self.A[k]])
                for k, (n, later) in enumerate(zip(self.modes, rows, strict=True))
            ]
            part = 1.0
            for z, covariance in zip(rows, self.Q if step else self.P0, strict=True):
                part = part * (z @ covariance @ z.T)
            total[-len(part) :, -len(part) :] += part
        return total

    def batch(self, joint, measurements):
        """The probes' exact means and variances, given all the measurements."""
        count = measurements.size
        root = np.linalg.cholesky(joint[:count, :count] + self.noise * np.eye(count))
        cross = scipy.linalg.solve_triangular(root, joint[:count, count:], lower=True)
        white = scipy.linalg.solve_triangular(root, measurements.ravel(), lower=True)
        return white @ cross, joint.diagonal()[count:] - (cross**2).sum(axis=0)

    def against_batch(self, rng, steps, probes=400, **options):
        """Return our mean square error and our variances at random points, over the exact ones.

        The exact error is orthogonal to the data, so ours is that plus the squared difference.
        """
        paths = self.paths(rng, steps)
        points = paths[-1, rng.integers(self.sensors, size=probes)]
        reach = round(4 * self.length)
        points = (points + rng.integers(-reach, reach + 1, points.shape)) % self.modes
        joint, count = self.joint(paths, points), paths[..., 0].size
        root = np.linalg.cholesky(joint[:count, :count] + self.noise * np.eye(count))
        measurements = (root @ rng.standard_normal(count)).reshape(steps, -1)
        running = fastttkf.compile(self.model(paths[0]), **options).filter()
        for step, (places, y) in enumerate(zip(paths, measurements, strict=True)):
            running.retune(C=self.rows(places))
            (running.step if step < steps - 1 else running.update)(y)
        (means, variances), exact = (
            running.project(self.rows(points)),
            self.batch(joint, measurements),
        )
        error = 1 + np.mean((means - exact[0]) ** 2) / exact[1].mean()
        return error, variances / exact[1], exact[1].mean() / joint.diagonal()[count:].mean()


def cube(size):
    """A field of three modes, with 16 sensors that fly about a cell a step."""
    return Field((size,) * 3, 16, decay=0.98, length=10, kick=0.04, noise=0.01)


def slow_field():
    """A field that hardly decays and is hardly stirred, with quiet sensors that stand still."""
    return Field((32, 32), 36, decay=0.999, length=3, kick=1e-4, noise=1e-4, speed=0)
