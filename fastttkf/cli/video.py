"""The commands under `fastttkf video`."""

import itertools
import time
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastttkf.checks import Array, counted, integer, number
from fastttkf.cli import output
from fastttkf.errors import InputError
from fastttkf.files import about
from fastttkf.video import Completer, estimate_background, streams

_MOST_BACKGROUND = 200  # frames, unless more are asked for
_TT_OPTIONS = ("rank", "state_rank", "block", "column_rank", "rounding", "update_covariance")


def _completer(arguments: Namespace, source: Iterator[Array]) -> tuple[Completer, tuple[int, ...]]:
    """Take the clean frames from the start of the source, or from their own file.

    Return the completer, and the size of a frame.
    """
    count = arguments.background_frames
    if arguments.background:
        source = streams.frames(arguments.background, arguments.grey)
    wanted = None if count is None else integer("--background-frames", count)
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
    options = {
        name: value for name in _TT_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    start = last[0][1] if arguments.start == "last" else None
    settings: Any = {"start": start, "noise_std": arguments.noise_std, "method": arguments.method}
    return Completer(background, arguments.bandwidth, **settings, **options), background.shape[:2]


def _masks(arguments: Namespace, shape: tuple[int, ...]) -> Iterator[Array]:
    if arguments.mask:
        return streams.masks(arguments.mask)
    rng = np.random.default_rng(integer("--seed", arguments.seed, 0))
    missing = number("--missing", arguments.missing, 0, 1)
    fresh = (rng.random(shape) >= missing for _ in itertools.count())
    return fresh if arguments.changing else itertools.repeat(next(fresh))


def complete(arguments: Namespace) -> None:
    if (arguments.mask is None) == (arguments.missing is None):
        raise InputError("give either --mask, or --missing to damage a clean video")
    if arguments.mask and arguments.changing:
        raise InputError("--changing goes with --missing; a mask file may hold one mask a frame")
    inputs = [arguments.video, arguments.mask, arguments.background, arguments.truth]
    output.check_outputs([arguments.output], inputs)
    rate, total = streams.timing(arguments.video)
    if arguments.background_frames is None and not arguments.background:
        if arguments.mask:
            raise InputError(
                "give --background-frames, the clean ones at the start, or --background"
            )
        arguments.background_frames = min(max((total or 0) // 4, 1), _MOST_BACKGROUND)
    source = streams.frames(arguments.video, arguments.grey)
    completer, size = _completer(arguments, source)
    skipped = 0 if arguments.background else arguments.background_frames
    limit = None if arguments.frames is None else integer("--frames", arguments.frames)
    masks = _masks(arguments, size)
    truths = arguments.truth and itertools.islice(
        streams.frames(arguments.truth, arguments.grey), skipped, None
    )

    count, error, seconds = 0, 0.0, deque[float](maxlen=1000)
    frames = output.counting(
        arguments, itertools.islice(source, limit), limit or (total and total - skipped)
    )
    with streams.writer(arguments.output, rate) as append, about(arguments.video):
        for frame in frames:
            mask, start = next(masks), time.perf_counter()
            completed = completer.step(frame, mask)
            seconds.append(time.perf_counter() - start)
            count += 1
            truth = next(truths, np.empty(0)) if truths else None if arguments.mask else frame
            if truth is not None:
                if truth.shape != frame.shape:
                    raise InputError(
                        f"{arguments.truth} has no frame {skipped + count - 1} of this size"
                    )
                error += float(np.linalg.norm(completed - truth) / (np.linalg.norm(truth) or 1))
            panels = [(frame.T * (mask.T != 0)).T, completed, *([] if truth is None else [truth])]
            append(np.hstack(panels) if arguments.side_by_side else completed)
        if not count:
            raise InputError("has no frame left to complete after the background's")
    speed = f"each completed in a median {1e3 * np.median(seconds):.3g} ms"
    print(f"wrote {arguments.output}: {counted(count, 'frame')}, {speed}")
    if truth is not None:
        print(f"mean relative error {error / count:.4f}")
