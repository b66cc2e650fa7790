"""The Shack-Hartmann sensor in Fried geometry: lenslets, their corners and their slopes."""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastttkf.checks import (
    Array,
    SparseMatrix,
    finite_array,
    integer,
    number,
    real_array,
    size_text,
)
from fastttkf.errors import InputError

MAX_LENSLETS = 2048


def pupil(lenslets: int, obscuration: float = 0.0) -> Array:
    """Return the mask of a round pupil: the lenslets whose centres are lit.

    A lenslet is lit if obscuration ≤ r ≤ 1, where r is the distance of its centre from the middle,
    over the pupil's radius.

    Parameters
    ----------
    lenslets
        L, the number of lenslets across the pupil.
    obscuration
        The diameter of the central shadow over that of the pupil, from 0 to 1.

    Returns
    -------
    valid
        (L, L) booleans, as `model`, `identify` and `learn` take them.

    Examples
    --------
    >>> from fastttkf import ao
    >>> print(ao.pupil(4, obscuration=0.4).astype(int))
    [[0 1 1 0]
     [1 0 0 1]
     [1 0 0 1]
     [0 1 1 0]]
    """
    lenslets = integer("lenslets", lenslets, 1, MAX_LENSLETS)
    obscuration = number("obscuration", obscuration, 0, 1)
    axis = (2 * np.arange(lenslets) + 1) / lenslets - 1
    radius = np.hypot(axis[:, None], axis)
    return (radius <= 1) & (radius >= obscuration)


class Sensor:
    """Which lenslets are lit, and in what order their slopes come.

    `valid` is a square mask, whose slopes come row by row, or an index map, with -1 where a
    lenslet is unlit and the position of its slope elsewhere.
    """

    def __init__(self, valid: ArrayLike) -> None:
        cells = finite_array("valid", valid)
        if cells.ndim != 2 or cells.shape[0] != cells.shape[1] or len(cells) > MAX_LENSLETS:
            raise InputError(
                f"valid is {size_text(cells.shape)}; it must be a square mask of lenslets, "
                f"at most {MAX_LENSLETS} across"
            )
        if np.isin(cells, (0, 1)).all():
            cells = np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1)
        self.valid: Array = cells != -1
        self.lit = int(self.valid.sum())
        if not self.lit:
            raise InputError("valid lights no lenslet")
        if not np.array_equal(np.sort(cells[self.valid]), np.arange(self.lit)):
            raise InputError(
                "valid must hold only 0 and 1, or be an index map with -1 for unlit lenslets "
                f"and each of 0 to {self.lit - 1} once"
            )
        self.index_map = cells.astype(np.int64)
        #: The grid position of each slope's lenslet.
        self.rows, self.columns = np.argwhere(self.valid)[np.argsort(cells[self.valid])].T
        #: The number of phase points across.
        self.width = len(cells) + 1

    @property
    def stored(self) -> Array:
        """The mask, or the index map if the slopes do not come row by row."""
        return self.valid if (np.diff(self.index_map[self.valid]) > 0).all() else self.index_map

    @property
    def corners(self) -> Array:
        """(lit, 4): the state index of each lenslet's corners, in reading order."""
        first: Array = self.rows * self.width + self.columns
        return first[:, None] + [0, 1, self.width, self.width + 1]

    @property
    def in_pupil(self) -> Array:
        """The flat mask of the phase points that touch a lit lenslet."""
        return np.bincount(self.corners.ravel(), minlength=self.width**2) > 0

    @property
    def slopes_text(self) -> str:
        """How many slopes a frame must have and why, for an error message."""
        return f"the mask lights {self.lit} lenslets, which give {2 * self.lit} slopes"

    def slope_matrix(self) -> SparseMatrix:
        """Return the sparse matrix that takes the phase to all x slopes and then all y slopes."""
        signs = np.repeat([[-0.5, 0.5, -0.5, 0.5], [-0.5, -0.5, 0.5, 0.5]], self.lit, axis=0)
        parts = (signs.ravel(), np.tile(self.corners.ravel(), 2), np.arange(0, signs.size + 1, 4))
        return scipy.sparse.csr_array(parts, shape=(2 * self.lit, self.width**2))


def residual_variance(phases: ArrayLike, estimates: ArrayLike, valid: ArrayLike) -> float:
    """Return the mean square error in the pupil, with each frame's piston removed.

    With e = phases - estimates at the corners of the lit lenslets, this is the mean over frames and
    corners of (e - piston)². The piston is a frame's mean of e, which no slope shows.

    Parameters
    ----------
    phases, estimates
        (frames, (L+1)²) or (frames, L+1, L+1), in radians.
    valid
        The L×L mask of lit lenslets, as for `model`.

    Returns
    -------
    float
        The variance, in rad².

    Examples
    --------
    >>> import numpy as np
    >>> from fastttkf import ao
    >>> tilt = np.array([[-1.0, 1.0], [-1.0, 1.0]])
    >>> ao.residual_variance(tilt, np.zeros((2, 2)), valid=[[1]])
    1.0
    >>> ao.residual_variance(tilt, tilt + 5, valid=[[1]])
    0.0
    """
    in_pupil = Sensor(valid).in_pupil
    truth = real_array("phases", phases)
    guess = real_array("estimates", estimates)
    if truth.size != guess.size or truth.size % in_pupil.size or not truth.size:
        raise InputError(
            f"phases are {size_text(truth.shape)} and estimates {size_text(guess.shape)}; "
            f"both must hold the same frames of {in_pupil.size} points"
        )
    error = (truth.ravel() - guess.ravel()).reshape(-1, in_pupil.size)[:, in_pupil]
    return float(error.var(axis=1, dtype=np.float64).mean())
