"""Regression on Kronecker rows: the features, the public data, and the filter on cores in NumPy."""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dgemm

import fastttkf
from fastttkf import TTMatrix


def legendre(X, count=5, fading=0.5):
    """For each input in [-1, 1], its Legendre polynomials, of which the higher weigh less."""
    weights = fading ** np.arange(count)
    return [np.polynomial.legendre.legvander(x, count - 1) * weights for x in X.T]


def rows_of(pieces, start, count):
    return TTMatrix.from_row_kronecker([piece[start : start + count] for piece in pieces])


def learnt(pieces, y, block, noise, **options):
    """A filter of method cores, after one pass."""
    model = fastttkf.Model(1, rows_of(pieces, 0, block), 0, noise)
    running = fastttkf.compile(model, "cores", **options).filter()
    for start in range(0, len(y), block):
        running.retune(C=rows_of(pieces, start, block))
        running.step(y[start : start + block])
    return running


def forecasts(running, pieces):
    parts = [running.project(rows_of(pieces, at, 50)) for at in range(0, len(pieces[0]), 50)]
    return map(np.concatenate, zip(*parts, strict=True))


def kin40k(folder):
    """The inputs in [-1, 1] and the outputs, for training and for testing, by the first split."""
    table, masks = (
        np.loadtxt(folder / f"kin40k-{name}.csv.gz", delimiter=",")
        for name in ("data", "test_mask")
    )
    tested = masks[:, 0] == 1
    X, y = table[:, :8] / abs(table[~tested, :8]).max(axis=0), table[:, 8]
    return (X[~tested], y[~tested]), (X[tested], y[tested])


class NumPyCores:
    """The extended filter with a full root, by Andrews' update: three BLAS products, in place."""

    def __init__(self, cores, noise, memory=500):
        self.mean = np.concatenate([core.ravel() for core in cores])
        parts = np.split(self.mean, np.cumsum([core.size for core in cores])[:-1])
        self.cores = [part.reshape(core.shape) for part, core in zip(parts, cores, strict=True)]
        self.root = np.eye(len(self.mean), order="F")
        self.noise, self.memory, self.excess, self.rows = noise, memory, None, 0

    def linearised(self, pieces):
        slices = [np.tensordot(c, core, (1, 1)) for c, core in zip(pieces, self.cores, strict=True)]
        right = np.ones((len(pieces[0]), 1, 1))
        lefts, parts = [right], []
        for each in slices:
            lefts.append(lefts[-1] @ each)
        for c, each, left in zip(pieces[::-1], slices[::-1], lefts[-2::-1], strict=True):
            outer = (left.mT * c[:, None]).reshape(len(c), -1, 1) * right.mT
            parts.append(outer.reshape(len(c), -1))
            right = each @ right
        return lefts[-1][:, 0, 0], np.hstack(parts[::-1])

    def step(self, pieces, y):
        forecast, H = self.linearised(pieces)
        F, errors = H @ self.root, y - forecast
        S = F @ F.T
        if self.excess is None:
            self.excess = S.diagonal().mean() / len(self.cores)
        share = min(len(y) / min(20 + self.rows / 5, self.memory), 1)
        self.rows += len(y)
        self.excess += share * (np.mean(errors**2) - self.noise - self.excess)
        noise = (self.noise + max(self.excess, 0)) * np.eye(len(y))
        T = np.linalg.cholesky(S + noise)
        gain = self.root @ scipy.linalg.solve_triangular(T, F, lower=True, check_finite=False).T
        self.mean += gain @ scipy.linalg.solve_triangular(T, errors, lower=True)
        turn = scipy.linalg.solve_triangular(T + np.sqrt(noise), F, lower=True, check_finite=False)
        self.root = dgemm(-1.0, gain.T, turn, 1.0, self.root, trans_a=True, overwrite_c=True)
