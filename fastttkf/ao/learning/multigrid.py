"""An approximate inverse M of a large mirror's normal matrix N, for its integrator.

It is an exact solve on a coarse grid, plus a short stencil for the rest. A closed loop corrects
what it misses.
"""

import numpy as np
import scipy.interpolate
import scipy.sparse

from fastttkf.checks import Array, SparseMatrix

_CELL = 4  # actuators between coarse nodes
_RADIUS = 3.2  # of the stencil, in actuators; at 2.3 the iteration can diverge


def approximate_inverse(normal: SparseMatrix, actuators: Array) -> dict[str, Array | SparseMatrix]:
    """Return M = fine + up @ coarse @ down. Commands past those of the grid are coarse ones."""
    places = np.argwhere(actuators)
    count = normal.shape[0]
    splines = [_splines(n) for n in actuators.shape]
    smooth = scipy.sparse.kron(*splines, "csr")[actuators.ravel()]
    smooth = smooth[:, smooth.max(axis=0).toarray().ravel() > 0.02]
    up = scipy.sparse.block_diag([smooth, scipy.sparse.eye_array(count - len(places))], "csr")
    seen = (normal @ up).tocsr()
    small = (up.T @ seen).toarray()
    coarse = np.linalg.inv(small + 1e-7 * np.diag(small.diagonal()))

    # Each column of fine is the best within its window, in the norm of N.
    reach = int(_RADIUS)
    offsets = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
    offsets = offsets[np.hypot(*offsets.T) <= _RADIUS]
    index = np.full(np.add(actuators.shape, 2 * reach), -1)
    index[*(places + reach).T] = np.arange(len(places))
    windows = index[*(places[:, None] + reach + offsets).transpose(2, 0, 1)]
    values = np.zeros(windows.shape)
    for start in range(0, len(places), 256):
        some = windows[start : start + 256]
        own = np.arange(start, min(start + 256, len(places)))
        inside = some >= 0
        size = len(offsets)
        local = normal[np.repeat(some, size, 1).ravel(), np.tile(some, size).ravel()].reshape(
            -1, size, size
        )
        local = np.where(inside[:, :, None] & inside[:, None], local, np.eye(size))
        solved = (seen @ (up[own] @ coarse.T).T)[some, own[:, None] - start]
        values[own] = np.linalg.solve(
            local, (((some == own[:, None]) - solved) * inside)[..., None]
        )[..., 0]
    entries = (values[windows >= 0], (windows[windows >= 0], np.nonzero(windows >= 0)[0]))
    fine = scipy.sparse.csr_array(entries, (count, count))
    return {"fine": fine, "down": up.T.tocsr(), "coarse": coarse, "up": up}


def _splines(size: int) -> SparseMatrix:
    """Return quadratic B-splines on a line of actuators, one in each column."""
    cells = max(round((size - 1) / _CELL), 1)
    knots = np.arange(-2, cells + 3) * (size - 1 + 1e-9) / cells
    return scipy.interpolate.BSpline.design_matrix(np.arange(size), knots, 2)
