import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imsave

from fastttkf.video import streams
from tests.scenes import mean_error, moving_blob

COMMAND = ["video", "complete", "in.mp4", "-o", "out.mp4", "--background-frames", 3]


@pytest.fixture
def frames(shell, rng):
    background, frames = moving_blob(rng, (37, 53), 6)
    with streams.writer("in.mp4", Fraction(10)) as append:
        for frame in [background] * 3 + frames:
            append(np.dstack([frame, frame + 20, frame - 20]))
    return list(streams.frames("in.mp4", grey=False))[3:]


def test_simulated_damage_is_completed_side_by_side(shell, frames):
    printed = shell(*COMMAND, "--missing", 0.8, "--changing", "--side-by-side", "--start", "last")
    assert float(printed.split("mean relative error")[1]) < 0.06
    damaged, completed, truth = np.split(
        np.array(list(streams.frames("out.mp4", False))), 3, axis=2
    )
    assert mean_error(truth, frames) < 0.05
    assert mean_error(completed, frames) < 0.08 < 0.5 < mean_error(damaged, frames)


def test_background_of_a_clean_video_defaults_to_its_first_quarter(shell, frames):
    assert "background from 2 frames" in shell(*COMMAND[:5], "--missing", 0.5)


def test_mask_may_be_an_array_text_or_a_picture(shell, frames, rng):
    mask = rng.random((37, 53)) < 0.2
    np.save("mask.npy", [mask] * 6)
    np.savetxt("mask.txt", mask, "%d")
    imsave("mask.png", mask, cmap="gray")
    printed = [
        shell(*COMMAND, "--grey", "--mask", f"mask.{kind}", "--truth", "in.mp4").splitlines()[-1]
        for kind in ("npy", "txt", "png")
    ]
    assert len(set(printed)) == 1
    assert printed[0].startswith("mean relative error 0.0")


def test_failures_are_one_line_and_keep_the_old_output(shell, frames, monkeypatch):
    Path("out.mp4").write_text("precious")
    np.save("short.npy", np.ones((2, 37, 53), bool))
    np.save("small.npy", np.ones((5, 5), bool))
    assert "fewer masks" in shell.fails(*COMMAND, "--mask", "short.npy")
    assert "mask is 5x5" in shell.fails(*COMMAND, "--mask", "small.npy")
    assert "has 9 frames, not 30" in shell.fails(*COMMAND[:-1], 30, "--missing", 0.5)
    assert "no frame left" in shell.fails(*COMMAND[:-1], 9, "--missing", 0.5)
    Path("in.mp4").write_text("not a video")
    assert "is not a video" in shell.fails(*COMMAND, "--missing", 0.5)
    monkeypatch.setitem(sys.modules, "av", None)
    assert "pip install av" in shell.fails(*COMMAND, "--missing", 0.5, code=1)
    assert Path("out.mp4").read_text() == "precious"
