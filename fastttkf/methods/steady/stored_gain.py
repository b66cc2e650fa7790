"""A plan's gain as an operator."""

import numpy as np

from fastttkf.model.operators import Combination, Dense, Operator
from fastttkf.runtime.contents import Contents


def stored_gain(contents: Contents) -> Operator:
    """Return K = (main + thin + up @ coarse @ down) @ front, from contents that were checked."""
    n, p, _ = contents.sizes()
    arrays = contents.arrays
    front = contents.optional_operator("front", None, p)
    width = p if front is None else front.shape[0]
    terms = [[contents.operator("gain", n, width)]]
    if len(arrays["scales"]):
        left = arrays["left"].T * arrays["scales"].astype(np.float64)
        terms.append([Dense(left), Dense(arrays["right"].astype(np.float64))])
    if down := contents.optional_operator("down", None, width):
        coarse = contents.operator("coarse", len(arrays["coarse"]), down.shape[0])
        terms.append([contents.operator("up", n, coarse.shape[0]), coarse, down])
    return Combination([[*term, front] if front else term for term in terms])
