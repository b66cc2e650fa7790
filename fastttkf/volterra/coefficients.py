"""The identified coefficients in the user's own units: as a train, and degree by degree."""

from typing import Any

import numpy as np

from fastttkf.checks import Array, refuse_dense
from fastttkf.tt import TT
from fastttkf.volterra.structure import Scaling


def unscaled(matrix_cores: list[Array], output: int, scaling: Scaling) -> TT:
    """Return one output's coefficients of the raw regressor, from those of the scaled one."""
    cores = []
    for k, scaled in enumerate(matrix_cores):
        core = scaled[:, :, 0 if k else output] * scaling.gains[:, None]
        core[:, 0] -= np.einsum("aib,i->ab", core, scaling.centres)
        cores.append(core)
    centre, scale, _ = scaling.levels[:, output]
    train = TT(cores) * float(scale)
    constant = TT([np.eye(1, len(scaling.gains))[:, :, None]] * len(cores))
    return train + constant * float(centre) if centre else train


def kernel_of(train: TT, degree: int) -> Array:
    """Return the symmetric array of the terms that hold `degree` signals and otherwise the 1."""
    cores = train.cores
    signals = train.modes[0] - 1
    refuse_dense(f"the kernel of degree {degree}", (signals,) * degree, limit=2**26)
    # partial[j]: the cores so far, summed over which j of them took a signal.
    partial = {0: np.ones((1, 1))}
    for k, core in enumerate(cores):
        following: dict[int, Array] = {}
        for taken, values in partial.items():
            for more, part in ((0, core[:, :1]), (1, core[:, 1:])):
                if degree - (len(cores) - 1 - k) <= taken + more <= degree:
                    refuse_dense("a part of the kernel", (len(values), *part.shape[1:]))
                    term = np.tensordot(values, part, 1).reshape(-1, core.shape[2])
                    following[taken + more] = following.get(taken + more, 0) + term
        partial = following
    kernel: Any = partial[degree].reshape((signals,) * degree)
    for axis in range(1, degree):
        kernel = sum(kernel.swapaxes(other, axis) for other in range(axis + 1)) / (axis + 1)
    return kernel
