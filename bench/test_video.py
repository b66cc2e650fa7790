import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

from bench.conftest import by_width
from fastttkf.video import Completer
from tests.scenes import mean_error, moving_blob

SHAPE, BANDWIDTH, SEEN = (480, 720), 10, 0.05


class SciPy:
    """The exact update for a fixed mask, in float32 like ours, with a symmetric ordering."""

    def __init__(self, background, mask):
        self.background, self.seen = background.astype(np.float32), np.nonzero(mask)
        self.foreground = np.zeros(SHAPE, np.float32)
        self.kernel = 1 - abs(np.arange(-BANDWIDTH, BANDWIDTH + 1)) / (BANDWIDTH + 1)
        points = np.transpose(self.seen)
        i, j = scipy.spatial.KDTree(points).query_pairs(BANDWIDTH, np.inf, output_type="ndarray").T
        entries = self.kernel[points[i] - points[j] + BANDWIDTH].prod(axis=1)
        half = scipy.sparse.coo_array((entries, (i, j)), (len(points),) * 2)
        block = (half + half.T + scipy.sparse.eye_array(len(points))).tocsc().astype(np.float32)
        self.lu = scipy.sparse.linalg.splu(
            block, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )

    def step(self, frame):
        seen, grid = self.seen, np.zeros(SHAPE, np.float32)
        grid[seen] = self.lu.solve(frame[seen] - self.background[seen] - self.foreground[seen])
        for axis in (0, 1):
            grid = scipy.ndimage.convolve1d(grid, self.kernel, axis, mode="constant")
        self.foreground += grid
        return self.background + self.foreground


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    background, frames = moving_blob(rng, SHAPE, 10)
    return background, [frame.astype(np.uint8) for frame in frames], rng.random((10, *SHAPE)) < SEEN


@pytest.mark.parametrize(
    ("changing", "at_least"),
    [(False, by_width(4, 4, 3)), (True, 1)],
    ids=["fixed", "changing"],
)
def test_frame_against_scipy(scene, changing, at_least, gate, note):
    """SciPy keeps its one mask, since factorising for each frame would take it far longer."""
    background, frames, masks = scene
    ours, theirs = Completer(background, BANDWIDTH), SciPy(background, masks[0])
    frame, mask = itertools.cycle(frames), itertools.cycle(masks if changing else masks[:1])
    errors = [
        mean_error(each, frames)
        for each in (map(ours.step, frames, mask), map(theirs.step, frames))
    ]
    note(f"relative error {errors[0]:.5f}, the baseline's {errors[1]:.5f}")
    assert errors[0] <= 1.001 * errors[1]
    steps = (lambda: ours.step(next(frame), next(mask)), lambda: theirs.step(next(frame)))
    gate(*steps, at_least, baseline_rounds=60)
