"""Noticing that missing measurements have made a fixed gain's loop unstable.

The innovations of a stable loop may be large at the start, but they do not go on growing past the
measurements themselves.
"""

from typing import NamedTuple

import numpy as np

from fastttkf.kernels.jit import Floats, kernel
from fastttkf.kernels.status import GROWING, OK

# In energy: how far innovations must stand above measurements, and how often they must double.
_WILD, _DOUBLINGS = 25.0, 6
_FADING = 0.95  # of the largest recent energy, in each step

#: The entries of `Watch.levels`.
MEASURED, INNOVATED, RECORD, RECORDS = range(4)
LEVELS = 4


class Watch(NamedTuple):
    """What steps with gaps have seen."""

    levels: Floats  # float64
    draft: Floats


@kernel
def observe(watch: Watch, weights: Floats, y: Floats, innovation: Floats) -> int:
    """Write the levels after this step to the draft, and return whether it may go on.

    The weights are 1 over the deviation of each innovation, or empty.
    """
    levels, draft = watch.levels, watch.draft
    known = len(weights) > 0
    measured = np.float64(len(weights))
    innovated = 0.0
    for i in range(len(y)):
        if y[i] == y[i]:
            weight = np.float64(weights[i]) if known else 1.0
            measured += (weight * y[i]) ** 2
            innovated += (weight * innovation[i]) ** 2
    draft[MEASURED] = max(measured, _FADING * levels[MEASURED])
    draft[INNOVATED] = max(innovated, _FADING * levels[INNOVATED])
    draft[RECORD], draft[RECORDS] = levels[RECORD], levels[RECORDS]
    if not draft[INNOVATED] > _WILD * draft[MEASURED] > 0:
        draft[RECORD] = draft[RECORDS] = 0.0
    elif innovated > 2 * levels[RECORD]:
        draft[RECORD] = innovated
        draft[RECORDS] = levels[RECORDS] + 1
    return GROWING if draft[RECORDS] > _DOUBLINGS else OK
