"""Video files as streams of frames, through PyAV."""

import operator
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array, size_text
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike, about, replacing
from fastttkf.host import optional
from fastttkf.video.completer import MOST_PIXELS_ACROSS

CONTAINERS = (".mp4", ".mov", ".mkv", ".avi")
_COLOUR_TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")
_RGB = 0  # FFmpeg's number for no colour matrix
_BT709 = 1  # its number for the matrix of BT.709
_LIMITED = 1  # its number for the limited range of values
_USUAL_RATE = 25  # frames a second
_DEEPEST = 10  # bits that the encoder takes


class Format(NamedTuple):
    """What a file says of its frames, besides their pixels."""

    rate: Fraction
    tick: Fraction | None = None  # the unit of its times
    depth: int = 8
    pixel_shape: Fraction | None = None  # width over height
    display: tuple[int, ...] | None = None  # FFmpeg's matrix that turns or mirrors a frame
    colour: tuple[int, ...] | None = None  # by _COLOUR_TAGS

    @property
    def sideways(self) -> bool:
        """Whether a player shows the stored rows as columns."""
        return self.display is not None and abs(self.display[1]) > abs(self.display[0])

    def as_stored(self, picture: Array, size: tuple[int, ...]) -> Array:
        """Turn a picture that has the size of a frame only as a player shows that."""
        if not (
            self.display and self.sideways and picture.shape[1::-1] == size != picture.shape[:2]
        ):
            return picture
        down, across = (1 if self.display[k] > 0 else -1 for k in (3, 1))
        return picture.swapaxes(0, 1)[::down, ::across]


def _av() -> Any:
    return optional("av", "video", "reading or writing video")


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a picture that is too large, from its height and width."""
    if max(shape, default=0) > MOST_PIXELS_ACROSS:
        raise InputError(
            f"is {size_text(shape)} pixels, above the limit of {MOST_PIXELS_ACROSS} across a frame"
        )


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    av = _av()
    # FFmpeg gets an open file and no protocols, so no name or playlist can make it fetch anything.
    # It decodes a frame to learn about a stream, so it gets the limit on their size too.
    options = {"protocol_whitelist": "none", "max_pixels": str(MOST_PIXELS_ACROSS**2)}
    with about(path), open(path, "rb") as file:
        try:
            with av.open(file, options=options) as container:
                if not container.streams.video:
                    raise InputError("holds no video")
                stream = container.streams.video[0]
                check_size((stream.height, stream.width))
                if not stream.width:
                    limit = f"its frames are above the limit of {MOST_PIXELS_ACROSS} pixels across"
                    raise InputError(f"is damaged, or {limit}")
                yield container
        except av.FFmpegError as error:
            raise InputError(f"is damaged, or is not a video ({error.strerror})") from None


def _depth(frame: Any) -> int:
    return int(max(part.bits for part in frame.format.components))


def _pixels(frame: Any, grey: bool) -> Array:
    if _depth(frame) <= 8:
        return frame.to_ndarray(format="gray" if grey else "rgb24")
    return frame.to_ndarray(format="gray16le" if grey else "rgb48le") / np.float32(257)


def timed_frames(path: PathLike, grey: bool) -> Iterator[tuple[int | None, Array]]:
    """Yield each frame's time in ticks, and its H×W or H×W×3 pixels in levels of 255."""
    with _opened(path) as container:
        # AVI stores no times of showing, and FFmpeg's guesses are out of order around B-frames.
        stamp = operator.attrgetter("dts" if container.format.name == "avi" else "pts")
        for frame in container.decode(video=0):
            yield stamp(frame), _pixels(frame, grey)


def frames(path: PathLike, grey: bool) -> Iterator[Array]:
    """Yield each frame's pixels, which are bytes unless the file has more than 8 bits."""
    return (pixels for _, pixels in timed_frames(path, grey))


def frames_with_alpha(path: PathLike) -> Iterator[tuple[Array, Array | None]]:
    """Yield each grey frame, and its opacity if its format has that."""
    with _opened(path) as container:
        for frame in container.decode(video=0):
            clear = frame.format.has_palette or any(c.is_alpha for c in frame.format.components)
            alpha = frame.to_ndarray(format="rgba")[..., 3] if clear else None
            yield _pixels(frame, grey=True), alpha


def count_frames(path: PathLike) -> int:
    """Count the frames' packets. A header may overstate their number, or not give it."""
    with _opened(path) as container:
        return sum(packet.size > 0 and not packet.is_discard for packet in container.demux(video=0))


def format_of(path: PathLike) -> Format:
    """Return what must be kept of a file, and caution of what cannot be."""
    with _opened(path) as container:
        stream = container.streams.video[0]
        first = next(container.decode(video=0), None)
        if first is None:
            raise InputError("holds no frame")
        if others := sorted({each.type for each in container.streams if each is not stream}):
            caution(f"{os.fspath(path)}: its other streams are left out: {', '.join(others)}")
        if _depth(first) > _DEEPEST:
            caution(f"{os.fspath(path)}: has {_depth(first)} bits, of which {_DEEPEST} are written")
        display = first.side_data.get("DISPLAYMATRIX")
        colour = [int(getattr(first, tag)) for tag in _COLOUR_TAGS]
        if first.format.is_rgb or first.format.has_palette or colour[0] == _RGB:
            colour[:2] = _BT709, _LIMITED
        # A bare stream has no times, and its rate is known only to the codec.
        timed = not container.format.flags & _av().format.Flags.no_timestamps.value
        rate = stream.average_rate if timed else stream.codec_context.framerate
        if not rate:
            caution(f"{os.fspath(path)}: does not give its frame rate, so {_USUAL_RATE} is taken")
        return Format(
            rate or Fraction(_USUAL_RATE),
            stream.time_base if timed else None,
            _depth(first),
            stream.sample_aspect_ratio or None,
            None if display is None else tuple(np.frombuffer(display, np.int32).tolist()),
            tuple(colour),
        )


class _Encoder:
    """The video stream of a new file."""

    def __init__(self, container: Any, form: Format, path: PathLike) -> None:
        self._container, self._form = container, form
        self._path = os.fspath(path)
        options = {"crf": "16", "preset": "veryfast"}
        self.stream = container.add_stream("libx264", form.rate, options=options)
        self._even = self._path.lower().endswith(".avi")  # which knows no other times
        self._tick = 1 / form.rate if self._even or not form.tick else form.tick
        self._first: int | None = None
        self._last: int | None = None
        self._told = False

    def _describe(self, height: int, width: int) -> None:
        stream = self.stream
        form = self._form
        codec = stream.codec_context
        stream.height, stream.width = height, width
        codec.time_base = self._tick
        # Players prefer halved colour, which odd sizes do not allow.
        layout = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        stream.pix_fmt = layout + ("10le" if form.depth > 8 else "")
        for tag, value in zip(_COLOUR_TAGS, form.colour or (), strict=False):
            setattr(codec, tag, value)
        if form.pixel_shape:
            codec.sample_aspect_ratio = form.pixel_shape
        if form.display and self._even:
            caution(f"{self._path}: an AVI file cannot say that its frames are turned")
        elif form.display:
            stream.set_display_matrix(form.display)

    def _time(self, given: int | None) -> int:
        """Return the next frame's time, which is one frame after the last if none will do."""
        step = max(round(1 / (self._form.rate * self._tick)), 1)
        usual = 0 if self._last is None else self._last + step
        if given is None or self._form.tick is None:
            return usual
        self._first = given if self._first is None else self._first
        own = round((given - self._first) * self._form.tick / self._tick)
        if self._even and abs(own - usual) > 1 and not self._told:
            self._told = True
            caution(f"{self._path}: an AVI file cannot keep the uneven times of these frames")
        return usual if self._even or (self._last is not None and own <= self._last) else own

    def append(self, frame: Array, time: int | None = None) -> None:
        if self._last is None:
            self._describe(*frame.shape[:2])
        deep = self._form.depth > 8
        grey = frame.ndim == 2
        levels = np.rint(np.clip(frame, 0, 255) * (257.0 if deep else 1.0))
        layout = ("gray16le", "rgb48le") if deep else ("gray", "rgb24")
        pixels = levels.astype(np.uint16 if deep else np.uint8, order="C")
        picture = _av().VideoFrame.from_ndarray(pixels, layout[not grey])
        matrix, extent = (self._form.colour or (None, None))[:2]
        picture = picture.reformat(
            format=self.stream.pix_fmt,
            dst_colorspace=matrix if matrix in list(_av().video.reformatter.Colorspace) else None,
            src_color_range="JPEG",
            dst_color_range=extent or _LIMITED,
        )
        self._last = picture.pts = self._time(time)
        picture.time_base = self._tick
        self._container.mux(self.stream.encode(picture))


@contextmanager
def writer(path: PathLike, form: Format | Fraction) -> Iterator[Callable[..., None]]:
    """Yield a function that appends a frame at a time. The file appears when the block is done."""
    if Path(path).suffix.lower() not in CONTAINERS:
        raise InputError(f"{os.fspath(path)}: a video is written as {', '.join(CONTAINERS)}")
    with replacing(path) as draft, _av().open(str(draft), "w") as container:
        encoder = _Encoder(container, form if isinstance(form, Format) else Format(form), path)
        yield encoder.append
        container.mux(encoder.stream.encode())
