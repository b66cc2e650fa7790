import resource
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from matplotlib.image import imsave
from PIL import Image

from fastttkf import Caution, host
from fastttkf.cli.main import main
from fastttkf.video import streams
from fastttkf.video.masks import read_masks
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


def drawn(seen, inside, outside):
    return Image.fromarray(np.where(seen[..., None], inside, outside).astype("u1"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("webp", lambda name, seen: Image.fromarray(seen).save(name, lossless=True)),
        ("tif", lambda name, seen: tifffile.imwrite(name, seen)),
        ("tif", lambda name, seen: tifffile.imwrite(name, [seen] * 2)),
        ("tif", lambda name, seen: tifffile.imwrite(name, seen * 1.0)),
        ("tif", lambda name, seen: tifffile.imwrite(name, np.int64([seen] * 2) * 255)),
        ("tif", lambda name, seen: Image.fromarray(seen).save(name, compression="group4")),
        ("tif", lambda name, seen: drawn(seen, [255] * 4, [255, 255, 255, 0]).save(name)),
        ("png", lambda name, seen: drawn(seen, [255] * 4, [255, 255, 255, 0]).save(name)),
        ("png", lambda name, seen: drawn(seen, [0] * 4, [0, 0, 0, 255]).save(name)),
        ("png", lambda name, seen: drawn(seen, [255] * 4, [0, 0, 0, 255]).save(name)),
        ("png", lambda name, seen: drawn(seen, [128, 0, 0], [0] * 3).save(name)),
        ("png", lambda name, seen: drawn(seen, [255, 255, 255, 100], [255] * 3 + [0]).save(name)),
    ],
)
def test_masks_as_other_programs_write_them(tmp_path, rng, suffix, write):
    write(path := tmp_path / f"mask.{suffix}", seen := rng.random((24, 32)) < 0.3)
    masks = read_masks(path)
    np.testing.assert_array_equal([next(masks), next(masks)], [seen] * 2)


def test_a_scanners_white_zeros_count_as_seen_with_a_caution(tmp_path, rng):
    seen = rng.random((24, 32)) < 0.3
    tifffile.imwrite(tmp_path / "a.tif", ~seen, software="scanner")
    with pytest.warns(Caution, match="zeros are white"):
        np.testing.assert_array_equal(next(read_masks(tmp_path / "a.tif")), seen)


def test_a_mask_that_marks_the_holes_is_noticed(shell, rng, capsys):
    hole = np.zeros((48, 64), bool)
    hole[10:40, 10:50] = True
    with streams.writer("in.mp4", Fraction(10)) as append:
        append(rng.integers(100, 200, hole.shape) * ~hole)
    np.save("mask.npy", hole)
    command = [*COMMAND[:5], "--grey", "--mask", "mask.npy"]
    assert main(command) == 0
    assert "give --invert-mask" in capsys.readouterr().err
    shell(*command, "--invert-mask")
    assert next(streams.frames("out.mp4", grey=True)).min() > 70


@pytest.mark.parametrize(("name", "rate"), [("in.avi", 25), ("in.h264", 60)])
def test_frames_without_true_times_come_out_evenly(shell, name, rate):
    with av.open(name, "w") as file:
        stream = file.add_stream("libx264", rate, width=64, height=48)
        for k in range(30):
            picture = np.full((48, 64), 60, np.uint8)
            picture[10:30, k : k + 20] = 200
            file.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "gray")))
        file.mux(stream.encode())
    shell("video", "complete", name, "-o", "out.mp4", "--missing", 0.5, "--grey")
    with av.open("out.mp4") as file:
        times = [frame.time for frame in file.decode(video=0)]
    np.testing.assert_allclose(np.diff(times), 1 / rate, rtol=0.01)


def test_a_full_disk_and_a_lack_of_memory_are_named(shell, frames, monkeypatch):
    shell(*COMMAND, "--missing", 0.5)
    before, usual = Path("out.mp4").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, usual[1]))
    try:
        said = shell.fails(*COMMAND, "--missing", 0.5, code=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert "out.mp4: file too large" in said
    assert Path("out.mp4").read_bytes() == before
    Image.new("RGB", (1024, 1024)).save("large.png")
    monkeypatch.setattr(host, "memory", lambda: 10**8)
    said = shell.fails("video", "complete", "large.png", "-o", "out.mp4", "--missing", 0.5)
    assert "frames of 1024x1024x3 needs 187 MB" in said


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (6, {"imagej": True, "truncate": True}),
        (6, {"truncate": True}),
        (3, {"photometric": "rgb", "planarconfig": "separate"}),
        (4, {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_a_stack_of_masks_on_one_tiff_page_gives_them_all(tmp_path, rng, count, options):
    seen = rng.random((count, 20, 30)) < 0.3
    tifffile.imwrite(tmp_path / "a.tif", np.uint8(255) * seen, **options)
    masks = read_masks(tmp_path / "a.tif")
    np.testing.assert_array_equal([next(masks) for _ in seen], seen)
