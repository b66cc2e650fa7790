"""Files that say which pixels were seen."""

import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastttkf.checks import Array, densified, size_text
from fastttkf.errors import InputError
from fastttkf.files import PathLike, about
from fastttkf.host import optional
from fastttkf.readers.series import read_array
from fastttkf.video import streams
from fastttkf.video.completer import MOST_PIXELS_ACROSS

_PAGED = (".tif", ".tiff")  # FFmpeg reads only the first page of these.
_PICTURES = (".png", ".bmp", ".pgm", ".pbm", ".jpg", ".jpeg", ".gif", ".webm", *streams.CONTAINERS)
_FEWEST_PAIRS = 20


def read_masks(path: PathLike) -> Iterator[Array]:
    """Yield a mask for each frame. A picture or video is white where seen; one mask is repeated."""
    suffix = Path(path).suffix.lower()
    if suffix in _PAGED:
        source = map(_white, _pages(path))
    elif suffix in _PICTURES:
        source = map(_white, streams.frames(path, grey=True))
    else:
        array = densified(read_array(path, ["mask"], _check_array))
        source = map(np.asarray, array if array.ndim == 3 else [array])
    head = list(itertools.islice(source, 2))
    yield from itertools.repeat(head[0]) if len(head) == 1 else itertools.chain(head, source)
    raise InputError(f"{os.fspath(path)}: has fewer masks than there are frames to complete")


def _check_array(shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3):
        raise InputError(f"is {size_text(shape)}, not HxW or TxHxW")
    streams.check_size(shape[-2:])


def _pages(path: PathLike) -> Iterator[Array]:
    """Yield each page of a TIFF file, in levels of 255."""
    images = optional("PIL.Image", "video", "reading a TIFF file")
    with about(path), open(path, "rb") as file:
        try:
            with warnings.catch_warnings(action="ignore", category=images.DecompressionBombWarning):
                picture = images.open(file, formats=["TIFF"])
            for page in range(picture.n_frames):
                picture.seek(page)
                streams.check_size(picture.size[::-1])
                if picture.mode == "F":
                    yield 255 * np.asarray(picture)
                elif picture.mode.startswith("I"):
                    yield np.asarray(picture) / np.float32(257)
                else:
                    yield np.asarray(picture.convert("L"))
        except images.DecompressionBombError:
            raise InputError(f"is above the limit of {MOST_PIXELS_ACROSS} pixels across") from None
        except (OSError, EOFError, SyntaxError) as error:
            raise InputError(f"is damaged, or is not a TIFF file ({error})") from None


def _white(picture: Array) -> Array:
    """Return where a picture is light. Masks also come as 0 and 1, or in 16 bits as 0 and 255."""
    lit = picture > 0
    top = picture.max()
    two_valued = top <= 1 or (picture.dtype != np.uint8 and (picture[lit] == top).all())
    return lit if two_valued else picture >= 128


def shows_damage(frame: Array, mask: Array) -> bool:
    """Tell whether a frame jumps at the mask's edges far more than it does elsewhere."""
    grey = frame.reshape(*frame.shape[:2], -1).mean(axis=2)
    seen = mask != 0
    if seen.shape != grey.shape:
        return False
    jumps = np.concatenate([abs(np.diff(grey, axis=axis)).ravel() for axis in (0, 1)])
    ones = seen.astype(np.int8)
    kinds = np.concatenate([(ones[1:] + ones[:-1]).ravel(), (ones[:, 1:] + ones[:, :-1]).ravel()])
    lost, edge, kept = (jumps[kinds == kind] for kind in range(3))
    within = [part.mean() for part in (lost, kept) if len(part) >= _FEWEST_PAIRS]
    return bool(within and len(edge) and edge.mean() > 2 * min(within) + 4)
