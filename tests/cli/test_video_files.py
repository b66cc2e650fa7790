"""What a video file says besides its pixels, and the forms that masks come in."""

import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from fastttkf.video.masks import read_masks
from tests.scenes import moving_blob

SIZE, COLOUR = (32, 48), np.array([200, 60, 30])


def write(path, frames, times=None, codec="libx264", layout="yuv444p", turn=None, **tags):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 10, options={"qp": "0"} if codec == "libx264" else {})
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape[:2], layout
        for tag, value in (tags | ({"time_base": Fraction(1, 1000)} if times else {})).items():
            setattr(stream.codec_context, tag, value)
        if turn:
            stream.set_display_rotation(*turn)
        for k, pixels in enumerate(frames):
            pixels = np.broadcast_to(pixels.reshape(*pixels.shape[:2], -1), (*pixels.shape[:2], 3))
            frame = av.VideoFrame.from_ndarray(np.rint(257.0 * pixels).astype("u2"), "rgb48le")
            ways = {
                "dst_colorspace": tags.get("colorspace"),
                "dst_color_range": tags.get("color_range"),
            }
            frame = frame.reformat(format=layout, **ways)
            if times:
                frame.pts, frame.time_base = times[k], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def read(path):
    with av.open(path) as container:
        return list(container.decode(video=0)), container.streams.video[0].sample_aspect_ratio


def complete(shell, source="in.mp4", target="out.mp4", mask=None, *options):
    np.save("mask.npy", np.ones(SIZE, bool) if mask is None else mask)
    shell("video", "complete", source, "-o", target, "--mask", "mask.npy", *options)
    return read(target)


@pytest.mark.parametrize("target", ["out.mp4", "out.mkv"])
@pytest.mark.parametrize(("matrix", "extent"), [(1, 1), (1, 2), (5, 2), (9, 1)])
def test_colour_pixel_shape_and_uneven_times_are_kept(shell, target, matrix, extent):
    times, tags = [0, 40, 50, 400, 433, 1000], {"colorspace": matrix, "color_range": extent}
    frames = [np.broadcast_to(COLOUR, (*SIZE, 3))] * 6
    write("in.mp4", frames, times, **tags, color_primaries=9, sample_aspect_ratio=Fraction(4, 3))
    found, shape = complete(shell, target=target)
    assert (found[0].colorspace, found[0].color_range, found[0].color_primaries) == (
        matrix,
        extent,
        9,
    )
    assert shape == Fraction(4, 3)
    assert_allclose([1000 * frame.time for frame in found], times, atol=1)
    planes = (
        frame.to_ndarray(format="yuv444p")[:, 9, 9] for frame in (found[0], read("in.mp4")[0][0])
    )
    assert_allclose(*(plane.astype(int) for plane in planes), atol=2)


def test_avi_says_that_it_loses_uneven_times(shell):
    write("in.mp4", [np.zeros(SIZE)] * 5, [0, 10, 20, 30, 2000])
    assert len(complete(shell, target="out.avi")[0]) == 5
    assert "uneven times" in shell.notes


@pytest.mark.parametrize("turn", [(90, False), (-90, False), (90, True), (180, False)])
def test_rotation_is_kept_and_a_mask_may_be_drawn_upright(shell, turn):
    mask = np.ones(SIZE, bool)
    mask[2:10, 4:20] = False
    write("in.mp4", [150.0 * mask] * 2, turn=turn)
    shown = np.rot90(mask, turn[0] // 90)[:, :: -1 if turn[1] else 1]
    found = complete(shell, "in.mp4", "out.mp4", mask if turn[0] == 180 else shown)[0][0]
    matrices = (bytes(frame.side_data["DISPLAYMATRIX"]) for frame in (found, read("in.mp4")[0][0]))
    assert len(set(matrices)) == 1
    assert_allclose(found.to_ndarray(format="gray"), 150, atol=3)


@pytest.mark.parametrize("grey", [[], ["--grey"]])
@pytest.mark.parametrize("layout", ["yuv444p10le", "yuv444p12le"])
def test_depth_above_eight_bits_is_kept_or_noted(shell, layout, grey):
    write("in.mkv", [np.full(SIZE, 100 + k / 4) for k in range(8)], codec="ffv1", layout=layout)
    found = complete(shell, "in.mkv", "out.mp4", None, *grey)[0]
    assert found[0].format.name == "yuv420p10le"
    assert ("12 bits" in shell.notes) == ("12" in layout)
    levels = np.array([frame.to_ndarray(format="gray16le").mean() / 257 for frame in found])
    assert_allclose(levels, 100 + np.arange(8) / 4, atol=1)


@pytest.mark.parametrize("source", ["in.mkv", "in.avi"])
def test_frames_are_counted_and_not_read_from_the_header(shell, source):
    write(source, [np.zeros(SIZE)] * 20, codec="ffv1")
    if source == "in.avi":
        data = bytearray(Path(source).read_bytes())
        for marker, offset in ((b"avih", 24), (b"strh", 40)):
            struct.pack_into("<I", data, data.index(marker) + offset, 500)
        Path(source).write_bytes(data)
    assert "from 5 frames" in shell("video", "complete", source, "-o", "out.mp4", "--missing", 0.5)


@pytest.mark.parametrize("options", [[], ["--background-frames", 5]])
@pytest.mark.parametrize("changing", [False, True])
def test_video_that_is_damaged_from_its_first_frame(shell, rng, options, changing):
    frames = np.array(moving_blob(rng, SIZE, 12)[1])
    masks = np.broadcast_to(rng.random((12 if changing else 1, *SIZE)) < 0.3, frames.shape)
    write("in.mp4", frames * masks)
    found = complete(shell, "in.mp4", "out.mp4", masks, *options)[0]
    assert (len(found), "damaged too" in shell.notes) == ((7, True) if options else (12, False))
    assert np.std(found[-1].to_ndarray(format="gray") - frames[-1]) < (8 if changing else 24)


@pytest.mark.parametrize("suffix", ["tif", "png"])
@pytest.mark.parametrize(
    ("dtype", "white"), [("?", 1), ("u1", 1), ("u1", 255), ("u2", 1), ("u2", 65535)]
)
def test_mask_pictures_of_any_depth_and_all_their_pages(tmp_path, rng, suffix, dtype, white):
    masks = rng.random((3 if suffix == "tif" else 1, *SIZE)) < 0.5
    first, *rest = (Image.fromarray((mask * white).astype(dtype)) for mask in masks)
    first.save(path := tmp_path / f"mask.{suffix}", save_all=bool(rest), append_images=rest)
    for expected, found in zip(masks, read_masks(path), strict=False):
        assert_array_equal(found, expected)
