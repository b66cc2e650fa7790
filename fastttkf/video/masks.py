"""Files that say which pixels were seen."""

import itertools
import os
import re
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf.checks import Array, densified, size_text
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike, about
from fastttkf.host import optional
from fastttkf.readers.series import read_array
from fastttkf.video import streams
from fastttkf.video.completer import MOST_PIXELS_ACROSS

_PAGED = (".tif", ".tiff")  # FFmpeg reads only the first page of these.
_STILLS = (".png", ".bmp", ".pgm", ".pbm", ".jpg", ".jpeg", ".webp")
_PICTURES = (*_STILLS, ".gif", ".webm", *streams.CONTAINERS)
_PHOTOMETRIC, _DESCRIPTION, _PLANES, _SOFTWARE = 262, 270, 284, 305  # TIFF's tags
_MIN_IS_WHITE, _SEPARATE = 0, 2  # values of the first and the third
_FLAT = 0.1  # of the other pixels' contrast
_FEWEST_PAIRS = 20


def read_masks(path: PathLike) -> Iterator[Array]:
    """Yield a mask for each frame. A picture or video is white where seen; one mask is repeated."""
    suffix = Path(path).suffix.lower()
    if suffix in _PAGED:
        source = _pages(path)
    elif suffix in _PICTURES:
        source = itertools.starmap(_seen, streams.frames_with_alpha(path))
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
    """Yield the mask on each page of a TIFF file."""
    images = optional("PIL.Image", "video", "reading a TIFF file")
    with about(path), open(path, "rb") as file:
        try:
            with warnings.catch_warnings(action="ignore"):
                picture = images.open(file, formats=["TIFF"])
            if _is_stack(picture):
                yield from _stored_masks(path)
                return
            for page in range(picture.n_frames):
                picture.seek(page)
                streams.check_size(picture.size[::-1])
                yield _page(picture, path)
        except images.DecompressionBombError:
            raise InputError(f"is above the limit of {MOST_PIXELS_ACROSS} pixels across") from None
        except images.UnidentifiedImageError:
            yield from _stored_masks(path)
        except (OSError, EOFError, SyntaxError) as error:
            raise InputError(f"is damaged, or is not a TIFF file ({error})") from None


def _is_stack(picture: Any) -> bool:
    """Tell whether one page stands for several masks: as its colours, or for data that follow."""
    tags = picture.tag_v2
    cut = re.search(r'^images=|"truncated": true', str(tags.get(_DESCRIPTION)), re.MULTILINE)
    planes = tags.get(_PLANES) == _SEPARATE and _from_array(picture)
    return picture.n_frames == 1 and bool(cut or planes)


def _page(picture: Any, path: PathLike) -> Array:
    if deep := picture.mode[0] in "FI":
        mask = _white(np.asarray(picture) * np.float32(255 if picture.mode == "F" else 1 / 257))
    else:
        grey, alpha = np.moveaxis(np.asarray(picture.convert("LA")), 2, 0)
        mask = _seen(grey, alpha)
    if picture.tag_v2.get(_PHOTOMETRIC) != _MIN_IS_WHITE:
        return mask
    stored = mask if deep else ~mask  # Pillow shows only up to 8 bits as a viewer does.
    # tifffile gives this tag to any array of booleans, and means nothing by it.
    if _from_array(picture):
        return stored
    caution(f"{os.fspath(path)}: its zeros are white, so they count as seen")
    return ~stored


def _from_array(picture: Any) -> bool:
    """Tell whether tifffile wrote a file. It signs only the first page."""
    page = picture.tell()
    picture.seek(0)
    signed = picture.tag_v2.get(_SOFTWARE) == "tifffile.py"
    picture.seek(page)
    return bool(signed)


def _stored_masks(path: PathLike) -> Iterator[Array]:
    """Yield the masks of a TIFF file that Pillow does not know, such as one of 64-bit numbers."""
    tiff = optional("tifffile", "video", "reading this TIFF file")
    try:
        with tiff.TiffFile(path) as book:
            for page in book.pages:
                streams.check_size(page.shape)
                cut = len(book.pages) == 1 and book.series[0].size > page.size
                stack = book.series[0].asarray(out="memmap") if cut else page.asarray()
                # tifffile stores three or four masks as the colours of one page.
                stack = stack.reshape(-1, *page.shape[-2:])
                for values in stack[:1] if not cut and (stack == stack[0]).all() else stack:
                    yield _white(values * (255.0 if values.max() <= 1 else 1.0))
    except InputError:
        raise
    except (ValueError, OSError, KeyError, struct.error) as error:
        raise InputError(f"is damaged, or is not a TIFF file ({error})") from None


def _seen(picture: Array, alpha: Array | None) -> Array:
    """Return where a picture is white. What is transparent is the opposite of what is drawn."""
    if alpha is None or (opaque := alpha > alpha.max() // 2).all() or not opaque.any():
        return _white(picture)
    drawn = picture[opaque]
    if not drawn.any():
        return ~opaque
    # A photograph with its holes erased has more than two levels.
    return opaque & (picture > 0) if np.isin(drawn, (0, drawn.max())).all() else opaque


def _white(picture: Array) -> Array:
    """Return where a picture is light. Of just two levels, any but zero is light."""
    lit = picture > 0
    top = picture.max()
    two_valued = top <= 1 or (picture[lit] == top).all()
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


def seems_inverted(frame: Array, mask: Array) -> bool:
    """Tell whether the pixels that a mask calls seen are blank, and the others are not.

    A few solid patches are suspect too, since they are how holes are marked elsewhere.
    """
    seen = mask != 0
    if seen.shape != frame.shape[:2] or not _FEWEST_PAIRS < seen.sum() < seen.size - _FEWEST_PAIRS:
        return False
    pixels = frame.reshape(*seen.shape, -1)
    kept, lost = (
        np.abs(part - np.median(part, axis=0)).mean() for part in (pixels[seen], pixels[~seen])
    )
    patchy = seen.mean() < 0.25 and (seen[1:] & seen[:-1]).sum() > 0.7 * seen.sum()
    return bool(kept < _FLAT * lost or (patchy and lost > _FLAT * kept))
