"""What the cores say along any rows, by the same linearisation as in a step."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg.blas

from fastttkf.checks import Array
from fastttkf.methods.cores.kernels import LENGTH, MISSED, Train
from fastttkf.model.rows import Rows


class Posterior:
    """The cores and their covariance. It shares a filter's memory unless `copied`."""

    def __init__(self, train: Train, copied: bool = False) -> None:
        mean, self._lower = (np.array(a, copy=copied) for a in (train.mean, train.root.lower))
        parts = np.split(mean, np.cumsum(train.shapes.prod(axis=1))[:-1])
        self.cores = [part.reshape(shape) for part, shape in zip(parts, train.shapes, strict=True)]
        self._emphasis = np.split(np.sqrt(train.emphasis), np.cumsum(train.shapes[:-1, 1]))
        # What the train cannot express is taken to be a small multiple of the prior.
        missed, length = train.averages[[MISSED, LENGTH]]
        self._missed = max(missed, 0) / length if length > 0 else 0.0

    def project(self, rows: Rows) -> tuple[Array, Array]:
        """Return the means and the variances along some rows."""
        lefts = _swept(rows.cores, self.cores)
        turned = ([c.swapaxes(-3, -1) for c in side[::-1]] for side in (rows.cores, self.cores))
        rights = _swept(*turned)[-2::-1]
        parts = (
            np.einsum("pany,pyb->panb", np.einsum("pxa,pxny->pany", left, own), right)
            for left, own, right in zip(lefts, rows.cores, rights, strict=False)
        )
        jacobian = np.hstack([part.reshape(len(rows), -1) for part in parts])
        spread = scipy.linalg.blas.dtrmm(1.0, self._lower.T, jacobian.T, trans_a=1, overwrite_b=1)
        weighted = Rows([c * e[:, None] for c, e in zip(rows.cores, self._emphasis, strict=True)])
        return lefts[-1][:, 0, 0], (spread**2).sum(axis=0) + self._missed * weighted.lengths()


def _swept(rows: Sequence[Array], cores: Sequence[Array]) -> list[Array]:
    """Return each row's products with the first 0, 1, 2, ... cores, as (rows, its rank, theirs)."""
    products = [np.ones((len(rows[0]), 1, 1))]
    for own, core in zip(rows, cores, strict=True):
        products.append(np.tensordot(np.einsum("pxa,pxny->pyan", products[-1], own), core, 2))
    return products
