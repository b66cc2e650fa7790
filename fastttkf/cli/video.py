"""The commands under `fastttkf video`."""

import itertools
import time
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastttkf.checks import Array, counted, integer, number
from fastttkf.cli import output
from fastttkf.errors import InputError, caution
from fastttkf.files import about
from fastttkf.video import Completer, estimate_background, streams
from fastttkf.video.masks import read_masks, seems_inverted, shows_damage
from fastttkf.video.multiscale import require_room
from fastttkf.video.streams import Format

_MOST_BACKGROUND = 200  # frames, unless more are asked for
_COPIES = 2  # of a frame in float64, for the background, the error and the encoder
_INSPECTED = 10  # frames, for the sense of the mask
_TT_OPTIONS = ("rank", "state_rank", "block", "column_rank", "rounding", "update_covariance")


class _Clean(NamedTuple):
    """The mean and the last of the frames that are known to be whole, if there are any."""

    mean: Array | None = None
    last: Array | None = None


def _clean_frames(arguments: Namespace, source: Iterator[Array], wanted: int | None) -> _Clean:
    last: deque[tuple[int, Array]] = deque(maxlen=1)

    def clean() -> Iterator[Array]:
        for numbered in enumerate(itertools.islice(source, wanted), 1):
            last.append(numbered)
            yield numbered[1]

    with about(arguments.background or arguments.video):
        background = estimate_background(clean())
        if wanted and last[0][0] < wanted:
            raise InputError(f"has {counted(last[0][0], 'frame')}, not {wanted} for the background")
    output.progress(arguments)(f"background from {counted(last[0][0], 'frame')}")
    return _Clean(background, last[0][1])


def _completer(arguments: Namespace, clean: _Clean) -> Completer:
    if arguments.start == "last" and clean.last is None:
        raise InputError("--start last needs clean frames: --background-frames or --background")
    options = {
        name: value for name in _TT_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    start = clean.last if arguments.start == "last" else None
    settings: Any = {"start": start, "noise_std": arguments.noise_std, "method": arguments.method}
    return Completer(clean.mean, arguments.bandwidth, **settings, **options)


def _masks(arguments: Namespace, form: Format, size: tuple[int, ...]) -> Iterator[Array]:
    if arguments.mask:
        stored = (form.as_stored(mask, size) for mask in read_masks(arguments.mask))
        return (mask == 0 for mask in stored) if arguments.invert_mask else stored
    rng = np.random.default_rng(integer("--seed", arguments.seed, 0))
    missing = number("--missing", arguments.missing, 0, 1)
    fresh = (rng.random(size) >= missing for _ in itertools.count())
    return fresh if arguments.changing else itertools.repeat(next(fresh))


def _started(
    arguments: Namespace, form: Format, total: int, source: Iterator[Array]
) -> tuple[Completer, Iterator[Array], int]:
    """Return the completer, the masks that are left, and how many frames of the source it took."""
    first = next(streams.frames(arguments.video, arguments.grey))
    with about(arguments.video):
        require_room(first.shape, _COPIES)
    size = first.shape[:2]
    count = arguments.background_frames
    masks = _masks(arguments, form, size)
    first_mask = next(masks)
    masks = itertools.chain([first_mask], masks)
    count = None if count is None else integer("--background-frames", count)
    if arguments.background:
        clean = _clean_frames(
            arguments, streams.frames(arguments.background, arguments.grey), count
        )
        turned = (
            picture if picture is None else form.as_stored(picture, size) for picture in clean
        )
        return _completer(arguments, _Clean(*turned)), masks, 0
    if arguments.mask and (count is None or shows_damage(first, first_mask)):
        completer = _completer(arguments, _Clean())
        if count:
            caution(
                "the background's frames are damaged too, so it is learnt from their seen pixels"
            )
        with about(arguments.video):
            for frame in itertools.islice(source, count or 0):
                completer.step(frame, next(masks))
        return completer, masks, count or 0
    count = count or min(max(total // 4, 1), _MOST_BACKGROUND)
    return _completer(arguments, _clean_frames(arguments, source, count)), masks, count


def _truths(arguments: Namespace, skipped: int) -> Iterator[Array]:
    yield from itertools.islice(streams.frames(arguments.truth, arguments.grey), skipped, None)
    raise InputError(f"{arguments.truth} has fewer frames than there are to complete")


def complete(arguments: Namespace) -> None:
    if (arguments.mask is None) == (arguments.missing is None):
        raise InputError("give either --mask, or --missing to damage a clean video")
    if arguments.mask and arguments.changing:
        raise InputError("--changing goes with --missing; a mask file may hold one mask a frame")
    if arguments.invert_mask and not arguments.mask:
        raise InputError("--invert-mask goes with --mask")
    inputs = [arguments.video, arguments.mask, arguments.background, arguments.truth]
    output.check_outputs([arguments.output], inputs)
    limit = None if arguments.frames is None else integer("--frames", arguments.frames)
    form = streams.format_of(arguments.video)
    total = streams.count_frames(arguments.video)
    source = streams.timed_frames(arguments.video, arguments.grey)
    completer, masks, skipped = _started(arguments, form, total, (frame for _, frame in source))
    truths = _truths(arguments, skipped) if arguments.truth else None

    count, error, any_seen, any_lost = 0, 0.0, False, False
    seconds = deque[float](maxlen=1000)
    frames = output.counting(arguments, itertools.islice(source, limit), limit or total - skipped)
    with streams.writer(arguments.output, form) as append, about(arguments.video):
        for moment, frame in frames:
            mask = next(masks)
            if arguments.mask and count < _INSPECTED and seems_inverted(frame, mask):
                flag = "drop" if arguments.invert_mask else "give"
                caution(f"the mask seems the wrong way round; if it is, {flag} --invert-mask")
            start = time.perf_counter()
            completed = completer.step(frame, mask)
            seconds.append(time.perf_counter() - start)
            count += 1
            any_seen = any_seen or bool(mask.any())
            any_lost = any_lost or not mask.all()
            truth = None
            if truths:
                truth = next(truths)
            elif not arguments.mask:
                truth = frame  # The video is clean, and only the mask damages it.
            if truth is not None:
                if truth.shape != frame.shape:
                    raise InputError(f"{arguments.truth} has frames of another size")
                error += float(np.linalg.norm(completed - truth) / (np.linalg.norm(truth) or 1))
            if arguments.side_by_side:
                damaged = (frame.T * (mask.T != 0)).T
                panels: list[Any] = [damaged, completed]
                if truth is not None:
                    panels.append(truth)
                completed = np.concatenate(panels, axis=0 if form.sideways else 1)
            append(completed, moment)
        if not count:
            raise InputError("has no frame left to complete after the background's")
    if not any_seen:
        caution("no pixel was seen in any frame; a mask is true or white where one was")
    if arguments.mask and not any_lost:
        caution("the mask loses no pixel in any frame, so there was nothing to complete")
    speed = f"each completed in a median {1e3 * np.median(seconds):.3g} ms"
    print(f"wrote {arguments.output}: {counted(count, 'frame')}, {speed}")
    if truth is not None:
        print(f"mean relative error {error / count:.4f}")
