"""Video files as streams of frames, through PyAV."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf.checks import Array, refuse_dense, size_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike, about, replacing
from fastttkf.host import optional
from fastttkf.readers.series import read_array

_CONTAINERS = (".mp4", ".mov", ".mkv", ".avi")
_PICTURES = (
    ".png",
    ".bmp",
    ".pgm",
    ".tif",
    ".tiff",
    ".jpg",
    ".jpeg",
    ".gif",
    ".webm",
    *_CONTAINERS,
)


def _av() -> Any:
    return optional("av", "video", "reading or writing video")


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    av = _av()
    # FFmpeg gets an open file and no protocols, so no name or playlist can make it fetch anything.
    with about(path), open(path, "rb") as file:
        try:
            with av.open(file, options={"protocol_whitelist": "none"}) as container:
                if not container.streams.video:
                    raise InputError("holds no video")
                stream = container.streams.video[0]
                refuse_dense("a frame", (stream.height, stream.width), limit=2**26)
                yield container
        except av.FFmpegError as error:
            raise InputError(f"is damaged, or is not a video ({error.strerror})") from None


def frames(path: PathLike, grey: bool) -> Iterator[Array]:
    """Yield each frame, as H×W or H×W×3 bytes."""
    with _opened(path) as container:
        for frame in container.decode(video=0):
            yield frame.to_ndarray(format="gray" if grey else "rgb24")


def timing(path: PathLike) -> tuple[Fraction, int | None]:
    """Return the frames a second, and their number if the file says it."""
    with _opened(path) as container:
        stream = container.streams.video[0]
        return stream.average_rate or Fraction(25), stream.frames or None


def masks(path: PathLike) -> Iterator[Array]:
    """Yield a mask for each frame. A picture or video is white where seen; one mask is repeated."""
    source: Iterator[Array]
    if Path(path).suffix.lower() in _PICTURES:
        source = (frame >= 128 if frame.max() > 1 else frame > 0 for frame in frames(path, True))
    else:
        array = read_array(path, ["mask"])
        array = array.toarray() if hasattr(array, "toarray") else array
        if array.ndim not in (2, 3):
            raise InputError(f"{os.fspath(path)}: is {size_text(array.shape)}, not HxW or TxHxW")
        source = iter(array if array.ndim == 3 else [array])
    head = list(itertools.islice(source, 2))
    yield from itertools.repeat(head[0]) if len(head) == 1 else itertools.chain(head, source)
    raise InputError(f"{os.fspath(path)}: has fewer masks than there are frames to complete")


@contextmanager
def writer(path: PathLike, rate: Fraction) -> Iterator[Callable[[Array], None]]:
    """Yield a function that appends a frame. The file appears when the block has finished."""
    if Path(path).suffix.lower() not in _CONTAINERS:
        raise InputError(f"{os.fspath(path)}: a video is written as {', '.join(_CONTAINERS)}")
    av = _av()
    with replacing(path) as draft, av.open(str(draft), "w") as container:
        stream = container.add_stream("libx264", rate, options={"crf": "16", "preset": "veryfast"})

        def append(frame: Array) -> None:
            if not stream.codec_context.is_open:
                stream.height, stream.width = height, width = frame.shape[:2]
                # Players prefer halved colour, which odd sizes do not allow.
                stream.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"
            pixels = np.clip(np.rint(frame), 0, 255).astype(np.uint8)
            picture = av.VideoFrame.from_ndarray(pixels, "gray" if frame.ndim == 2 else "rgb24")
            container.mux(stream.encode(picture))

        yield append
        container.mux(stream.encode())
